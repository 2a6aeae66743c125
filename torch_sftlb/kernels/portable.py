"""The back end in plain torch, for any device, which defines what the others must give.

It sorts each row, as Piening and Beinert (2026) do. Selection then takes the columns at which the
mass passes some levels, and the mean rule integrates the sorted row between the edges of its bins.
No value is ever read back to the host.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..support.memory import tile_size
from ..support.precision import matmul, zero_to_infinity
from ..support.tracing import Gradients, Wanted, hand_written
from .rows import Rows

# Sums of float64 weights that differ by less than this fraction count as equal.
SLACK = 1e-12

# The rows of a transport solver's answer. The first three also hold any sparse plan on the host.
ROW, COLUMN, MASS, POTENTIAL, ANSWER_ROWS = range(5)

MAX_MULTIPLIED_BINS = 256  # with more, running sums in the wide type take less than a product


def slack(dtype: torch.dtype) -> float:
    return SLACK if dtype == torch.float64 else 2 * torch.finfo(dtype).eps


def argsort(values: Tensor) -> Tensor:
    return values.argsort(dim=-1, stable=True)


def mass_in_order(mass: Tensor, order: Tensor) -> Tensor:
    return mass[:, None].expand_as(order).gather(2, order)


def _first_above(cumulative: Tensor, levels: Tensor) -> Tensor:
    # Unlike expand, the sum also takes on the batch axis of vmap, and so stays contiguous there.
    cumulative = cumulative.detach().contiguous()
    levels = torch.add(levels, cumulative[..., :1], alpha=0).contiguous()
    return torch.searchsorted(cumulative, levels, right=True).clamp(max=cumulative.shape[2] - 1)


def select(rows: Rows, mass: Tensor | None, levels: Tensor) -> Tensor:
    def on_tile(tile: Tensor, mass: Tensor | None, levels: Tensor) -> Tensor:
        values, order = tile.sort(dim=2, stable=True)
        if mass is None:
            places = levels[:, None].expand(-1, tile.shape[1], -1)
        else:
            places = _first_above(mass_in_order(mass, order).cumsum(2), levels[:, None])
        # Sorting moves whatever is not finite to one of the ends.
        columns = order.gather(2, places)
        if not rows.points:
            columns = torch.where(values[..., :1] > -torch.inf, columns, order[..., :1])
        return torch.where(values[..., -1:] < torch.inf, columns, order[..., -1:])

    return rows.unrooted().map(on_tile, mass, levels)


def _each_coordinate(columns: Tensor, points: Tensor) -> Tensor:
    return columns.flatten(1)[..., None].expand(-1, -1, points.shape[2])


def distances_in_torch(squared: bool, points: Tensor, columns: Tensor, *_: Tensor) -> Tensor:
    return Rows(points, True, squared).gather(columns)


def _distances_forward(
    squared: bool, wanted: Wanted, points: Tensor, columns: Tensor
) -> tuple[Tensor, ...]:
    others = points.gather(1, _each_coordinate(columns, points)).unflatten(1, columns.shape[1:])
    gaps = torch.sub(points[:, :, None], others, out=others)
    values = gaps.square().sum(3) if squared else torch.linalg.vector_norm(gaps, dim=3)
    if not wanted[0]:
        return (values,)
    return values, gaps.mul_(2) if squared else gaps.div_(zero_to_infinity(values)[..., None])


def point_gradients(grad: Tensor, columns: Tensor, slopes: Tensor) -> Tensor:
    """Gather the points' gradients from those of their distances.

    ``slopes`` (B, n, r, k) is each distance's gradient in the point of its row. The gradient in the
    point of its column is the negative of that.
    """
    pulls = slopes * grad[..., None]
    own = pulls.sum(2)
    return own.scatter_add_(1, _each_coordinate(columns, own), pulls.neg_().flatten(1, 2))


def _distances_backward(
    squared: bool, wanted: Wanted, grad: Tensor, points: Tensor, columns: Tensor, slopes: Tensor
) -> Gradients:
    return point_gradients(grad, columns, slopes), None


_distances = hand_written(distances_in_torch, _distances_forward, _distances_backward)


def gather(rows: Rows, columns: Tensor) -> Tensor:
    """As ``rows.gather``, in a third of the launches where the differences fit one tile."""
    if rows.points and columns.numel() * rows.data.shape[2] <= tile_size(columns.device):
        return _distances(rows.squared, rows.data, columns)
    return rows.gather(columns)


def quantiles(rows: Rows, mass: Tensor | None, levels: Tensor) -> Tensor:
    return gather(rows, select(rows, mass, levels))


def _shares(n: int, edges: Tensor) -> Tensor:
    """(n, r): the share of each bin that each of n sorted, equally weighted entries fills."""
    steps = torch.linspace(0, 1, n + 1, dtype=edges.dtype, device=edges.device)[:, None]
    return steps.clamp(edges[:-1], edges[1:]).diff(dim=0) / edges.diff()


def bin_means(rows: Rows, mass: Tensor | None, edges: Tensor) -> Tensor:
    if mass is None and edges.shape[0] - 1 <= MAX_MULTIPLIED_BINS:
        shares = _shares(rows.n_columns(), edges).to(rows.data.dtype)
        return rows.map(lambda tile: matmul(tile.sort(dim=2, stable=True).values, shares))

    def on_tile(tile: Tensor, mass: Tensor | None) -> Tensor:
        order = argsort(tile.detach())
        values, inner, n = tile.gather(2, order).to(edges.dtype), edges[1:-1], tile.shape[2]
        if mass is None:
            places = ((inner + slack(edges.dtype)) * n).long().clamp(max=n - 1)
            reached = (places + 1).to(edges.dtype) / n
            places, integrals = places.expand(*order.shape[:2], -1), values.cumsum(2) / n
        else:
            weights = mass_in_order(mass, order)
            cumulative, integrals = weights.cumsum(2), (weights * values).cumsum(2)
            places = _first_above(cumulative, inner + slack(edges.dtype))
            reached = cumulative.gather(2, places)
        # The entry on an edge counts only with the part of its mass that lies before it.
        at_edges = integrals.gather(2, places) - (reached - inner) * values.gather(2, places)
        total = integrals[..., -1:]
        at_edges = torch.cat([torch.zeros_like(total), at_edges, total], 2)
        return (at_edges.diff(dim=2) / edges.diff()).to(tile.dtype)

    return rows.map(on_tile, mass)
