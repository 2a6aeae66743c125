"""Group a batch's pairs by the search that they need, in one transfer to the host for all.

A pair with NaN needs no search, nor does a pair of copies. Points without weight are taken out,
and a pair with far entries is searched twice.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...support.memory import download, upload
from ...support.tracing import has_values, without_autograd
from ...support.trees import expanded, map_tensors, members_at, on_host, rows_at
from ...support.types import Array
from . import copies, scales
from .costs import Network, Plans, Settings, cost_of
from .outlines import Outlined, Sketch, Statistics, outlined
from .search import QUICK, Pairs, as_plans, best_plans, follow
from .steps import TO_CONVERGENCE

ROUNDING = 30  # of an entry, in units of the last place
SPECK = 1e-13  # of mass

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
    partners = copies.relabelling(sides[0], sides[1], noise)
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
    u, v = scales.cut_down(own, other, settings.is_partial())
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
            scales.warn_of_units(own[0].network, own[1].network, settings.overlap)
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
