"""An upper bound of fused Gromov-Wasserstein, from POT's conditional gradient solver."""

import math
from typing import NamedTuple

import numpy as np

from ..support.types import Array
from .exact import iteration_limit
from .line import NEGLIGIBLE_MASS

MAX_DIRECT_SUPPORT = 3000


class Network(NamedTuple):
    """One space in float64 arrays."""

    structure: Array
    features: Array | None
    weights: Array


def _distortion(g: Array, h: Array, plan: Array) -> float:
    i, j = plan.nonzero()
    if len(i) <= MAX_DIRECT_SUPPORT:  # from differences, so that a perfect match costs exactly 0
        return plan[i, j] @ (g[np.ix_(i, i)] - h[np.ix_(j, j)]) ** 2 @ plan[i, j]
    a, b = plan.sum(1), plan.sum(0)
    return max(a @ g**2 @ a + b @ h**2 @ b - 2 * np.vdot(g @ plan, plan @ h), 0.0)


def _unit(size: float) -> float:
    """POT's tolerances are absolute, so far from 1 we divide the problem by this power of 2."""
    return 1.0 if size == 0 or 0.1 < size < 1e4 else 2.0 ** round(math.log2(size))


def upper_bound(x: Network, y: Network, alpha: float, start: Array) -> tuple[float, Array]:
    """The better of a cold start and a start from a given plan: the squared cost, and the plan."""
    import ot
    from scipy.spatial.distance import cdist

    g, h = x.structure, y.structure
    fused = x.features is not None
    costs = cdist(x.features, y.features, "sqeuclidean") if fused else np.zeros(start.shape)
    alpha = alpha if fused else 0.0
    unit = _unit(
        math.sqrt((1 - alpha) * max(abs(g).max(), abs(h).max()) ** 2 + alpha * costs.max())
    )
    results = []
    for first_plan in (None, start):
        plan = ot.gromov.fused_gromov_wasserstein(
            costs / unit**2,
            g / unit,
            h / unit,
            x.weights,
            y.weights,
            alpha=1 - alpha,  # POT's weighs the structure
            symmetric=np.array_equal(g, g.T) and np.array_equal(h, h.T),
            G0=first_plan,
            numItermaxEmd=iteration_limit(*start.shape),
        )
        plan = np.where(plan > NEGLIGIBLE_MASS, plan, 0)
        results.append(((1 - alpha) * _distortion(g, h, plan) + alpha * np.vdot(costs, plan), plan))
    return min(results, key=lambda result: result[0])
