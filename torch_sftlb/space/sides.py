"""Bring the two sides of a comparison into agreement, and sort collections into like groups."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..readers import containers, validation
from ..support import checks
from ..support.memory import HOST
from ..support.precision import floating_type
from ..support.types import Numbers
from .batch import LIFTED
from .space import Space, SpaceLike, Spaces, as_space, is_placed, members_of
from .stacking import (
    Shape,
    distinct_shapes,
    shapes,
    stack,
    take,
    with_columns_of,
    without_features,
    without_origins,
)

MAX_JOINED_SIZE = 256


def is_collection(value: object) -> bool:
    return not isinstance(value, (Space, Tensor)) and containers.is_collection(value)


def _read(value: Spaces, name: str, keep_features: bool) -> tuple[list[Space], bool]:
    """A side, and whether it has a device of its own."""
    if is_collection(value):
        items = containers.items_of(value, name)
        members = [without_origins(space) for space in members_of(items, name, keep_features)]
        return members, any(is_placed(item, members[0]) for item in items)
    space = without_origins(as_space(value, name))
    return [space if keep_features else without_features(space)], is_placed(value, space)


def _on_one_device(read: dict[str, tuple[list[Space], bool]]) -> dict[str, list[Space]]:
    devices = [(name, side[0].device) for name, (side, placed) in read.items() if placed]
    device = checks.common_device(devices) if devices else HOST
    return {
        name: side if side[0].device == device else [space.to(device) for space in side]
        for name, (side, _) in read.items()
    }


def read_sides(sides: dict[str, Spaces], fused: bool | None) -> list[list[Space]]:
    """Each side as a list of single spaces, or of one batch, all on one device.

    ``fused`` requires features, or drops them; None takes them if all sides have them.
    """
    read = _on_one_device({name: _read(v, name, fused is not False) for name, v in sides.items()})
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
    first, *others = read
    for name in others:
        if read[name][0]._columns is not None:
            read[name] = [with_columns_of(s, read[first][0], name, first) for s in read[name]]
    return list(read.values())


def read_pair(x: Spaces, y: Spaces, fused: bool | None) -> tuple[Space, Space]:
    """Two spaces or batches whose batch sizes broadcast."""
    xs, ys = read_sides({"x": x, "y": y}, fused)
    first = stack(xs) if is_collection(x) else xs[0]
    second = stack(ys) if is_collection(y) else ys[0]
    for value, name, other in ((x, "x", second), (y, "y", first)):
        if isinstance(value, Tensor):
            validation.warn_if_channels_first(value, name, other.size)
    if first.count != second.count and first.count != 1 and second.count != 1:
        raise ValueError(
            f"x is a batch of {first.count} and y a batch of {second.count}. Pass batches of one "
            "size, or a single space on one side; loss.pairwise(x, y) compares all pairs."
        )
    return first, second


def read_one(value: SpaceLike | Numbers, name: str) -> Space:
    """One space or batch. Here a nested list means points."""
    return as_space(value, name)


def working_type(spaces: Sequence[Space]) -> torch.dtype:
    """The type in which these are compared. Half precision is too coarse to sort by."""
    tensors = [tensor for s in spaces for tensor in (s._data, s._features, s._weights)]
    return torch.promote_types(floating_type(*tensors), torch.float32)


def is_ragged(space: Space) -> bool:
    return space._padded is not None


def uniform_size(side: Sequence[Space]) -> int | None:
    """The size of all members, if they have one and their weights are fixed and equal."""
    found = [shape for space in side for shape in distinct_shapes(space)]
    alike = all(shape.uniform and shape.size == found[0].size for shape in found)
    return found[0].size if alike else None


def joined(x: Space, y: Space) -> Space | None:
    """Both sides as one batch, if they are alike and so small that overheads count."""
    u, v = x._data, y._data
    if x.size > MAX_JOINED_SIZE or x._metric != y._metric or u.shape != v.shape:
        return None
    if u.dtype != v.dtype or u.requires_grad != v.requires_grad:
        return None
    if any(side._weights is not None or side._padded is not None for side in (x, y)):
        return None
    join = torch.cat if x.is_batch else torch.stack
    if x._features is None or y._features is None:
        return Space(data=join([u, v]), metric=x._metric)
    if x._features.dtype != y._features.dtype:
        return None
    return Space(data=join([u, v]), metric=x._metric, features=join([x._features, y._features]))


def singles(side: Sequence[Space]) -> list[Space]:
    """The members of one of ``read_sides``'s sides."""
    return list(side[0] if side[0].is_batch else side)


def without_padding(space: Space) -> tuple[Space, Tensor]:
    """A single space without its points of zero weight, and where the others stood in it."""
    if space._weights is None or bool((space._weights > 0).all()):
        return space, torch.arange(space.size, device=space.device)
    kept = (space._weights != 0).nonzero()[:, 0]
    rest, weights = without_origins(space)._indexed(kept), space._weights[kept]
    data = rest._data if space._metric else rest._data[:, kept]
    return rest._replaced(data=data, uniform=bool((weights == weights[0]).all())), kept


def dimension(space: Space) -> int | None:
    """Of the points, or of the cloud that a matrix was coarsened from."""
    return space._data.shape[-1] if space._metric else space._dim


def lifted(space: Space, quantiles: Tensor) -> Space:
    """A snapshot of a space, with (B, n, r) quantiles in place of its structure."""
    features, weights = (t if t is None else t.clone() for t in (space._features, space._weights))
    padded = [shape._replace(width=quantiles.shape[2]) for shape in space._padded or ()]
    return space._replaced(
        data=quantiles if space.is_batch else quantiles[0], metric=LIFTED, features=features,
        weights=weights, padded=tuple(padded) or None,
    )  # fmt: skip


def snapshot(space: Space) -> Space:
    return without_origins(space)._mapped(lambda tensor: tensor.detach().clone())


def named_like(space: Space, model: Space) -> Space:
    """A space that was made from ``model`` keeps its features' names."""
    return space if space._features is None else space._replaced(columns=model._columns)


def _positions(keys: Iterable[Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return list(groups.values())


class Group(NamedTuple):
    """Members of a collection that stack without padding."""

    side: Sequence[Space]
    shape: Shape
    positions: list[int]

    def batch(self, positions: Sequence[int]) -> Space:
        if self.side[0].is_batch:
            return take(self.side[0], positions)
        return stack([self.side[k] for k in positions])


def like_groups(side: Sequence[Space]) -> list[Group]:
    keys = [(shape, space._metric) for space in side for shape in shapes(space)]
    return [Group(side, keys[positions[0]][0], positions) for positions in _positions(keys)]


def like_pairs(x: Space, y: Space) -> list[tuple[list[int], Space, Space]]:
    """Split a padded pair of batches into pairs without padding, each with its positions."""
    count = max(x.count, y.count)
    keys = zip(*(shapes(side) * (count // side.count) for side in (x, y)), strict=True)

    def part(side: Space, positions: list[int]) -> Space:
        return side if side.count == 1 else take(side, positions)

    return [(positions, part(x, positions), part(y, positions)) for positions in _positions(keys)]
