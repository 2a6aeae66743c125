"""Hand small float64 pairs on the host to the compiled search. Importing this loads Numba.

Which starts a batch of pairs gets, and how far each is followed.

Group a batch's pairs by the search that they need, in one transfer to the host for all.

A pair with NaN needs no search, nor does a pair of copies. Points without weight are taken out,
and a pair with far entries is searched twice.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...kernels.cpu import gromov
from ...support.memory import (
    download,
    expanded,
    map_tensors,
    members_at,
    on_host,
    rows_at,
    to_device,
    upload,
)
from ...support.tracing import has_values, without_autograd
from ...support.types import Array
from .. import exact
from ..line import NEGLIGIBLE_MASS
from . import isomorphism, preparation, starts
from .costs import Network, Objective, Plans, Settings, cost_of, objective_of
from .frank_wolfe import TO_CONVERGENCE, Found, StoppingRule, cheapest, descend, lowest
from .preparation import N_QUANTILES, Outlined, Sketch, Statistics, outlined

MAX_COMPILED_SIZE = 128  # above this, torch's products are faster than the compiled loop's
MAX_SWAPPED = 12  # points; above this, random orders seldom beat the other starts
MAX_START_ARCS = 2**22  # held at once: more take fewer calls, but more memory

ROUNDING = 30  # of an entry, in units of the last place
SPECK = 1e-13  # of mass


def _arrays(side: Network, *more: Tensor) -> tuple[Tensor | None, ...]:
    return side.matrix, side.full_weights(), side.features, *more


def _run_compiled(
    jobs: list[gromov.Job],
    settings: Settings,
    starts: int,
    n_flips: int,
    screening: StoppingRule,
    finish: StoppingRule,
) -> list[Found]:
    options = gromov.Options(
        alpha=float(settings.alpha),
        overlap=settings.overlap,
        negligible=NEGLIGIBLE_MASS,
        n_quantiles=N_QUANTILES + 1,
        starts=starts,
        n_flips=n_flips,
        screening=(screening.n_steps, screening.tolerance),
        finish=(finish.n_steps, finish.tolerance),
    )
    results = zip(jobs, gromov.search(jobs, options), strict=True)
    return [Found(torch.from_numpy(job.plans), torch.from_numpy(costs)) for job, costs in results]


def _compiled_follow(
    x: Network,
    y: Network,
    asymmetric: bool,
    plans: Tensor,
    settings: Settings,
    rule: StoppingRule,
    are_plans: bool,
) -> Found:
    """As ``search.follow``."""
    job = gromov.Job(_arrays(x), _arrays(y), asymmetric, plans.numpy().copy())
    return _run_compiled(
        [job], settings, gromov.GIVEN_PLANS if are_plans else gromov.GIVEN_COSTS, 0, rule, rule
    )[0]


def _compiled_basic_starts(
    batches: Sequence[tuple[Sketch, Sketch, bool]],
    settings: Settings,
    n_flips: int,
    screening: StoppingRule,
) -> list[Found]:
    """As ``search.from_basic_starts``, for all batches in one call."""
    jobs = []
    for x, y, asymmetric in batches:
        plans = np.empty((len(x.axes), 1, x.axes.shape[2], y.axes.shape[2]))
        jobs.append(gromov.Job(_arrays(*x), _arrays(*y), asymmetric, plans))
    return _run_compiled(jobs, settings, gromov.BASIC_STARTS, n_flips, screening, TO_CONVERGENCE)


class Effort(NamedTuple):
    """How many starts a pair gets, and how far they are followed."""

    n_flips: int  # choices of the principal axes' signs, out of 8
    screening: StoppingRule  # of every start on the sketches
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

    x: Outlined
    y: Outlined
    sketches: tuple[Sketch, Sketch]  # on the host, unless the steps are entropic
    asymmetric: bool

    def is_small(self) -> bool:
        return self.x.cells is None and self.y.cells is None


def _is_compiled(x: Network, y: Network, settings: Settings) -> bool:
    is_small = max(x.matrix.shape[1], y.matrix.shape[1]) <= MAX_COMPILED_SIZE
    is_hosted = x.matrix.is_cpu and x.matrix.dtype == torch.float64
    is_exact = settings.epsilon is None
    return is_small and is_hosted and is_exact and exact.is_compiled(settings.backend)


def follow(
    x: Network,
    y: Network,
    asymmetric: bool,
    plans: Tensor,
    settings: Settings,
    rule: StoppingRule,
    *,
    are_plans: bool = True,
) -> Found:
    """Frank-Wolfe steps from plans (B, S, n, m), or from the optimal plans for such costs."""
    if not _is_compiled(x, y, settings):
        objective = objective_of(x, y, settings.alpha, asymmetric, settings.is_partial())
        return descend(objective, plans, settings, rule, are_plans=are_plans)
    return _compiled_follow(x, y, asymmetric, plans, settings, rule, are_plans)


def from_basic_starts(pairs: Pairs, settings: Settings, effort: Effort) -> Found:
    """The best plan between sketches from their profiles, their product, and their axes."""
    (x, y), alpha = pairs.sketches, settings.alpha
    objective = objective_of(x.network, y.network, alpha, pairs.asymmetric, settings.is_partial())
    profiles = starts.profile_costs(x.profiles, y.profiles, objective)
    flips = starts.axis_costs(x.axes, y.axes, objective)
    profiles, flips = (starts.with_features(costs, objective, alpha) for costs in (profiles, flips))
    flips = rows_at(flips, lowest(starts.nearest_costs(flips, objective), effort.n_flips))
    found = [
        descend(objective, start, settings, effort.screening, are_plans=are_plans)
        for start, are_plans in (
            (torch.cat([profiles, flips], 1), False),
            (starts.product_plan(objective), True),
        )
    ]
    return descend(objective, cheapest(found).plans, settings, TO_CONVERGENCE, are_plans=True)


def local_costs(
    x: Network, y: Network, objective: Objective, alpha: float, count: int, spare: Tensor
) -> Tensor:
    """Up to ``count`` starts from rigid sets. Where only others in a batch have one, ``spare``."""
    i, j, is_rigid = starts.local_anchors(x, y, objective, count)
    count = int(is_rigid.sum(1).max()) if has_values(is_rigid) else count
    if count == 0:
        return spare[:, :0]
    costs = starts.anchor_costs(x, y, i[:, :count], j[:, :count], objective)
    costs = starts.with_features(costs, objective, alpha)
    return torch.where(is_rigid[:, :count, None, None], costs, spare[:, :1])


def _from_anchors(pairs: Pairs, settings: Settings, effort: Effort) -> list[Found]:
    """Starts from one matched pair, whose distances do not change when a part is missing."""
    x, y = (sketch.network for sketch in pairs.sketches)
    objective = objective_of(x, y, settings.alpha, pairs.asymmetric, settings.is_partial())
    anchors, found = starts.anchor_pairs(x, y, settings.overlap, effort.n_anchors), []
    n_arcs = objective.a.numel() * objective.b.shape[1]
    for some in anchors.split(max(1, MAX_START_ARCS // n_arcs), 1):
        costs = starts.anchor_costs(x, y, some[..., :1], some[..., 1:], objective)
        costs = starts.with_features(costs, objective, settings.alpha)
        screened = follow(
            x, y, pairs.asymmetric, costs, settings, ANCHOR_SCREENING, are_plans=False
        )
        found.append(cheapest([screened], N_ANCHORED))
    found = [
        follow(
            x, y, pairs.asymmetric, cheapest(found, N_ANCHORED).plans, settings, effort.screening
        )
    ]
    if pairs.is_small():
        i, j, _ = starts.local_anchors(x, y, objective, effort.n_local)
        costs = starts.anchor_costs(x, y, i, j, objective)
        costs = starts.with_features(costs, objective, settings.alpha)
        found.append(
            follow(x, y, pairs.asymmetric, costs, settings, effort.screening, are_plans=False)
        )
    return found


def on_sketches(batches: Sequence[Pairs], settings: Settings, effort: Effort) -> list[Found]:
    """The best plans between the sketches: one for each pair, or several if they are partial."""
    first, second = batches[0].sketches
    if _is_compiled(first.network, second.network, settings):
        sketches = [(*pairs.sketches, pairs.asymmetric) for pairs in batches]
        found = _compiled_basic_starts(sketches, settings, effort.n_flips, effort.screening)
    else:
        found = [from_basic_starts(pairs, settings, effort) for pairs in batches]
    for k, pairs in enumerate(batches):
        x, y = (sketch.network for sketch in pairs.sketches)
        if x.matrix.shape[1] == y.matrix.shape[1] <= MAX_SWAPPED and x.weights is y.weights is None:
            orders = starts.swapped_orders(x, y, settings.alpha)
            swapped = follow(x, y, pairs.asymmetric, orders, settings, TO_CONVERGENCE)
            found[k] = cheapest([found[k], swapped])
        if settings.is_partial():
            found[k] = cheapest(
                [found[k], *_from_anchors(pairs, settings, effort)], effort.n_carried
            )
    return found


def on_points(
    pairs: Pairs, coarse: Tensor, objective: Objective, settings: Settings, effort: Effort
) -> Found:
    """Steps at full size. The cells' plan is a poor start in many dimensions, so we add others."""
    x, y = pairs.x, pairs.y
    profiles = starts.profile_costs(x.point_profiles(), y.point_profiles(), objective)
    costs = [
        starts.gradients_from_cells(coarse, x, y, objective),
        starts.with_features(profiles, objective, settings.alpha),
    ]
    if objective.linear is not None:  # features can settle a symmetry that cells blur
        product = objective.a[..., None], objective.b[..., None]
        costs.append(objective.gradient_of_factors(*product)[:, None])
    if settings.is_partial():
        options = objective, settings.alpha, effort.n_local, costs[0]
        costs.append(local_costs(x.network, y.network, *options))
    return descend(objective, torch.cat(costs, 1), settings, effort.on_points, are_plans=False)


