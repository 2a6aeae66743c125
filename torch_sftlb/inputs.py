"""Bring the two sides of a comparison into agreement, and sort collections into like groups."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import checks
from .parts import Member, Parts, stack, take
from .space import Space, members_of, parts_of

MAX_JOINED_SIZE = 256


def _is_collection(value: Any) -> bool:
    """Lists, tuples, generators and data sets hold spaces. Tensors and arrays are points."""
    if isinstance(value, (Space, Tensor, str)) or hasattr(value, "shape"):
        return False
    return isinstance(value, Iterable) or hasattr(value, "__getitem__")


def _read(value: Any, name: str, keep_features: bool) -> list[Parts]:
    if _is_collection(value):
        return members_of(value, name, keep_features)
    parts = parts_of(value, name)
    return [parts if keep_features or parts.features is None else parts.replaced(features=None)]


def read_sides(sides: dict[str, Any], fused: bool | None) -> list[list[Parts]]:
    """Each side as a list of single spaces, or of one batch, all on one device.

    ``fused`` requires features, or drops them; None takes them if all sides have them.
    """
    read = {name: _read(value, name, fused is not False) for name, value in sides.items()}
    for name, value in sides.items():
        if not (isinstance(value, (Space, Tensor)) or _is_collection(value)):  # an array
            other = [side[0] for key, side in read.items() if key != name] or read[name]
            read[name] = [read[name][0].replaced(data=read[name][0].data.to(other[0].data.device))]
    checks.common_device([(name, side[0].data) for name, side in read.items()])

    widths = {name: side[0].n_features for name, side in read.items()}
    bare = [name for name, width in widths.items() if width == 0]
    if bare and (fused or len(bare) < len(widths)):
        raise ValueError(
            f"{' and '.join(bare)} {'has' if len(bare) == 1 else 'have'} no features, but a fused "
            "comparison needs them on both sides. Pass Space.from_points(points, features), or "
            "compare the structure alone with STLB or TLB."
        )
    if len(set(widths.values())) > 1:
        found = " but ".join(f"{name} has {width}" for name, width in widths.items())
        raise ValueError(f"The features differ in width: {found} per point. Encode both alike.")
    return list(read.values())


def read_pair(x: Any, y: Any, fused: bool | None) -> tuple[Parts, Parts]:
    """Two spaces or batches whose batch sizes broadcast."""
    xs, ys = read_sides({"x": x, "y": y}, fused)
    first = stack(xs) if _is_collection(x) else xs[0]
    second = stack(ys) if _is_collection(y) else ys[0]
    if first.count != second.count and first.count != 1 and second.count != 1:
        raise ValueError(
            f"x is a batch of {first.count} and y a batch of {second.count}. Pass batches of one "
            "size, or a single space on one side; loss.pairwise(x, y) compares all pairs."
        )
    return first, second


def working_type(spaces: Sequence[Parts]) -> torch.dtype:
    """The type in which these are compared. Half precision is too coarse to sort by."""
    tensors = [tensor for parts in spaces for tensor in (parts.data, parts.features, parts.weights)]
    return torch.promote_types(checks.floating_type(*tensors), torch.float32)


def joined(x: Parts, y: Parts) -> Parts | None:
    """Both sides as one batch, if they are alike and so small that overheads count."""
    if x.size > MAX_JOINED_SIZE or x.metric != y.metric or x.data.shape != y.data.shape:
        return None
    if x.data.dtype != y.data.dtype or x.data.requires_grad != y.data.requires_grad:
        return None
    if any(side.weights is not None or side.padded is not None for side in (x, y)):
        return None
    join = torch.cat if x.is_batch else torch.stack
    if x.features is None or y.features is None:
        return Parts(join([x.data, y.data]), x.metric)
    if x.features.dtype != y.features.dtype:
        return None
    return Parts(join([x.data, y.data]), x.metric, join([x.features, y.features]))


def singles(side: Sequence[Parts]) -> list[Parts]:
    """The members of one of ``read_sides``'s sides."""
    return [take(side[0], k) for k in range(side[0].count)] if side[0].is_batch else list(side)


def _positions(keys: Iterable[Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return list(groups.values())


class Group(NamedTuple):
    """Members of a collection that stack without padding."""

    side: Sequence[Parts]
    member: Member
    positions: list[int]

    def batch(self, positions: Sequence[int]) -> Parts:
        if self.side[0].is_batch:
            return take(self.side[0], positions)
        return stack([self.side[k] for k in positions])


def like_groups(side: Sequence[Parts]) -> list[Group]:
    keys = [(member, parts.metric) for parts in side for member in parts.members()]
    return [Group(side, keys[positions[0]][0], positions) for positions in _positions(keys)]


def like_pairs(x: Parts, y: Parts) -> list[tuple[list[int], Parts, Parts]]:
    """Split a padded pair of batches into pairs without padding, each with its positions."""
    count = max(x.count, y.count)
    if x.padded is None and y.padded is None:
        return [(list(range(count)), x, y)]
    keys = zip(*(side.members() * (count // side.count) for side in (x, y)), strict=True)

    def part(side: Parts, positions: list[int]) -> Parts:
        return side if side.count == 1 else take(side, positions)

    return [(positions, part(x, positions), part(y, positions)) for positions in _positions(keys)]
