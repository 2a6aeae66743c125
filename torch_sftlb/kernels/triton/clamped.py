"""Total a row's entries after clamping them to each cell's range, for the mean rule."""

import triton
import triton.language as tl
from torch import Tensor

from ..rows import Rows
from .launch import ROW_ARGUMENTS, launch, load_entries


@triton.jit(do_not_specialize=[*ROW_ARGUMENTS, "ranges", "sums"])
def clamped_kernel(
    data: tl.tensor, mass: tl.tensor, n_rows: tl.tensor, per_member: tl.tensor, n: tl.tensor,
    dim: tl.tensor, r: tl.tensor, ranges: tl.tensor, sums: tl.tensor,
    ROOT: tl.constexpr, POINTS: tl.constexpr, WEIGHTED: tl.constexpr,
    ROWS: tl.constexpr, LEVELS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    own_row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None, None]
    own_cell = tl.program_id(1) * LEVELS + tl.arange(0, LEVELS)[None, :, None]
    row, lanes = tl.minimum(own_row, n_rows - 1), tl.arange(0, BLOCK)[None, None, :]
    member, place = row // per_member, row * r + tl.minimum(own_cell, r - 1)
    low, high = tl.load(ranges + 3 * place), tl.load(ranges + 3 * place + 1)
    origin = tl.load(ranges + 3 * place + 2)
    totals = tl.zeros((ROWS, LEVELS, BLOCK), data.dtype.element_ty)
    for start in range(0, n, BLOCK):
        j = start + lanes
        entries = load_entries(data, row, member, j, n, dim, POINTS)
        if ROOT:
            entries = tl.sqrt(entries)
        terms = tl.where(entries < low, low, tl.where(entries > high, high, entries)) - origin
        if WEIGHTED:
            terms *= tl.load(mass + member * n + j, j < n, 0)
        totals += tl.where(j < n, terms, 0)
    tl.store(sums + place, tl.sum(totals, 2, keep_dims=True), (own_row < n_rows) & (own_cell < r))


def clamped_means(rows: Rows, mass: Tensor | None, ranges: Tensor) -> Tensor:
    """The mean of ``clamp(entry, low, high) - origin``, for (B, rows, r, 3) such triples."""
    sums = rows.data.new_empty(ranges.shape[:3])
    weights = None if mass is None else mass.to(sums.dtype)
    root = rows.points and not rows.squared
    launch(clamped_kernel, rows, weights, sums.shape[2], ranges.contiguous(), sums, ROOT=root)
    return sums / rows.n_columns() if mass is None else sums
