"""The inner loops, with one folder for each back end: ``portable``, ``cpu`` and ``gpu``.

All three give the order statistics of rows, from a matrix or from points, and the functions here
choose between them. ``cpu`` also has loops for transport and shortest paths, whose portable
counterparts stand beside their callers.

``mass`` is a weight per column, (B, n), or None for equal weights. It has the device's wide type,
or for selection on a card it may be in fixed point. Ties break as in a stable sort. ``padded`` says
that the weights are equal but for zeros at their end.
"""

import operator
from types import ModuleType
from typing import get_args

import torch
from torch import Tensor

from ..support.tracing import is_eager, is_transformed, needs_grad
from ..support.types import Backend
from . import cpu, gpu, portable
from .gpu import trial
from .rows import MAX_DIRECT_DIM, Rows, Squares

BACKENDS = get_args(Backend)
MAX_GPU_LEVELS = 32  # with more, one sort does less work than selecting each


def uses_numba(tensor: Tensor, backend: Backend) -> bool:
    """Whether the CPU kernel serves this tensor."""
    return backend == "auto" and tensor.is_cpu and cpu.available()


def _may_take_triton(tensor: Tensor, backend: Backend) -> bool:
    forced = backend == "triton"
    if not (forced or (backend == "auto" and tensor.is_cuda)):
        return False
    return trial.is_available(tensor.device, forced) and tensor.dtype == torch.float32


def differences_for(vectors: Tensor, backend: Backend) -> Squares | None:
    """Triton's kernel for squared distances between long vectors, or None if it cannot serve."""
    if not _may_take_triton(vectors, backend):
        return None
    works = trial.passes(vectors.device, trial.LONG, False, False, backend == "triton")
    return gpu.differences if works else None


def with_kernel(rows: Rows, backend: Backend) -> Rows:
    """The same rows, whose tiles are made in the fastest way that the back end has."""
    if not rows.exceeds(MAX_DIRECT_DIM):
        return rows
    return Rows(rows.data, True, rows.squared, differences_for(rows.data, backend))


def _chosen(
    rows: Rows, is_equal: bool, r: int, backend: Backend, means: bool
) -> tuple[ModuleType, Rows]:
    """The back end for r statistics of each row, and the rows as it takes them."""
    data, forced = rows.data, backend == "triton"
    if uses_numba(data, backend):
        return cpu, rows
    rows = with_kernel(rows, backend)
    # Triton serves float32 rows of equal weights. For others, a sort does less work.
    if not (_may_take_triton(data, backend) and is_equal and (forced or r <= MAX_GPU_LEVELS)):
        return portable, rows
    dim = operator.index(data.shape[2]) if rows.points and not rows.exceeds(MAX_DIRECT_DIM) else 0
    variant = trial.Variant(data.device, dim, means, means and dim > 0 and not rows.squared)
    if not trial.passes(*variant, forced):
        return portable, rows
    n_rows = data.shape[0] * data.shape[1]
    is_faster = forced or trial.prefers_triton(variant, rows.n_columns(), r, n_rows)
    return gpu if is_faster else portable, rows


def argsort(values: Tensor, backend: Backend) -> Tensor:
    """The stable order along the last axis. It is arbitrary for a row that is not finite."""
    return (cpu if uses_numba(values, backend) else portable).argsort(values.detach())


def sort(values: Tensor, backend: Backend) -> tuple[Tensor, Tensor]:
    """The values in the order of ``argsort``, differentiably, and that order."""
    if not uses_numba(values, backend):
        increasing, order = values.sort(dim=-1, stable=True)
        return increasing, order
    order = cpu.argsort(values.detach())
    return values.gather(-1, order), order


def sorted_values(values: Tensor, backend: Backend) -> Tensor:
    """As ``sort``. Without a gradient no order is needed, and NumPy's vectorised sort is faster."""
    if needs_grad(values) or not (is_eager() and uses_numba(values, backend)):
        return sort(values, backend)[0]
    from .cpu import selection

    return selection.sorted_values(values)


def select(
    rows: Rows, mass: Tensor | None, levels: Tensor, backend: Backend, padded: bool = False
) -> Tensor:
    """For each level, the first column at which a sorted row's mass exceeds it: (B, rows, r).

    ``levels`` is (B, r) and increasing; without ``mass`` it holds integer ranks. Neither has a
    gradient. A row with a NaN or an infinity selects that entry, so the fault reaches the loss.
    """
    kernel, rows = _chosen(rows, mass is None or padded, levels.shape[1], backend, False)
    return kernel.select(rows, mass, levels)


def gather(rows: Rows, columns: Tensor, backend: Backend) -> Tensor:
    """The entries at ``columns`` (B, rows, r), differentiably."""
    return (cpu if uses_numba(rows.data, backend) else portable).gather(rows, columns)


def quantiles(
    rows: Rows, mass: Tensor | None, levels: Tensor, backend: Backend, padded: bool = False
) -> Tensor:
    """What ``gather`` gives at the columns of ``select``. The GPU kernel does both at once."""
    kernel, rows = _chosen(rows, mass is None or padded, levels.shape[1], backend, False)
    return kernel.quantiles(rows, mass, levels)


def bin_means(
    rows: Rows, mass: Tensor | None, edges: Tensor, backend: Backend, padded: bool = False
) -> Tensor:
    """The mean of each row's quantile function between ``edges``, from 0 to 1.

    ``mass`` sums to 1. The result is (B, rows, r), and differentiable.
    """
    if is_transformed():
        return portable.bin_means(rows, mass, edges)
    kernel, rows = _chosen(rows, mass is None or padded, edges.shape[0] - 1, backend, True)
    return kernel.bin_means(rows, mass, edges)


def largest_magnitude(rows: Rows, present: Tensor | None) -> Tensor:
    """The largest absolute entry among the ``present`` (B, n) rows and columns, differentiably."""
    if present is None:
        present = rows.data.new_ones(rows.data.shape[:2], dtype=torch.bool)
    if rows.points:
        mass = present.to(torch.float64 if present.is_cpu else torch.int64)
        farthest = select(rows, mass, mass.sum(1, keepdim=True) - 1, "auto")
        per_row = rows.gather(farthest)[..., 0]
    else:
        per_row = rows.data.abs().masked_fill(~present[:, None], 0).amax(2)
    return per_row.masked_fill(~present, 0).amax(1)
