"""Exact discrete transport, by POT's network simplex on the host."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.memory import download
from ..support.threads import run_tasks
from ..support.types import Array
from .line import NEGLIGIBLE_MASS

BYTES_PER_ARC = 48  # the cost, its scaled copy, the plan and the solver's own arrays
MIN_PARALLEL_ARCS = 900  # smaller problems spend their time in Python, holding the GIL
OPTIMAL = 1


class Problem(NamedTuple):
    """Float64 costs (B, n, m) and weights (B, n), (B, m) that sum to 1. None: equal weights."""

    cost: Tensor
    a: Tensor | None
    b: Tensor | None


class Solution(NamedTuple):
    """A sparse optimal plan, each part (B, K), and the dual potentials (B, n) and (B, m)."""

    rows: Tensor
    columns: Tensor
    mass: Tensor
    f: Tensor
    g: Tensor
    optima: Array  # the plans' costs, on the host

    def dense(self) -> Tensor:
        n, m = self.f.shape[1], self.g.shape[1]
        plan = self.mass.new_zeros(len(self.mass), n * m)
        return plan.scatter_add(1, self.rows * m + self.columns, self.mass).view(-1, n, m)


def iteration_limit(n: int, m: int) -> int:
    return 1_000_000 + 100 * n * m


def _solve_one(cost: Array, a: Array | None, b: Array | None, out: Array) -> float:
    """Fill the four rows of ``out`` with the plan's rows, columns and mass, and both potentials.

    Return the plan's cost.
    """
    from ot import emd  # takes seconds, and the sliced losses never need it

    n, m = cost.shape
    largest = cost.max()
    if not all(np.isfinite(part).all() for part in (largest, a, b) if part is not None):
        out[2] = np.nan
        return np.nan
    total = 1
    if a is None and b is None:  # in integers, the flow has no rounding error
        a, b, total = np.full(n, float(m)), np.full(m, float(n)), n * m
    a, b = np.full(n, 1 / n) if a is None else a, np.full(m, 1 / m) if b is None else b
    scale = largest or 1.0  # the solver's tolerances are absolute
    plan, log = emd(
        a,
        b,
        cost / scale,
        iteration_limit(n, m),
        log=True,
        center_dual=False,
        check_marginals=False,
    )
    if log["result_code"] != OPTIMAL:
        raise RuntimeError(
            f"The network simplex did not solve a {n} x {m} problem: {log['warning']}. "
            "Use epsilon= or a sliced loss."
        )
    support = np.flatnonzero(plan > NEGLIGIBLE_MASS)
    out[:3, : len(support)] = *np.divmod(support, m), plan.ravel()[support] / total
    f, g = log["u"] * scale, log["v"] * scale
    if not (a.all() and b.all()):  # the price of a first grain of mass where there is none
        f, g = (
            np.where(a > 0, f, (cost - g)[:, b > 0].min(1)),
            np.where(b > 0, g, (cost - f[:, None])[a > 0].min(0)),
        )
    out[3, :n], out[3, n:] = f - f[a.argmax()], g + f[a.argmax()]
    return log["cost"] * scale / total


def solve_and_read(
    problems: Sequence[Problem], others: Sequence[Tensor]
) -> tuple[list[Solution], list[Array]]:
    """Solve batches of any sizes on threads, in one round trip, which ``others`` share."""
    parts = [part for problem in problems for part in problem if part is not None]
    arrays = iter(download([*parts, *others]))
    hosted: list[list[Any]] = [[p if p is None else next(arrays) for p in one] for one in problems]
    if not problems:
        return [], list(arrays)
    shapes = [tuple(problem.cost.shape) for problem in problems]
    lengths = [count * 4 * (n + m) for count, n, m in shapes]
    answers = np.zeros(sum(lengths))
    outs = [
        answers[end - length : end].reshape(shape[0], 4, -1)
        for end, length, shape in zip(accumulate(lengths), lengths, shapes, strict=True)
    ]
    tasks: list[list[Any]] = [
        [None if part is None else part[k] for part in (*parts, out)]
        for parts, out in zip(hosted, outs, strict=True)
        for k in range(len(out))
    ]
    optima = np.zeros(len(tasks))

    def task(k: int) -> None:
        optima[k] = _solve_one(*tasks[k])

    run_tasks(task, len(tasks), parallel=max(n * m for _, n, m in shapes) >= MIN_PARALLEL_ARCS)

    solutions = []
    returned = torch.from_numpy(answers).to(problems[0].cost.device).split(lengths)
    for answer, out, (count, n, _) in zip(returned, outs, shapes, strict=True):
        answer, used = answer.view(count, 4, -1), np.count_nonzero(out[:, 2], axis=1).max()
        rows, columns = answer[:, :2, :used].long().unbind(1)
        f, g = answer[:, 3, :n], answer[:, 3, n:]
        solutions.append(Solution(rows, columns, answer[:, 2, :used], f, g, optima[:count]))
        optima = optima[count:]
    return solutions, list(arrays)


def solve(problems: Sequence[Problem]) -> list[Solution]:
    return solve_and_read(problems, [])[0]