def as_plans(plans: Tensor, like: Tensor) -> Plans:
    """Plans with the type and device of ``like``."""
    n_entries = np.full(len(plans), plans.shape[1] * plans.shape[2])
    if has_values(plans):
        n_entries = plans.bool().sum((1, 2)).cpu().numpy()  # faster than count_nonzero
    return Plans(to_device(plans.to(like.dtype), like.device), n_entries)


def best_plans(batches: Sequence[Pairs], settings: Settings, effort: Effort) -> list[Plans]:
    results = []
    for pairs, found in zip(batches, on_sketches(batches, settings, effort), strict=True):
        if not pairs.is_small():
            x, y = pairs.x.network, pairs.y.network
            objective = objective_of(x, y, settings.alpha, pairs.asymmetric, settings.is_partial())
            found = cheapest([on_points(pairs, found.plans, objective, settings, effort)])
        results.append(as_plans(found.plans[:, 0], pairs.x.network.matrix))
    return results


Hosted: TypeAlias = tuple[Statistics, Sketch]
Part: TypeAlias = tuple[Array, Plans | Pairs]
Search: TypeAlias = Callable[[list[Pairs]], list[Plans]]


def _rounding_error(side: Outlined) -> float:
    return ROUNDING * torch.finfo(side.network.matrix.dtype).eps


