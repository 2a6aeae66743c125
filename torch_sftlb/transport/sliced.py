"""Directions to slice along, and the sliced cost between two weighted clouds.

The sliced cost is the mean of W_2^2 between the clouds' projections (Rabin et al., 2011). Piening
and Beinert draw the directions independently. Ours are by default whole orthonormal bases (Rowland
et al., 2019), which have the same mean and far less noise. The forward pass also makes the
gradients, so that autograd keeps no projection.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..support.memory import HOST, constant, kept_for_replay, to_device
from ..support.precision import matmul, root, zero_to_infinity
from ..support.tracing import Gradients, Wanted, hand_written, is_eager, needs_grad, operator
from ..support.types import Backend
from . import line

MAX_COMPILED_DIM = 48  # above this, a matrix product projects faster
# Our own passes keep the lifts' gradients. Above this dimension, autograd takes less memory.
MAX_KEPT_DIM = 256
MAX_GRAM_SCHMIDT = 24  # dimensions; above this, a QR is as fast
# For each point and direction: its orders and coupling, and the copies of its projection.
MATCHING_BYTES = {"one size": 8, "two sizes": 20, "weights": 72, "learned weights": 100}
PROJECTION_COPIES = 4


def _layout(count: int, dim: int) -> tuple[int, int, int]:
    """Gaussian matrices to orthogonalise: whole bases, or one part of a basis."""
    return -(-count // dim), dim, min(count, dim)


def _n_directions(count: int, dim: int, orthogonal: bool) -> int:
    n_bases, _, per_basis = _layout(count, dim)
    return n_bases * per_basis if orthogonal else count


def _from_gaussians(gaussians: Tensor, orthogonal: bool) -> Tensor:
    if not orthogonal:
        # A float32 Gaussian is exactly 0 once in 2^24 draws, which has no direction in 1D.
        gaussians = gaussians.masked_fill(gaussians == 0, 1e-10)
        return gaussians / torch.linalg.vector_norm(gaussians, dim=1, keepdim=True)
    q, r = torch.linalg.qr(gaussians)
    # Fixing the signs makes the basis unique, and uniformly distributed.
    flipped = r.diagonal(0, 1, 2).signbit().unsqueeze(2)
    rows = q.mT
    return torch.where(flipped, -rows, rows).flatten(0, 1)


def _reflection_terms(device: torch.device, dtype: torch.dtype, count: int) -> Tensor:
    """The two constants that turn a Gram matrix into the inverse of T: a factor, and a guard
    against 0.
    """
    eye = torch.eye(count, dtype=dtype, device=device)
    return torch.stack([torch.ones_like(eye).triu() - eye / 2, eye * 1e-30])


def _axes(device: torch.device, dtype: torch.dtype, count: int, dim: int) -> Tensor:
    return torch.eye(count, dim, dtype=dtype, device=device)


def _by_reflections(gaussians: Tensor) -> Tensor:
    """Uniform bases as ``_from_gaussians`` gives them, without a QR, which stalls a GPU.

    Column k, from its diagonal down, gives the k-th Householder reflection (Stewart, 1980). Their
    product is ``I - V T V'``, where the inverse of T is known. A vector of 0 reflects nothing.
    """
    (_, dim, count), device, dtype = gaussians.shape, gaussians.device, gaussians.dtype
    factor, guard = constant(_reflection_terms, device, dtype, count)
    axes, v = constant(_axes, device, dtype, count, dim), gaussians.mT.triu()
    v = torch.addcmul(v, torch.linalg.vector_norm(v, dim=2, keepdim=True), axes)
    inverse = torch.addcmul(guard, matmul(v, v.mT), factor)
    turned = torch.linalg.solve_triangular(inverse, v[..., :count], upper=True)
    return (axes - matmul(turned.mT, v)).flatten(0, 1)


@lru_cache(maxsize=32)
def _cached(
    seed: int, count: int, dim: int, orthogonal: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    # Stored vectors depend on this draw. RandomState's stream is frozen; never change its use.
    shape = _layout(count, dim) if orthogonal else (count, dim)
    gaussians = torch.from_numpy(np.random.RandomState(seed).standard_normal(shape))
    directions = _from_gaussians(gaussians, orthogonal).to(dtype).contiguous()
    return to_device(directions, device)


@lru_cache(maxsize=32)
def _pinned(seed: int, count: int, dim: int, orthogonal: bool, dtype: torch.dtype) -> Tensor:
    return _cached(seed, count, dim, orthogonal, dtype, HOST).pin_memory()


@operator(
    "seeded_directions(Tensor like, int seed, int count, int dim, bool orthogonal) -> Tensor",
    lambda like, seed, count, dim, orthogonal: like.new_empty(
        (_n_directions(count, dim, orthogonal), dim)
    ),
)
def _seeded_in_graphs(like: Tensor, seed: int, count: int, dim: int, orthogonal: bool) -> Tensor:
    """Seeded directions without the cache.

    A compiled graph may have private memory, in which nothing may outlive the call.
    """
    key = seed, count, dim, orthogonal, like.dtype
    source = kept_for_replay(_pinned(*key) if like.is_cuda else _cached(*key, HOST), like.device)
    return source.to(like.device, non_blocking=True, copy=True)


def directions(
    like: Tensor,
    count: int,
    dim: int,
    orthogonal: bool,
    seed: int | None,
    backend: Backend = "auto",
) -> Tensor:
    """Uniform unit rows (L, dim), with the type and device of ``like``. Nobody may change them."""
    if seed is not None and not is_eager():
        return _seeded_in_graphs(like, seed, count, dim, orthogonal)
    if seed is not None:
        seeded = _cached(seed, count, dim, orthogonal, like.dtype, like.device)
        return kept_for_replay(seeded, like.device)
    shape = _layout(count, dim) if orthogonal else (count, dim)
    gaussians = torch.randn(shape, dtype=like.dtype, device=like.device)
    if orthogonal and not like.is_cpu:
        return _by_reflections(gaussians)
    if orthogonal and is_eager() and dim <= MAX_GRAM_SCHMIDT and kernels.uses_numba(like, backend):
        from ..kernels.cpu.slices import orthonormal_rows

        return orthonormal_rows(gaussians)
    return _from_gaussians(gaussians, orthogonal)


class Cloud(NamedTuple):
    """Points (B, n, D), and their mass (B, n) or None for equal weights."""

    points: Tensor
    mass: Tensor | None


def project(points: Tensor, axes: Tensor) -> Tensor:
    """(B, L, n)."""
    return matmul(axes.expand(points.shape[0], -1, -1), points.mT)


def sorted_lines(cloud: Cloud, axes: Tensor, backend: Backend) -> line.Sorted:
    return line.sort(project(cloud.points, axes), cloud.mass, backend)


def _takes_compiled_loop(like: Tensor, dim: int, counts: Sequence[int], backend: Backend) -> bool:
    """Whether one compiled loop can give the cost and its gradient, storing no projection."""
    return dim <= MAX_COMPILED_DIM and counts[0] == counts[1] and kernels.uses_numba(like, backend)


def bytes_per_projection(
    like: Tensor,
    dim: int,
    counts: Sequence[int],
    sizes: Sequence[int],
    weights: Sequence[Tensor | None],
    backend: Backend,
) -> int:
    """Roughly what ``cost`` takes for each point and direction, on clouds of these shapes."""
    is_weighted = weights[0] is not None or weights[1] is not None
    if is_weighted and needs_grad(*weights):
        kind = "learned weights"
    elif _takes_compiled_loop(like, dim, counts, backend):
        return 0
    else:
        kind = "weights" if is_weighted else "one size" if sizes[0] == sizes[1] else "two sizes"
    return MATCHING_BYTES[kind] + PROJECTION_COPIES * like.itemsize


class Options(NamedTuple):
    backend: Backend
    rooted: bool


def _cost_in_torch(options: Options, *inputs: Any) -> Tensor:
    (x, y, x_mass, y_mass, axes, *_), backend = inputs, options.backend
    first, second = (sorted_lines(c, axes, backend) for c in (Cloud(x, x_mass), Cloud(y, y_mass)))
    costs = line.cost(first, second, 2, backend).mean(1)
    return root(costs) if options.rooted else costs


def _costs_and_gradients(options: Options, wanted: Wanted, *inputs: Any) -> Gradients:
    """What the compiled loop of this name computes, in as few of torch's operations as possible."""
    (x, y, x_mass, y_mass, axes), backend, ends = inputs, options.backend, None
    (u, u_order), (v, v_order) = (kernels.sort(project(c, axes), backend) for c in (x, y))
    if u.shape[2] == v.shape[2] and x_mass is None and y_mass is None:
        moved = u - v
        costs, n_terms = moved.square().mean((1, 2)), moved.shape[1] * moved.shape[2]
    else:
        x_cdf, y_cdf = line.cdf_in_order(x_mass, u_order), line.cdf_in_order(y_mass, v_order)
        *ends, mass = line.coupling(line.Sorted(u, x_cdf), line.Sorted(v, y_cdf), backend)
        gaps = line.at_arcs(u, ends[0]).sub_(line.at_arcs(v, ends[1]))
        moved = gaps * mass
        costs, n_terms = gaps.mul_(moved).sum(2).mean(1), moved.shape[1]
    values = costs.sqrt() if options.rooted else costs
    if options.rooted and True in wanted:
        # The root's derivative goes into the directions, which are fewer than the points.
        axes = axes / zero_to_infinity(values)[:, None, None]

    def gradient(side: int, order: Tensor, factor: float) -> Tensor:
        shape = moved.shape[0], *order.shape[1:]
        # Undo the sort: each point gets the mass that it moves, times how far.
        if ends is None:
            slopes = moved.new_empty(shape).scatter_(2, order.expand(shape), moved)
        else:
            slopes = moved.new_zeros(shape).scatter_add_(2, line.at_arcs(order, ends[side]), moved)
        return matmul(slopes.mT, (axes * factor).expand(shape[0], -1, -1))

    factor = (1 if options.rooted else 2) / n_terms
    return (
        values,
        gradient(0, u_order, factor) if wanted[0] else None,
        gradient(1, v_order, -factor) if wanted[1] else None,
    )


