"""Sort each row, and average its quantile function over cells."""

from __future__ import annotations

import torch
from torch import Tensor

from ...support.precision import matmul
from ..rows import Rows
from .selection import argsort, first_above, mass_in_order, slack

MAX_MULTIPLIED_CELLS = 256  # with more, running sums in the wide type take less than a product


def _shares(n: int, edges: Tensor) -> Tensor:
    """(n, r): the share of each cell that each of n sorted, equally weighted entries fills."""
    steps = torch.linspace(0, 1, n + 1, dtype=edges.dtype, device=edges.device)[:, None]
    return steps.clamp(edges[:-1], edges[1:]).diff(dim=0) / edges.diff()


def cell_means(rows: Rows, mass: Tensor | None, edges: Tensor) -> Tensor:
    if mass is None and edges.shape[0] - 1 <= MAX_MULTIPLIED_CELLS:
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
            places = first_above(cumulative, inner + slack(edges.dtype))
            reached = cumulative.gather(2, places)
        at_edges = integrals.gather(2, places) - (reached - inner) * values.gather(2, places)
        total = integrals[..., -1:]
        at_edges = torch.cat([torch.zeros_like(total), at_edges, total], 2)
        return (at_edges.diff(dim=2) / edges.diff()).to(tile.dtype)

    return rows.map(on_tile, mass)
