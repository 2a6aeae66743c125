"""Squared distances between long vectors, accurate for close pairs too.

A matrix product gives ``|x|^2 + |y|^2 - 2 x.y``, in which the digits of a close pair cancel. In
float64, enough remain. An RTX card runs that type slowly, so there the values come from float32
differences, which lose nothing, and only the derivatives from a product.
"""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..support.precision import matmul
from ..support.tracing import needs_grad

NOISE = 16  # units in the last place; what lies below a product's rounding error is exactly 0
LEAST_RUN, MAX_RUNS = 128, 6  # shorter runs round less, and take more launches

Squares: TypeAlias = Callable[[Tensor, Tensor], Tensor]  # (B, n, k) and (B, m, k) to (B, n, m)


def _norms(x: Tensor, y: Tensor) -> Tensor:
    own, other = (torch.einsum("bnd,bnd->bn", t, t) for t in (x, y))  # without a squared copy
    return own[..., None] + other[:, None]


def product_distances(x: Tensor, y: Tensor) -> Tensor:
    """Squared distances (B, n, m) between centred float64 vectors, by one product."""
    norms = _norms(x, y)
    squares = torch.baddbmm(norms, x, y.mT, alpha=-2)
    return squares.masked_fill_(squares < NOISE * torch.finfo(x.dtype).eps * norms.detach(), 0)


def central_point(points: Tensor) -> Tensor:
    """The point (B, 1, k) nearest to the mean. Around it, integer distances stay exact."""
    fixed = points.detach()
    central = (fixed - fixed.mean(1, keepdim=True)).square().sum(2, keepdim=True).argmin(1, True)
    return fixed.gather(1, central.expand(-1, -1, points.shape[2]))


def differences_in_torch(x: Tensor, y: Tensor) -> Tensor:
    """Long vectors go in a few runs of coordinates, since one long sum would round too much."""
    length, mode = max(LEAST_RUN, -(-x.shape[2] // MAX_RUNS)), "donot_use_mm_for_euclid_dist"
    runs = zip(x.split(length, 2), y.split(length, 2), strict=True)
    squares = torch.cdist(*next(runs), compute_mode=mode).square()
    for u, v in runs:
        squares = squares + torch.cdist(u, v, compute_mode=mode).square()
    return squares


def difference_distances(x: Tensor, y: Tensor, differences: Squares | None = None) -> Tensor:
    """Squared distances (B, n, m) in the vectors' own type, by torch or by a kernel."""
    squares = (differences or differences_in_torch)(x.detach(), y.detach())
    if not needs_grad(x, y):
        return squares
    centre = central_point(y)
    u, v = x - centre, y - centre
    same = (u * u).sum(2)[..., None] + (v * v).sum(2)[:, None] - 2 * matmul(u, v.mT)
    return squares + (same - same.detach())
