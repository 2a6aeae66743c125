"""The dense search: which starts a group of pairs gets, and how far each of them descends.

1. On the coarse spaces, the basic starts descend, for all groups in one call. Tiny pairs also get
   swapped orders, and partial ones anchors. For a small pair, the best of these is the loss's plan.
2. Two copies of a symmetric space look alike from too many starts, so if they have not reached a
   cost of 0, ``isomorphism`` tries them.
3. A large pair descends at full size, from the coarse plan and from its points' descriptions.
4. A long search, which is for one pair, goes on from there: with the user's hints, mirror descent,
   and anchors that are drawn from the best plan so far. ``choice`` says which plan is best.

An ``Effort`` says how much of each stage a pair gets. POT (Flamary et al., 2021) runs one start,
the product of the weights, for one pair at a time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.memory import members_at, to_device, upload
from ...support.tracing import untracked
from ...support.types import Array
from .. import exact
from ..plans import as_dense
from . import isomorphism, mirror_descent, starts, swaps
from .choice import NO_HINTS, Hints, Judge, Leaders, choose, warn_if_ignored
from .frank_wolfe import (
    AS_IT_IS,
    MAX_COMPILED_SIZE,
    NOISE,
    TO_CONVERGENCE,
    Found,
    StoppingRule,
    best_descents,
    cheapest,
    descend,
    descend_together,
)
from .pairs import Group, Pairs, plans_of, with_linear_cost
from .preparation import Statistics, pooled, prepare
from .problem import Network, Problem, Settings, cost_of


class Effort(NamedTuple):
    """More effort finds a better plan more often."""

    n_flips: int  # choices of the principal axes' signs, out of 8
    screening: StoppingRule  # of every start on the coarse spaces
    on_points: StoppingRule
    # For a partial plan: the cells of one side that are each tried on all cells of the other.
    n_anchors: int
    # For a partial plan: the plans between cells that go on to the points.
    n_carried: int
    # For a partial plan: the sets of points with similar neighbourhoods that become starts.
    n_local: int
    n_cell_rounds: int = 0  # of drawn anchors between cells
    takes_mirror_descent: bool = False
    n_rounds: int = 0  # of drawn anchors between points; a large pair gets half as many
    n_drawn: int = 0  # starts in each of those rounds, at most


SCREENING, FINISH = StoppingRule(30, 3e-3, 5), StoppingRule(60, 1e-4)
LOSS = Effort(4, StoppingRule(30, 1e-3), StoppingRule(30, 1e-2, 3), 4, 2, 1)
BOUND = Effort(8, FINISH, FINISH._replace(horizon=30), 8, 3, 4, n_rounds=1, n_drawn=16)
MATCH = Effort(8, LOSS.screening, SCREENING, 8, 3, 4, 3, True, 4, 64)

ONE_STEP = StoppingRule(1, 0.0)
N_ANCHORED = 16  # starts from single anchors that go on after one step
N_DRAWN_ON_CELLS = 32  # starts in a round
DRAWN_ARCS = 64 * 90**2  # in a round between points: larger pairs get fewer starts
MAX_START_ARCS = 2**22  # held at once: more take fewer calls, but more memory
MASS_ROUNDING = 1e-14  # of a plan's total
N_STAGES = mirror_descent.N_STEPS // mirror_descent.STEPS_PER_STAGE + MATCH.n_rounds + 3


def _with_swaps(group: Group, found: Found) -> Found:
    known, problem = group.pairs.statistics(), group.coarse
    is_tiny = (known.n_present[:, 0] == known.n_present[:, 1]) & ~known.weight_range.any(1)
    is_tiny &= (known.n_present[:, 0] <= swaps.MAX_SWAPPED) & group.pairs.is_small()
    if not is_tiny.any():
        return found
    members = np.flatnonzero(is_tiny & (found.costs[:, 0] > 0).cpu().numpy())
    if len(members) == 0:
        return found
    index = upload(members, torch.int64, found.costs.device)
    some = problem.mapped(lambda tensor: tensor.index_select(0, index))
    swapped = best_descents([(some, [swaps.from_random_orders(some)])], TO_CONVERGENCE, AS_IT_IS)
    best = cheapest([members_at(found, members), *swapped])
    return Found(*(old.index_copy(0, index, new) for old, new in zip(found, best, strict=True)))


def _with_partial_anchors(group: Group, found: Found, effort: Effort) -> Found:
    """Starts from one matched pair, whose distances do not change when a part is missing."""
    problem, screened = group.coarse, []
    anchors = starts.anchor_pairs(problem, effort.n_anchors)
    for some in anchors.split(max(1, MAX_START_ARCS // found.plans.numel()), 1):
        start = starts.by_anchors(problem, some[..., :1], some[..., 1:])
        screened.append(cheapest([descend(problem, [start], ONE_STEP)], N_ANCHORED))
    product = problem.objective.a[:, None, :, None] * problem.objective.b[:, None, None]
    further: list[starts.Start | Tensor] = [cheapest(screened, N_ANCHORED).plans, product]
    if group.pairs.is_small():
        i, j, _ = starts.local_anchors(problem, effort.n_local)
        further.append(starts.by_anchors(problem, i, j))
    return cheapest([found, descend(problem, further, effort.screening)], effort.n_carried)


def _draw_anchors(
    leaders: Leaders, n_rounds: int, count: int, advance: Callable[[], object]
) -> None:
    rng = np.random.RandomState(0)
    for _ in range(n_rounds if count else 0):
        start = starts.by_drawn_anchors(leaders.problem, leaders.best(), count, rng)
        leaders.offer(descend(leaders.problem, [start], SCREENING))
        advance()


def _on_cells(group: Group, found: Found, effort: Effort) -> Tensor:
    """The best plans between the coarse spaces, beyond what the basic starts have ``found``."""
    settings, found = group.coarse.settings, _with_swaps(group, found)
    if settings.is_partial():
        return _with_partial_anchors(group, found, effort).plans
    if group.pairs.is_small() or not effort.n_cell_rounds or settings.epsilon is not None:
        return found.plans
    leaders = Leaders(group.coarse, NO_HINTS, torch.float64)
    leaders.offer(found)
    _draw_anchors(leaders, effort.n_cell_rounds, N_DRAWN_ON_CELLS, int)
    is_new = not torch.equal(leaders.best(), found.plans)
    return torch.cat([found.plans, leaders.best()], 1) if is_new else found.plans


def _on_points(group: Group, coarse: Tensor, effort: Effort, by_descriptions: bool) -> list[Found]:
    """Descend at full size, from the cells' plan and from the points' own descriptions.

    Cells alone are a poor start in many dimensions, and they blur what features tell apart.
    """
    (x, y, linear, _), problem = group.pairs, group.problem
    coarse = to_device(coarse, problem.x.structure.device)
    listed = [starts.by_gradient(problem, coarse, x.pooling, y.pooling)]
    if by_descriptions:
        u, v = x.point_descriptions(), y.point_descriptions()
        listed.append(starts.by_description(u.profiles, v.profiles))
        listed += [] if linear is None else [starts.by_description(u.walks, v.walks)]
    found = [descend_together(problem, listed, effort.on_points)]
    if problem.settings.is_partial():
        i, j, is_rigid = starts.local_anchors(problem, effort.n_local)
        if count := int(is_rigid.sum(1).max()):
            start = starts.by_anchors(problem, i[:, :count], j[:, :count])
            found.append(descend_together(problem, [start], effort.on_points))
            # Searched alone, a pair would not have tried a set that is not rigid, so ignore those
            # sets.
            found[-1].costs.masked_fill_(~is_rigid[:, :count], torch.inf)
    return found


def _feasible(plan: Tensor, problem: Problem) -> Tensor:
    """Turn any plan into a nearby valid one (1, 1, n, m): scale it down to the marginals, then fill
    it up.
    """
    (s, t), objective = problem.settings.overlap, problem.objective
    a, b, plan = objective.a.T / s, objective.b / t, plan.to(objective.a) / plan.sum().item()
    plan = plan * (a / plan.sum(1, keepdim=True)).clamp(max=1)
    plan = plan * (b / plan.sum(0)).clamp(max=1)
    if (missing := 1 - plan.sum()) > MASS_ROUNDING:
        rows, columns = (a - plan.sum(1, keepdim=True)).clamp(min=0), (b - plan.sum(0)).clamp(min=0)
        plan = plan + missing * (rows / rows.sum()) * (columns / columns.sum())
    return plan[None, None]


def _longer(
    group: Group, known: list[Tensor], effort: Effort, hints: Hints, advance: Callable[[], object]
) -> Tensor:
    """The long search for one pair, which goes on from the ``known`` plans (1, S, n, m)."""
    problem, (_, _, n, m) = group.problem, known[0].shape
    dtype, is_partial = problem.x.structure.dtype, problem.settings.is_partial()
    if problem.settings.epsilon is None and max(n, m) <= MAX_COMPILED_SIZE:
        problem = problem.mapped(lambda tensor: tensor.cpu().double())
    leaders, soft = Leaders(problem, hints, dtype), [mirror_descent.product_plan(problem.objective)]

    def tried(start: starts.Start | Tensor, rule: StoppingRule = SCREENING) -> None:
        leaders.offer(descend(problem, [start], rule))

    def undo_a_mirror() -> None:
        # Descent may mirror the plan again, so the unrefined start is kept too.
        if (start := leaders.rotations()) is not None:
            tried(start)
            tried(start, AS_IT_IS)

    # Hints go first, since on a tie the earlier plan stays.
    if hints.plan is not None:
        tried(_feasible(as_dense(hints.plan, n, m), problem), FINISH)
    if hints.pairs is not None:
        i, j = hints.pairs.to(soft[0].device).T[:, None, None]
        tried(starts.by_anchors(problem, i, j))
        soft.append(mirror_descent.product_plan(problem.objective, hints.pairs))
        tried(_feasible(soft[-1], problem), FINISH)
    for plans in known:
        tried(plans)
    advance()
    for plan in soft if effort.takes_mirror_descent and not is_partial else []:
        plan = mirror_descent.sharpened(problem.objective, plan, advance)
        tried(starts.by_gradient(problem, plan[None]))
    undo_a_mirror()
    # A large pair has already tried anchors on its cells, which is far cheaper.
    n_rounds = 0 if is_partial else -(-effort.n_rounds // 2)
    n_rounds = effort.n_rounds if group.pairs.is_small() else n_rounds
    _draw_anchors(leaders, n_rounds, min(DRAWN_ARCS // (n * m), effort.n_drawn), advance)
    undo_a_mirror()
    tried(leaders.best(), FINISH)
    advance()
    return leaders.best()[:, 0]


def _finished(
    group: Group,
    found: Found,
    effort: Effort,
    hints: Hints,
    earlier: Tensor | None,
    advance: Callable[[], object],
) -> Tensor:
    """Stages 2 to 4.

    A match passes the loss's plan as ``earlier``, and does not repeat the loss's work.
    """
    pairs, copies, is_small = group.pairs, {}, group.pairs.is_small()
    settings = group.problem.settings
    if earlier is None and settings.epsilon is None:
        is_open = (found.costs[:, 0] > 0).numpy() | (not is_small)
        if is_small and not is_open.any():  # no plan costs less than 0
            effort = LOSS
        copies = isomorphism.plans_of(group.problem, pairs.statistics(), is_open, pairs.noise())
    if len(copies) == len(found.costs):
        return torch.stack(list(copies.values()))
    plans = _on_cells(group, found, effort)
    if is_small:
        plans = pooled(plans, *(side.spreading(plans) for side in (pairs.x, pairs.y)))
    else:
        plans = cheapest(_on_points(group, plans, effort, earlier is None)).plans
    if effort.n_rounds:
        known = [plans] if earlier is None else [earlier[None], plans]
        return _longer(group, known, effort, hints, advance)
    for member, plan in copies.items():
        plans[member, 0] = plan
    return plans[:, 0]


def search(
    groups: list[Group],
    effort: Effort,
    hints: Hints = NO_HINTS,
    earlier: Tensor | None = None,
    advance: Callable[[], object] = int,
) -> list[Tensor]:
    """The plans (B, n, m) of each group."""
    jobs = [
        (g.coarse, starts.basic(g.pairs.x.coarse, g.pairs.y.coarse, effort.n_flips)) for g in groups
    ]
    found = zip(groups, best_descents(jobs, effort.screening, TO_CONVERGENCE), strict=True)
    return [_finished(group, own, effort, hints, earlier, advance) for group, own in found]


def solve(batches: Sequence[Pairs], settings: Settings, effort: Effort = LOSS) -> list[Tensor]:
    """The best plans found for each batch. An effort with rounds takes single pairs."""
    with untracked():
        found = plans_of(batches, settings, partial(search, effort=effort))
    return [plans.clone() for plans in found]


@torch.no_grad()
def match(
    pair: Pairs, settings: Settings, hints: Hints, advance: Callable[[], object]
) -> tuple[Tensor, Tensor]:
    """For one pair without weightless points: the plan (n, m) of the longest search, and its cost.

    That is at most the loss's, unless the hints' pairs or points speak against the loss's plan.
    """
    (quick,), x, y = solve([pair], settings), pair.x.network, pair.y.network
    # A linear cost without features is the user's, times alpha and shifted to be at least 0.
    linear = pair.linear if x.features is None else None
    given = None if linear is None else linear / (settings.alpha or 1)
    least = cost_of(x, y, quick, settings.alpha, given)
    advance()
    if not least.isfinite() or (least == 0 and hints.are_empty()):
        return quick[0], least
    longer = partial(search, effort=MATCH, hints=hints, earlier=quick, advance=advance)
    plans = plans_of([pair], settings, longer, may_turn=False)[0], quick
    costs = [cost_of(x, y, plans[0], settings.alpha, given), least]
    missed = Judge(hints, x, y).missed(torch.cat([plan.to(x.structure) for plan in plans]))
    # On a tie within rounding, the longer search's plan stays, at the lower of the two costs.
    rounding = NOISE * torch.finfo(least.dtype).eps
    floor = rounding * float(Statistics(*pair.y.statistics[0]).size)
    best = choose(torch.cat(costs).tolist(), missed, rounding * float(least), floor)
    warn_if_ignored(missed[best])
    is_tie = least < costs[best] <= (1 + rounding) * least
    return plans[best][0], least if is_tie else costs[best]


@torch.no_grad()
def permutations(problem: Problem, x: Network, y: Network) -> Array:
    """The best one-to-one plans found, as each point's partner (B, n).

    The spaces are on the host, of one size and with equal weights. The search runs between x and y,
    which stand in for the problem's spaces, and the problem's own descent starts from their plan.
    Where that splits points, it is rounded to the nearest permutation, and improved by swaps.
    """
    settings, n = problem.settings, x.n_points()
    pairs = with_linear_cost(prepare(x, settings), prepare(y, settings), settings.alpha)
    start = solve([pairs], settings)[0].to(problem.x.structure)
    plans = descend(problem, [start[:, None]], FINISH).plans[:, 0]
    orders, is_split = plans.argmax(2).numpy(), plans.bool().sum((1, 2)) > n
    members = np.flatnonzero(is_split | (1 < n <= swaps.MAX_SWAPPED))
    if len(members):
        index = torch.from_numpy(members)
        (nearest,) = exact.solve([exact.Problem(-plans[index].double(), None, None)])
        some = problem.mapped(lambda tensor: tensor[index])
        orders[members] = swaps.best_from(some, nearest.dense().argmax(2).numpy())
    return orders
