"""Directions to slice along, and the sliced cost between two weighted clouds."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..support.memory import HOST
from ..support.operators import operator
from ..support.precision import matmul
from ..support.tracing import is_capturing, is_tracing, is_watched, needs_grad
from ..support.types import Backend
from . import line

MAX_COMPILED_DIM = 48  # above this, a matrix product projects faster

_captured: dict[int, Tensor] = {}


def _layout(count: int, dim: int) -> tuple[int, int, int]:
    """Gaussian matrices to orthogonalise: whole bases, or one part of a basis."""
    return -(-count // dim), dim, min(count, dim)


def n_directions(count: int, dim: int, orthogonal: bool) -> int:
    n_bases, _, per_basis = _layout(count, dim)
    return n_bases * per_basis if orthogonal else count


def _from_gaussians(gaussians: Tensor, orthogonal: bool) -> Tensor:
    if not orthogonal:
        # A float32 Gaussian is exactly 0 once in 2^24 draws, which has no direction in 1D.
        gaussians = gaussians.masked_fill(gaussians == 0, 1e-10)
        return gaussians / torch.linalg.vector_norm(gaussians, dim=1, keepdim=True)
    q, r = torch.linalg.qr(gaussians)
    # Fixing the signs makes the basis unique, and uniformly distributed.
    flipped = r.diagonal(dim1=1, dim2=2).unsqueeze(2) < 0
    rows = q.mT
    return torch.where(flipped, -rows, rows).flatten(0, 1)


def _by_reflections(gaussians: Tensor) -> Tensor:
    """Uniform bases as ``_from_gaussians`` gives them, without a QR, which stalls a GPU.

    Column k, from its diagonal down, gives the k-th Householder reflection (Stewart, 1980). Their
    product is ``I - V T V'``, where the inverse of T is known.
    """
    _, dim, count = gaussians.shape
    axes = torch.eye(dim, count, dtype=gaussians.dtype, device=gaussians.device)
    columns = gaussians.masked_fill(gaussians == 0, 1e-10).tril()
    signs = columns.diagonal(dim1=1, dim2=2).sign()[:, None]
    v = columns / torch.linalg.vector_norm(columns, dim=1, keepdim=True) + signs * axes
    inverse = matmul(v.mT, v).triu() * (1 - axes[:count] / 2)
    turned = matmul(v, torch.linalg.solve_triangular(inverse, v[:, :count].mT, upper=True))
    return ((turned - axes) * signs).mT.flatten(0, 1)


@lru_cache(maxsize=32)
def _cached(
    seed: int, count: int, dim: int, orthogonal: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    # Stored vectors depend on this draw. RandomState's stream is frozen; never change its use.
    shape = _layout(count, dim) if orthogonal else (count, dim)
    gaussians = torch.from_numpy(np.random.RandomState(seed).standard_normal(shape))
    directions = _from_gaussians(gaussians, orthogonal).to(dtype).contiguous()
    return directions.to(device)


@lru_cache(maxsize=32)
def _pinned(seed: int, count: int, dim: int, orthogonal: bool, dtype: torch.dtype) -> Tensor:
    return _cached(seed, count, dim, orthogonal, dtype, HOST).pin_memory()


def _copied(source: Tensor, device: torch.device) -> Tensor:
    """The copy keeps directions that were made under inference_mode out of autograd."""
    if is_capturing(device):  # the graph reads this address at every replay
        _captured[source.data_ptr()] = source
    return source.to(device, non_blocking=True, copy=True)


@operator(
    "seeded_directions(Tensor like, int seed, int count, int dim, bool orthogonal) -> Tensor",
    lambda like, seed, count, dim, orthogonal: like.new_empty(
        (n_directions(count, dim, orthogonal), dim)
    ),
)
def _seeded_in_graphs(like: Tensor, seed: int, count: int, dim: int, orthogonal: bool) -> Tensor:
    """A compiled graph may run in a memory pool of its own, where nothing may outlive the call."""
    key = seed, count, dim, orthogonal, like.dtype
    return _copied(_pinned(*key) if like.is_cuda else _cached(*key, HOST), like.device)


def directions(like: Tensor, count: int, dim: int, orthogonal: bool, seed: int | None) -> Tensor:
    """Uniform unit rows (L, dim), with the type and device of ``like``."""
    if seed is not None and (is_tracing() or is_watched()):
        return _seeded_in_graphs(like, seed, count, dim, orthogonal)
    if seed is not None:
        return _copied(_cached(seed, count, dim, orthogonal, like.dtype, like.device), like.device)
    shape = _layout(count, dim) if orthogonal else (count, dim)
    gaussians = torch.randn(shape, dtype=like.dtype, device=like.device)
    if orthogonal and not like.is_cpu:
        return _by_reflections(gaussians)
    return _from_gaussians(gaussians, orthogonal)


class Cloud(NamedTuple):
    """Points (B, n, D), and their mass (B, n) or None for equal weights."""

    points: Tensor
    mass: Tensor | None


def project(points: Tensor, axes: Tensor) -> Tensor:
    """(B, L, n)."""
    if points.shape[2] > axes.shape[0]:  # transposing the smaller gains a third with the exact rule
        return matmul(points, axes.T).mT.contiguous()
    return matmul(axes.expand(points.shape[0], -1, -1), points.mT)


def sorted_lines(cloud: Cloud, axes: Tensor, backend: Backend) -> line.Sorted:
    return line.sort(project(cloud.points, axes), cloud.mass, backend)


def takes_compiled_loop(
    axes: Tensor, counts: tuple[int, int], masses: Sequence[Tensor | None], backend: Backend
) -> bool:
    """Whether one compiled loop can give the cost and its gradient, storing no projection."""
    if not kernels.has_compiled_gradient(axes, backend) or needs_grad(axes, *masses):
        return False
    return counts[0] == counts[1] and axes.shape[1] <= MAX_COMPILED_DIM


def cost(x: Cloud, y: Cloud, axes: Tensor, backend: Backend) -> Tensor:
    """The mean over the axes of W_2^2, member by member: (B,). A batch of one broadcasts."""

    def in_torch(u: Tensor, v: Tensor) -> Tensor:
        first = sorted_lines(Cloud(u, x.mass), axes, backend)
        return line.cost(first, sorted_lines(Cloud(v, y.mass), axes, backend), 2, backend).mean(1)

    if takes_compiled_loop(axes, (len(x.points), len(y.points)), (x.mass, y.mass), backend):
        from ..kernels.cpu.lines.slices import SlicedCost

        return SlicedCost.apply(
            x.points, y.points, [x.mass, y.mass], axes, line.NEGLIGIBLE_MASS, in_torch
        )
    return in_torch(x.points, y.points)
