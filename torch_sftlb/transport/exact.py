"""Exact discrete transport on the host: by our compiled simplex, or by POT's.

Batches of any sizes go there and back in one transfer each. ``kernels.cpu.simplex`` says how ours
works. POT's (Flamary et al., 2021) serves the portable back end, and is the tests' reference.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import cpu
from ..kernels.portable import ANSWER_ROWS, MASS, POTENTIAL
from ..support.memory import download, to_device
from ..support.threads import run_tasks
from ..support.tracing import needs_grad
from ..support.types import Array, Backend
from .line import NEGLIGIBLE_MASS
from .plans import Arcs, as_dense

POT_BYTES_PER_ARC = 48  # the scaled cost, the dense plan and the solver's own arrays
MIN_PARALLEL_ARCS = 900  # for POT: smaller problems spend their time in Python, holding the GIL
OPTIMAL = 1  # POT's result code
DOWNLOADED_BYTES = 12  # for each arc: its cost from the card, and a float64 copy


class Problem(NamedTuple):
    """Float64 costs (B, n, m) and weights (B, n), (B, m) that sum to 1. None: equal weights."""

    cost: Tensor
    a: Tensor | None
    b: Tensor | None


class Solution(NamedTuple):
    """Optimal plans, sorted by row, and the dual potentials (B, n) and (B, m)."""

    plans: Arcs
    f: Tensor
    g: Tensor

    def dense(self) -> Tensor:
        return as_dense(self.plans, self.f.shape[1], self.g.shape[1])


def uses_numba(backend: Backend) -> bool:
    return backend != "torch" and cpu.available()


def iteration_limit(n: int, m: int) -> int:
    return 1_000_000 + 100 * n * m


def _solve_with_pot(cost: Array, weights: Array, out: Array) -> None:
    """Fill the four rows of ``out`` with the plan's rows, columns and mass, and both potentials."""
    from ot import emd  # takes seconds

    n, m = cost.shape
    cost = np.asarray(cost, np.float64)
    (a, b), low, high = np.split(weights, [n]), cost.min(), cost.max()
    if not (np.isfinite([low, high]).all() and np.isfinite(weights).all()):
        out[MASS] = np.nan
        return
    if np.ptp(a) == np.ptp(b) == 0:  # in integers, the flow has no rounding error
        a, b, total = np.full(n, float(m)), np.full(m, float(n)), n * m
    else:
        a, b, total = a / a.sum(), b / b.sum(), 1
    low = min(low, 0.0)  # POT needs costs that are not negative, and its tolerances are absolute
    scale = high - low or 1.0
    options = {"log": True, "center_dual": False, "check_marginals": False}
    plan, log = emd(a, b, (cost - low) / scale, iteration_limit(n, m), **options)
    if log["result_code"] != OPTIMAL:
        raise RuntimeError(
            f"The network simplex did not solve a {n} x {m} problem: {log['warning']}. "
            "Use epsilon= or a sliced loss."
        )
    support = np.flatnonzero(plan > NEGLIGIBLE_MASS)
    out[:POTENTIAL, : len(support)] = *np.divmod(support, m), plan.ravel()[support] / total
    f, g = log["u"] * scale, log["v"] * scale + low
    if not (a.all() and b.all()):  # a weightless node's potential is the other side's c-transform
        of_rows, of_columns = (cost - g)[:, b > 0].min(1), (cost - f[:, None])[a > 0].min(0)
        f, g = np.where(a > 0, f, of_rows), np.where(b > 0, g, of_columns)
    out[POTENTIAL, :n], out[POTENTIAL, n:] = f - f[a.argmax()], g + f[a.argmax()]


class Marginals(NamedTuple):
    """The weights (B, n + m) of a batch of problems, and the last bases found for them."""

    weights: Array
    bases: Array | None  # None for POT, which starts afresh each time

    def at(self, members: Array) -> "Marginals":
        return Marginals(self.weights[members], None if self.bases is None else self.bases[members])


def marginals(a: Array, b: Array, backend: Backend) -> Marginals:
    weights = np.concatenate([a, b], 1, dtype=np.float64)
    if not uses_numba(backend):
        return Marginals(weights, None)
    from ..kernels.cpu import simplex

    return Marginals(weights, simplex.empty_bases(*weights.shape))


def solve_arrays(costs: Sequence[Array], sides: Sequence[Marginals]) -> list[Array]:
    """Solve batches of any sizes on all threads.

    Each answer is (B, 4, n + m): the plans' rows, columns and mass, sorted by row and padded with
    zeros, and the potentials. A problem with NaN or infinity gets NaN as mass.
    """
    answers = [np.zeros((len(side.weights), ANSWER_ROWS, side.weights.shape[1])) for side in sides]
    problems = list(zip(costs, sides, answers, strict=True))
    compiled = [(cost, s.weights, s.bases, out) for cost, s, out in problems if s.bases is not None]
    if compiled:
        from ..kernels.cpu import simplex

        simplex.solve(compiled, NEGLIGIBLE_MASS)
        return answers
    tasks = [task for cost, s, out in problems for task in zip(cost, s.weights, out, strict=True)]
    parallel = max(cost[0].size for cost in costs) >= MIN_PARALLEL_ARCS
    run_tasks(lambda k: _solve_with_pot(*tasks[k]), len(tasks), parallel=parallel)
    return answers


def as_solution(answer: Array, n: int, uploaded: Tensor) -> Solution:
    used = np.count_nonzero(answer[:, MASS], axis=1).max()
    rows, columns, mass, potentials = uploaded.view(answer.shape).unbind(1)
    plans = Arcs(rows[:, :used].long(), columns[:, :used].long(), mass[:, :used])
    return Solution(plans, potentials[:, :n], potentials[:, n:])


def solve(problems: Sequence[Problem], backend: Backend = "auto") -> list[Solution]:
    """Solve batches of any sizes, in one round trip to the host."""
    arrays = iter(download([part for problem in problems for part in problem if part is not None]))
    costs, sides = [], []
    for problem in problems:
        costs.append(next(arrays))
        count, n, m = problem.cost.shape
        a = np.ones((count, n)) if problem.a is None else next(arrays)
        b = np.ones((count, m)) if problem.b is None else next(arrays)
        sides.append(marginals(a, b, backend))
    answers = solve_arrays(costs, sides)
    flat = to_device(torch.from_numpy(np.concatenate(answers, None)), problems[0].cost.device)
    parts = zip(answers, costs, flat.split([answer.size for answer in answers]), strict=True)
    return [as_solution(answer, cost.shape[1], part) for answer, cost, part in parts]


def with_weight_gradients(
    cost: Tensor, weights: Sequence[Tensor | None], potentials: Sequence[Tensor]
) -> Tensor:
    """The same value. Its gradient in each side's weights is that side's dual potential."""
    for own, potential in zip(weights, potentials, strict=True):
        if own is not None and needs_grad(own):
            cost = cost + (potential * (own - own.detach())).sum(-1).to(cost.dtype)
    return cost
