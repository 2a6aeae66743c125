"""Find the column at each rank of a row, by a histogram. No row is sorted or stored.

One pass counts the entries in 256 buckets. A second packs those in the buckets where a rank falls,
and only they are sorted, a few buckets at a time. A rank whose bucket is too full for that, as with
ties, is found by bisection among the values. Beside each column the kernel writes the entry, and
for points its gradient, so that no further launch has to gather them. Nothing waits for the host.

This is bucket selection (Alabi et al., 2012). There, a whole card narrows one list down to one
rank, in several launches. Here a warp finds 32 ranks of its own row, and one launch takes all rows.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...support.memory import HOST, share_of_memory
from ..rows import Rows
from .launch import BLOCK, ROW_ARGUMENTS, inverse_root, launch, length_of, load_entries, locate_row

BUCKET_BITS: tl.constexpr = tl.constexpr(8)
N_BUCKETS: tl.constexpr = tl.constexpr(2**BUCKET_BITS.value)
N_SAMPLES: tl.constexpr = tl.constexpr(64)
MARGIN: tl.constexpr = tl.constexpr(0.15)  # of the sample's range: the buckets go so far beyond it
LEVELS: tl.constexpr = tl.constexpr(32)  # ranks that one program finds, one in each lane
LAST_KEY: tl.constexpr = tl.constexpr(0x7FFFFFFF)
# Entries that are sorted at once. With 1,024, compiling would take minutes.
SORTED: tl.constexpr = tl.constexpr(128)
# Each program has room for a row, and takes rows in turn. All that room together is MAX_PACKED
# entries, or on a larger card a share of its memory, since long rows would get too few programs.
MAX_PROGRAMS, MAX_PACKED, PACKED_SHARE = 4096, 2**25, 1 / 32
OWN_ARGUMENTS = ["ranks", "work", "groups", "is_rooted", "columns", "entries_out", "slopes"]


@triton.jit
def _keys(entries: tl.tensor) -> tl.tensor:
    """Integers in the order of the floats, with -0 equal to 0."""
    bits = entries.to(tl.int32, bitcast=True)
    return tl.where(bits < 0, -(bits & LAST_KEY), bits)


@triton.jit
def _with_columns(keys: tl.tensor, j: tl.tensor) -> tl.tensor:
    """Join each key with its column, so that sorting the results sorts the keys stably."""
    return (keys.to(tl.int64) << 32) | j.to(tl.int64)


@triton.jit
def _bucket_range(
    first: tl.tensor, own: tl.tensor, width: tl.tensor, n: tl.tensor, DIM: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The buckets' origin and scale, from a sample without its extremes, so that no outlier
    stretches them.
    """
    j = (tl.arange(0, N_SAMPLES).to(tl.int64) * n // N_SAMPLES).to(tl.int32)
    sample = load_entries(first, own, width, n, j, DIM)
    lowest, highest = tl.min(sample), tl.max(sample)
    low = tl.min(tl.where(sample > lowest, sample, highest))
    high = tl.max(tl.where(sample < highest, sample, low))
    span = tl.minimum(tl.maximum(high - low, 1e-30), 1e38)
    return tl.maximum(low - MARGIN * span, -3e38), (N_BUCKETS / (1 + 2 * MARGIN)) / span


@triton.jit
def _buckets(entries: tl.tensor, origin: tl.tensor, scale: tl.tensor) -> tl.tensor:
    """Each entry's bucket. A larger entry never gets a lower bucket, and NaN gets the first."""
    place = (entries - origin) * scale
    return tl.minimum(tl.where(place > 0, place, 0.0), N_BUCKETS - 1).to(tl.int32)


@triton.jit
def _faulty_column(
    first: tl.tensor,
    own: tl.tensor,
    width: tl.tensor,
    n: tl.tensor,
    DIM: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """As after a stable sort: the last NaN, or else the last infinity, or else the first -inf."""
    worst = tl.zeros((BLOCK,), tl.int64)
    for start in range(0, n, BLOCK):
        j = start + tl.arange(0, BLOCK)
        entries = load_entries(first, own, width, n, j, DIM)
        infinite = 2 * (entries == float("inf")) + (entries == -float("inf"))
        kind = tl.where(entries != entries, 3, infinite)  # the larger kind wins
        ranked = _with_columns(tl.where(j < n, kind, 0), tl.where(kind == 1, n - j, j))
        worst = tl.maximum(worst, ranked)
    found = tl.max(worst)
    return tl.where(found >> 32 == 1, n - found.to(tl.int32), found.to(tl.int32))


@triton.jit
def _tile(SIZE: tl.constexpr) -> tl.tensor:
    """The numbers from 0 to SIZE as a tile whose first axis lies in each lane's own registers."""
    return tl.arange(0, SIZE // 32)[:, None] * 32 + tl.arange(0, 32)[None, :]


@triton.jit
def _append(
    target: tl.tensor, count: tl.tensor, values: tl.tensor, is_wanted: tl.tensor
) -> tl.tensor:
    """Store a tile's wanted values behind ``count`` others, lane by lane. Return the new count."""
    flags = is_wanted.to(tl.int32)
    own = tl.sum(flags, 0)
    places = (count + tl.cumsum(own, 0) - own)[None, :] + (tl.cumsum(flags, 0) - flags)
    tl.store(target + places, values, is_wanted)
    return count + tl.sum(own)


@triton.jit
def _key_at(
    first: tl.tensor,
    own: tl.tensor,
    width: tl.tensor,
    n: tl.tensor,
    packed: tl.tensor,
    count: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    rank: tl.tensor,
    DIM: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The key at a rank among the packed ones from low to high, and its rank among its equals."""
    lanes = tl.arange(0, SORTED)
    while low < high:  # each pass at least halves the range of keys
        pivot, counts = tl.maximum((low >> 1) + (high >> 1), low), tl.zeros((SORTED,), tl.int32)
        below, above = counts + low, counts + high
        for start in range(0, count, SORTED):
            j = tl.load(packed + start + lanes, start + lanes < count, n)
            keys = tl.where(j < n, _keys(load_entries(first, own, width, n, j, DIM)), LAST_KEY)
            counts += ((keys >= low) & (keys <= pivot)).to(tl.int32)
            below = tl.where(keys <= pivot, tl.maximum(below, keys), below)
            above = tl.where(keys <= pivot, above, tl.minimum(above, keys))
        reached = tl.sum(counts)
        high = tl.where(reached > rank, tl.max(below), high)
        low = tl.where(reached > rank, low, tl.min(above))
        rank = tl.where(reached > rank, rank, rank - reached)
    return low, rank


@triton.jit
def _column_of_tie(
    first: tl.tensor,
    own: tl.tensor,
    width: tl.tensor,
    n: tl.tensor,
    key: tl.tensor,
    rank: tl.tensor,
    DIM: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Equal entries count in the order of their columns."""
    lanes, start, count = tl.arange(0, BLOCK), n * 0 - BLOCK, n * 0
    ties = tl.zeros((BLOCK,), tl.int32)
    while (count <= rank) & (start + BLOCK < n):
        start, rank = start + BLOCK, rank - count
        ties = (_keys(load_entries(first, own, width, n, start + lanes, DIM)) == key).to(tl.int32)
        count = tl.sum(ties)
    return start + tl.sum((tl.cumsum(ties, 0) <= rank).to(tl.int32))


@triton.jit
def _store_entries(
    first: tl.tensor,
    own: tl.tensor,
    width: tl.tensor,
    column: tl.tensor,
    is_wanted: tl.tensor,
    is_rooted: tl.tensor,
    value: tl.tensor,
    slope: tl.tensor,
    DIM: tl.constexpr,
) -> None:
    entry = load_entries(first, own, width, width, column, DIM)
    if DIM:
        factor = tl.where(is_rooted != 0, inverse_root(entry), 2.0)
        entry = tl.where(is_rooted != 0, tl.sqrt(entry), entry)
        for axis in tl.static_range(DIM):
            gap = tl.load(first + own) - tl.load(first + column, column < width, 0)
            tl.store(slope + axis, gap * factor, is_wanted)
            first += width
    tl.store(value, entry, is_wanted)


@triton.jit(do_not_specialize=[*ROW_ARGUMENTS, *OWN_ARGUMENTS])
def select_kernel(
    data: tl.tensor,
    lengths: tl.tensor,
    is_ragged: tl.tensor,
    n_rows: tl.tensor,
    per_member: tl.tensor,
    width: tl.tensor,
    r: tl.tensor,
    ranks: tl.tensor,
    work: tl.tensor,
    groups: tl.tensor,
    is_rooted: tl.tensor,
    columns: tl.tensor,
    entries_out: tl.tensor,
    slopes: tl.tensor,
    DIM: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    program = tl.program_id(1).to(tl.int64) * tl.num_programs(0) + tl.program_id(0)
    table, group = work + program * (N_BUCKETS + width), groups + program * SORTED
    packed, lane = table + N_BUCKETS, tl.arange(0, LEVELS)
    level = tl.program_id(1) * LEVELS + lane
    row = tl.program_id(0)
    while row < n_rows:
        first, own, member = locate_row(data, is_ragged, row, per_member, width, DIM)
        n = length_of(lengths, is_ragged, member, width)
        origin, scale = _bucket_range(first, own, width, n, DIM)
        counts, faults = tl.zeros((N_BUCKETS,), tl.int32), tl.zeros((BLOCK,), tl.float32)
        for start in range(0, n, BLOCK):
            j = start + tl.arange(0, BLOCK)
            entries = load_entries(first, own, width, n, j, DIM)
            faults += tl.where(j < n, entries * 0, 0)
            buckets = tl.where(j < n, _buckets(entries, origin, scale), N_BUCKETS - 1)
            counts += tl.histogram(buckets, N_BUCKETS)

        # Each lane looks up its rank's bucket in the running totals, and marks it there.
        tl.store(table + tl.arange(0, N_BUCKETS), tl.cumsum(counts, 0))
        tl.debug_barrier()
        own_ranks = ranks + member.to(tl.int64) * r + tl.minimum(level, r - 1)
        rank, bucket = tl.minimum(tl.load(own_ranks).to(tl.int32), n - 1), lane * 0
        for bit in tl.static_range(BUCKET_BITS - 1, -1, -1):
            bucket += (tl.load(table + bucket + ((1 << bit) - 1)) <= rank).to(tl.int32) << bit
        before = tl.load(table + bucket - 1, bucket > 0, 0)
        size = tl.minimum(tl.load(table + bucket), n) - before
        earlier = tl.load(own_ranks - 1, (lane > 0) & (level < r), -1).to(tl.int32)
        earlier = tl.minimum(earlier, n - 1)
        end = tl.cumsum(tl.where((level < r) & (earlier < before), size, 0), 0)
        tl.debug_barrier()
        tl.store(table + bucket, -1, level < r)
        tl.debug_barrier()

        # The second pass packs the columns of the marked buckets.
        count = n * 0
        for start in range(0, n, BLOCK):
            tile = start + _tile(BLOCK)
            own_buckets = _buckets(load_entries(first, own, width, n, tile, DIM), origin, scale)
            count = _append(packed, count, tile, tl.load(table + own_buckets, tile < n, 0) < 0)
        tl.debug_barrier()

        column, is_left = lane * 0, level < r
        if tl.sum(faults) != 0:
            column, is_left = column + _faulty_column(first, own, width, n, DIM, BLOCK), lane < 0
        while tl.max(is_left.to(tl.int32)) > 0:
            # The next buckets that fit one sort; or one bucket alone, whose range is then bisected.
            passed = tl.min(tl.where(is_left, end - size, n))
            fits = is_left & (end - passed <= SORTED)
            is_sorted = tl.max(fits.to(tl.int32)) > 0
            is_next = tl.where(is_sorted, fits, is_left & (end - size == passed))
            lowest = tl.min(tl.where(is_next, bucket, N_BUCKETS))
            highest = tl.max(tl.where(is_next, bucket, 0))
            least = tl.full((SORTED // 32, 32), LAST_KEY, tl.int32)
            most, taken = -least, n * 0
            for start in range(0, count, SORTED):
                places = start + _tile(SORTED)
                chosen = tl.load(packed + places, places < count, n)
                values = load_entries(first, own, width, n, chosen, DIM)
                theirs, keys = _buckets(values, origin, scale), _keys(values)
                inside = (chosen < n) & (theirs >= lowest) & (theirs <= highest)
                if is_sorted:
                    taken = _append(group, taken, _with_columns(keys, chosen), inside)
                else:
                    least = tl.where(inside, tl.minimum(least, keys), least)
                    most = tl.where(inside, tl.maximum(most, keys), most)
            if is_sorted:
                slots = tl.arange(0, SORTED)
                tl.debug_barrier()
                tl.store(group + slots, tl.sort(tl.load(group + slots, slots < taken, 2**63 - 1)))
                tl.debug_barrier()
                found = tl.load(group + end - size - passed + rank - before, is_next, 0)
                column = tl.where(is_next, found.to(tl.int32), column)
                tl.debug_barrier()
            else:
                low, high, is_waiting = tl.min(least), tl.max(most), is_next
                # Under an "if", Triton 3.2 and 3.3 refuse a call in a loop's condition.
                within = tl.min(tl.where(is_waiting, rank - before, n))
                while within < n:
                    key, tie = _key_at(first, own, width, n, packed, count, low, high, within, DIM)
                    is_found = is_waiting & (rank - before == within)
                    tied = _column_of_tie(first, own, width, n, key, tie, DIM, BLOCK)
                    column = tl.where(is_found, tied, column)
                    is_waiting &= ~is_found
                    within = tl.min(tl.where(is_waiting, rank - before, n))
            is_left &= ~is_next
        # Should two passes ever round an entry differently, the column still lies in the row.
        column = tl.minimum(tl.maximum(column, 0), n - 1)
        place = row.to(tl.int64) * r + level
        tl.store(columns + place, column.to(tl.int64), level < r)
        value, slope = entries_out + place, slopes + place * DIM
        _store_entries(first, own, width, column, level < r, is_rooted, value, slope, DIM)
        tl.debug_barrier()
        row += tl.num_programs(0)


class Selected(NamedTuple):
    columns: Tensor  # (B, rows, r)
    entries: Tensor
    slopes: Tensor  # (B, rows, r, k): each distance's gradient in its row's point


def n_programs(n_rows: int, n: int, r: int, device: torch.device = HOST) -> tuple[int, int]:
    """How many programs a launch has along the rows, and along the ranks."""
    n_groups = max(-(-r // LEVELS.value), 1)
    room = 0 if device == HOST else share_of_memory(PACKED_SHARE, device) // torch.int32.itemsize
    return min(n_rows, max(min(MAX_PROGRAMS, max(room, MAX_PACKED) // n) // n_groups, 1)), n_groups


def select_ranks(
    rows: Rows, lengths: Tensor | None, ranks: Tensor, n_rows: int | None = None
) -> Selected:
    """What stands at increasing int64 ranks: (B, r) within ``lengths``, or without them (1, r).

    For a timing, ``n_rows`` leaves all later rows unwritten.
    """
    data, r, n = rows.data, ranks.shape[1], rows.n_columns()
    count, per_member, dim = data.shape
    grid, shape = n_programs(count * per_member, n, r, data.device), (count, per_member, r)
    work = data.new_empty((*grid, N_BUCKETS.value + n), dtype=torch.int32)
    groups = data.new_empty((*grid, SORTED.value), dtype=torch.int64)
    columns = data.new_empty(shape, dtype=torch.int64)
    found = Selected(columns, data.new_empty(shape), data.new_empty((*shape, dim * rows.points)))
    args = ranks.contiguous(), work, groups, int(not rows.squared), *found
    if r:  # a single bin has no inner edge
        launch(select_kernel, grid, rows, lengths, r, *args, n_rows=n_rows, BLOCK=BLOCK)
    return found
