"""Find the isomorphism between two copies of one space, however symmetric it is.

Frank-Wolfe steps cannot tell apart points that look alike. So run colour refinement, and where
points still share a colour, pair two of them, refine again, and backtrack on failure. That is
individualisation and refinement (McKay and Piperno, 2014). Here entries within rounding share a
colour, and a round of refinement is one product of hashes. The search gives up after a budget of
work in proportion to the number of entries.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...support.memory import download, members_at, upload
from ...support.types import Array
from ..plans import Arcs, as_dense
from .preparation import Statistics
from .problem import Network, Problem

CODE_BITS = 19  # so that sums of products of two codes are exact in float64
# The budget counts entries that are read: so many for each entry of the matrices, plus a fixed
# number. A product reads an entry far faster than a comparison does. A larger budget finds harder
# copies, but ends later.
WORK_PER_ENTRY, LEAST_WORK, PRODUCT_SPEEDUP, WORK_PER_CALL = 30, 2**24, 16, 2**12
MOMENT_SLACK = 8  # times the entries' rounding: how far the statistics of copies may differ
MAX_TRIALS_AT_ONCE = 64  # more take fewer NumPy calls, but waste work after a success
MAX_COLUMNS = 16  # of features, each of which is compared in a turn of its own
WEIGHT_RTOL = 1e-14  # partners must weigh the same, or the plan would miss its marginals


def _hashed(values: Array) -> Array:
    """SplitMix64's mixing function."""
    values = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    return values ^ (values >> np.uint64(31))


def _codes(colours: Array) -> Array:
    return (colours >> np.uint64(64 - CODE_BITS)).astype(float)


def _tolerance(values: Array, noise: float) -> Array:
    return noise * (np.abs(values) + np.abs(values).mean())


def _classes(u: Array, v: Array, noise: float) -> tuple[Array, Array] | None:
    """A colour for each entry, shared by all within rounding. None if the entries differ."""
    first, second = np.sort(u, None), np.sort(v, None)
    tolerance = _tolerance(first, noise)
    if not (np.abs(first - second) <= tolerance).all():
        return None
    gaps = np.minimum(first, second)[1:] - np.maximum(first, second)[:-1]
    borders = np.minimum(first, second)[1:][gaps > tolerance[1:]]
    return _hashed(borders.searchsorted(u, "right")), _hashed(borders.searchsorted(v, "right"))


class _Search:
    """``codes`` are both sides' (n, 2 n): those of the edges in both directions."""

    def __init__(self, codes: list[Array]) -> None:
        self.codes, self.n = codes, len(codes[0])
        self.budget = WORK_PER_ENTRY * self.n**2 + LEAST_WORK

    def _refined(self, colours: Array, side: int) -> Array:
        """One round, for colourings (S, n)."""
        self.budget -= WORK_PER_CALL + len(colours) * self.n**2 // PRODUCT_SPEEDUP
        inward, outward = np.split(_codes(colours) @ self.codes[side], 2, axis=1)
        return _hashed(_hashed(colours + inward.astype(np.uint64)) + outward.astype(np.uint64))

    def stable(self, u: Array, candidates: Array) -> Iterator[tuple[Array, Array]]:
        """Refine one colouring of x and several of y, and yield those that still agree."""
        n_colours = 0
        while len(candidates) and n_colours < len(np.unique(u)) and self.budget > 0:
            n_colours = len(np.unique(u))
            u, candidates = self._refined(u[None], 0)[0], self._refined(candidates, 1)
            # Equal sums of hashes stand for equal multisets of colours.
            candidates = candidates[candidates.sum(1) == u.sum()]
        return ((u, v) for v in candidates)

    def branches(self, u: Array, v: Array) -> Iterator[tuple[Array, Array]]:
        """Pair one point of the largest class with each possible partner, more at a time."""
        colours, counts = np.unique(u, return_counts=True)
        if counts.max() == 1:
            return
        point = np.arange(len(u)) == (u == colours[counts.argmax()]).argmax()
        partners, count = np.flatnonzero(v == u[point]), 1
        while len(partners) and self.budget > 0:
            some, partners = partners[:count], partners[count:]
            count = min(4 * count, MAX_TRIALS_AT_ONCE)
            marked = np.where(some[:, None] == np.arange(len(v)), _hashed(v), v)
            yield from self.stable(np.where(point, _hashed(u), u), marked)

    def completed(self, u: Array, v: Array) -> Array | None:
        """Pair the points one by one, each time recolouring by that pair's own edges alone.

        A tree needs hundreds of such choices, all of them right. Refining after each is too slow.
        """
        partners, rows, columns = np.empty(self.n, int), np.arange(self.n), np.arange(self.n)
        while len(rows):
            self.budget -= WORK_PER_CALL + len(rows)
            _, firsts, counts = np.unique(u, return_index=True, return_counts=True)
            # Points that are alone in their class have no choice, so they all go at once.
            own = firsts[counts == 1] if counts.min() == 1 else firsts[[counts.argmin()]]
            order = v.argsort()
            other = order[v[order].searchsorted(u[own])]
            partners[rows[own]], marks, sides = columns[other], _codes(_hashed(u[own])), []
            for colours, left, paired, codes in zip(
                (u, v), (rows, columns), (own, other), self.codes, strict=True
            ):
                inward, outward = (
                    (marks @ codes[left[paired]]).astype(np.uint64).reshape(2, -1)[:, left]
                )
                colours = _hashed(_hashed(colours + inward) + outward)
                sides.append((np.delete(colours, paired), np.delete(left, paired)))
            (u, rows), (v, columns) = sides
            if u.sum() != v.sum():
                return None
        return partners


