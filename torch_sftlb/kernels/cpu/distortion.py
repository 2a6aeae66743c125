"""How far a sparse plan between two clouds distorts their distances, without any matrix.

This is the sum of ``transport.gromov.distortion``. As in KeOps (Charlier et al., 2021), distances
are made where they are used: each arc is compared with a run of others at a time, whose coordinates
stay in the cache. Those come in threes, padded with zeros, so that a cloud in 3D takes one pass.
The sum is symmetric, so the value takes only the earlier arcs, and an arc's gradient only its row.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .compiler import (
    SUM_LANES,
    Array,
    Pointer,
    entry_point,
    in_chunks,
    inner,
    inner_sum,
    transposed,
)
from .intrinsics import at, like

# Arcs that are handled at once. This is also the most terms that are summed in the points' own
# type.
RUN = 512


class Ends(NamedTuple):
    """One side's ends of the arcs."""

    points: Array  # (B, 3 t, A)
    is_squared: bool


@inner
def _entries(side: Ends, b: int, k: int, first: int, count: int, out: Pointer) -> None:
    _, dim, n = side.points.shape
    for axis in range(0, dim, 3):
        line = at(side.points, (b * dim + axis) * n)
        x, y, z, others = line[k], line[n + k], line[2 * n + k], at(line, first)
        for j in range(count):
            u, v, w = x - others[j], y - others[n + j], z - others[2 * n + j]
            out[j] = u * u + v * v + w * w + (out[j] if axis else like(out, 0))
    for j in range(0 if side.is_squared else count):
        out[j] = np.sqrt(out[j])


@inner_sum
def _squared_gaps(g: Pointer, h: Pointer, mass: Pointer, count: int) -> float:
    total = like(g, 0)
    for j in range(count):
        total += mass[j] * (g[j] - h[j]) * (g[j] - h[j])
    return total


@inner_sum
def _add_pulls(
    side: Ends, b: int, k: int, first: int, count: int, gaps: Pointer, own: Pointer, out: Pointer
) -> None:
    """Add the gradient at one end of an arc: each gap times the slope of its distance.

    This overwrites ``own``.
    """
    (_, dim, n), zero = side.points.shape, like(own, 0)
    for j in range(count):
        gap = gaps[j]
        own[j] = gap + gap if side.is_squared else gap / own[j] if own[j] > zero else zero
    for axis in range(dim):
        line, total = at(side.points, (b * dim + axis) * n), zero
        point, others = line[k], at(line, first)
        for j in range(count):
            total += own[j] * (point - others[j])
        out[axis] += total


@entry_point
def distortion_loop(start: int, stop: int, x: Ends, y: Ends, mass: Array, out: Array) -> None:
    """A task is one arc.

    With one output it sums the cost against earlier arcs, and with more it gives gradients.
    """
    n, width, work = mass.shape[1], out.shape[2], np.empty(3 * RUN, mass.dtype)
    g, h, gaps = at(work, 0), at(work, RUN), at(work, 2 * RUN)
    for first in range(0, n, RUN):
        for task in range(start, stop):
            b, k, sums = task // n, task % n, at(out, task * width)
            count, weights = min(RUN, (k if width == 1 else n) - first), at(mass, b * n + first)
            _entries(x, b, k, first, count, g)
            _entries(y, b, k, first, count, h)
            if width == 1:
                sums[0] += _squared_gaps(g, h, weights, count)
                continue
            for j in range(count):
                gaps[j] = weights[j] * (g[j] - h[j])
            _add_pulls(x, b, k, first, count, gaps, g, sums)
            _add_pulls(y, b, k, first, count, gaps, h, at(sums, x.points.shape[1]))
    work[0] = 0  # Numba does not count pointers into an array as uses of it


def _ends(points: Tensor, is_squared: bool) -> Ends:
    padding = (0, 0), (0, -points.shape[2] % 3), (0, 0)
    return Ends(np.pad(transposed(points), padding), is_squared)


def _sums(squared: tuple[bool, bool], x: Tensor, y: Tensor, mass: Tensor, pulls: bool) -> Tensor:
    u, v = map(_ends, (x, y), squared)
    dim = u.points.shape[1] + v.points.shape[1]
    out = np.zeros((*mass.shape, dim if pulls else 1))
    work = mass.numel() * mass.shape[1] * dim // SUM_LANES
    in_chunks(distortion_loop, mass.numel(), work, u, v, mass.contiguous().numpy(), out)
    return torch.from_numpy(out) * mass[..., None]


def distortion(squared: tuple[bool, bool], x: Tensor, y: Tensor, mass: Tensor) -> Tensor:
    """``sum w_k w_l (g_kl - h_kl)^2`` (B,), for the ends (B, A, k) of the arcs."""
    return (2 * _sums(squared, x, y, mass, False).sum((1, 2))).to(x.dtype)


def gradients(squared: tuple[bool, bool], x: Tensor, y: Tensor, mass: Tensor) -> list[Tensor]:
    pulls, k = (4 * _sums(squared, x, y, mass, True)).to(x.dtype), x.shape[2]
    return [pulls[..., :k], -pulls[..., k + -k % 3 :][..., : y.shape[2]]]
