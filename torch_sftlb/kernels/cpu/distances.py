"""The distances from each point to a few chosen others, and their gradient.

Once ``selection`` has found r columns in each row, only those distances need a gradient. Autograd
would gather n r points and keep their differences. Like KeOps (Charlier et al., 2021), we keep
none, and form each difference again in the backward pass. It pulls on both of its ends, so one
thread takes a whole cloud. At distance 0, the gradient is 0.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .compiler import Array, Pointer, as_array, entry_point, in_chunks, inner_sum
from .intrinsics import at, like

AXES_PER_ENTRY = 8  # coordinates that take as long as one entry of ``in_chunks``


class Chosen(NamedTuple):
    points: Array  # (B, n, k)
    columns: Array  # (B, n, r)
    root: bool
    distances: Array  # (B, n, r)


@inner_sum
def _squared_distance(x: Pointer, y: Pointer, k: int) -> float:
    total = like(x, 0)
    for axis in range(k):
        total += (x[axis] - y[axis]) ** 2
    return total


@entry_point
def distances_loop(start: int, stop: int, job: Chosen) -> None:
    """A task is one point."""
    points, columns, root, out = job
    (_, n, k), r = points.shape, columns.shape[2]
    for task in range(start, stop):
        own, member = at(points, task * k), at(points, task // n * n * k)
        chosen, result = at(columns, task * r), at(out, task * r)
        for level in range(r):
            square = _squared_distance(own, at(member, chosen[level] * k), k)
            result[level] = np.sqrt(square) if root else square


@entry_point
def gradient_loop(start: int, stop: int, job: Chosen, grad: Array, out: Array) -> None:
    """A task is one member, whose gradient it adds to ``out``."""
    points, columns, root, values = job
    (_, n, k), r = points.shape, columns.shape[2]
    for b in range(start, stop):
        for i in range(n):
            x, x_grad = at(points, (b * n + i) * k), at(out, (b * n + i) * k)
            for place in range((b * n + i) * r, (b * n + i + 1) * r):
                j, value, scale = at(columns, 0)[place], at(values, 0)[place], at(grad, 0)[place]
                scale = scale + scale if not root else like(x, 0) if value == 0 else scale / value
                y, y_grad = at(points, (b * n + j) * k), at(out, (b * n + j) * k)
                for axis in range(k):
                    term = scale * (x[axis] - y[axis])
                    x_grad[axis] += term
                    y_grad[axis] -= term


def at_columns(points: Tensor, squared: bool, columns: Tensor) -> Tensor:
    """``Rows(points, True, squared).gather(columns)``."""
    cloud, chosen = as_array(points), as_array(columns)
    values, (count, n, k) = np.empty(chosen.shape, cloud.dtype), cloud.shape
    job = Chosen(cloud, chosen, not squared, values)
    in_chunks(distances_loop, count * n, values.size * k // AXES_PER_ENTRY, job)
    return torch.from_numpy(values)


def gradient(
    grad: Tensor, squared: bool, points: Tensor, columns: Tensor, values: Tensor
) -> Tensor:
    job = Chosen(as_array(points), as_array(columns), not squared, as_array(values))
    out, (count, _, k) = np.zeros(job.points.shape, job.points.dtype), job.points.shape
    in_chunks(
        gradient_loop, count, job.columns.size * k // AXES_PER_ENTRY, job, as_array(grad), out
    )
    return torch.from_numpy(out)
