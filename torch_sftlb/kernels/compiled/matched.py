"""The compiled loop for W_2^2 between the rows that a sparse plan matches, and for its gradient."""

import numpy as np

from .merge import merged_squares
from .primitives import Array, Pointer, at, entry_point, inner_sum


@inner_sum
def _one_to_one(u: Pointer, v: Pointer, n: int, pull: float, grads: Array) -> float:
    total = 0.0
    for k in range(n):
        total += (np.float64(u[k]) - v[k]) ** 2
    if pull != 0:
        for k in range(n):
            force = 2 * pull / n * (np.float64(u[k]) - v[k])
            grads[0][k] += force
            grads[1][k] -= force
    return total / n


@entry_point
def matched_costs(
    start: int,
    stop: int,
    x: Array,
    y: Array,
    plan: Array,
    negligible: float,
    pulls: Array,
    out: Array,
) -> None:
    """A side is sorted rows (B, n, r), their cdfs, and their gradient. A task is one plan entry.

    Equal weights have one cdf (1, 1, r) for all rows. ``pulls`` (B, K) is the gradient of each
    entry's cost: where it is 0, the sides' gradients are not touched.
    """
    (_, n, r), (_, m, s), (rows, columns, mass) = x[0].shape, y[0].shape, plan
    x_step, y_step = r * (x[1].size > r), s * (y[1].size > s)
    is_plain = r == s and x_step == y_step == 0
    for k in range(r if is_plain else 0):
        is_plain &= at(x[1], 0)[k] == at(y[1], 0)[k]
    for task in range(start, stop):
        b, pull, cost = task // mass.shape[1], at(pulls, 0)[task], 0.0
        i, j = b * n + at(rows, 0)[task], b * m + at(columns, 0)[task]
        u, v, grads = at(x[0], i * r), at(y[0], j * s), (at(x[2], i * r), at(y[2], j * s))
        if at(mass, 0)[task] > 0 and is_plain:
            cost = _one_to_one(u, v, r, pull, grads)
        elif at(mass, 0)[task] > 0:
            first, second = (u, at(x[1], i * x_step), r), (v, at(y[1], j * y_step), s)
            cost = merged_squares(first, second, negligible, pull, grads)
        at(out, 0)[task] = cost * at(mass, 0)[task]
