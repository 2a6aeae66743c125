"""Find each level's column by narrowing a bracket of values around it. No row is sorted or stored.

A pass over a row totals the mass up to a pivot, and moves one end of the bracket onto the nearest
entry beyond it. Pivots are interpolated, which takes few passes on a smooth row, and every third
one halves the bracket's bit patterns, which bounds the passes on any row. Mass is in integers, so
that no order of summation matters.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..rows import Rows
from .launch import ROW_ARGUMENTS, launch, load_entries


@triton.jit
def _load_mass(
    mass: tl.tensor, member: tl.tensor, j: tl.tensor, n: tl.tensor, WEIGHTED: tl.constexpr
) -> tl.tensor:
    if WEIGHTED:  # noqa: SIM108
        amounts = tl.load(mass + member * n + j, j < n, 0)
    else:
        amounts = (j < n).to(tl.int32)
    return amounts


@triton.jit
def _midway_in_bits(low: tl.tensor, high: tl.tensor) -> tl.tensor:
    integer: tl.constexpr = tl.int64 if low.dtype == tl.float64 else tl.int32
    magnitude: tl.constexpr = 0x7FFFFFFFFFFFFFFF if low.dtype == tl.float64 else 0x7FFFFFFF
    u, v = low.to(integer, bitcast=True), high.to(integer, bitcast=True)
    u, v = tl.where(u < 0, u ^ magnitude, u), tl.where(v < 0, v ^ magnitude, v)
    middle = (u >> 1) + (v >> 1)
    return tl.where(middle < 0, middle ^ magnitude, middle).to(low.dtype, bitcast=True)


@triton.jit(do_not_specialize=[*ROW_ARGUMENTS, "levels", "columns", "passed"])
def select_kernel(
    data: tl.tensor, mass: tl.tensor, n_rows: tl.tensor, per_member: tl.tensor, n: tl.tensor,
    dim: tl.tensor, r: tl.tensor, levels: tl.tensor, columns: tl.tensor, passed: tl.tensor,
    POINTS: tl.constexpr, WEIGHTED: tl.constexpr,
    ROWS: tl.constexpr, LEVELS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    real: tl.constexpr = data.dtype.element_ty
    amount: tl.constexpr = tl.int64 if WEIGHTED else tl.int32
    # Spare lanes repeat the last row and level. Offsets are in 64 bits.
    own_row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None, None]
    own_level = tl.program_id(1) * LEVELS + tl.arange(0, LEVELS)[None, :, None]
    row, lanes = tl.minimum(own_row, n_rows - 1), tl.arange(0, BLOCK)[None, None, :]
    member = row // per_member

    least = tl.full((ROWS, 1, BLOCK), float("inf"), real)
    most = tl.full((ROWS, 1, BLOCK), float("-inf"), real)
    total, fault = tl.zeros((ROWS, 1, BLOCK), amount), tl.zeros((ROWS, 1, BLOCK), tl.int32) + n
    for start in range(0, n, BLOCK):
        j = start + lanes
        entries = load_entries(data, row, member, j, n, dim, POINTS)
        usable = (tl.abs(entries) < float("inf")) & (j < n)
        least = tl.where(usable, tl.minimum(least, entries), least)
        most = tl.where(usable, tl.maximum(most, entries), most)
        fault = tl.where(usable, fault, tl.minimum(fault, j))
        total += _load_mass(mass, member, j, n, WEIGHTED)
    culprit = tl.min(fault, 2, keep_dims=True)

    # The answer lies in [low, high]. ``before`` is the mass below low, ``through`` that up to high.
    before = tl.zeros((ROWS, LEVELS, 1), amount)
    through = before + tl.sum(total, 2, keep_dims=True)
    level = tl.load(levels + member * r + tl.minimum(own_level, r - 1)).to(amount)
    level = tl.minimum(level, through - 1)
    low = tl.zeros((ROWS, LEVELS, 1), real) + tl.min(least, 2, keep_dims=True)
    high = tl.where(culprit < n, low, tl.max(most, 2, keep_dims=True))
    turn = 0
    while tl.max((low < high).to(tl.int32)) > 0:
        share = ((level - before).to(tl.float32) + 0.5) / (through - before).to(tl.float32)
        pivot = low + share.to(real) * (high - low)
        pivot = tl.where(turn % 3 == 2, _midway_in_bits(low, high), pivot)
        pivot = tl.where((pivot >= low) & (pivot < high), pivot, low)
        masses = tl.zeros((ROWS, LEVELS, BLOCK), amount)
        below = tl.zeros((ROWS, LEVELS, BLOCK), real) + low
        above = tl.zeros((ROWS, LEVELS, BLOCK), real) + high
        for start in range(0, n, BLOCK):
            j = start + lanes
            entries = load_entries(data, row, member, j, n, dim, POINTS)
            entries = tl.where(j < n, entries, float("inf"))
            is_below = entries <= pivot
            masses += tl.where(is_below, _load_mass(mass, member, j, n, WEIGHTED), 0)
            below = tl.where(is_below, tl.maximum(below, entries), below)
            above = tl.where(is_below, above, tl.minimum(above, entries))
        reached, is_open = tl.sum(masses, 2, keep_dims=True), low < high
        falls, rises = is_open & (reached > level), is_open & (reached <= level)
        high = tl.where(falls, tl.max(below, 2, keep_dims=True), high)
        low = tl.where(rises, tl.min(above, 2, keep_dims=True), low)
        through, before = tl.where(falls, reached, through), tl.where(rises, reached, before)
        turn += 1

    # Among equal entries, columns count in their order, as after a stable sort.
    column, running = tl.zeros((ROWS, LEVELS, 1), tl.int32) + (n - 1), before
    for start in range(0, n, BLOCK):
        j = start + lanes
        ties = (load_entries(data, row, member, j, n, dim, POINTS) == low) & (j < n)
        masses = tl.where(ties, _load_mass(mass, member, j, n, WEIGHTED), 0)
        beyond = running + tl.cumsum(masses, 2) > level
        column = tl.minimum(column, tl.min(tl.where(ties & beyond, j, n), 2, keep_dims=True))
        before += tl.sum(tl.where(beyond, 0, masses), 2, keep_dims=True)
        running += tl.sum(masses, 2, keep_dims=True)
    place, is_own = row * r + own_level, (own_row < n_rows) & (own_level < r)
    tl.store(columns + place, tl.where(culprit < n, culprit, column).to(tl.int64), is_own)
    tl.store(passed + place, before.to(tl.int64), is_own)


def select(rows: Rows, mass: Tensor | None, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Each level's column (B, rows, r), and the float64 mass that sorts before that column."""
    shape = (*rows.data.shape[:2], levels.shape[1])
    columns, passed = (rows.data.new_empty(shape, dtype=torch.int64) for _ in range(2))
    if mass is None:
        launch(select_kernel, rows, None, shape[2], levels.contiguous(), columns, passed)
        return columns, passed.double()
    # A power of two, so that whole masses stay whole.
    total = mass.sum(1, keepdim=True)
    scale = 2.0**60 * (torch.frexp(total).mantissa / total)
    amounts, marks = (mass * scale).round().long(), (levels * scale).long().contiguous()
    launch(select_kernel, rows, amounts, shape[2], marks, columns, passed)
    return columns, passed / scale[..., None]