def _partners(x: list[Array], y: list[Array], noise: float) -> Array | None:
    """Each point's partner in a copy, or None if none is found.

    A side is its matrices (n, n), and then arrays (n,) of values that partners must share. Numbers
    that differ by the share ``noise`` count as equal.
    """
    edges, points = [np.zeros(1, np.uint64)] * 2, [np.zeros(1, np.uint64)] * 2
    for u, v in zip(x, y, strict=True):
        if (found := _classes(u, v, noise)) is None:
            return None
        known = edges if u.ndim == 2 else points
        known[:] = [_hashed(old) + new for old, new in zip(known, found, strict=True)]
    search = _Search([np.hstack([_codes(side), _codes(side).T]) for side in edges])
    u, v = (_hashed(side.diagonal()) + own for side, own in zip(edges, points, strict=True))
    stack = [search.stable(u, v[None])]
    while stack and search.budget > 0:
        colours = next(stack[-1], None)
        if colours is None:
            stack.pop()
            continue
        if (partners := search.completed(*colours)) is not None:
            search.budget -= search.n**2
            moved = zip(x, (values[np.ix_(*[partners] * values.ndim)] for values in y), strict=True)
            if all((abs(u - v) <= _tolerance(u, noise)).all() for u, v in moved):
                return partners
        stack.append(search.branches(*colours))
    return None


def _few_columns(features: Array) -> Array:
    """Mix many features (d, n) down to a few, in which each counts whatever its units."""
    if len(features) <= MAX_COLUMNS:
        return features
    sizes = abs(features).max(1, keepdims=True)
    mixing = np.random.RandomState(0).standard_normal((MAX_COLUMNS, len(features)))
    return np.r_[mixing[1:] @ (features / np.where(sizes > 0, sizes, 1)), mixing[:1] @ features]


def _plan(x: Network, y: Network, ratio: float, alpha: float, noise: float) -> Tensor | None:
    """The plan (n, m) that lays a single x on its copy y, which is ``ratio`` times its size."""
    sides, places = [], []
    for side, scale in ((x, ratio), (y, 1)):
        features = [] if side.features is None or alpha == 0 else [side.features[0].T]
        structure, weights, *z = download([side.structure[0], side.full_weights()[0], *features])
        kept = np.flatnonzero(weights)
        matrices = structure if len(kept) == len(weights) else structure[:, kept][..., kept]
        columns = [column for own in z for column in _few_columns(own[:, kept].astype(float))]
        sides.append(
            [weights[kept], *(matrices * np.float64(scale)).astype(float, copy=False), *columns]
        )
        places.append(kept)
    partners = _partners(sides[0], sides[1], noise)
    if partners is None or not np.allclose(sides[0][0], sides[1][0][partners], WEIGHT_RTOL, 0):
        return None
    like = x.structure
    i, j = upload(np.stack([places[0], places[1][partners]]), torch.int64, like.device)
    return as_dense(Arcs(i, j, x.full_weights()[0, i].to(like.dtype)), x.n_points(), y.n_points())


def plans_of(
    problem: Problem, known: Statistics, is_open: Array, noise: float
) -> dict[int, Tensor]:
    """The plans of those open pairs that turn out to be copies, by their place in the batch."""
    (x, y), settings = (problem.x, problem.y), problem.settings
    plans: dict[int, Tensor] = {}
    n_present, _, _, size, _, unevenness, labelling = known
    if problem.linear is not None and x.features is None and settings.alpha > 0:
        return plans  # a linear cost that comes from no features may speak against any copy
    # Only pairs whose statistics agree, up to their units, are worth the search.
    is_open = is_open & (n_present[:, 0] == n_present[:, 1])
    for key in (unevenness, *([size] * settings.is_partial())):
        is_open &= np.ptp(key, axis=1) <= MOMENT_SLACK * noise * key.max(1)
    if settings.alpha > 0:
        is_open &= np.ptp(labelling, axis=1) <= noise**0.5 * (1 + abs(labelling).max(1))
    for k in np.flatnonzero(is_open).tolist():
        ratio = (size[k, 1] / size[k, 0]) ** 0.5 if size[k].all() else 1.0
        ratio = ratio if abs(ratio - 1) > noise / 4 and not settings.is_partial() else 1.0
        plan = _plan(members_at(x, [k]), members_at(y, [k]), ratio, settings.alpha, noise)
        if plan is not None:
            plans[k] = plan
    return plans
