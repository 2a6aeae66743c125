"""Directions to slice along."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..kernels.operators import operator
from ..support.precision import matmul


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
    flipped = r.diagonal(dim1=1, dim2=2)[:, None] < 0
    return torch.where(flipped, -q, q).mT.flatten(0, 1)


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


@operator(
    "seeded_directions(Tensor like, int seed, int count, int dim, bool orthogonal) -> Tensor",
    lambda like, seed, count, dim, orthogonal: like.new_empty(
        (n_directions(count, dim, orthogonal), dim)
    ),
)
def _seeded(like: Tensor, seed: int, count: int, dim: int, orthogonal: bool) -> Tensor:
    # As an operator, this fills the cache with real tensors whatever is being traced. The copy
    # keeps one made under inference_mode out of autograd.
    return _cached(seed, count, dim, orthogonal, like.dtype, like.device).clone()


def directions(like: Tensor, count: int, dim: int, orthogonal: bool, seed: int | None) -> Tensor:
    """Uniform unit rows (L, dim), with the type and device of ``like``."""
    if seed is not None:
        return _seeded(like, seed, count, dim, orthogonal)
    shape = _layout(count, dim) if orthogonal else (count, dim)
    gaussians = torch.randn(shape, dtype=like.dtype, device=like.device)
    if orthogonal and not like.is_cpu:
        return _by_reflections(gaussians)
    return _from_gaussians(gaussians, orthogonal)
