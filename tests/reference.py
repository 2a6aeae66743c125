"""The definitions, written slowly and plainly in NumPy. Nothing here uses the package."""

import math
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import ot
from scipy.spatial.distance import cdist


class Plain(NamedTuple):
    g: np.ndarray
    z: np.ndarray | None
    a: np.ndarray  # not normalised

    @property
    def p(self):
        return self.a / self.a.sum()


def whole_numbers(weights):
    """Integers in exactly the weights' proportions."""
    fractions = [Fraction(float(weight)) for weight in weights]
    scale = math.lcm(*(fraction.denominator for fraction in fractions))
    return [int(fraction * scale) for fraction in fractions]


def steps(row, counts):
    """The sorted row, and the ends of its quantile function's steps, out of the counts' total."""
    order = np.argsort(row, kind="stable")
    return row[order], list(accumulate(counts[j] for j in order))


def quantile(values, ends, s):
    level = math.floor(s * ends[-1])
    return next(value for value, end in zip(values, ends, strict=True) if end > level)


def bin_mean(values, ends, low, high):
    scale = low.denominator * high.denominator
    low, high = (int(edge * scale) * ends[-1] for edge in (low, high))
    spans = pairwise([0, *(end * scale for end in ends)])
    overlaps = [max(min(end, high) - max(start, low), 0) for start, end in spans]
    return np.dot(values, [overlap / (high - low) for overlap in overlaps])


def quantiles(space, quadrature, r, other=None):
    """The rule's values (n, r) and weights (r,)."""
    counts = whole_numbers(space.a)
    rows = [steps(row, counts) for row in space.g]
    if not isinstance(quadrature, str):
        knots, weights = [Fraction(str(knot)) for knot in quadrature[0]], quadrature[1]
    else:
        sizes = (r,) if r else (len(space.g), len(other.g))
        bins = list(pairwise(sorted({Fraction(j, n) for n in sizes for j in range(n + 1)})))
        knots, weights = [(s + t) / 2 for s, t in bins], [float(t - s) for s, t in bins]
    if quadrature == "mean":
        return np.array([[bin_mean(*row, *c) for c in bins] for row in rows]), np.array(weights)
    return np.array([[quantile(*row, s) for s in knots] for row in rows]), np.array(weights)


def lift(space, alpha, quadrature, r, other=None):
    values, weights = quantiles(space, quadrature, r, other)
    if alpha is None:
        return values * np.sqrt(weights)
    return np.hstack([values * np.sqrt((1 - alpha) * weights), np.sqrt(alpha) * space.z])


def sliced(x, y, alpha, quadrature, r, directions):
    u, v = lift(x, alpha, quadrature, r, y), lift(y, alpha, quadrature, r, x)
    return ot.sliced_wasserstein_distance(u, v, x.p, y.p, projections=directions.T)


def ground_cost(x, y, alpha=None, quadrature="midpoint", r=None, p=2):
    if r is None and isinstance(quadrature, str):
        n, m = len(x.g), len(y.g)
        pairs = x.g.repeat(m, 0).T, np.tile(y.g, (n, 1)).T  # POT compares column with column
        cost = ot.wasserstein_1d(*pairs, x.p, y.p, p=p).reshape(n, m)
    else:
        (u, weights), (v, _) = quantiles(x, quadrature, r), quantiles(y, quadrature, r)
        cost = np.abs(u[:, None] - v) ** p @ weights
    return cost if alpha is None else (1 - alpha) * cost + alpha * cdist(x.z, y.z) ** p


def third_bound(x, y, alpha=None, quadrature="midpoint", r=None, p=2):
    return ot.emd2(x.p, y.p, ground_cost(x, y, alpha, quadrature, r, p)) ** (1 / p)


def sinkhorn_divergence(x, y, alpha, epsilon, p=2):
    def regularised(u, v):
        cost, g = ground_cost(u, v, alpha, p=p), np.zeros(len(v.g))
        for _ in range(1000):
            f = -epsilon * np.log(np.exp((g - cost) / epsilon) @ v.p)
            g = -epsilon * np.log(np.exp((f - cost.T) / epsilon) @ u.p)
        return u.p @ f + v.p @ g

    return (regularised(x, y) - regularised(x, x) / 2 - regularised(y, y) / 2) ** (1 / p)


def first_bound(x, y, p):
    u, v = ((np.abs(s.g) ** p @ s.p) ** (1 / p) for s in (x, y))
    return ot.wasserstein_1d(u, v, x.p, y.p, p=p) ** (1 / p)


def second_bound(x, y, p):
    a, b = np.outer(x.p, x.p).ravel(), np.outer(y.p, y.p).ravel()
    return ot.wasserstein_1d(x.g.ravel(), y.g.ravel(), a, b, p=p) ** (1 / p)


def anchor_energy(x, y, r):
    def mean(u, v):
        return u.p @ np.sqrt(ground_cost(u, v, r=r)) @ v.p

    return np.sqrt(2 * mean(x, y) - mean(x, x) - mean(y, y))


def fgw_of_plan(x, y, plan, alpha):
    gaps = (x.g[:, None, :, None] - y.g[None, :, None, :]) ** 2
    structure = np.einsum("ij,ijkl,kl", plan, gaps, plan)
    if alpha is None:
        return np.sqrt(structure)
    return np.sqrt((1 - alpha) * structure + alpha * (plan * cdist(x.z, y.z) ** 2).sum())
