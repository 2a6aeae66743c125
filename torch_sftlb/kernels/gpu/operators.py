"""The Triton kernels as torch operators, and the gradient of the cell means."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...support.operators import operator
from ...support.tiles import tile_size
from .. import wrappers
from ..portable import SLACK
from ..rows import MAX_DIRECT_DIM, Rows, direct_distances


def _lengths(rows: Rows, mass: Tensor | None) -> Tensor:
    if mass is None:
        return rows.data.new_full(rows.data.shape[:1], rows.n_columns(), dtype=torch.int64)
    return (mass > 0).sum(1)


def _inner_ranks(edges: Tensor, lengths: Tensor) -> Tensor:
    return ((edges[1:-1] + SLACK) * lengths[:, None]).long()


@operator(
    f"triton_select({wrappers.SELECT_ARGUMENTS}) -> Tensor", wrappers.empty_selection, batched=True
)
def _select(data: Tensor, points: bool, mass: Tensor | None, levels: Tensor) -> Tensor:
    from .select import select_ranks

    rows = Rows(data, points)
    return select_ranks(rows, _lengths(rows, mass), levels)


def _empty_means(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, Tensor]:
    shape, r = data.shape[:2], edges.shape[0] - 1
    return data.new_empty((*shape, r)), data.new_empty((*shape, r - 1), dtype=torch.int64)


@operator(f"triton_means({wrappers.MEANS_ARGUMENTS}) -> (Tensor, Tensor)", _empty_means)
def _means(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, Tensor]:
    """The means, and the column at each inner edge."""
    from .clamped import clamped_means
    from .select import select_ranks

    rows, columns = Rows(data, points, squared), _empty_means(data, points, squared, mass, edges)[1]
    inner, lengths, limits = edges[1:-1], _lengths(rows, mass), data.new_empty(columns.shape)
    if len(inner):
        columns = select_ranks(rows, lengths, _inner_ranks(edges, lengths))
        limits = rows.gather(columns)
    # Each cell is measured from one of its own ends, so that little cancels.
    origins = torch.cat([limits[..., :1], limits], 2) if len(inner) else pad(limits, (1, 0))
    ranges = pad(limits, (1, 0), value=-torch.inf), pad(limits, (0, 1), value=torch.inf), origins
    inside = clamped_means(rows, lengths, torch.stack(ranges, 3))
    beyond = pad((1 - inner) * (limits - origins[..., :-1]), (0, 1))
    return (origins + (inside - beyond) / edges.diff()).to(data.dtype), columns


def _cells(tile: Tensor, columns: Tensor) -> Tensor:
    """How many of the edges' ``columns`` each entry has reached, in the order of a stable sort."""
    limits, n = tile.gather(2, columns), tile.shape[2]
    smaller = torch.searchsorted(limits, tile.contiguous())
    tied = pad(limits, (0, 1), value=torch.inf).gather(2, smaller) == tile
    keys = smaller * n + torch.where(tied, torch.arange(n, device=tile.device), -1)
    edge_keys = torch.searchsorted(limits, limits) * n + columns
    return torch.searchsorted(edge_keys, keys, right=True)


def _means_backward(
    grad: Tensor,
    edge_columns: Tensor,
    data: Tensor,
    points: bool,
    squared: bool,
    mass: Tensor | None,
    edges: Tensor,
) -> tuple[Tensor, None]:
    """An entry's gradient is its cell's, per unit of mass. One at an edge lies in two cells."""
    count, n_rows, n = *data.shape[:2], Rows(data, points).n_columns()
    densities = grad / edges.diff().to(grad.dtype)
    lengths = _lengths(Rows(data, points), mass)
    before = _inner_ranks(edges, lengths).to(edges.dtype) / lengths[:, None]
    remainders = densities.diff(dim=2) * (before - edges[1:-1]).to(grad.dtype)[:, None]
    weights = 1 / n if mass is None else mass.to(grad.dtype)[:, None]
    data_grad = torch.zeros_like(data)
    height = max(1, tile_size(data.device) // (count * n))
    for start in range(0, n_rows, height):
        span = slice(start, start + height)
        tile = direct_distances(data[:, span], data) if points else data[:, span]
        columns = edge_columns[:, span]
        own = densities[:, span].gather(2, _cells(tile, columns))
        entry_grads = (own * weights).scatter_add(2, columns, remainders[:, span])
        if not points:
            data_grad[:, span] = entry_grads
            continue
        if squared:
            entry_grads = 2 * entry_grads
        else:
            entry_grads = entry_grads / tile.sqrt().masked_fill(tile == 0, torch.inf)
        for axis in range(data.shape[2]):
            terms = entry_grads * (data[:, span, axis, None] - data[:, None, :, axis])
            data_grad[:, span, axis] += terms.sum(2)
            data_grad[..., axis] -= terms.sum(1)
    return data_grad, None


select = wrappers.as_select(_select, MAX_DIRECT_DIM)
cell_means = wrappers.as_cell_means(_means, _means_backward, MAX_DIRECT_DIM)