def _without_weightless(side: Outlined, count: int, settings: Settings) -> tuple[Outlined, Tensor]:
    """The ``count`` points with weight of each member, and where they stood (B, count)."""
    matrix, features, _ = side.network
    kept = (side.network.full_weights() == 0).byte().argsort(dim=1, stable=True)[:, :count]
    if count == matrix.shape[1]:
        return side, kept
    matrix = rows_at(matrix, kept).take_along_dim(kept[:, None], 2)
    features = None if features is None else rows_at(features, kept)
    weights = side.network.full_weights().gather(1, kept)
    return outlined(Network(matrix, features, weights), settings), kept


def _as_copies(x: Network, y: Network, ratio: float, alpha: float, noise: float) -> Tensor | None:
    """The plan (1, n, n) that relabels a single x as y, which is ``ratio`` times its size."""
    sides = []
    for side in (x, y):
        features = [] if side.features is None or alpha == 0 else side.features[0].unbind(1)
        parts = side.matrix[0], side.full_weights()[0], *features
        sides.append(download([part.double() for part in parts]))
    sides[0][0] = sides[0][0] * (ratio if abs(ratio - 1) > noise / 4 else 1)
    partners = isomorphism.relabelling(sides[0], sides[1], noise)
    if partners is None or not np.allclose(sides[0][1], sides[1][1][partners], 1e-14, 0):
        return None
    index = upload(partners, torch.int64, x.matrix.device)[None, :, None]
    mass = x.full_weights()[..., None].to(x.matrix.dtype)
    return torch.zeros_like(x.matrix).scatter_(2, index, mass)


