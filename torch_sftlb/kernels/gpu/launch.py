"""What the Triton kernels share: how rows are read, and how work is laid out.

One warp takes one row at a time. Rows are float32. Their columns weigh the same, up to each
member's length, and the rest is padding.
"""

from contextlib import nullcontext

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..rows import Rows

BLOCK = 256  # entries that a warp holds at once
# Without fused multiply-adds, distances tie exactly where those of the portable kernel do.
OPTIONS = {"num_warps": 1, "enable_fp_fusion": False}
# Triton would otherwise compile again, and unchecked, for sizes of 1 or multiples of 16.
ROW_ARGUMENTS = ["data", "lengths", "n_rows", "per_member", "width", "r"]


@triton.jit
def locate_row(
    data: tl.tensor,
    lengths: tl.tensor,
    row: tl.tensor,
    per_member: tl.tensor,
    width: tl.tensor,
    DIM: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Where a row's data begin, its number in its member, and its length. ``row`` has 64 bits."""
    member = row // per_member
    first = data + (member * DIM if DIM else row) * width
    return first, (row - member * per_member).to(tl.int32), tl.load(lengths + member)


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


def launch(
    kernel: triton.runtime.KernelInterface,
    grid: tuple[int, int],
    rows: Rows,
    lengths: Tensor,
    r: int,
    *rest: Tensor,
    **constants: int,
) -> None:
    data = (rows.data.mT if rows.points else rows.data).contiguous()
    count, per_member, dim = rows.data.shape
    sizes = count * per_member, per_member, rows.n_columns(), r
    constants |= {"DIM": dim if rows.points else 0, "BLOCK": BLOCK}
    with torch.cuda.device(data.device) if data.is_cuda else nullcontext():
        kernel[grid](data, lengths.int().contiguous(), *sizes, *rest, **constants, **OPTIONS)
