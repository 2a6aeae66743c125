"""Sort each row, and average its quantile function over cells."""

from __future__ import annotations

import torch
from torch import Tensor

from ..rows import Rows
from .selection import argsort, first_above, mass_in_order, slack


def cell_means(rows: Rows, mass: Tensor | None, edges: Tensor) -> Tensor:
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
