"""Exact transport for costs that are expensive, from cheap lower bounds and a few true costs.

1. Solve for the bounds.
2. Give each arc of the plan its true cost. That raises the cost of the arc's row by some slack, so
   also give true costs to those arcs of the row whose reduced cost is below the slack.
3. Solve on from the same basis, and go back to step 2 until the plan has only true costs. The plan
   is then optimal, since every other cost could only rise.

This is lazy evaluation of arcs, as in LazySP for shortest paths (Dellin and Srinivasa, 2016). Where
the bounds are loose, step 2 would ask for so many costs that computing all at once is faster. A
sample mostly shows that beforehand, and otherwise the solver changes over when it sees it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.portable import COLUMN, MASS, POTENTIAL, ROW
from ..support.memory import download, to_device, upload
from ..support.types import Array
from . import exact
from .plans import dot

ROWS_AT_ONCE = 128  # that are searched for further arcs; more would leave the cache
# Step 2 multiplies the slack by the first factor, which mostly spares all later rounds. If single
# costs have more than the third number as their price, it takes the second factor.
WIDE, NARROW, MAX_LOW_PRICE = 4, 2, 8
# Single costs are worthwhile if they are expected to take under this share of the time for all
# costs.
MAX_EXPECTED = 0.6
ROUNDING = 4  # of a reduced bound, in units of the last place of its potentials


class Costs(NamedTuple):
    """The costs of B problems, in three ways. Nothing has a gradient."""

    bounds: Tensor  # (B, n, m), at most the true costs. The solver overwrites these.
    of_arcs: Callable[[Tensor, Tensor, Tensor], Tensor]  # from members, rows and columns (K,)
    of_all: Callable[[], Tensor]
    # How many times longer one cost takes alone than as one of all.
    price: float


def _widening(price: float) -> int:
    return WIDE if price <= MAX_LOW_PRICE else NARROW


def _nearly_optimal(costs: Array, duals: Array, slack: Array, most: float) -> Array | None:
    """The flat places of arcs whose reduced cost is below their row's slack. None for too many."""
    (_, n, m), found, total = costs.shape, [], 0
    of_columns, every = duals[:, n:].astype(costs.dtype), costs.reshape(-1, m)
    limits = (duals[:, :n] + slack).astype(costs.dtype).ravel()
    for start in range(0, len(every), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        own = of_columns if len(costs) == 1 else of_columns[np.arange(len(every))[rows] // n]
        found.append(start * m + np.flatnonzero(every[rows] - own < limits[rows, None]))
        if (total := total + len(found[-1])) > most:
            return None
    return np.concatenate(found)


def _reduce(bounds: Tensor, duals: Array) -> None:
    """Subtract the potentials, so that float32 keeps the digits by which good arcs differ."""
    f, g = torch.from_numpy(duals).split(list(bounds.shape[1:]), 1)
    margin = ROUNDING * torch.finfo(bounds.dtype).eps * (f.abs() + g.abs().amax(1, keepdim=True))
    bounds.sub_((f + margin).to(bounds.dtype)[..., None]).sub_(g.to(bounds.dtype)[:, None])


def _answer(given: Costs, sides: exact.Marginals) -> Array:
    (count, n, m), bounds = given.bounds.shape, given.bounds.cpu()
    costs, is_true, n_true = bounds.numpy(), np.zeros(bounds.numel(), bool), 0
    (answer,) = exact.solve_arrays([costs], [sides])
    offsets = np.nan_to_num(answer[:, POTENTIAL], posinf=0, neginf=0)
    _reduce(bounds, offsets)
    answer[:, POTENTIAL] = 0

    def make_true(places: Array) -> Array:
        """Return how much each cost has risen."""
        b, i, j = arcs = np.stack(np.unravel_index(places, costs.shape))
        (true,) = download([given.of_arcs(*upload(arcs, torch.int64, given.bounds.device))])
        true = true - offsets[b, i] - offsets[b, n + j]
        rise, costs[b, i, j], is_true[places] = true - costs[b, i, j], true, True
        return rise

    while True:
        member, k = np.nonzero(answer[:, MASS] > 0)  # none, if a cost is not finite
        rows = member * n + answer[member, ROW, k].astype(int)
        places = rows * m + answer[member, COLUMN, k].astype(int)
        rows, places = rows[~is_true[places]], places[~is_true[places]]
        if len(places) == 0:
            answer[:, POTENTIAL] += offsets
            return answer
        slack = np.zeros((count, n))
        np.maximum.at(slack.reshape(-1), rows, make_true(places))
        slack = _widening(given.price) * np.maximum(slack, slack.mean(1, keepdims=True))
        most = costs.size / given.price - n_true
        further = _nearly_optimal(costs, answer[:, POTENTIAL], slack, most)
        if further is None:
            return exact.solve_arrays(download([given.of_all()]), [sides])[0]
        further = further[~is_true[further]]
        n_true += len(places) + len(further)
        if len(further):
            make_true(further)
        (answer,) = exact.solve_arrays([costs], [sides])


def is_worthwhile(bounds: Tensor, true: Tensor, price: float) -> bool:
    """Whether bounds would save time, judged by the bounds and true costs between samples of the
    points.
    """
    plans, f, g = exact.solve([exact.Problem(bounds.double(), None, None)])[0]
    reduced = bounds - f[..., None] - g[:, None]
    limits = _widening(price) * dot(plans, true - bounds)[:, None, None]
    # The arcs of the basis are a large share of a sample, but not of the whole.
    share = (reduced < limits).double().mean() - 2 / bounds.shape[2]
    return bool(share * price < MAX_EXPECTED)


def solve(given: Costs, a: Tensor | None, b: Tensor | None) -> exact.Solution:
    """The optimal plans, by the compiled simplex. The weights are those of ``exact.Problem``.

    The potential of a point without weight may be too low, since none of its costs need be true.
    """
    (count, n, m), device = given.bounds.shape, given.bounds.device
    weights = [given.bounds.new_ones(count, k) if w is None else w for w, k in ((a, n), (b, m))]
    of_rows, of_columns = download(weights)
    answer = _answer(given, exact.marginals(of_rows, of_columns, "auto"))
    return exact.as_solution(answer, n, to_device(torch.from_numpy(answer), device))
