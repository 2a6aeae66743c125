"""The one place where a call's arguments are read into records, and brought into agreement.

An argument is a space or a collection of them. All are read together, so that a call waits for the
device once at most. ``read_sides`` then puts them on one device, with their features in one order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..readers import arrays, fields, geometric, labels, validation
from ..readers.edge_lists import UNUSED
from ..readers.labels import Origin, labelled
from ..support import checks
from ..support.memory import HOST, to_device, upload
from ..support.precision import floating_type
from ..support.types import Foreign
from . import record, stacking
from .base import BaseSpace, Source, following, learned_among, learned_in, record_of
from .record import Record, moved

LIFT_REFUSAL = "A Lift serves only STLB and SFTLB. Pass the space itself, or the lift's points."


class Argument(NamedTuple):
    """One argument of a call: the single spaces of a collection, or else one space or batch."""

    spaces: list[Record]
    is_collection: bool
    device: torch.device | None  # None for arrays and NetworkX graphs, which join the other inputs

    def stacked(self) -> Record:
        return stacking.stack(self.spaces) if self.is_collection else self.spaces[0]


def is_collection(value: object) -> bool:
    return not isinstance(value, (BaseSpace, Record, Tensor)) and arrays.is_collection(value)


def _built(read: fields.Fields | fields.Split) -> tuple[Record, Source | None]:
    """Make a record of what was read.

    The members of a split are stacked, and follow their learned tensors.
    """
    if not isinstance(read, fields.Split):
        return Record(**read), None
    members = [Record(**member) for member in read.members]
    space = stacking.stack(members) if read.is_batch else members[0]
    learned = {name: tensor for name, tensor in read.joined.items() if learned_among([tensor])}
    if not learned:
        return space, None
    padded = [np.pad(rows, (0, space.size - len(rows)), constant_values=-1) for rows in read.rows]
    index = upload(np.stack(padded) if read.is_batch else padded[0], torch.int64, space.device)

    def rows_of(tensor: Tensor) -> Tensor:
        return torch.cat([tensor, torch.zeros_like(tensor[:1])])[index]  # padding is the last row

    def current() -> Record:
        changes: dict[str, Any] = {name: rows_of(tensor) for name, tensor in learned.items()}
        return record.replace(space, **changes)

    return space, following(learned_among(learned.values()), current)


def read_points(points: Foreign, *options: Foreign) -> tuple[Record, Source | None]:
    """The ``options`` are the metric, features, weights and ``validate``."""
    return _built(fields.read_points(points, *options))


def read_graph(graph: Foreign, *options: Foreign) -> tuple[Record, Source | None]:
    """The ``options`` are those of ``Space.from_graph``, in order."""
    from ..readers import graphs  # SciPy's import is slow, and clouds do not need it

    return _built(graphs.read(graph, *options))


def _read_bare_graph(graph: Foreign, name: str, keep_features: bool) -> Record:
    if arrays.is_geometric(graph) and geometric.is_cloud(graph):
        features = geometric.features_of(graph) if keep_features else None
        return read_points(graph, "euclidean", features, None, True)[0]
    if arrays.is_geometric(graph) and geometric.is_mesh(graph) and not geometric.has_edges(graph):
        raise ValueError(
            f"{name} has positions but no edge_index, so it is no graph. Pass "
            f"{geometric.mesh_constructor(graph)}, or Space.from_points(data) for its vertices."
        )

    return read_graph(graph, None if keep_features else UNUSED)[0]


def _read_unchecked(value: Foreign, name: str, keep_features: bool) -> Record | Tensor:
    if isinstance(value, Record):
        return value
    if isinstance(value, BaseSpace):
        space = record_of(value)
        if space.lifted:
            raise TypeError(LIFT_REFUSAL)
        return space
    if isinstance(value, Tensor) or not arrays.is_graph(value):
        return fields.read_bare(value, name)
    return _read_bare_graph(value, name, keep_features)


def read_each(values: dict[str, Foreign], keep_features: bool = True) -> dict[str, Record]:
    """Spaces or batches by name. A bare tensor, array or list means points; a graph, its hops."""
    read, clouds = {}, {}
    for name, value in values.items():
        read[name] = found = _read_unchecked(value, name, keep_features)
        if isinstance(found, Tensor):
            clouds[name] = found
    for name, points in fields.checked_clouds(clouds).items():
        given = values[name]
        names = None if isinstance(given, Tensor) else labelled(labels.of_points(given))
        read[name] = Record(points, "euclidean", origins=names)
    return cast("dict[str, Record]", read)


def origin_of(value: Foreign) -> Origin:
    """The origin of one space as the user gave it.

    A loss drops the origin when it reads the space.
    """
    if isinstance(value, BaseSpace):
        return (record_of(value).origins or [Origin()])[0]
    if arrays.is_networkx(value):
        return Origin(list(value), is_graph=True)
    return Origin(labels.of_points(value))


def read_one(value: Foreign, name: str) -> Record:
    return read_each({name: value})[name]


def members_of(collection: Foreign, name: str) -> dict[str, Foreign]:
    return {f"{name}[{k}]": item for k, item in enumerate(arrays.items_of(collection, name))}


def _argument(
    name: str, items: dict[str, Foreign], read: dict[str, Record], keep_features: bool
) -> Argument:
    spaces, device, placed = [], None, []
    for key, item in items.items():
        spaces.append(read[key] if keep_features else record.without_features(read[key]))
        placed.append(isinstance(item, (BaseSpace, Record, Tensor)) or not read[key].data.is_cpu)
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


def _read_arguments(given: dict[str, Foreign], keep_features: bool) -> dict[str, Argument]:
    """All that a call is given, read together, so that it waits for the device once at most."""
    items, values = {}, {}
    for name, value in given.items():
        items[name] = members_of(value, name) if is_collection(value) else {name: value}
        values.update(items[name])
    read = read_each(values, keep_features)
    return {name: _argument(name, own, read, keep_features) for name, own in items.items()}


def read_stacked(collection: Foreign, name: str) -> tuple[Record, Source | None]:
    """Single spaces as one batch, which follows their learned tensors."""
    items = members_of(collection, name)
    read, learned = read_each(items), []
    for key, item in items.items():
        own = read[key].values()
        learned += learned_in(item) if isinstance(item, BaseSpace) else learned_among(own)

    def current() -> Record:
        spaces = {
            k: record_of(v) if isinstance(v, BaseSpace) else read[k] for k, v in items.items()
        }
        return _argument(name, items, spaces, True).stacked()

    return _argument(name, items, read, True).stacked(), following(learned, current)


def _require_like_features(widths: dict[str, int], fused: bool | None) -> None:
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


def read_sides(
    given: dict[str, Foreign], fused: bool | None, device: torch.device = HOST
) -> list[Argument]:
    """The named arguments on one device, with their features in one order.

    ``fused`` requires features, or drops them; None takes them if all sides have them. ``device``
    counts only if no argument has one.
    """
    sides = _read_arguments(given, fused is not False)
    devices = [(name, side.device) for name, side in sides.items() if side.device is not None]
    device = checks.common_device(devices) if devices else device
    if fused is not False:
        _require_like_features({name: s.spaces[0].n_features for name, s in sides.items()}, fused)
    (first, *_), agreed = sides, []
    for name, side in sides.items():
        if side.spaces[0].n_channels != sides[first].spaces[0].n_channels:
            raise stacking.unlike_channels(first, sides[first].spaces[0], name, side.spaces[0])
        spaces = []
        for space in side.spaces:
            space = space if space.data.device == device else moved(space, device)
            space = record.without_origins(space)
            if space.columns is not None:
                space = stacking.with_columns_of(space, sides[first].spaces[0], name, first)
            spaces.append(space)
        agreed.append(Argument(spaces, side.is_collection, device))
    return agreed


def read_pair(x: Foreign, y: Foreign, fused: bool | None) -> tuple[Record, Record]:
    """Two spaces or batches whose batch sizes broadcast."""
    own, other = read_sides({"x": x, "y": y}, fused)
    first, second = own.stacked(), other.stacked()
    for value, name, points, opposite in ((x, "x", first, second), (y, "y", second, first)):
        if isinstance(value, (Tensor, np.ndarray)) and value.ndim > 1:
            *batch, size, _ = opposite.data.shape
            validation.warn_if_channels_first(points.data, name, size)
            if value.ndim == 3 and not batch:
                validation.warn_if_unflattened(value.shape, name, size)
    n, m = (first.count, second.count) if first.data.ndim == 3 else (1, 1)
    if n != m and n != 1 and m != 1:
        raise ValueError(
            f"x is a batch of {n} and y a batch of {m}. Pass batches of one "
            "size, or a single space on one side; loss.pairwise(x, y) compares all pairs."
        )
    return first, second


def with_cost(x: Record, y: Record, cost: Foreign) -> Record:
    """x with its cost to the points of y, and as a batch if the cost is one."""
    tensor = arrays.as_exact_tensor(arrays.densified(cost), "cost", False, False)
    if isinstance(cost, Tensor):
        checks.common_device([("x", x.device), ("cost", tensor.device)])
    count, shape = max(x.count, y.count), tuple(tensor.shape)
    count = shape[0] if len(shape) == 3 and count == 1 else count
    if shape not in ((x.size, y.size), (count, x.size, y.size), (1, x.size, y.size)) or not count:
        raise ValueError(
            f"cost has shape {shape}, but must have a row for each point of x and a column for "
            f"each of y, padding included: ({x.size}, {y.size}), or for a batch "
            f"({count}, {x.size}, {y.size})."
        )
    tensor = to_device(tensor, x.device)
    if x.is_batch or tensor.ndim == 3:
        x, tensor = x if x.is_batch else record.indexed(x, None), tensor.expand(count, -1, -1)
        if x.count < count:
            x = record.replace(x, rare_shares=None)
            x = record.map_tensors(lambda own: own.expand(count, *own.shape[1:]), x)
    return record.replace(x, cost=tensor)


def working_type(spaces: Sequence[Record]) -> torch.dtype:
    """The type in which these are compared. Half precision is too coarse to sort by."""
    tensors: list[Tensor | None] = []
    for space in spaces:
        tensors += [space.data, space.features, space.weights, space.edge_features, space.cost]
    return torch.promote_types(floating_type(*tensors), torch.float32)


def uniform_size(side: Sequence[Record]) -> int | None:
    """The size of all members, if they have one and their weights are fixed and equal."""
    found = [shape for space in side for shape in record.distinct_shapes(space)]
    alike = all(shape.uniform and shape.size == found[0].size for shape in found)
    return found[0].size if alike else None
