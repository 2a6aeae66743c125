"""Sort a collection into groups whose members can be encoded together, with little padding."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

from .record import Record, Shape, shapes
from .stacking import stack, take

MAX_BUCKETED_ENTRIES = 2**22  # a larger group keeps a card busy for longer than its launches take
# A bucket's largest size is the first number times its smallest, plus the second. Larger values pad
# more, and launch less.
BUCKET_RATIO, BUCKET_SLACK = 1.5, 16
# Small spaces are padded to multiples of the first number. A batch of up to the second number of
# pairs stays whole.
SIZE_STEP, MAX_PADDED_TOGETHER = 8, 1024
MAX_SHORT_COLLECTION, SHORT_SIZE_STEP = 64, 32  # for so few members, calls cost more than padding


def _positions(keys: Iterable[Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return list(groups.values())


class Group(NamedTuple):
    """Members of one metric, with the shape of the largest."""

    side: Sequence[Record]
    shape: Shape
    positions: list[int]

    def batch(self, positions: Sequence[int]) -> Record:
        if self.side[0].is_batch:
            return take(self.side[0], positions)
        return stack([self.side[k] for k in positions])


def like_groups(side: Sequence[Record]) -> list[Group]:
    keys = [(shape, space.metric) for space in side for shape in shapes(space)]
    return [Group(side, keys[positions[0]][0], positions) for positions in _positions(keys)]


def in_buckets(groups: Sequence[Group], entries_per_point: Callable[[int], int]) -> list[Group]:
    """Join small groups of similar sizes. In a bucket, the members stand by increasing size."""
    buckets: list[Group] = []
    latest: dict[Hashable, tuple[int, float]] = {}  # for each kind, its bucket and where that ends
    for group in sorted(groups, key=lambda group: group.shape.size):
        side, (n, width, _, uniform), positions = group
        if len(positions) * n * max(n, entries_per_point(n)) > MAX_BUCKETED_ENTRIES:
            buckets.append(group)
            continue
        metric = side[0 if side[0].is_batch else positions[0]].metric
        kind = metric, metric and width, uniform
        if kind in latest and n <= latest[kind][1]:
            place = latest[kind][0]
            buckets[place] = Group(side, group.shape, buckets[place].positions + positions)
        else:
            latest[kind] = len(buckets), BUCKET_RATIO * n + BUCKET_SLACK
            buckets.append(group)
    return buckets


def in_steps(groups: Sequence[Group], most_padded: int) -> list[Group]:
    """Join groups of up to ``most_padded`` points whose sizes round up to the same multiple."""
    groups = sorted(groups, key=lambda group: group.shape.size)
    is_short = sum(len(group.positions) for group in groups) <= MAX_SHORT_COLLECTION
    step = SHORT_SIZE_STEP if is_short else SIZE_STEP
    keys = [
        (-(-shape.size // step), side[0 if side[0].is_batch else positions[0]].metric)
        if shape.size <= most_padded
        else k
        for k, (side, shape, positions) in enumerate(groups)
    ]
    return [
        groups[places[-1]]._replace(
            positions=[k for place in places for k in groups[place].positions]
        )
        for places in _positions(keys)
    ]


def like_pairs(x: Record, y: Record, most_padded: int) -> list[tuple[list[int], Record, Record]]:
    """Split a padded pair of batches into pairs without padding, each with its positions.

    Pairs of up to ``most_padded`` points stay together, with the padding that they need. In a long
    batch, where that would cost much memory, only those of similar sizes do.
    """
    count = max(x.count, y.count)
    pairs = zip(*(shapes(side) * (count // side.count) for side in (x, y)), strict=True)
    step = most_padded if count <= MAX_PADDED_TOGETHER else SIZE_STEP
    keys = [
        (-(-u.size // step), -(-v.size // step)) if max(u.size, v.size) <= most_padded else (u, v)
        for u, v in pairs
    ]

    def part(side: Record, positions: list[int]) -> Record:
        return side if side.count == 1 else take(side, positions)

    return [(positions, part(x, positions), part(y, positions)) for positions in _positions(keys)]
