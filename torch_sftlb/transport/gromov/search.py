"""The loss's search: which starts a batch of pairs gets, and how many steps.

1. ``solve_with`` brings all coarse spaces to the host in one transfer, and groups the pairs. A pair
   with NaN needs no search, nor does a pair of copies. Points without weight are taken out, and a
   pair with far entries is searched twice.
2. ``on_coarse_spaces`` runs Frank-Wolfe from the basic starts, and for a partial plan from anchors.
   For a small pair, that is all.
3. ``_on_points`` spreads the best coarse plan over the points, and runs it beside the profiles'
   plan.

POT (Flamary et al., 2021) runs one start, the product of the weights, for one pair at a time.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...support.memory import expanded, map_tensors, members_at, on_host, rows_at, to_device
from ...support.tracing import has_values
from ...support.types import Array
from . import frank_wolfe, preparation, starts
from .costs import Network, Plans, Problem, Settings, cost_of
from .frank_wolfe import TO_CONVERGENCE, Found, StoppingRule, cheapest, lowest, minimise
from .isomorphism import plan_between_copies
from .preparation import CoarseSpace, Prepared, Statistics, prepare

MAX_SWAPPED = 12  # points; above this, random orders seldom beat the other starts
MAX_START_ARCS = 2**22  # held at once: more take fewer calls, but more memory

ROUNDING = 30  # of an entry, in units of the last place
SPECK = 1e-13  # of mass
SAME_COST = 1e-12  # the share within which the earlier of two plans is kept
MOMENT_SLACK = 0.1  # of the root of the entries' rounding: how far the moments of copies may differ


class Effort(NamedTuple):
    """How many starts a pair gets, and how many steps."""

    n_flips: int  # choices of the principal axes' signs, out of 8
    screening: StoppingRule  # of every start on the coarse spaces
    on_points: StoppingRule
    n_anchors: int  # for a partial plan: cells of one side that are each tried on all of the other
    n_carried: int  # and the partial plans on cells that go on to the points
    n_local: int  # and the sets of points with like neighbourhoods that start at full size


# More effort finds a better plan more often. A loss needs speed, and ``fgw_bounds`` a tight value.
QUICK = Effort(
    n_flips=4,
    screening=StoppingRule(30, 1e-3),
    on_points=StoppingRule(30, 1e-2, 3),
    n_anchors=4,
    n_carried=2,
    n_local=1,
)
THOROUGH = Effort(
    n_flips=8,
    screening=StoppingRule(60, 1e-4),
    on_points=StoppingRule(60, 1e-4, 30),
    n_anchors=8,
    n_carried=3,
    n_local=4,
)
ANCHOR_SCREENING = StoppingRule(1, 0.0)
N_ANCHORED = 16  # starts from anchors that go on after that one step


class Pairs(NamedTuple):
    """A batch of pairs without weightless points or gradients."""

    x: Prepared
    y: Prepared
    coarse: tuple[CoarseSpace, CoarseSpace]  # on the host, unless the steps are entropic
    asymmetric: bool

    def is_small(self) -> bool:
        return self.x.cells is None and self.y.cells is None

    def problem(self, settings: Settings) -> Problem:
        return Problem(self.x.network, self.y.network, settings, self.asymmetric)

    def coarse_problem(self, settings: Settings) -> Problem:
        return Problem(self.coarse[0].network, self.coarse[1].network, settings, self.asymmetric)


def _from_basic_starts(pairs: Pairs, settings: Settings, effort: Effort) -> Found:
    """The best plan between coarse spaces, from their profiles, their axes and their product."""
    (x, y), problem = pairs.coarse, pairs.coarse_problem(settings)
    flips = starts.axis_costs(problem, x.axes, y.axes)
    flips = rows_at(flips, lowest(starts.nearest_costs(flips, problem.objective), effort.n_flips))
    costs = torch.cat([starts.profile_costs(problem, x.profiles, y.profiles), flips], 1)
    found = [
        minimise(problem, costs, effort.screening, are_plans=False),
        minimise(problem, starts.product_plan(problem.objective), effort.screening),
    ]
    return minimise(problem, cheapest(found).plans, TO_CONVERGENCE)


def _from_anchors(problem: Problem, effort: Effort, is_small: bool) -> list[Found]:
    """Starts from one matched pair, whose distances do not change when a part is missing."""
    anchors, screened = starts.anchor_pairs(problem, effort.n_anchors), []
    n_arcs = problem.objective.a.numel() * problem.objective.b.shape[1]
    for some in anchors.split(max(1, MAX_START_ARCS // n_arcs), 1):
        costs = starts.anchor_costs(problem, some[..., :1], some[..., 1:])
        found = minimise(problem, costs, ANCHOR_SCREENING, are_plans=False)
        screened.append(cheapest([found], N_ANCHORED))
    results = [minimise(problem, cheapest(screened, N_ANCHORED).plans, effort.screening)]
    if is_small:
        costs = starts.local_costs(problem, effort.n_local)
        results.append(minimise(problem, costs, effort.screening, are_plans=False))
    return results


def on_coarse_spaces(batches: Sequence[Pairs], settings: Settings, effort: Effort) -> list[Found]:
    """The best plans between the coarse spaces: one for each pair, or several if partial."""
    problems = [pairs.coarse_problem(settings) for pairs in batches]
    if frank_wolfe.uses_numba(problems[0]):
        coarse = [(*pairs.coarse, pairs.asymmetric) for pairs in batches]
        found = frank_wolfe.compiled_basic_starts(
            coarse, settings, effort.n_flips, effort.screening
        )
    else:
        found = [_from_basic_starts(pairs, settings, effort) for pairs in batches]
    for k, (pairs, problem) in enumerate(zip(batches, problems, strict=True)):
        x, y = problem.x, problem.y
        if x.matrix.shape[1] == y.matrix.shape[1] <= MAX_SWAPPED and x.weights is y.weights is None:
            orders = starts.swapped_orders(x, y, settings.alpha)
            found[k] = cheapest([found[k], minimise(problem, orders, TO_CONVERGENCE)])
        if settings.is_partial():
            anchored = _from_anchors(problem, effort, pairs.is_small())
            found[k] = cheapest([found[k], *anchored], effort.n_carried)
    return found


def _on_points(pairs: Pairs, coarse: Tensor, settings: Settings, effort: Effort) -> Found:
    """Steps at full size. The cells' plan is a poor start in many dimensions, so we add others."""
    x, y, problem = pairs.x, pairs.y, pairs.problem(settings)
    objective = problem.objective
    costs = [
        starts.gradients_from_cells(coarse, x, y, objective),
        starts.profile_costs(problem, x.point_profiles(), y.point_profiles()),
    ]
    if objective.linear is not None:  # features can settle a symmetry that cells blur
        product = objective.a[..., None], objective.b[..., None]
        costs.append(objective.gradient_of_factors(*product)[:, None])
    if settings.is_partial():
        costs.append(starts.local_costs(problem, effort.n_local, costs[0]))
    return frank_wolfe.descend(problem, torch.cat(costs, 1), effort.on_points, are_plans=False)


