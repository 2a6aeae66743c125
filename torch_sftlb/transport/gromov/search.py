"""Which starts a pair gets, and how far each is followed."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.precision import matmul
from ...support.tracing import has_values
from ...support.types import Backend
from ..cells import around_landmarks, shares_of
from . import starts
from .costs import Network, Objective, Plan, feature_costs
from .steps import Iterates, Request, Search, best, descend, joined, run

MAX_DIRECT_ARCS = 64**2  # larger problems are first solved on cells
MAX_THOROUGH_ARCS = 320**2
N_FINALISTS = 2  # of the starts from principal axes
MAX_STEPS, CONVERGED = 200, 1e-9
ENTROPIC_STEPS, ENTROPIC_GAIN = 10, 1e-3
COARSE_TOLERANCE = 1e-2
FINE_ARCS = 256**2  # that the full-size steps may solve in all; there is always one step
FINE_TOLERANCE = 1e-2
LARGE_GAIN = 0.6  # of the cost: after this the match is close, and worth one more step
THOROUGH_STEPS, THOROUGH_TOLERANCE = 30, 3e-3
ROUNDING = 30  # of a cost, in units of the last place


class _Level(NamedTuple):
    n_cells: int
    growth: float  # of the landmarks from round to round; slower is more even
    n_steps: int


# Beside one full step of a large pair, a careful coarse level costs little.
QUICK, CAREFUL = _Level(24, 1.0, 2), _Level(64, 0.7, 8)


class _Pair(NamedTuple):
    objective: Objective
    zero: float  # costs below this are rounding
    may_match: bool  # the points' eccentricities have equal moments


def _from_all_starts(
    pair: _Pair, backend: Backend, n_steps: int, tolerance: float
) -> Search[Iterates]:
    objective, zero = pair.objective, pair.zero
    profiles = starts.profile_costs(objective, backend)
    reply = yield Request(
        objective.a[:0], torch.cat([profiles, starts.axis_costs(objective)]), objective
    )
    plans = torch.cat([torch.outer(objective.a, objective.b)[None], reply.plans])
    found = Iterates(plans, objective.gradient(plans))
    if reply.optima[0] <= zero:
        matched = yield from _perfect_match(pair, profiles, best(objective, found))
        if matched is not None:
            return matched
    # The product plan and the lower bound's go all the way. Of the rest, only the best do.
    on_axes = best(objective, Iterates(*(part[2:] for part in found)), N_FINALISTS)
    finalists = joined([Iterates(*(part[:2] for part in found)), on_axes])
    return (yield from descend(objective, finalists, n_steps, tolerance))


def _perfect_match(pair: _Pair, profiles: Tensor, found: Iterates) -> Search[Iterates | None]:
    if (yield Request(pair.objective.costs(*found))).readings[0] <= pair.zero:
        return found
    return (yield from starts.anchored(pair.objective, profiles, pair.zero))


def _on_cells(side: Network, level: _Level) -> tuple[Network, Tensor]:
    """The mean entries between cells, and the map (n, cells) that spreads a cell on its points."""
    matrix, mass, count = (
        side.matrix,
        side.full_weights()[None],
        min(level.n_cells, len(side.matrix)),
    )
    cells = around_landmarks(matrix[None], mass, count, level.growth)
    totals, shares = shares_of(mass, cells, count)
    spread = matrix.new_zeros(len(matrix), count).scatter_(1, cells.T, shares.T.to(matrix.dtype))
    return Network(matmul(spread.T, matmul(matrix, spread)), None, totals[0]), spread


def _through_cells(pair: _Pair, backend: Backend) -> Search[Iterates]:
    fine = pair.objective
    level = QUICK if fine.offset.numel() <= MAX_THOROUGH_ARCS else CAREFUL
    (x, x_map), (y, y_map) = _on_cells(fine.x, level), _on_cells(fine.y, level)
    linear = None if fine.linear is None else matmul(x_map.T, matmul(fine.linear, y_map))
    coarse = _Pair(Objective(x, y, fine.alpha, linear, fine.skewed), -1, False)
    found = yield from _from_all_starts(coarse, backend, level.n_steps, COARSE_TOLERANCE)
    plan = best(coarse.objective, found).plans
    carried = Iterates(matmul(matmul(x_map, plan), y_map.T), fine.gradient(plan, x_map, y_map))
    n_steps = max(1, FINE_ARCS // fine.offset.numel())
    found = yield from descend(fine, carried, n_steps, FINE_TOLERANCE)
    before, after = (yield Request(torch.cat([fine.costs(*carried), fine.costs(*found)]))).readings
    if after < (1 - LARGE_GAIN) * before:
        return (yield from descend(fine, found, 1, FINE_TOLERANCE))
    return found


def _afresh(
    backend: Backend, patience: tuple[int, float], thorough: bool, pair: _Pair
) -> Search[Iterates]:
    objective, n_arcs = pair.objective, pair.objective.offset.numel()
    if n_arcs <= MAX_DIRECT_ARCS:
        return (yield from _from_all_starts(pair, backend, *patience))
    if pair.may_match:
        profiles = starts.profile_costs(objective, backend)
        reply = yield Request(objective.a[:0], profiles, objective)
        if reply.optima[0] <= pair.zero:
            found = Iterates(reply.plans, objective.gradient(reply.plans))
            matched = yield from _perfect_match(pair, profiles, found)
            if matched is not None:
                return matched
    found = yield from _through_cells(pair, backend)
    if not thorough:
        return found
    if n_arcs > MAX_THOROUGH_ARCS:
        return (yield from descend(objective, found, THOROUGH_STEPS, THOROUGH_TOLERANCE))
    polished = yield from descend(objective, found, *patience)
    return joined([polished, (yield from _from_all_starts(pair, backend, *patience))])


def _facts(side: Network) -> Tensor:
    """The points with mass, their weights' spread, skewness, and moments of eccentricities."""
    weights, matrix = side.full_weights(), side.matrix
    present, w = weights > 0, weights.to(matrix.dtype)
    if side.weights is not None:
        matrix = matrix * (present[:, None] & present)
    eccentricities = matmul(matrix.square(), w).double()
    spread = weights.max() - weights.masked_fill(~present, 1).min()
    faults = 0 if side.features is None else (0 * side.features).sum()
    moments = eccentricities @ weights + faults, (eccentricities.square() @ weights).sqrt()
    skew = (matrix - matrix.T).abs().max()
    return torch.stack([part.double() for part in (present.sum(), spread, skew, *moments)])


