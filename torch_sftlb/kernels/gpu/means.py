"""The mean of each row's quantile function over bins, and its gradient. No row is stored.

``selection`` finds the entries at the bins' edges, which we call limits. A bin's mean then follows
from the total of the row, clamped to its two limits. That is the difference of two of the integrals
of Rockafellar and Uryasev (2000), as on the CPU, but taken entry by entry, so that float32 keeps
its digits. Backward, an entry has the gradient of the bin that its value and column put it in. A
point's gradient sums over its row and over its column, so that no two programs write to one place,
and the result repeats exactly.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..portable import SLACK
from ..rows import MAX_DIRECT_DIM, Rows
from .launch import (
    ROW_ARGUMENTS,
    inverse_root,
    laid_out,
    launch,
    length_of,
    load_entries,
    locate_row,
)
from .selection import select_ranks

BINS: tl.constexpr = tl.constexpr(16)  # that one program totals
LANES: tl.constexpr = tl.constexpr(32)
AXES: tl.constexpr = tl.constexpr(triton.next_power_of_2(MAX_DIRECT_DIM))
SPAN: tl.constexpr = tl.constexpr(128)  # entries that a warp holds at once, backward


@triton.jit
def _for_all_lanes(values: tl.tensor) -> tl.tensor:
    """(BINS, 1), from the values of the first lanes."""
    halves = tl.reshape(values, (LANES // BINS, BINS))
    return tl.sum(tl.where(tl.arange(0, LANES // BINS)[:, None] == 0, halves, 0), 0)[:, None]


@triton.jit(do_not_specialize=[*ROW_ARGUMENTS, "limits", "sizes", "means"])
def means_kernel(
    data: tl.tensor,
    lengths: tl.tensor,
    is_ragged: tl.tensor,
    n_rows: tl.tensor,
    per_member: tl.tensor,
    width: tl.tensor,
    r: tl.tensor,
    limits: tl.tensor,
    sizes: tl.tensor,
    means: tl.tensor,
    ROOT: tl.constexpr,
    DIM: tl.constexpr,
) -> None:
    first, own, member = locate_row(data, is_ragged, tl.program_id(0), per_member, width, DIM)
    row, n = tl.program_id(0).to(tl.int64), length_of(lengths, is_ragged, member, width)
    # Each lane prepares one bin, and at the end finishes it. In between, it totals them all.
    slot = tl.arange(0, LANES)
    own_bin = tl.where(slot < BINS, tl.program_id(1) * BINS + slot, r)
    has_low, has_high = (own_bin > 0) & (own_bin < r), own_bin < r - 1
    low = tl.load(limits + row * (r - 1) + own_bin - 1, has_low, 0)
    high = tl.load(limits + row * (r - 1) + own_bin, has_high, 0)
    if ROOT:
        low, high = tl.sqrt(low), tl.sqrt(high)
    # Each bin is measured from one of its own ends, so that little cancels.
    origin = tl.where(has_low, low, high)
    beyond = tl.load(sizes + r + own_bin, has_high, 0) * tl.where(has_high, high - origin, 0)
    lows = _for_all_lanes(tl.where(has_low, low, -float("inf")))
    highs, origins = _for_all_lanes(tl.where(has_high, high, float("inf"))), _for_all_lanes(origin)
    totals, faults = tl.zeros((BINS, LANES), tl.float32), tl.zeros((1, LANES), tl.float32)
    for start in range(0, n, LANES):
        j = start + tl.arange(0, LANES)[None, :]
        entries = load_entries(first, own, width, n, j, DIM)
        if ROOT:
            entries = tl.sqrt(entries)
        faults += tl.where(j < n, entries * 0, 0)  # clamping would hide a NaN
        clamped = tl.minimum(tl.maximum(entries, lows), highs)
        totals = tl.where(j < n, totals + (clamped - origins), totals)
    is_own = tl.arange(0, BINS)[:, None] == slot[None, :]
    inside = (tl.sum(tl.where(is_own, tl.sum(totals, 1)[:, None], 0), 0) + tl.sum(faults)) / n
    mean = origin + (inside - beyond) / tl.load(sizes + own_bin, own_bin < r, 1)
    tl.store(means + row * r + own_bin, mean, own_bin < r)


@triton.jit
def _entry_gradients(
    entries: tl.tensor,
    columns: tl.tensor,
    is_inside: tl.tensor,
    densities: tl.tensor,
    limits: tl.tensor,
    limit_columns: tl.tensor,
    early: tl.tensor,
    per_member: tl.tensor,
    r: tl.tensor,
) -> tl.tensor:
    """The gradient per unit of each entry's mass.

    The tables point at the entries' row, with a step for each bin.
    """
    previous = tl.load(densities, is_inside, 0)
    own, split = previous + tl.zeros((SPAN,), tl.float32), tl.zeros((SPAN,), tl.float32)
    for edge in range(r - 1):
        densities += per_member
        following = tl.load(densities, is_inside, 0)
        limit, column = tl.load(limits, is_inside, 0), tl.load(limit_columns, is_inside, 0)
        has_passed = (entries > limit) | ((entries == limit) & (columns >= column))
        own = tl.where(has_passed, following, own)
        # The entry at an edge lies in two bins.
        split += tl.where(columns == column, (previous - following) * tl.load(early + edge), 0)
        previous = following
        limits += per_member
        limit_columns += per_member
    return own + split


@triton.jit(do_not_specialize=[*ROW_ARGUMENTS, "densities", "limits", "columns", "early", "out"])
def gradient_kernel(
    data: tl.tensor,
    lengths: tl.tensor,
    is_ragged: tl.tensor,
    n_rows: tl.tensor,
    per_member: tl.tensor,
    width: tl.tensor,
    r: tl.tensor,
    densities: tl.tensor,
    limits: tl.tensor,
    columns: tl.tensor,
    early: tl.tensor,
    out: tl.tensor,
    ROOT: tl.constexpr,
    DIM: tl.constexpr,
) -> None:
    first, i, member = locate_row(data, is_ragged, tl.program_id(0), per_member, width, DIM)
    row, n = tl.program_id(0).to(tl.int64), length_of(lengths, is_ragged, member, width)
    densities += (row - i) * r
    limits += (row - i) * (r - 1)
    columns += (row - i) * (r - 1)
    early += member.to(tl.int64) * (r - 1)
    axes, total = tl.arange(0, AXES), tl.zeros((AXES,), tl.float32)
    for start in range(0, width, SPAN):
        j = start + tl.arange(0, SPAN)
        entries = load_entries(first, i, width, width, j, DIM)
        in_row = _entry_gradients(
            entries, j, i >= 0, densities + i, limits + i, columns + i, early, per_member, r
        )
        grads = tl.where(j < n, in_row, 0)
        if DIM:
            in_column = _entry_gradients(
                entries, i, j < width, densities + j, limits + j, columns + j, early, per_member, r
            )
            grads += tl.where(i < n, in_column, 0)
            grads *= inverse_root(entries) if ROOT else 2.0
            coordinates = first
            for axis in tl.static_range(DIM):
                gaps = tl.load(coordinates + i) - tl.load(coordinates + j, j < width, 0)
                total += tl.where(axes == axis, tl.sum(tl.where(j < width, grads * gaps, 0)), 0)
                coordinates += width
        else:
            tl.store(out + row * width + j, grads / n, j < width)
    if DIM:
        tl.store(out + row * DIM + axes, total / n, axes < DIM)


def _is_rooted(rows: Rows) -> bool:
    return rows.points and not rows.squared


class Limits(NamedTuple):
    """What the backward pass needs to know of the r bins of each row."""

    sizes: Tensor  # the r widths, and then the mass above each bin
    limits: Tensor  # (B, rows, r - 1), for points without the root
    columns: Tensor  # of the limits
    early: Tensor  # (B or 1, r - 1): the share of a limit's mass that lies before its edge


def means_of(rows: Rows, lengths: Tensor | None, edges: Tensor) -> tuple[Tensor, Limits]:
    rows, (count, per_member, _), r = laid_out(rows), rows.data.shape, edges.shape[0] - 1
    n = rows.n_columns() if lengths is None else lengths[:, None].to(edges.dtype)
    places = edges[None, 1:-1] * n
    ranks = (places + SLACK * n).long()
    columns, limits, _ = select_ranks(rows.unrooted(), lengths, ranks)
    sizes = torch.cat([edges.diff(), 1 - edges[1:]]).float()
    means = limits.new_empty(count, per_member, r)
    grid = count * per_member, triton.cdiv(r, BINS.value)
    launch(means_kernel, grid, rows, lengths, r, limits, sizes, means, ROOT=_is_rooted(rows))
    return means, Limits(sizes, limits, columns, (places - ranks).float())


def gradient_of(rows: Rows, lengths: Tensor | None, grad: Tensor, known: Limits) -> Tensor:
    count, per_member, r = grad.shape
    # With the rows last, the lanes of a warp read their tables side by side.
    densities = torch.div(grad.mT, known.sizes[:r, None], out=grad.new_empty(count, r, per_member))
    columns = known.columns.mT.to(torch.int32, memory_format=torch.contiguous_format)
    out = rows.data.new_empty(rows.data.shape)
    args = densities, known.limits.mT.contiguous(), columns, known.early, out
    launch(gradient_kernel, (count * per_member,), rows, lengths, r, *args, ROOT=_is_rooted(rows))
    return out
