"""The compiled loops for a few distances of each point (B, n, k), and for their gradient."""

import numpy as np

from .primitives import Array, Pointer, at, entry_point, inner_sum, like


@inner_sum
def _squared_distance(x: Pointer, y: Pointer, k: int) -> float:
    if k == 3:
        return (x[0] - y[0]) ** 2 + (x[1] - y[1]) ** 2 + (x[2] - y[2]) ** 2
    total = like(x, 0)
    for axis in range(k):
        total += (x[axis] - y[axis]) ** 2
    return total


@entry_point
def distances(start: int, stop: int, points: Array, columns: Array, root: bool, out: Array) -> None:
    """A task is one point."""
    (_, n, k), r = points.shape, columns.shape[2]
    for task in range(start, stop):
        own, member = at(points, task * k), at(points, task // n * n * k)
        chosen, result = at(columns, task * r), at(out, task * r)
        for level in range(r):
            square = _squared_distance(own, at(member, chosen[level] * k), k)
            result[level] = np.sqrt(square) if root else square


@entry_point
def distances_backward(
    start: int, stop: int, points: Array, columns: Array, root: bool, values: Array, grad: Array,
    out: Array,
) -> None:  # fmt: skip
    """A task is one member, whose gradient it adds to ``out``."""
    (_, n, k), r = points.shape, columns.shape[2]
    for b in range(start, stop):
        for i in range(n):
            x, x_grad = at(points, (b * n + i) * k), at(out, (b * n + i) * k)
            for place in range((b * n + i) * r, (b * n + i + 1) * r):
                j, value, pull = at(columns, 0)[place], at(values, 0)[place], at(grad, 0)[place]
                pull = pull + pull if not root else like(x, 0) if value == 0 else pull / value
                y, y_grad = at(points, (b * n + j) * k), at(out, (b * n + j) * k)
                for axis in range(k):
                    force = pull * (x[axis] - y[axis])
                    x_grad[axis] += force
                    y_grad[axis] -= force