def as_plans(plans: Tensor, like: Tensor) -> Plans:
    """Plans with the type and device of ``like``."""
    n_entries = np.full(len(plans), plans.shape[1] * plans.shape[2])
    if has_values(plans):
        n_entries = plans.bool().sum((1, 2)).cpu().numpy()  # faster than count_nonzero
    return Plans(to_device(plans.to(like.dtype), like.device), n_entries)


def best_plans(batches: Sequence[Pairs], settings: Settings, effort: Effort) -> list[Plans]:
    results = []
    for pairs, found in zip(batches, on_coarse_spaces(batches, settings, effort), strict=True):
        if not pairs.is_small():
            found = cheapest([_on_points(pairs, found.plans, settings, effort)])
        results.append(as_plans(found.plans[:, 0], pairs.x.network.matrix))
    return results


HostCopy: TypeAlias = tuple[Statistics, CoarseSpace]
Part: TypeAlias = tuple[Array, Plans | Pairs]
Search: TypeAlias = Callable[[list[Pairs]], list[Plans]]


def _without_weightless(side: Prepared, count: int, settings: Settings) -> tuple[Prepared, Tensor]:
    """The ``count`` points with weight of each member, and where they stood (B, count)."""
    matrix, features, _ = side.network
    kept = (side.network.full_weights() == 0).byte().argsort(dim=1, stable=True)[:, :count]
    if count == matrix.shape[1]:
        return side, kept
    matrix = rows_at(matrix, kept).take_along_dim(kept[:, None], 2)
    features = None if features is None else rows_at(features, kept)
    weights = side.network.full_weights().gather(1, kept)
    return prepare(Network(matrix, features, weights), settings), kept


