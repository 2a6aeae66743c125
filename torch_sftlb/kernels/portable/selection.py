"""Sort each row, and take the columns at which its mass passes some levels."""

from __future__ import annotations

import torch
from torch import Tensor

from ..rows import Rows

# Sums of float64 weights that differ by less than this fraction count as equal.
SLACK = 1e-12


def slack(dtype: torch.dtype) -> float:
    return SLACK if dtype == torch.float64 else 2 * torch.finfo(dtype).eps


def argsort(values: Tensor) -> Tensor:
    return values.argsort(dim=-1, stable=True)


def mass_in_order(mass: Tensor, order: Tensor) -> Tensor:
    return mass[:, None].expand_as(order).gather(2, order)


def first_above(cumulative: Tensor, levels: Tensor) -> Tensor:
    # Unlike expand, the sum also takes on the batch axis of vmap, and so stays contiguous there.
    levels = (levels + torch.zeros_like(cumulative[..., :1])).contiguous()
    places = torch.searchsorted(cumulative.detach().contiguous(), levels, right=True)
    return places.clamp(max=cumulative.shape[2] - 1)


def _select_tile(tile: Tensor, mass: Tensor | None, levels: Tensor) -> Tensor:
    values, order = tile.sort(dim=2, stable=True)
    if mass is None:
        places = levels[:, None].expand(-1, tile.shape[1], -1)
    else:
        places = first_above(mass_in_order(mass, order).cumsum(2), levels[:, None])
    # Sorting moves whatever is not finite to one of the ends.
    places = places.masked_fill(~values[..., :1].isfinite(), 0)
    places = places.masked_fill(~values[..., -1:].isfinite(), tile.shape[2] - 1)
    return order.gather(2, places)


def select(rows: Rows, mass: Tensor | None, levels: Tensor) -> Tensor:
    return rows.map(_select_tile, mass, levels, as_on_gpu=True)
