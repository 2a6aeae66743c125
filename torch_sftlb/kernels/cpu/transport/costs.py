"""A transport problem's costs, which the simplex reads in place, in float32 or float64.

The type is a flag, so that the simplex is compiled once for both. It computes in float64.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.jit import Pointer, inner
from ..compiler.pointers import at, pointer
from ..compiler.vectors import SUM_LANES, smallest_lanes


class Costs(NamedTuple):
    entries: Pointer  # row by row; typed as float64 whatever they are
    is_float32: bool


@inner
def cost_at(costs: Costs, k: int) -> float:
    if costs.is_float32:
        return np.float64(pointer(costs.entries, np.float32)[k])
    return costs.entries[k]


@inner
def are_finite(costs: Costs, count: int) -> bool:
    finite = True
    for k in range(count):
        finite &= abs(cost_at(costs, k)) < np.inf
    return finite


@inner
def price_row(costs: Costs, row: int, potential: Pointer, m: int) -> tuple[float, int]:
    """The least of the row's costs plus the columns' potentials, and its column."""
    if m >= SUM_LANES and costs.is_float32:
        return smallest_lanes(at(pointer(costs.entries, np.float32), row * m), potential, m)
    if m >= SUM_LANES:
        return smallest_lanes(at(costs.entries, row * m), potential, m)
    least, best = np.inf, 0
    for j in range(m):
        price = cost_at(costs, row * m + j) + potential[j]
        if price < least:
            least, best = price, j
    return least, best