def _in_order(parts: list[tuple[Array, Plans]]) -> Plans:
    if len(parts) == 1:
        return parts[0][1]
    order = np.concatenate([members for members, _ in parts]).argsort()
    dense, n_entries = zip(*(plans for _, plans in parts), strict=True)
    return Plans(members_at(torch.cat(dense), order), np.concatenate(n_entries)[order])


def _without_equal_weights(side: Prepared, coarse: CoarseSpace, is_equal: bool) -> CoarseSpace:
    """Replace equal weights by None, which the search takes as the sign for them."""
    is_uniform = is_equal and side.cells is None
    return coarse._replace(network=coarse.network._replace(weights=None)) if is_uniform else coarse


def _solve_present(
    x: Prepared, y: Prepared, sizes: list[int], settings: Settings, search: Search
) -> Plans:
    """Search among the points with weight, and give the others empty rows and columns."""
    first, rows = _without_weightless(x, sizes[0], settings)
    second, columns = _without_weightless(y, sizes[1], settings)
    (plans,), n, m = solve_with(search, [(first, second)], settings), x.n_points(), y.n_points()
    places = (rows[..., None] * m + columns[:, None]).flatten(1)
    dense = plans.dense.new_zeros(len(rows), n * m).scatter_(1, places, plans.dense.flatten(1))
    return Plans(dense.view(-1, n, m), plans.n_entries)


def _solve_far(x: Prepared, y: Prepared, settings: Settings, search: Search) -> Plans:
    """In float64: with the far entries cut down, from there with them, and with them throughout."""
    own, other = (map_tensors(lambda t: t.detach().double(), side.network) for side in (x, y))
    u, v = preparation.cut_down(own, other, settings.is_partial())
    # The rest may have far entries of its own.
    may_cut = not (torch.equal(u.matrix, own.matrix) and torch.equal(v.matrix, other.matrix))

    def searched(*sides: Network, may_cut: bool) -> Tensor:
        first, second = (prepare(side, settings) for side in sides)
        return solve_with(search, [(first, second)], settings, may_cut=may_cut)[0].dense

    cut = searched(u, v, may_cut=may_cut)
    further = minimise(Problem(own, other, settings), cut[:, None], TO_CONVERGENCE).plans[:, 0]
    options = [cut, further, *([searched(own, other, may_cut=False)] if may_cut else [])]
    if settings.is_partial():  # rounding leaves specks of mass, which far entries would magnify
        options = [plans * (plans > SPECK) for plans in options]
    costs = torch.stack([cost_of(own, other, as_plans(p, p), settings.alpha) for p in options], 1)
    first_best = (costs <= (1 + SAME_COST) * costs.amin(1, True)).byte().argmax(1, keepdim=True)
    chosen = rows_at(torch.stack(options, 1), first_best)
    return as_plans(chosen[:, 0], x.network.matrix)