def _in_order(parts: list[tuple[Array, Plans]]) -> Plans:
    if len(parts) == 1:
        return parts[0][1]
    order = np.concatenate([members for members, _ in parts]).argsort()
    dense, n_entries = zip(*(plans for _, plans in parts), strict=True)
    return Plans(members_at(torch.cat(dense), order), np.concatenate(n_entries)[order])


def _without_equal_weights(side: Outlined, sketch: Sketch, is_equal: bool) -> Sketch:
    """Replace equal weights by None, which the search takes as the sign for them."""
    is_plain = is_equal and side.cells is None
    return sketch._replace(network=sketch.network._replace(weights=None)) if is_plain else sketch


def _solve_present(
    x: Outlined, y: Outlined, sizes: list[int], settings: Settings, search: Search
) -> Plans:
    """Search among the points with weight, and give the others empty rows and columns."""
    (first, rows), (second, columns) = (
        _without_weightless(side, size, settings) for side, size in zip((x, y), sizes, strict=True)
    )
    (plans,), n, m = solve_with(search, [(first, second)], settings), x.n_points(), y.n_points()
    places = (rows[..., None] * m + columns[:, None]).flatten(1)
    dense = plans.dense.new_zeros(len(rows), n * m).scatter_(1, places, plans.dense.flatten(1))
    return Plans(dense.view(-1, n, m), plans.n_entries)


def _solve_far(x: Outlined, y: Outlined, settings: Settings, search: Search) -> Plans:
    """In float64: with the far entries cut down, from there with them, and with them throughout."""
    own, other = (map_tensors(lambda t: t.detach().double(), side.network) for side in (x, y))
    u, v = preparation.cut_down(own, other, settings.is_partial())
    # The rest may have far entries of its own.
    may_cut = not (torch.equal(u.matrix, own.matrix) and torch.equal(v.matrix, other.matrix))

    def searched(*sides: Network, may_cut: bool) -> Tensor:
        first, second = (outlined(side, settings) for side in sides)
        return solve_with(search, [(first, second)], settings, may_cut=may_cut)[0].dense

    cut = searched(u, v, may_cut=may_cut)
    further = follow(own, other, True, cut[:, None], settings, TO_CONVERGENCE).plans[:, 0]
    options = [cut, further, searched(own, other, may_cut=False)]
    if settings.is_partial():  # rounding leaves specks of mass, which far entries would magnify
        options = [plans * (plans > SPECK) for plans in options]
    costs = torch.stack([cost_of(own, other, as_plans(p, p), settings.alpha) for p in options], 1)
    first_best = (costs <= (1 + 1e-12) * costs.amin(1, keepdim=True)).byte().argmax(1, keepdim=True)
    chosen = rows_at(torch.stack(options, 1), first_best)
    return as_plans(chosen[:, 0], x.network.matrix)


