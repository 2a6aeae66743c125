"""The inner loops, with one folder for each back end: ``portable``, ``cpu`` and ``gpu``.

All three give the order statistics of rows, from a matrix or from points, and the functions here
choose between them. ``cpu`` also has loops for transport and shortest paths, whose portable
counterparts stand beside their callers.

``mass`` is a weight per column, (B, n), in the device's wide type, or None for equal weights. Ties
break as in a stable sort. ``padded`` says that the weights are equal but for zeros at their end.
"""

import operator
from typing import get_args

import torch
from torch import Tensor

from ..support.precision import wide_type
from ..support.tracing import is_plain, is_transformed
from ..support.types import Backend
from . import cpu, portable
from .gpu import choice, trial
from .gpu import operators as gpu
from .rows import MAX_DIRECT_DIM, Rows

BACKENDS = get_args(Backend)
MAX_GPU_LEVELS = 32  # with more, one sort does less work than selecting each


def is_compiled(tensor: Tensor, backend: Backend) -> bool:
    """Whether the CPU kernel serves this tensor."""
    return backend == "auto" and tensor.is_cpu and cpu.available()


def has_compiled_gradient(tensor: Tensor, backend: Backend) -> bool:
    """Whether a compiled loop with its own gradient may replace torch's operations here."""
    return is_plain() and is_compiled(tensor, backend)


def _takes_triton(rows: Rows, is_equal: bool, r: int, backend: Backend, means: bool) -> bool:
    """Triton serves float32 rows of equal weights; for others, a sort does less work."""
    data, forced = rows.data, backend == "triton"
    if not forced and not (backend == "auto" and data.is_cuda and r <= MAX_GPU_LEVELS):
        return False
    if not (trial.is_available(data.device, forced) and is_equal and data.dtype == torch.float32):
        return False
    dim = operator.index(data.shape[2]) if rows.points and not rows.exceeds(MAX_DIRECT_DIM) else 0
    fields = data.device, dim, means, means and dim > 0 and not rows.squared
    if not trial.passes(*fields, forced):
        return False
    return forced or choice.prefers_triton(trial.Variant(*fields), rows.n_columns(), r)


def argsort(values: Tensor, backend: Backend) -> Tensor:
    """The stable order along the last axis. It is arbitrary for a row that is not finite."""
    return (cpu if is_compiled(values, backend) else portable).argsort(values.detach())


def select(
    rows: Rows, mass: Tensor | None, levels: Tensor, backend: Backend, padded: bool = False
) -> Tensor:
    """For each level, the first column at which a sorted row's mass exceeds it: (B, rows, r).

    ``levels`` is (B, r) and increasing; without ``mass`` it holds integer ranks. A row with a NaN
    or an infinity selects that entry, so that the fault reaches the loss.
    """
    unrooted = Rows(rows.data.detach(), rows.points, squared=True)  # same order, less work
    kernel = cpu if is_compiled(rows.data, backend) else portable
    if _takes_triton(unrooted, mass is None or padded, levels.shape[1], backend, False):
        kernel = gpu
    return kernel.select(unrooted, None if mass is None else mass.detach(), levels)


def gather(rows: Rows, columns: Tensor, backend: Backend) -> Tensor:
    """The entries at ``columns`` (B, rows, r), differentiably."""
    if rows.points and has_compiled_gradient(rows.data, backend):
        from .cpu.rows.distances import Distances

        return Distances.apply(rows.data, rows.squared, columns)
    return rows.gather(columns)


def cell_means(
    rows: Rows, mass: Tensor | None, edges: Tensor, backend: Backend, padded: bool = False
) -> Tensor:
    """The mean of each row's quantile function between ``edges``, from 0 to 1.

    ``mass`` sums to 1. The result is (B, rows, r), and differentiable.
    """
    if is_transformed():
        return portable.cell_means(rows, mass, edges)
    kernel = cpu if is_compiled(rows.data, backend) else portable
    if _takes_triton(rows, mass is None or padded, edges.shape[0] - 1, backend, True):
        kernel = gpu
    return kernel.cell_means(rows, mass, edges)


def largest_magnitude(rows: Rows, present: Tensor | None) -> Tensor:
    """The largest absolute entry among the ``present`` (B, n) rows and columns, differentiably."""
    if present is None:
        present = rows.data.new_ones(rows.data.shape[:2], dtype=torch.bool)
    if rows.points:
        mass = present.to(wide_type(present.device))
        farthest = select(rows, mass, mass.sum(1, keepdim=True) - 0.5, "auto")
        per_row = rows.gather(farthest)[..., 0]
    else:
        per_row = rows.data.abs().masked_fill(~present[:, None], 0).amax(2)
    return per_row.masked_fill(~present, 0).amax(1)
