"""Read what a user passes for one argument, a space or a collection of them, into records."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..readers import containers, fields
from ..support.types import Foreign
from . import stacking
from .face import Face, record_of
from .record import Record, converted, without_features

LIFT_REFUSAL = "A Lift serves only STLB and SFTLB. Pass the space itself, or the lift's points."


class Argument(NamedTuple):
    """One argument of a call: the single spaces of a collection, or else one space or batch."""

    spaces: list[Record]
    is_collection: bool
    device: torch.device | None  # None for arrays and NetworkX graphs, which join the other inputs

    def stacked(self) -> Record:
        return stacking.stack(self.spaces) if self.is_collection else self.spaces[0]


def is_collection(value: object) -> bool:
    return not isinstance(value, (Face, Record, Tensor)) and containers.is_collection(value)


def read_graph(graph: Foreign, *options: Foreign) -> Record:
    """The ``options`` are those of ``Space.from_graph``, in order."""
    from ..readers import graphs  # SciPy's import is slow, and clouds do not need it

    read = graphs.read(graph, *options)
    if isinstance(read, list):
        return stacking.stack([Record(**member) for member in read])
    return Record(**read)


def read_one(value: Foreign, name: str) -> Record:
    """One space or batch. A bare tensor, array or list means points, and a graph its hops."""
    if isinstance(value, Record):
        return value
    if isinstance(value, Face):
        if record_of(value).lifted:
            raise TypeError(LIFT_REFUSAL)
        return record_of(value)
    if not containers.is_graph(value):
        return Record(**fields.read_bare(value, name))
    from ..readers import graphs

    graphs.require_edges(value, name)
    return read_graph(value)


def _own_device(value: object, space: Record) -> torch.device | None:
    has_device = isinstance(value, (Face, Record, Tensor)) or space.device.type != "cpu"
    return space.device if has_device else None


def read_collection(values: Foreign, name: str, keep_features: bool = True) -> Argument:
    """Single spaces that can be stacked."""
    items = containers.items_of(values, name)
    members = [read_one(item, f"{name}[{k}]") for k, item in enumerate(items)]
    devices = [_own_device(item, member) for item, member in zip(items, members, strict=True)]
    known = [own for own in devices if own is not None]
    device = known[0] if known else None
    for k, member in enumerate(members):
        if member.is_batch:
            raise ValueError(
                f"{name}[{k}] is itself a batch. List single spaces; [*a, *b] joins two batches."
            )
        if devices[k] is None and device is not None:
            member = converted(member, device)
        members[k] = member if keep_features else without_features(member)
    return Argument(stacking.made_alike(members, name), True, device)


def read_argument(value: Foreign, name: str, keep_features: bool) -> Argument:
    if is_collection(value):
        return read_collection(value, name, keep_features)
    space = read_one(value, name)
    spaces = [space if keep_features else without_features(space)]
    return Argument(spaces, False, _own_device(value, space))
