"""What the Triton kernels share: how rows are read, and how work is laid out.

One warp takes one row at a time. Rows are float32. Their columns weigh the same, up to each
member's length, and the rest is padding.
"""

from contextlib import AbstractContextManager, nullcontext

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..rows import Rows

SMALLEST_NORMAL: tl.constexpr = tl.constexpr(1.2e-38)  # of float32, rounded up
BLOCK = 256  # entries that a warp holds at once
# Without fused multiply-adds, distances tie exactly where those of the portable kernel do.
OPTIONS = {"num_warps": 1, "enable_fp_fusion": False}
# Triton would otherwise compile again, and unchecked, for sizes of 1 or multiples of 16.
ROW_ARGUMENTS = ["data", "lengths", "is_ragged", "n_rows", "per_member", "width", "r"]


@triton.jit
def locate_row(
    data: tl.tensor,
    is_ragged: tl.tensor,
    row: tl.tensor,
    per_member: tl.tensor,
    width: tl.tensor,
    DIM: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Where a row's data begin, its number in its member, and that member's place in tables.

    Unless the batch is ragged, a table such as ``ranks`` has one entry for all members.
    """
    member = row // per_member  # in 32 bits, where a division is short
    first = data + (member * DIM if DIM else row).to(tl.int64) * width
    return first, row - member * per_member, member * is_ragged


@triton.jit
def length_of(
    lengths: tl.tensor, is_ragged: tl.tensor, member: tl.tensor, width: tl.tensor
) -> tl.tensor:
    return tl.load(lengths + member, is_ragged != 0, width)


@triton.jit
def _square(gap: tl.tensor) -> tl.tensor:
    """A square that is rounded before it is added to anything.

    For an RTX 50, Triton 3.5 and 3.6 would otherwise fuse the product into the next sum. They do so
    in spite of ``OPTIONS``, and differently in each pass over a row.
    """
    return tl.fma(gap, gap, 0.0)


@triton.jit
def inverse_root(squares: tl.tensor) -> tl.tensor:
    """0 at 0, and also for subnormal numbers, which a card's ``rsqrt`` would read as 0."""
    return tl.rsqrt(tl.where(squares >= SMALLEST_NORMAL, squares, float("inf")))


@triton.jit
def load_entries(
    first: tl.tensor,
    own: tl.tensor,
    width: tl.tensor,
    n: tl.tensor,
    j: tl.tensor,
    DIM: tl.constexpr,
) -> tl.tensor:
    """Entries j of a row: stored, or squared distances from coordinates (B, DIM, n)."""
    entries = tl.load(first + j, j < n, 0)
    if DIM:
        gap = tl.load(first + own) - entries
        entries = _square(gap)
        for _ in tl.static_range(1, DIM):
            first += width
            gap = tl.load(first + own) - tl.load(first + j, j < n, 0)
            entries += _square(gap)
    return entries


def is_interpreted() -> bool:
    return not isinstance(load_entries, triton.runtime.JITFunction)


def on_device_of(tensor: Tensor) -> AbstractContextManager[object]:
    return torch.cuda.device(tensor.device) if tensor.is_cuda else nullcontext()


def laid_out(rows: Rows) -> Rows:
    """The same rows, with their data in the order in which the kernels read it."""
    data = rows.data.mT.contiguous().mT if rows.points else rows.data.contiguous()
    return Rows(data, rows.points, rows.squared)


def launch(
    kernel: triton.runtime.KernelInterface,
    grid: tuple[int, ...],
    rows: Rows,
    lengths: Tensor | None,
    r: int,
    *rest: Tensor | int,
    n_rows: int | None = None,
    **constants: int,
) -> None:
    """``lengths`` is (B,) and int32, or None where no member is padded.

    ``n_rows`` stops a kernel that takes rows in turn after so many.
    """
    data, n = rows.data.detach(), rows.n_columns()
    count, per_member, dim = data.shape
    data = (data.mT if rows.points else data).contiguous()
    # Without lengths the table is never read. A cached table would be made in a CUDA graph's
    # private memory.
    table = data.view(torch.int32) if lengths is None else lengths
    sizes = int(lengths is not None), n_rows or count * per_member, per_member, n, r
    with on_device_of(data):
        kernel[grid](data, table, *sizes, *rest, DIM=dim * rows.points, **constants, **OPTIONS)