def _without_padding(side: Network, count: float, spread: float) -> tuple[Network, Tensor | None]:
    if side.weights is None or not count < len(side.matrix):
        return side._replace(weights=None if spread == 0 else side.weights), None
    kept = (side.weights == 0).byte().argsort(stable=True)[: int(count)]
    features = None if side.features is None else side.features[kept]
    weights = None if spread == 0 else side.weights[kept]
    return Network(side.matrix[kept][:, kept], features, weights), kept


def _search(
    x: Network, y: Network, alpha: float, method: Callable[[_Pair], Search[Iterates]]
) -> Search[Plan]:
    """Run a method on the points that have mass, and return its best plan."""
    shape = len(x.matrix), len(y.matrix)
    facts = (yield Request(torch.stack([_facts(x), _facts(y)]))).readings
    if has_values(x.matrix) and not np.isfinite(facts).all():
        return Plan(x.matrix.new_full(shape, math.nan), shape[0] * shape[1])
    (x, rows), (y, columns) = _without_padding(x, *facts[0, :2]), _without_padding(y, *facts[1, :2])
    size, noise = facts[:, 3].max(), ROUNDING * torch.finfo(x.matrix.dtype).eps
    skewed = not facts[:, 2].min() <= noise * size**0.5
    objective = Objective(x, y, alpha, feature_costs(x, y, alpha), skewed)
    may_match = np.allclose(facts[0, 3:], facts[1, 3:], rtol=noise**0.5 / 10, atol=0)
    found = yield from method(_Pair(objective, noise * size, may_match))
    plan = best(objective, found).plans[0]
    n_entries = (yield Request(plan.count_nonzero()[None])).readings[0]
    if rows is not None:
        plan = plan.new_zeros(shape[0], plan.shape[1]).index_copy(0, rows, plan)
    if columns is not None:
        plan = plan.new_zeros(shape).index_copy(1, columns, plan)
    return Plan(plan, int(n_entries) if n_entries >= 1 else plan.numel())


def solve(
    pairs: Sequence[tuple[Network, Network]],
    alpha: float,
    epsilon: float | None = None,
    backend: Backend = "auto",
    *,
    thorough: bool = False,
) -> list[Plan]:
    """The best plan found for each pair. ``thorough`` goes on where a large one would stop."""
    # Entropic steps only approach a fixed point, each at the price of a whole solve.
    patience = (MAX_STEPS, CONVERGED) if epsilon is None else (ENTROPIC_STEPS, ENTROPIC_GAIN)
    method = partial(_afresh, backend, patience, thorough)
    return run([_search(x, y, alpha, method) for x, y in pairs], epsilon)


def refine(
    pairs: Sequence[tuple[Network, Network]],
    plans: Sequence[Plan],
    alpha: float,
    epsilon: float | None,
    n_steps: int,
) -> list[Plan]:
    """Plans that are no worse than the given ones, between networks without weightless points."""

    def onwards(plan: Tensor, pair: _Pair) -> Search[Iterates]:
        start = Iterates(plan, pair.objective.gradient(plan))
        return (yield from descend(pair.objective, start, n_steps, CONVERGED))

    methods = [partial(onwards, plan.dense[None]) for plan in plans]
    return run([_search(*pair, alpha, m) for pair, m in zip(pairs, methods, strict=True)], epsilon)
