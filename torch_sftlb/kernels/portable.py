"""The kernel in plain torch, for any device. It never reads a value back to the host."""

from __future__ import annotations

import torch
from torch import Tensor

from .rows import Rows

# Sums of float64 weights that differ by less than this fraction count as equal.
SLACK = 1e-12


def slack(dtype: torch.dtype) -> float:
    return SLACK if dtype == torch.float64 else 2 * torch.finfo(dtype).eps


def argsort(values: Tensor) -> Tensor:
    return values.argsort(dim=-1, stable=True)


def _in_order(mass: Tensor, order: Tensor) -> Tensor:
    return mass[:, None].expand_as(order).gather(2, order)


def _first_above(cumulative: Tensor, levels: Tensor) -> Tensor:
    levels = levels.expand(*cumulative.shape[:2], -1).contiguous()
    places = torch.searchsorted(cumulative.detach().contiguous(), levels, right=True)
    return places.clamp(max=cumulative.shape[2] - 1)


def _select_tile(tile: Tensor, mass: Tensor | None, levels: Tensor) -> Tensor:
    values, order = tile.sort(dim=2, stable=True)
    if mass is None:
        places = levels[:, None].expand(-1, tile.shape[1], -1)
    else:
        places = _first_above(_in_order(mass, order).cumsum(2), levels[:, None])
    # Sorting moves whatever is not finite to one of the ends.
    places = places.masked_fill(~values[..., :1].isfinite(), 0)
    places = places.masked_fill(~values[..., -1:].isfinite(), tile.shape[2] - 1)
    return order.gather(2, places)


def select(rows: Rows, mass: Tensor | None, levels: Tensor) -> Tensor:
    return rows.map(_select_tile, mass, levels, as_on_gpu=True)


def cell_means(rows: Rows, mass: Tensor | None, edges: Tensor) -> Tensor:
    def on_tile(tile: Tensor, mass: Tensor | None) -> Tensor:
        order = argsort(tile.detach())
        values, inner, n = tile.gather(2, order).to(edges.dtype), edges[1:-1], tile.shape[2]
        if mass is None:
            places = ((inner + slack(edges.dtype)) * n).long().clamp(max=n - 1)
            reached = (places + 1).to(edges.dtype) / n
            places, integrals = places.expand(*order.shape[:2], -1), values.cumsum(2) / n
        else:
            weights = _in_order(mass, order)
            cumulative, integrals = weights.cumsum(2), (weights * values).cumsum(2)
            places = _first_above(cumulative, inner + slack(edges.dtype))
            reached = cumulative.gather(2, places)
        at_edges = integrals.gather(2, places) - (reached - inner) * values.gather(2, places)
        total = integrals[..., -1:]
        at_edges = torch.cat([torch.zeros_like(total), at_edges, total], 2)
        return (at_edges.diff(dim=2) / edges.diff()).to(tile.dtype)

    return rows.map(on_tile, mass, as_on_gpu=True)
