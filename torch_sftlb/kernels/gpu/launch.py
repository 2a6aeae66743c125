"""What the Triton kernels share: how rows are read, and how work is laid out.

One warp takes one row at a time. Rows are float32. Their columns weigh the same, up to each
member's length, and the rest is padding.
"""

from contextlib import AbstractContextManager, nullcontext

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...support.memory import constant
from ..rows import Rows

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

    Unless the batch is ragged, a table such as ``lengths`` has one entry for all members.
    """
    member = row // per_member  # in 32 bits, where a division is short
    first = data + (member * DIM if DIM else row).to(tl.int64) * width
    return first, row - member * per_member, member * is_ragged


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
        entries = gap * gap
        for _ in tl.static_range(1, DIM):
            first += width
            gap = tl.load(first + own) - tl.load(first + j, j < n, 0)
            entries += gap * gap
    return entries


def is_interpreted() -> bool:
    return not isinstance(load_entries, triton.runtime.JITFunction)


def on_device_of(tensor: Tensor) -> AbstractContextManager[object]:
    return torch.cuda.device(tensor.device) if tensor.is_cuda else nullcontext()


def _one_length(device: torch.device, n: int) -> Tensor:
    return torch.full((1,), n, dtype=torch.int32, device=device)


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
    **constants: int,
) -> None:
    """``lengths`` is (B,) and int32, or None where no member is padded."""
    data, n = rows.data.detach(), rows.n_columns()
    count, per_member, dim = data.shape
    data = (data.mT if rows.points else data).contiguous()
    table = constant(_one_length, data.device, n) if lengths is None else lengths
    sizes = int(lengths is not None), count * per_member, per_member, n, r
    with on_device_of(data):
        kernel[grid](data, table, *sizes, *rest, DIM=dim * rows.points, **constants, **OPTIONS)