def _grouped(
    x: Prepared,
    y: Prepared,
    host_copies: list[HostCopy],
    settings: Settings,
    search: Search,
    find_copies: bool,
    may_cut: bool,
) -> list[Part]:
    """A batch's members in groups: with their plans, or as pairs that are still to be searched."""
    count, shape = max(len(x.network.matrix), len(y.network.matrix)), [x.n_points(), y.n_points()]
    statistics, on_cells = zip(*host_copies, strict=True)
    x, y, x_coarse, y_coarse = (expanded(side, count) for side in (x, y, *on_cells))
    if not has_values(x.coarse.axes):
        return [(np.arange(count), Pairs(x, y, (x_coarse, y_coarse), True))]
    table = np.stack(np.broadcast_arrays(*(torch.stack(own).numpy() for own in statistics)), 2)
    is_unsolved, parts = np.isfinite(table).all((0, 2)), list[Part]()
    if not is_unsolved.all():
        faulty = np.flatnonzero(~is_unsolved)
        nan = x.network.matrix.new_full((len(faulty), *shape), torch.nan)
        parts.append((faulty, Plans(nan, np.full(len(faulty), shape[0] * shape[1]))))
    table = np.nan_to_num(table, posinf=0)
    n_present, weight_range, asymmetry, size, fourth_moment, near_limit = table
    noise = ROUNDING * torch.finfo(x.network.matrix.dtype).eps

    if find_copies and shape[0] == shape[1] and settings.epsilon is None:
        # Copies have equal moments, up to their units. Only such pairs are worth the search.
        units = np.ones_like(size) if settings.is_partial() else np.where(size > 0, size, 1)
        moments, ratios = np.stack([size, fourth_moment]) / units, units[:, 1] / units[:, 0]
        alike = (np.ptp(moments, axis=2) <= MOMENT_SLACK * noise**0.5 * np.max(moments, 2)).all(0)
        for k in np.flatnonzero(alike & is_unsolved & (n_present == shape).all(1)).tolist():
            pair = members_at(x.network, [k]), members_at(y.network, [k])
            if (
                plan := plan_between_copies(*pair, ratios[k] ** 0.5, settings.alpha, noise)
            ) is not None:
                parts.append((np.array([k]), Plans(plan, np.array(shape[:1]))))
                is_unsolved[k] = False

    # Pairs with the same answers to these questions can be searched as one batch.
    asymmetric, has_far = (asymmetry > noise * size**0.5).any(1), near_limit.any(1) & may_cut
    keys = np.column_stack([n_present, weight_range == 0, asymmetric, has_far]).astype(int).tolist()
    groups = defaultdict(list)
    for k in np.flatnonzero(is_unsolved).tolist():
        groups[tuple(keys[k])].append(k)
    for (*sizes, x_equal, y_equal, is_asymmetric, is_far), members in groups.items():
        sides = x, y, x_coarse, y_coarse
        u, v, p, q = sides if len(members) == count else (members_at(s, members) for s in sides)
        coarse = _without_equal_weights(u, p, x_equal), _without_equal_weights(v, q, y_equal)
        part: Plans | Pairs = Pairs(u, v, coarse, bool(is_asymmetric))
        if sizes != shape:
            part = _solve_present(u, v, sizes, settings, search)
        elif is_far:
            part = _solve_far(u, v, settings, search)
        elif settings.is_partial():
            preparation.warn_of_units(p.network, q.network, settings.overlap)
        parts.append((np.array(members), part))
    return parts


def solve_with(
    search: Search,
    pairs: Sequence[tuple[Prepared, Prepared]],
    settings: Settings,
    *,
    find_copies: bool = True,
    may_cut: bool = True,
) -> list[Plans]:
    """Plans for each pair of batches. ``search`` gets all pairs that need it, in one call."""
    sides = [side for pair in pairs for side in pair]
    statistics, coarse = [side.statistics for side in sides], [side.coarse for side in sides]
    if settings.epsilon is None:
        both = on_host([*statistics, *coarse])
        statistics, coarse = both[: len(sides)], both[len(sides) :]
    elif has_values(sides[0].coarse.axes):
        statistics = on_host(statistics)
    host_copies = list(zip(statistics, coarse, strict=True))
    batches = [
        _grouped(x, y, host_copies[2 * k : 2 * k + 2], settings, search, find_copies, may_cut)
        for k, (x, y) in enumerate(pairs)
    ]
    waiting = [part for parts in batches for _, part in parts if isinstance(part, Pairs)]
    found = iter(search(waiting) if waiting else [])
    return [
        _in_order([(members, next(found) if isinstance(p, Pairs) else p) for members, p in parts])
        for parts in batches
    ]


@torch.no_grad()
def solve(pairs: Sequence[tuple[Prepared, Prepared]], settings: Settings) -> list[Plans]:
    """The best plans found for each pair of batches."""
    return solve_with(lambda some: best_plans(some, settings, QUICK), pairs, settings)