def _cost_forward(options: Options, wanted: Wanted, *inputs: Any) -> Gradients:
    """The cost and its gradients at once, so that no projection needs to be kept for the backward
    pass.
    """
    x, y, *masses, axes = inputs
    if not _takes_compiled_loop(axes, axes.shape[1], (x.shape[0], y.shape[0]), options.backend):
        return _costs_and_gradients(options, wanted, *inputs)
    from ..kernels.cpu.slices import costs_and_gradients

    return costs_and_gradients(
        (x, y), masses, axes, line.NEGLIGIBLE_MASS, options.rooted, wanted[:2]
    )


def _cost_backward(options: Options, wanted: Wanted, grad: Tensor, *saved: Any) -> Gradients:
    factor, (*_, x, y) = grad.view(-1, 1, 1), saved  # autograd sums where a cloud was broadcast
    return x * factor if wanted[0] else None, y * factor if wanted[1] else None, None, None, None


_cost = hand_written(_cost_in_torch, _cost_forward, _cost_backward)


def cost(x: Cloud, y: Cloud, axes: Tensor, backend: Backend, rooted: bool) -> Tensor:
    """The mean over the axes of W_2^2, or its root, for each member. A batch of one broadcasts."""
    is_long = axes.shape[1] > max(axes.shape[0], MAX_KEPT_DIM)
    function = _cost_in_torch if is_long or needs_grad(axes, x.mass, y.mass) else _cost
    return function(Options(backend, rooted), x.points, y.points, x.mass, y.mass, axes)
