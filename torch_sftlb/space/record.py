"""The tensors of a space or of a batch as one frozen record, and plain functions on it.

The pickled state of a record is tensors and plain values, so that our classes are free to change.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..kernels.rows import Rows
from ..readers import labels
from ..readers.labels import Origin
from ..support import checks
from ..support.memory import COARSEN, require_memory, to_device, to_host
from ..support.precision import floating_type
from ..support.types import Metric

STORED_AS_LIFTED = "lifted"  # the stored format has no key for this, and puts it under "metric"


class Shape(NamedTuple):
    """What the host knows of one member, without reading the device."""

    size: int
    width: int  # coordinates of a point, or columns of the matrix
    weighted: bool  # False: its weights only mark padding
    uniform: bool


@dataclass(frozen=True, eq=False)
class Record:
    """The caller's tensors, as given. In a batch, each has one more axis in front.

    Casts and normalisation happen at each use. So a record follows an optimizer's updates, and
    holds no autograd graph of its own.
    """

    data: Tensor  # points (n, k), a structure matrix (n, n), or quantiles (n, r)
    metric: Metric | None = None  # for points alone
    features: Tensor | None = None  # (n, d)
    weights: Tensor | None = None  # (n,), not normalised
    uniform: bool = True  # the weights are equal, and are not being learned
    columns: tuple[str, ...] | None = None  # the features' names
    padded: tuple[Shape, ...] | None = None  # the members of a batch, if they differ
    lifted: bool = False  # data holds the quantiles of each row
    indices: Tensor | None = None  # of a mesh: the vertex that each point is
    cells: Tensor | None = None  # after coarsening: each original point's cell
    n_fine: tuple[int, ...] | None = None  # after coarsening: each member's original size
    dim: int | None = None  # after coarsening: the dimension of the original points
    origins: tuple[Origin, ...] | None = None  # one for each member
    rare_shares: tuple[float, ...] | None = None  # of each member's entries, if most are one value
    edge_features: Tensor | None = None  # (n, n, k), beside a matrix
    n_channels: int = 1  # 1 + k. Each row of a lift has a block of quantiles for each channel.
    # The next two belong to one call. They are kept here so that they go to the host with the
    # space.
    cost: Tensor | None = None  # (n, m), to the points of the other side
    alpha: Tensor | None = None  # (), if it is a tensor

    @property
    def is_batch(self) -> bool:
        return self.data.ndim == 3

    @property
    def count(self) -> int:
        return self.data.shape[0] if self.data.ndim == 3 else 1

    @property
    def size(self) -> int:
        return self.data.shape[-2]

    @property
    def n_features(self) -> int:
        return 0 if self.features is None else self.features.shape[-1]

    def values(self) -> list[Tensor | None]:
        """The tensors that a loss computes with."""
        return [self.data, self.features, self.weights, self.edge_features, self.cost]

    @property
    def unequal_weights(self) -> Tensor | None:
        return None if self.uniform else self.weights

    @property
    def dtype(self) -> torch.dtype:
        return floating_type(*self.values())

    @property
    def device(self) -> torch.device:
        return self.data.device


FIELD_NAMES = tuple(field.name for field in fields(Record))

if TYPE_CHECKING:
    from dataclasses import replace as replace
else:

    def replace(space: Record, **changes: object) -> Record:
        """As ``dataclasses.replace``, which torch 2.6 cannot trace."""
        return Record(**{**{name: getattr(space, name) for name in FIELD_NAMES}, **changes})


def map_tensors(function: Callable[[Tensor], Tensor], space: Record) -> Record:
    def mapped(tensor: Tensor | None) -> Tensor | None:
        return None if tensor is None else function(tensor)

    return replace(
        space,
        data=function(space.data),
        features=mapped(space.features),
        weights=mapped(space.weights),
        indices=mapped(space.indices),
        cells=mapped(space.cells),
        edge_features=mapped(space.edge_features),
        cost=mapped(space.cost),
        alpha=mapped(space.alpha),
    )


def indexed(space: Record, index: Tensor | int | slice | None) -> Record:
    """Index the first axis of every tensor. None makes a batch of one."""
    return map_tensors(lambda tensor: tensor[index], space)


def converted(space: Record, *args: Any, **kwargs: Any) -> Record:
    """As ``Tensor.to``. Indices and cells change their device, but stay integers."""
    probe = space.data.new_empty(0, dtype=torch.bool).to(*args, **kwargs)
    if probe.dtype != torch.bool and not probe.is_floating_point():
        raise TypeError(f"dtype must be a floating type such as float32, got {probe.dtype}.")
    values = map_tensors(lambda tensor: tensor.to(*args, **kwargs), without_origins(space))
    indices, cells = (t if t is None else t.to(probe.device) for t in (space.indices, space.cells))
    return replace(values, indices=indices, cells=cells, origins=space.origins)


def moved(space: Record, device: torch.device) -> Record:
    """The same on a device, without a wait."""
    return map_tensors(lambda tensor: to_device(tensor, device), space)


def on_host(spaces: Sequence[Record]) -> list[Record]:
    """Spaces of one device, without their origins, in one transfer. Gradients return in one."""
    bare = [without_origins(space) for space in spaces]
    tensors = {id(t): t for s in bare for t in (*s.values(), s.alpha) if t is not None}
    copies = dict(zip(tensors, to_host([*tensors.values()]), strict=True))
    return [map_tensors(lambda tensor: copies[id(tensor)], space) for space in bare]


def without_features(space: Record) -> Record:
    return space if space.features is None else replace(space, features=None, columns=None)


def without_origins(space: Record) -> Record:
    """Drop the record of where the points came from. No loss reads it, and it can be very large."""
    has_none = space.indices is None and space.cells is None and space.origins is None
    return space if has_none else replace(space, indices=None, cells=None, origins=None)


def at_points(space: Record, index: Tensor) -> Record:
    """Some points of a single space, without their origins."""
    rest = indexed(replace(without_origins(space), alpha=None), index)
    data = rest.data if space.metric else rest.data[:, index]
    edges = None if rest.edge_features is None else rest.edge_features[:, index]
    return replace(rest, data=data, edge_features=edges, alpha=space.alpha)


def without_weightless(space: Record) -> tuple[Record, Tensor]:
    """A single space without its points of zero weight, and where the others stood in it."""
    if space.weights is None or bool((space.weights > 0).all()):
        return space, torch.arange(space.size, device=space.device)
    kept = (space.weights != 0).nonzero()[:, 0]
    weights = space.weights[kept]
    return replace(at_points(space, kept), uniform=bool((weights == weights[0]).all())), kept


def distinct_shapes(space: Record) -> tuple[Shape, ...]:
    """One entry per member if they differ, and otherwise one for all."""
    if space.padded is not None:
        return space.padded
    return (Shape(space.size, space.data.shape[-1], space.weights is not None, space.uniform),)


def shapes(space: Record) -> tuple[Shape, ...]:
    return space.padded or distinct_shapes(space) * space.count


def with_width(space: Record, data: Tensor) -> Record:
    """The same members with other ``data``, all of one width."""
    padded = [Shape(s.size, data.shape[-1], s.weighted, s.uniform) for s in space.padded or ()]
    return replace(space, data=data, padded=tuple(padded) or None)


def as_rows(data: Tensor, metric: Metric | None) -> Rows:
    """Batched, floating data as the kernels take it."""
    if metric != "cosine":
        return Rows(data, metric is not None, metric == "sqeuclidean")
    # 1 - cos is half the squared distance on the sphere. The zero vector gets an axis of its own,
    # which puts it at distance 1 from all others.
    largest = data.detach().abs().amax(2, keepdim=True)
    zero = largest == 0
    vectors = torch.cat([data / largest.masked_fill(zero, 1), zero.to(data.dtype)], 2)
    return Rows(vectors * (2 * vectors.square().sum(2, keepdim=True)).rsqrt(), True, True)


def floating_data(space: Record, dtype: torch.dtype) -> Tensor:
    data = space.data
    if data.dtype in (torch.int32, torch.int64) and space.metric in ("euclidean", "sqeuclidean"):
        data = data - data[..., :1, :]  # or the cast could round the differences away
    return data.to(dtype)


def rows_of(space: Record, dtype: torch.dtype) -> Rows:
    data = floating_data(space, dtype)
    return as_rows(data if space.is_batch else data[None], space.metric)


def matrix_of(space: Record, dtype: torch.dtype) -> Tensor:
    if space.metric is None:
        return space.data.to(dtype)
    n_bytes = 2 * space.count * space.size**2 * dtype.itemsize  # its tiles, and the whole
    remedy = "Keep the space as points: STLB and SFTLB never form the matrix. " + COARSEN
    require_memory(n_bytes, space.device, "The distance matrix of {} points", (space.size,), remedy)
    rows = rows_of(space, torch.promote_types(dtype, torch.float32))
    matrix = kernels.with_kernel(rows, "auto").matrix()
    return matrix if space.is_batch else matrix[0]


def to_state(space: Record) -> dict[str, object]:
    state = dict(vars(space), format=checks.FORMAT_VERSION)
    del state["rare_shares"], state["cost"], state["alpha"]  # these serve only a call
    state["padded"] = space.padded and [tuple(shape) for shape in space.padded]
    state["metric"] = STORED_AS_LIFTED if state.pop("lifted") else space.metric
    state["origins"] = space.origins and [labels.origin_to_state(one) for one in space.origins]
    return state


def from_state(state: dict[str, Any]) -> Record:
    """Fields that an earlier format lacks take their defaults."""
    fields = dict(state)
    checks.require_known_format(fields.pop("format"), "Space")
    fields["padded"] = fields["padded"] and tuple(Shape(*shape) for shape in fields["padded"])
    if fields["metric"] == STORED_AS_LIFTED:
        fields.update(metric=None, lifted=True)
    if fields.get("origins"):
        fields["origins"] = tuple(map(labels.origin_from_state, fields["origins"]))
    return Record(**fields)
