"""Read what a user passes for one argument, a space or a collection of them, into records."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..readers import containers, fields, labels
from ..readers.origins import Origin, labelled
from ..support.types import Foreign
from . import stacking
from .face import Face, record_of
from .record import Record, moved, without_features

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


def _read_unchecked(value: Foreign, name: str) -> Record | Tensor:
    if isinstance(value, Record):
        return value
    if isinstance(value, Face):
        if record_of(value).lifted:
            raise TypeError(LIFT_REFUSAL)
        return record_of(value)
    if isinstance(value, Tensor) or not containers.is_graph(value):
        return fields.read_bare(value, name)
    from ..readers import graphs

    graphs.require_edges(value, name)
    return read_graph(value)


def read_each(values: dict[str, Foreign]) -> dict[str, Record]:
    """Spaces or batches by name. A bare tensor, array or list means points; a graph, its hops."""
    read, clouds = {}, {}
    for name, value in values.items():
        read[name] = found = _read_unchecked(value, name)
        if isinstance(found, Tensor):
            clouds[name] = found
    for name, points in fields.checked_clouds(clouds).items():
        given = values[name]
        names = None if isinstance(given, Tensor) else labelled(labels.of_points(given))
        read[name] = Record(points, "euclidean", origins=names)
    return cast("dict[str, Record]", read)


def origin_of(value: Foreign) -> Origin:
    """Of one space, as it was given. A loss's own reading drops this."""
    if isinstance(value, Face):
        return (record_of(value).origins or [Origin()])[0]
    return Origin(list(value) if containers.is_networkx(value) else labels.of_points(value))


def read_one(value: Foreign, name: str) -> Record:
    return read_each({name: value})[name]


def members_of(collection: Foreign, name: str) -> dict[str, Foreign]:
    return {f"{name}[{k}]": item for k, item in enumerate(containers.items_of(collection, name))}


def _argument(
    name: str, items: dict[str, Foreign], read: dict[str, Record], keep_features: bool
) -> Argument:
    spaces, device, placed = [], None, []
    for key, item in items.items():
        spaces.append(read[key] if keep_features else without_features(read[key]))
        placed.append(isinstance(item, (Face, Record, Tensor)) or not read[key].data.is_cpu)
        if placed[-1] and device is None:
            device = read[key].data.device
    if name in items:
        return Argument(spaces, False, device)
    for k, key in enumerate(items):
        if spaces[k].is_batch:
            raise ValueError(
                f"{key} is itself a batch. List single spaces; [*a, *b] joins two batches."
            )
        if not placed[k] and device is not None:
            spaces[k] = moved(spaces[k], device)
    return Argument(stacking.made_alike(spaces, name), True, device)


def read_arguments(given: dict[str, Foreign], keep_features: bool) -> dict[str, Argument]:
    """All that a call is given, read together, so that it waits for the device once at most."""
    items, values = {}, {}
    for name, value in given.items():
        items[name] = members_of(value, name) if is_collection(value) else {name: value}
        values.update(items[name])
    read = read_each(values)
    return {name: _argument(name, own, read, keep_features) for name, own in items.items()}


def read_stacked(collection: Foreign, name: str) -> Record:
    """Single spaces as one batch."""
    items = members_of(collection, name)
    return _argument(name, items, read_each(items), True).stacked()
