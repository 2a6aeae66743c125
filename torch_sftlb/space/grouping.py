"""Sort the members of a collection, or of a padded batch, into groups that need no padding."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from .record import Record, Shape, shapes
from .stacking import stack, take


def _positions(keys: Iterable[Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return list(groups.values())


class Group(NamedTuple):
    """Members of one shape and metric."""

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


def like_pairs(x: Record, y: Record) -> list[tuple[list[int], Record, Record]]:
    """Split a padded pair of batches into pairs without padding, each with its positions."""
    count = max(x.count, y.count)
    keys = zip(*(shapes(side) * (count // side.count) for side in (x, y)), strict=True)

    def part(side: Record, positions: list[int]) -> Record:
        return side if side.count == 1 else take(side, positions)

    return [(positions, part(x, positions), part(y, positions)) for positions in _positions(keys)]


def singles(side: Sequence[Record]) -> list[Record]:
    """The members of a list of single spaces, or of one batch."""
    return [take(side[0], k) for k in range(side[0].count)] if side[0].is_batch else list(side)
