"""Longer searches for one pair: for the correspondence itself, and for a tight upper bound.

Both begin where the loss's search ends, and keep the best plan so far. ``plan_for_match`` adds the
user's hints, and mirror descent, which is the proximal point method of Xu et al. (2019) with a step
that is relative to the gradient. Its plans stay soft for long, so it withstands noise that traps
Frank-Wolfe. Then, as in RANSAC (Fischler and Bolles, 1981), small sets of pairs are drawn from the
best plan as anchors for further starts.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.memory import map_tensors, on_host
from ...support.precision import matmul, vector_times
from . import search, starts
from .costs import Objective, Plans, Problem, Settings, cost_of
from .frank_wolfe import MAX_COMPILED_SIZE, NOISE, DensePlans, Found, StoppingRule, minimise
from .hints import NO_HINTS, Handedness, Hints, KnownPairs, agrees_more, overrules, warn_if_ignored
from .preparation import Prepared
from .search import QUICK, THOROUGH, Pairs, as_plans

N_MIRROR_STEPS, N_SINKHORN_ROUNDS = 40, 5  # more withstand more noise, and take longer
# The first and the last step, over the gradient's deviation. Long early ones fail on hubs.
MIRROR_STEPS = 0.3, 0.7
LEAST_LOGIT = -40  # below this, float32 products slow down on numbers that do not matter
UNSEEDED = 1e-9  # of its weight, a point of a known pair starts with all other points
# Anchors are a few pairs of points that are taken to correspond. Each round draws them from the
# best plan so far.
N_ROUNDS = 4
ANCHORED_ARCS = 64 * 90**2  # in one round: larger pairs get fewer starts, to bound the time
MAX_ANCHORED = 64  # starts in a round
MAX_BEST_FITTING, LEAST_GAIN = 100, 0.02  # anchors in one start; what makes another worth it
BEST_FITTING_SHARE = 0.2  # of a plan's pairs, which become those anchors
EQUAL_TO_ZERO = 100  # times a cost's rounding error: among such costs, the known pairs decide
N_CELL_ROUNDS, CELL_ANCHORED = 3, 32  # between cells, starts are cheap
BOUND_ANCHORED = 16  # starts in the one round of a bound: more are tighter, and slower
SCREENING, FINISH = StoppingRule(30, 3e-3, 5), StoppingRule(60, 1e-4)
BRIEFLY, AS_IT_IS = StoppingRule(4, 1e-2), StoppingRule(0, 0.0)
ON_COARSE_SPACES = THOROUGH._replace(screening=QUICK.screening)

STEPS_PER_STAGE = 10  # of mirror descent, in a progress bar
N_STAGES = N_MIRROR_STEPS // STEPS_PER_STAGE + N_ROUNDS + 3
LEAST_MASS = 1e-25  # of an entry in mirror descent, for the same reason as ``LEAST_LOGIT``
MASS_ROUNDING = 1e-14  # of a plan's total


def _mirror_descent(objective: Objective, plan: Tensor) -> Iterator[Tensor]:
    """Mirror descent from a plan without zeros. Its plans stay dense, and sharpen slowly."""
    scale = objective.left.abs().amax().clamp(min=1e-150)
    linear = None if objective.linear is None else objective.linear / scale / scale
    left, right = objective.left / scale, objective.right / scale  # so that float32 holds them
    objective = map_tensors(Tensor.float, objective._replace(left=left, right=right, linear=linear))
    a, b = objective.a[..., None], objective.b[:, None]
    plan = plan.float()
    logits = plan.log()
    for step in np.linspace(*MIRROR_STEPS, N_MIRROR_STEPS).tolist():
        gradient = objective.gradient(DensePlans(plan))
        # Offsets of rows and columns change no plan, and must not set the step's length.
        gradient -= matmul(gradient, b.mT)
        gradient -= matmul(a.mT, gradient)
        logits.addcdiv_(gradient, gradient.std().nan_to_num().clamp(min=1e-30), value=-step)
        logits -= logits.amax(2, keepdim=True)
        plan, columns = logits.clamp(min=LEAST_LOGIT).exp_(), torch.ones_like(b)
        # A few rounds are enough, since the columns' scaling carries over to the next step.
        for _ in range(N_SINKHORN_ROUNDS):
            rows = a / vector_times(columns[0], plan.mT)[..., None]
            columns = b / vector_times(rows[..., 0], plan)
        logits += columns.log()
        yield plan.mul_(rows).mul_(columns).clamp_(min=LEAST_MASS)


def _seeded_product(objective: Objective, pairs: Tensor) -> Tensor:
    """The product plan (1, n, m), where the points of known pairs keep to their partners."""
    (a,), (b,), (i, j) = objective.a, objective.b, pairs.to(objective.a.device).T
    rest = (w.index_put((k,), UNSEEDED * w[k]) for w, k in ((a, i), (b, j)))
    plan = torch.outer(*rest)
    return (plan / plan.sum()).index_put((i, j), torch.minimum(a[i], b[j]))[None]


def _feasible(plan: Tensor, objective: Objective, settings: Settings) -> Tensor:
    """A nearby plan (1, n, m): cut down to the marginals, and filled up where they have room."""
    a, b = objective.a.T / settings.overlap[0], objective.b / settings.overlap[1]
    plan = plan / plan.sum()
    plan = plan * (a / plan.sum(1, keepdim=True)).clamp(max=1)
    plan = plan * (b / plan.sum(0)).clamp(max=1)
    if (missing := 1 - plan.sum()) > MASS_ROUNDING:
        rows, columns = (a - plan.sum(1, keepdim=True)).clamp(min=0), (b - plan.sum(0)).clamp(min=0)
        plan = plan + missing * (rows / rows.sum()) * (columns / columns.sum())
    return plan[None]


class _Leader(NamedTuple):
    plan: Tensor  # (1, 1, n, m)
    score: float = np.inf
    contradicted: float = 0.0


class _BestPlan:
    """The best plans so far. On a tie the earlier one stays, so hints decide between symmetries."""

    def __init__(self, problem: Problem, hints: Hints = NO_HINTS) -> None:
        x, y, settings = problem.x, problem.y, problem.settings
        epsilon, size = torch.finfo(x.matrix.dtype).eps, max(x.matrix.shape[1], y.matrix.shape[1])
        if settings.epsilon is None and size <= MAX_COMPILED_SIZE:
            x, y = on_host([map_tensors(Tensor.double, side) for side in (x, y)])
        self.problem = Problem(x, y, settings, problem.asymmetric)
        self.noise = NOISE * epsilon * float(self.problem.objective.size)
        self.known = None if hints.pairs is None else KnownPairs(hints.pairs, x, y)
        self.handedness = None if hints.points is None else Handedness(*hints.points)
        self.cheapest = self.favourite = self.mirrored = _Leader(x.matrix[:0])
        self.rng = np.random.RandomState(0)

    def _better(self, leader: _Leader, plans: Tensor, scores: Tensor, missed: Tensor) -> _Leader:
        k = int(scores.argmin())
        if not float(scores[k]) < leader.score - self.noise:
            return leader
        return _Leader(plans[None, k, None], float(scores[k]), float(missed[k]))

    def from_plans(self, plans: Tensor, rule: StoppingRule = SCREENING) -> None:
        self._offer(minimise(self.problem, plans.to(self.problem.x.matrix), rule))

    def from_costs(self, costs: Tensor, rule: StoppingRule = SCREENING) -> None:
        self._offer(minimise(self.problem, costs.to(self.problem.x.matrix), rule, are_plans=False))

    def _offer(self, found: Found) -> None:
        (plans,), (costs,) = found
        missed = 0 * costs if self.known is None else self.known.contradicted(plans)
        if self.handedness is not None:
            is_mirrored = self.handedness.are_mirrored(plans)
            own = costs.masked_fill(~is_mirrored, torch.inf)
            self.mirrored = self._better(self.mirrored, plans, own, missed)
            costs = costs.masked_fill(is_mirrored, torch.inf)
        self.cheapest = self._better(self.cheapest, plans, costs, missed)
        scores = (costs + EQUAL_TO_ZERO * self.noise) * (1 + missed)
        self.favourite = self._better(self.favourite, plans, scores, missed)

    def from_anchors(self, i: Tensor, j: Tensor, rule: StoppingRule = SCREENING) -> None:
        self.from_costs(starts.anchor_costs(self.problem, i[None, None], j[None, None]), rule)

    def from_drawn_anchors(self, count: int) -> None:
        self.from_costs(starts.drawn_costs(self.problem, self.best(), count, self.rng))

    def from_best_fitting(self) -> None:
        """Anchor on the pairs that distort least, while that gains: a plan is often half right."""
        (g,), (h,) = self.problem.x.matrix, self.problem.y.matrix
        for _ in range(N_ROUNDS):
            plan, before = self.best()[0, 0], self.favourite.score
            (mass, j), balance = plan.max(1), float(self.problem.objective.balance)
            errors = g * balance - h[j][:, j] / balance
            shares = mass / mass.sum()
            errors = errors.sub_(shares @ errors @ shares).square_() @ shares
            count = min(int(BEST_FITTING_SHARE * len(j)) + 1, MAX_BEST_FITTING)
            i = errors.argsort(stable=True)[:count]
            self.from_anchors(i, j[i], BRIEFLY)
            if not self.favourite.score < (1 - LEAST_GAIN) * before:
                return

    def from_rotations(self) -> None:
        """Undo the best mirrored plan. Steps may mirror a start again, so it also counts itself."""
        if self.handedness is not None and self.mirrored.score < self.cheapest.score + self.noise:
            costs = self.handedness.rotation_costs(self.mirrored.plan[0, 0])[None]
            costs = starts.with_features(self.problem, costs)
            for rule in (SCREENING, AS_IT_IS):
                self.from_costs(costs, rule)

    def best(self) -> Tensor:
        is_overruled = overrules(self.favourite.contradicted, self.cheapest.contradicted)
        leader = self.favourite if is_overruled else self.cheapest
        return leader.plan if leader.plan.numel() else self.mirrored.plan


def _between_cells(pairs: Pairs, settings: Settings) -> Tensor:
    """The best plans between the coarse spaces. A partial pair has had its anchors there."""
    (found,) = search.on_coarse_spaces([pairs], settings, ON_COARSE_SPACES)
    if pairs.is_small() or settings.is_partial() or settings.epsilon is not None:
        return found.plans
    leader = _BestPlan(pairs.coarse_problem(settings))
    leader.from_plans(found.plans)
    for _ in range(N_CELL_ROUNDS):
        leader.from_drawn_anchors(CELL_ANCHORED)
    is_new = not torch.equal(leader.best(), found.plans)
    return torch.cat([found.plans, leader.best()], 1) if is_new else found.plans


def _search(
    pairs: Pairs, settings: Settings, quick: Plans, hints: Hints, advance: Callable[[], object]
) -> Plans:
    leader = _BestPlan(pairs.problem(settings), hints)
    _, n, m = quick.dense.shape
    objective, device = leader.problem.objective, leader.problem.x.matrix.device
    soft = [starts.product_plan(objective)[0]]
    # Hints go first, since on a tie the earlier plan stays.
    if hints.plan is not None:
        given = hints.plan.dense(n, m, torch.float64).to(device)
        leader.from_plans(_feasible(given, objective, settings)[None], FINISH)
    if hints.pairs is not None:
        leader.from_anchors(*hints.pairs.to(device).T)
        soft.append(_seeded_product(objective, hints.pairs))
        leader.from_plans(_feasible(soft[-1][0], objective, settings)[None], FINISH)
    leader.from_plans(quick.dense[None])
    coarse = _between_cells(pairs, settings)
    if pairs.is_small():
        leader.from_plans(coarse)
    else:
        costs = [starts.gradients_from_cells(coarse, pairs.x, pairs.y, objective)]
        if settings.is_partial():
            costs.append(starts.local_costs(leader.problem, THOROUGH.n_local, costs[0]))
        leader.from_costs(torch.cat(costs, 1))
    advance()
    for start in [] if settings.is_partial() else soft:
        for step, plan in enumerate(_mirror_descent(objective, start), 1):
            if step % (STEPS_PER_STAGE * len(soft)) == 0:
                advance()
            if step == N_MIRROR_STEPS:
                gradient = objective.gradient(DensePlans(plan.to(objective.left.dtype)))
                leader.from_costs(gradient[None])
    leader.from_rotations()
    if not settings.is_partial():
        leader.from_best_fitting()
    count = min(ANCHORED_ARCS // (n * m), MAX_ANCHORED)
    # A large pair has already tried anchors on its cells, which is far cheaper.
    n_rounds = N_ROUNDS if pairs.is_small() else 0 if settings.is_partial() else N_ROUNDS // 2
    for _ in range(n_rounds if count else 0):
        leader.from_drawn_anchors(count)
        advance()
    leader.from_rotations()
    leader.from_plans(leader.best(), FINISH)
    advance()
    return as_plans(leader.best()[:, 0], pairs.x.network.matrix)


@torch.no_grad()
def plan_for_match(
    x: Prepared, y: Prepared, settings: Settings, hints: Hints, advance: Callable[[], object]
) -> tuple[Plans, Tensor]:
    """For a pair without weightless points: the best plan, and its cost.

    That is at most ``solve``'s, unless the hints' pairs or points speak against such a plan.
    """
    (quick,) = search.solve([(x, y)], settings)
    least = cost_of(x.network, y.network, quick, settings.alpha)
    advance()
    if not least.isfinite() or (least == 0 and all(hint is None for hint in hints)):
        return quick, least

    def longer(batches: list[Pairs]) -> list[Plans]:
        return [_search(batches[0], settings, quick, hints, advance)]

    (found,) = search.solve_with(longer, [(x, y)], settings, find_copies=False)
    cost = cost_of(x.network, y.network, found, settings.alpha)
    both, contradicted, mirrored = (found, quick), [0.0, 0.0], [False, False]
    if hints.pairs is not None:
        known = KnownPairs(hints.pairs, x.network, y.network)
        contradicted = [float(known.contradicted(plans.dense)) for plans in both]
    if hints.points is not None:
        mirrored = [bool(Handedness(*hints.points).are_mirrored(plans.dense)) for plans in both]
    is_preferred = mirrored[1] or agrees_more(*contradicted)
    # A match is never above the loss: not by rounding, and otherwise only for the hints' sake.
    if least < cost <= (1 + NOISE * torch.finfo(cost.dtype).eps) * least:
        cost = least
    elif cost > least and not is_preferred:
        found, cost = quick, least
    warn_if_ignored(contradicted[found is quick], mirrored[found is quick])
    return found, cost


@torch.no_grad()
def plan_for_bound(x: Prepared, y: Prepared, settings: Settings) -> Plans:
    """For one pair: more starts than ``solve`` takes, more steps, and a round of anchors."""

    def longer(batches: list[Pairs]) -> list[Plans]:
        (plans,), (pairs,) = search.best_plans(batches, settings, THOROUGH), batches
        count = min(ANCHORED_ARCS // plans.dense.numel(), BOUND_ANCHORED)
        if count == 0:
            return [plans]
        leader = _BestPlan(pairs.problem(settings))
        leader.from_plans(plans.dense[None])
        leader.from_drawn_anchors(count)
        leader.from_plans(leader.best(), FINISH)
        return [as_plans(leader.best()[:, 0], plans.dense)]

    return search.solve_with(longer, [(x, y)], settings)[0]