def _grouped(
    x: Outlined,
    y: Outlined,
    hosted: list[Hosted],
    settings: Settings,
    search: Search,
    find_copies: bool,
    may_cut: bool,
) -> list[Part]:
    """A batch's members in groups: with their plans, or as pairs that are still to be searched."""
    count, shape = max(len(x.network.matrix), len(y.network.matrix)), [x.n_points(), y.n_points()]
    x, y, *sketches = (expanded(side, count) for side in (x, y, hosted[0][1], hosted[1][1]))
    if not has_values(x.sketch.axes):
        return [(np.arange(count), Pairs(x, y, (sketches[0], sketches[1]), True))]
    table = np.stack(np.broadcast_arrays(*(torch.stack(own).numpy() for own, _ in hosted)), 2)
    is_unsolved, parts = np.isfinite(table).all((0, 2)), list[Part]()
    if not is_unsolved.all():
        faulty = np.flatnonzero(~is_unsolved)
        nan = x.network.matrix.new_full((len(faulty), *shape), torch.nan)
        parts.append((faulty, Plans(nan, np.full(len(faulty), shape[0] * shape[1]))))
    n_present, weight_range, asymmetry, size, fourth_moment, near_limit = np.nan_to_num(
        table, posinf=0
    )
    noise = _rounding_error(x)

    if find_copies and shape[0] == shape[1] and settings.epsilon is None:
        units = np.ones_like(size) if settings.is_partial() else np.where(size > 0, size, 1)
        moments, ratios = np.stack([size, fourth_moment]) / units, units[:, 1] / units[:, 0]
        alike = (np.ptp(moments, axis=2) <= noise**0.5 / 10 * np.max(moments, 2)).all(0)
        for k in np.flatnonzero(alike & is_unsolved & (n_present == shape).all(1)).tolist():
            pair = members_at(x.network, [k]), members_at(y.network, [k])
            if (plan := _as_copies(*pair, ratios[k] ** 0.5, settings.alpha, noise)) is not None:
                parts.append((np.array([k]), Plans(plan, np.array(shape[:1]))))
                is_unsolved[k] = False

    asymmetric, has_far = (asymmetry > noise * size**0.5).any(1), near_limit.any(1) & may_cut
    keys = np.column_stack([n_present, weight_range == 0, asymmetric, has_far]).astype(int).tolist()
    groups = defaultdict(list)
    for k in np.flatnonzero(is_unsolved).tolist():
        groups[tuple(keys[k])].append(k)
    for (*sizes, x_equal, y_equal, is_asymmetric, is_far), members in groups.items():
        u, v, *own = (
            s if len(members) == count else members_at(s, members) for s in (x, y, *sketches)
        )
        plain = (
            _without_equal_weights(u, own[0], x_equal),
            _without_equal_weights(v, own[1], y_equal),
        )
        part: Plans | Pairs = Pairs(u, v, plain, bool(is_asymmetric))
        if sizes != shape:
            part = _solve_present(u, v, sizes, settings, search)
        elif is_far:
            part = _solve_far(u, v, settings, search)
        elif settings.is_partial():
            preparation.warn_of_units(own[0].network, own[1].network, settings.overlap)
        parts.append((np.array(members), part))
    return parts


def solve_with(
    search: Search,
    pairs: Sequence[tuple[Outlined, Outlined]],
    settings: Settings,
    *,
    find_copies: bool = True,
    may_cut: bool = True,
) -> list[Plans]:
    """Plans for each pair of batches. ``search`` gets all pairs that need it, in one call."""
    sides = [side for pair in pairs for side in pair]
    statistics, sketches = [side.statistics for side in sides], [side.sketch for side in sides]
    if settings.epsilon is None:
        both = on_host([*statistics, *sketches])
        statistics, sketches = both[: len(sides)], both[len(sides) :]
    elif has_values(sides[0].sketch.axes):
        statistics = on_host(statistics)
    hosted = list(zip(statistics, sketches, strict=True))
    batches = [
        _grouped(x, y, hosted[2 * k : 2 * k + 2], settings, search, find_copies, may_cut)
        for k, (x, y) in enumerate(pairs)
    ]
    waiting = [part for parts in batches for _, part in parts if isinstance(part, Pairs)]
    found = iter(search(waiting) if waiting else [])
    return [
        _in_order([(members, next(found) if isinstance(p, Pairs) else p) for members, p in parts])
        for parts in batches
    ]


def solve(pairs: Sequence[tuple[Outlined, Outlined]], settings: Settings) -> list[Plans]:
    """The best plans found for each pair of batches."""
    with without_autograd():
        found = solve_with(lambda some: best_plans(some, settings, QUICK), pairs, settings)
    # Copies, since autograd may save the plans and users may change them.
    return [Plans(plans.dense.clone(), plans.n_entries) for plans in found]


@torch.no_grad()
def refine(x: Network, y: Network, plans: Tensor, settings: Settings) -> Plans:
    """The plans after one more step, between networks without weightless points."""
    found = follow(x, y, True, plans[:, None], settings, TO_CONVERGENCE._replace(n_steps=1))
    return as_plans(found.plans[:, 0], plans)
