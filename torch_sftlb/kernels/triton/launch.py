"""What the Triton kernels share: how rows are read, and how work is laid out."""

from contextlib import nullcontext
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..rows import Rows


class Tiling(NamedTuple):
    """One program holds (ROWS, LEVELS, BLOCK) entries at a time."""

    ROWS: int
    LEVELS: int
    BLOCK: int


ON_A_CARD = Tiling(2, 16, 64)
INTERPRETED = Tiling(32, 16, 128)  # the interpreter pays for each operation, not for each entry
# Without fused multiply-adds, distances tie exactly where those of the portable kernel do.
OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}
# Triton would otherwise compile again, and unchecked, for sizes of 1 or multiples of 16.
ROW_ARGUMENTS = ["data", "mass", "n_rows", "per_member", "n", "dim", "r"]


@triton.jit
def load_entries(
    data: tl.tensor, row: tl.tensor, member: tl.tensor, j: tl.tensor, n: tl.tensor, dim: tl.tensor,
    POINTS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Entries j of some rows: stored, or squared distances from coordinates (B, dim, n)."""
    if POINTS:
        axis, own = data + member * dim * n, row - member * n
        gap = tl.load(axis + own) - tl.load(axis + j, j < n, 0)
        entries = gap * gap
        for _ in range(1, dim):
            axis += n
            gap = tl.load(axis + own) - tl.load(axis + j, j < n, 0)
            entries += gap * gap
    else:
        entries = tl.load(data + row * n + j, j < n, 0)
    return entries


def is_interpreted() -> bool:
    return not isinstance(load_entries, triton.runtime.JITFunction)


def launch(
    kernel: triton.runtime.KernelInterface, rows: Rows, mass: Tensor | None, r: int, *rest: Tensor,
    **flags: bool,
) -> None:  # fmt: skip
    """Run a kernel on each group of rows, for each group of r levels."""
    data = (rows.data.mT if rows.points else rows.data).contiguous()
    count, per_member, dim = rows.data.shape
    tiling = INTERPRETED if is_interpreted() else ON_A_CARD
    grid = triton.cdiv(count * per_member, tiling.ROWS), triton.cdiv(r, tiling.LEVELS)
    sizes = count * per_member, per_member, rows.n_columns(), dim, r
    flags |= {"POINTS": rows.points, "WEIGHTED": mass is not None}
    weights = data if mass is None else mass.contiguous()
    with torch.cuda.device(data.device) if data.is_cuda else nullcontext():
        kernel[grid](data, weights, *sizes, *rest, **flags, **tiling._asdict(), **OPTIONS)
