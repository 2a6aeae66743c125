"""Find the isomorphism between two copies of one space, however symmetric it is.

Frank-Wolfe steps cannot tell apart points that look alike. So run colour refinement, and where
points still share a colour, pair two of them, refine again, and backtrack on failure. That is
individualisation and refinement (McKay and Piperno, 2014). Here entries within rounding share a
colour, a round of refinement is one product of hashes, and the search gives up after a budget.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...support.memory import download, upload
from ...support.types import Array
from .costs import Network

CODE_BITS = 19  # so that sums of products of two codes are exact in float64
MAX_TRIALS_PER_POINT = 20  # more find copies of more symmetric graphs, but give up later
MAX_TRIALS_AT_ONCE = 64  # more take fewer NumPy calls, but waste work after a success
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


def _refined(colours: Array, edges: Array) -> Array:
    """One round, for colourings (S, n) and the codes (n, 2 n) of edges in both directions."""
    inward, outward = np.split(_codes(colours) @ edges, 2, axis=1)
    return _hashed(_hashed(colours + inward.astype(np.uint64)) + outward.astype(np.uint64))


def _stable(u: Array, candidates: Array, edges: list[Array]) -> Iterator[tuple[Array, Array]]:
    """Refine one colouring of x and several of y, and yield those that still agree."""
    n_colours = 0
    while len(candidates) and n_colours < len(np.unique(u)):
        n_colours = len(np.unique(u))
        u, candidates = _refined(u[None], edges[0])[0], _refined(candidates, edges[1])
        # Equal sums of hashes stand for equal multisets of colours.
        candidates = candidates[candidates.sum(1) == u.sum()]
    return ((u, v) for v in candidates)


class _Individualisation:
    def __init__(self, edges: list[Array]) -> None:
        self.edges, self.trials_left = edges, MAX_TRIALS_PER_POINT * len(edges[0])

    def branches(self, u: Array, v: Array) -> Iterator[tuple[Array, Array]]:
        """Pair one point of the largest class with each possible partner, more at a time."""
        colours, counts = np.unique(u, return_counts=True)
        if counts.max() == 1:
            return
        point = np.arange(len(u)) == (u == colours[counts.argmax()]).argmax()
        partners, count = np.flatnonzero(v == u[point]), 1
        while len(partners) and self.trials_left > 0:
            some, partners = partners[:count], partners[count:]
            self.trials_left -= len(some)
            count = min(4 * count, MAX_TRIALS_AT_ONCE)
            marked = np.where(some[:, None] == np.arange(len(v)), _hashed(v), v)
            yield from _stable(np.where(point, _hashed(u), u), marked, self.edges)


def _partners(x: list[Array], y: list[Array], noise: float) -> Array | None:
    """Each point's partner in a copy, or None if none is found.

    A side is its matrix (n, n), and then arrays (n,) of values that partners must share. Numbers
    that differ by the share ``noise`` count as equal.
    """
    classes = []
    for u, v in zip(x, y, strict=True):
        if (found := _classes(u, v, noise)) is None:
            return None
        classes.append(found)
    edges = [np.hstack([_codes(side), _codes(side).T]) for side in classes[0]]
    u, v = (side.diagonal() for side in classes[0])
    for own, other in classes[1:]:
        u, v = _hashed(u) + own, _hashed(v) + other
    search, stack = _Individualisation(edges), [_stable(u, v[None], edges)]
    while stack:
        colours = next(stack[-1], None)
        if colours is None:
            stack.pop()
            continue
        # Try pairing equal colours in any order: that works once such points are interchangeable.
        x_order, y_order = (np.argsort(side, kind="stable") for side in colours)
        partners = y_order[np.argsort(x_order)]
        moved = (values[np.ix_(*[partners] * values.ndim)] for values in y)
        if all((abs(u - v) <= _tolerance(u, noise)).all() for u, v in zip(x, moved, strict=True)):
            return partners
        stack.append(search.branches(*colours))
    return None


def plan_between_copies(
    x: Network, y: Network, ratio: float, alpha: float, noise: float
) -> Tensor | None:
    """The plan (1, n, n) that lays a single x on its copy y, which is ``ratio`` times its size."""

    def arrays(side: Network) -> list[Array]:
        features = [] if side.features is None or alpha == 0 else side.features[0].unbind(1)
        parts = side.matrix[0], side.full_weights()[0], *features
        return download([part.double() for part in parts])

    (g, a, *z), (h, b, *w) = arrays(x), arrays(y)
    g = g * (ratio if abs(ratio - 1) > noise / 4 else 1)  # a ratio within rounding would add more
    partners = _partners([g, a, *z], [h, b, *w], noise)
    if partners is None or not np.allclose(a, b[partners], WEIGHT_RTOL, 0):
        return None
    index = upload(partners, torch.int64, x.matrix.device)[None, :, None]
    mass = x.full_weights()[..., None].to(x.matrix.dtype)
    return torch.zeros_like(x.matrix).scatter_(2, index, mass)
