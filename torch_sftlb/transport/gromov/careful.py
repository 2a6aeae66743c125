"""Longer searches for one pair: for a tight upper bound, and for the correspondence itself."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.memory import upload
from ...support.precision import matmul, vector_times
from ...support.trees import map_tensors, on_host
from . import starts
from .batches import solve, solve_with
from .costs import Objective, Plans, Settings, cost_of, objective_of
from .linear_steps import DensePlans
from .outlines import Outlined
from .search import (
    MAX_COMPILED_SIZE,
    QUICK,
    THOROUGH,
    Pairs,
    as_plans,
    best_plans,
    follow,
    on_sketches,
)
from .steps import NOISE, StoppingRule, best

N_MIRROR_STEPS, N_SINKHORN_ROUNDS = 60, 5  # more withstand more noise, and take longer
MIRROR_STEP = 0.3  # over the gradient's deviation. A step of 1 fails on networks with hubs.
LEAST_LOGIT = -40  # below this, float32 products slow down on numbers that do not matter
# Anchors are a few pairs of points that are taken to correspond. Each round draws them from the
# best plan so far.
N_ROUNDS = 4
ANCHORED_ARCS = 64 * 90**2  # in one round: larger pairs get fewer starts, to bound the time
MAX_ANCHORED, ANCHOR_SET_SIZES = 64, range(2, 8)  # starts in a round; pairs in each
BOUND_ANCHORED = 16  # starts in the one round of a bound: more are tighter, and slower
SCREENING, FINISH = StoppingRule(30, 3e-3, 5), StoppingRule(60, 1e-4)
ON_SKETCHES = THOROUGH._replace(screening=QUICK.screening)

N_STAGES = N_MIRROR_STEPS // 10 + N_ROUNDS + 3  # for a progress bar


class Hints(NamedTuple):
    """What the user knows beforehand. Each gives one more start."""

    plan: Tensor | None = None  # (n, m), with any marginals
    pairs: Tensor | None = None  # (k, 2)


def _mirror_descent(objective: Objective) -> Iterator[Tensor]:
    """Mirror descent from the product plan, whose plans stay dense and sharpen slowly."""
    scale = objective.left.abs().amax().clamp(min=1e-150)
    linear = None if objective.linear is None else objective.linear / scale / scale
    scaled = objective._replace(
        left=objective.left / scale, right=objective.right / scale, linear=linear
    )
    objective = map_tensors(Tensor.float, scaled)
    a, b = objective.a[..., None], objective.b[:, None]
    plan = a * b
    logits = plan.log()
    for _ in range(N_MIRROR_STEPS):
        gradient = objective.gradient(DensePlans(plan))
        gradient -= matmul(gradient, b.mT)
        gradient -= matmul(a.mT, gradient)
        logits.addcdiv_(gradient, gradient.std().nan_to_num().clamp(min=1e-30), value=-MIRROR_STEP)
        logits -= logits.amax(2, keepdim=True)
        plan, columns = logits.clamp(min=LEAST_LOGIT).exp_(), torch.ones_like(b)
        for _ in range(N_SINKHORN_ROUNDS):
            rows = a / vector_times(columns[0], plan.mT)[..., None]
            columns = b / vector_times(rows[..., 0], plan)
        logits += columns.log()
        yield plan.mul_(rows).mul_(columns).clamp_(min=1e-25)


def _drawn_anchors(plan: Tensor, count: int, rng: np.random.RandomState) -> list[Tensor]:
    """Sets (S, k) of pairs, drawn by their mass. If much of the plan is right, some sets are."""
    cumulative, sizes = plan.flatten().double().cumsum(0), rng.choice(ANCHOR_SET_SIZES, count)
    levels = (
        upload(rng.rand(np.sum(sizes == k), k), torch.float64, plan.device)
        for k in np.unique(sizes)
    )
    return [torch.searchsorted(cumulative, level * cumulative[-1]) for level in levels]


def _feasible(plan: Tensor, objective: Objective, settings: Settings) -> Tensor:
    """A nearby plan (1, n, m): cut down to the marginals, and filled up where they have room."""
    a, b = objective.a.T / settings.overlap[0], objective.b / settings.overlap[1]
    plan = plan / plan.sum()
    plan = plan * (a / plan.sum(1, keepdim=True)).clamp(max=1)
    plan = plan * (b / plan.sum(0)).clamp(max=1)
    if (missing := 1 - plan.sum()) > 1e-14:
        rows, columns = (a - plan.sum(1, keepdim=True)).clamp(min=0), (b - plan.sum(0)).clamp(min=0)
        plan = plan + missing * (rows / rows.sum()) * (columns / columns.sum())
    return plan[None]


class _BestPlan:
    """The best plan so far. On a tie the earlier one stays, so hints decide between symmetries."""

    def __init__(self, pairs: Pairs, settings: Settings) -> None:
        x, y = pairs.x.network, pairs.y.network
        epsilon = torch.finfo(x.matrix.dtype).eps
        size = max(x.matrix.shape[1], y.matrix.shape[1])
        if settings.epsilon is None and size <= MAX_COMPILED_SIZE:
            x, y = on_host([map_tensors(Tensor.double, side) for side in (x, y)])
        self.x, self.y, self.asymmetric, self.settings = x, y, pairs.asymmetric, settings
        self.objective = objective_of(x, y, settings.alpha, pairs.asymmetric, settings.is_partial())
        self.noise = NOISE * epsilon * float(self.objective.size)
        self.plan, self.cost = x.matrix[:0], np.inf

    def from_plans(self, plans: Tensor, rule: StoppingRule = SCREENING) -> None:
        plans = plans.to(self.x.matrix)
        found = best([follow(self.x, self.y, self.asymmetric, plans, self.settings, rule)])
        if float(found.costs) < self.cost - self.noise:
            self.plan, self.cost = found.plans, float(found.costs)

    def from_costs(self, costs: Tensor) -> None:
        self.from_plans(starts.optimal_plans(costs, self.objective, self.settings))

    def from_anchors(self, sets: list[Tensor]) -> None:
        """Each (S, k) holds places in the flattened plan."""
        m = self.y.matrix.shape[1]
        costs = [starts.anchor_costs(self.x, self.y, k[None] // m, k[None] % m) for k in sets]
        self.from_costs(
            starts.with_features(torch.cat(costs, 1), self.objective, self.settings.alpha)
        )


def _search(
    pairs: Pairs, settings: Settings, quick: Plans, hints: Hints, advance: Callable[[], object]
) -> Plans:
    leader, (_, n, m) = _BestPlan(pairs, settings), quick.dense.shape
    objective, device = leader.objective, leader.objective.a.device
    if hints.plan is not None:
        leader.from_plans(_feasible(hints.plan.to(device), objective, settings)[None], FINISH)
    if hints.pairs is not None and len(hints.pairs):
        leader.from_anchors([(hints.pairs[:, 0] * m + hints.pairs[:, 1]).to(device)[None]])
    leader.from_plans(quick.dense[None])
    (coarse,) = on_sketches([pairs], settings, ON_SKETCHES)
    if pairs.is_small():
        leader.from_plans(coarse.plans)
    else:
        leader.from_costs(starts.gradients_from_cells(coarse.plans, pairs.x, pairs.y, objective))
    advance()
    if not settings.is_partial():
        for step, plan in enumerate(_mirror_descent(objective), 1):
            if step % 10 == 0:
                advance()
            if step == N_MIRROR_STEPS:
                gradient = objective.gradient(DensePlans(plan.to(objective.left.dtype)))
                leader.from_costs(gradient[None])
    rng, count = np.random.RandomState(0), min(ANCHORED_ARCS // (n * m), MAX_ANCHORED)
    # A large partial pair has already tried anchors on its cells, which is far cheaper.
    for _ in range(N_ROUNDS if count and (pairs.is_small() or not settings.is_partial()) else 0):
        leader.from_anchors(_drawn_anchors(leader.plan, count, rng))
        advance()
    leader.from_plans(leader.plan, FINISH)
    advance()
    return as_plans(leader.plan[:, 0], quick.dense)


@torch.no_grad()
def search_carefully(
    x: Outlined, y: Outlined, settings: Settings, hints: Hints, advance: Callable[[], object]
) -> tuple[Plans, Tensor]:
    """For a pair without weightless points: the best plan, and a cost of at most ``solve``'s."""
    (quick,) = solve([(x, y)], settings)
    cost = cost_of(x.network, y.network, quick, settings.alpha)
    advance()
    if not cost > 0 and (cost.isnan() or (hints.plan is None and hints.pairs is None)):
        return quick, cost

    def search(batches: list[Pairs]) -> list[Plans]:
        return [_search(batches[0], settings, quick, hints, advance)]

    (careful,) = solve_with(search, [(x, y)], settings, find_copies=False)
    return careful, torch.minimum(cost, cost_of(x.network, y.network, careful, settings.alpha))


@torch.no_grad()
def search_thoroughly(x: Outlined, y: Outlined, settings: Settings) -> Plans:
    """For one pair: more starts than ``solve`` takes, followed further, and a round of anchors."""

    def search(batches: list[Pairs]) -> list[Plans]:
        (plans,), (pairs,) = best_plans(batches, settings, THOROUGH), batches
        count = min(ANCHORED_ARCS // plans.dense.numel(), BOUND_ANCHORED)
        if count == 0:
            return [plans]
        leader = _BestPlan(pairs, settings)
        leader.from_plans(plans.dense[None])
        leader.from_anchors(_drawn_anchors(leader.plan, count, np.random.RandomState(0)))
        leader.from_plans(leader.plan, FINISH)
        return [as_plans(leader.plan[:, 0], plans.dense)]

    return solve_with(search, [(x, y)], settings)[0]
