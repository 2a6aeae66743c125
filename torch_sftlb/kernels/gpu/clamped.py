"""Total a row's entries after clamping them to each cell's range, for the mean rule."""

import triton
import triton.language as tl
from torch import Tensor

from ..rows import Rows
from .launch import ROW_ARGUMENTS, launch, load_entries, locate_row

CELLS: tl.constexpr = tl.constexpr(16)  # that one program totals
LANES: tl.constexpr = tl.constexpr(32)


@triton.jit(do_not_specialize=[*ROW_ARGUMENTS, "ranges", "means"])
def clamped_kernel(
    data: tl.tensor,
    lengths: tl.tensor,
    n_rows: tl.tensor,
    per_member: tl.tensor,
    width: tl.tensor,
    r: tl.tensor,
    ranges: tl.tensor,
    means: tl.tensor,
    ROOT: tl.constexpr,
    DIM: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    first, own, n = locate_row(data, lengths, row, per_member, width, DIM)
    cell = tl.program_id(1) * CELLS + tl.arange(0, CELLS)
    place = row * r + tl.minimum(cell, r - 1)
    low, high = tl.load(ranges + 3 * place)[:, None], tl.load(ranges + 3 * place + 1)[:, None]
    origin = tl.load(ranges + 3 * place + 2)[:, None]
    totals, faults = tl.zeros((CELLS, LANES), tl.float32), tl.zeros((1, LANES), tl.float32)
    for start in range(0, n, LANES):
        j = start + tl.arange(0, LANES)[None, :]
        entries = load_entries(first, own, width, n, j, DIM)
        if ROOT:
            entries = tl.sqrt(entries)
        faults += tl.where(j < n, entries * 0, 0)  # clamping would hide a NaN
        totals = tl.where(
            j < n, totals + (tl.minimum(tl.maximum(entries, low), high) - origin), totals
        )
    tl.store(means + place, tl.sum(totals + faults, 1) / n, cell < r)


def clamped_means(rows: Rows, lengths: Tensor, ranges: Tensor) -> Tensor:
    """The mean of ``clamp(entry, low, high) - origin``, for (B, rows, r, 3) such triples."""
    count, per_member, r, _ = ranges.shape
    means = rows.data.new_empty(count, per_member, r)
    grid = count * per_member, triton.cdiv(r, CELLS.value)
    root = rows.points and not rows.squared
    launch(clamped_kernel, grid, rows, lengths, r, ranges.contiguous(), means, ROOT=root)
    return means
