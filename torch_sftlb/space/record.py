"""The tensors of a space or of a batch as one frozen record, and plain functions on it.

After the record come its matrix; its pickled state, which is tensors and plain values so that our
classes are free to change; stacking spaces of any sizes into a padded batch, and taking them out;
and sorting a collection into groups with little or no padding.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsIndex, TypeAlias

import torch
from torch import Tensor

from .. import kernels
from ..kernels.rows import Rows
from ..readers import labels
from ..readers.labels import Origin
from ..support import checks
from ..support.memory import COARSEN, require_memory, to_device, to_host, upload
from ..support.precision import floating_type
from ..support.types import Array, Metric

Index: TypeAlias = SupportsIndex | slice | list[int] | list[bool] | Tensor | Array

STORED_AS_LIFTED = "lifted"  # the stored format has no key for this, and puts it under "metric"
MAX_BUCKETED_ENTRIES = 2**22  # a larger group keeps a card busy for longer than its launches take
# A bucket's sizes end at this times its smallest, plus the slack. More pad more, and launch less.
BUCKET_RATIO, BUCKET_SLACK = 1.5, 16
SIZE_STEP, MAX_PADDED_TOGETHER = 8, 1024  # small spaces are padded to multiples of this; members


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
    # These two belong to one call. They ride here, so that they travel to the host with the rest.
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
    """No loss reads where the points came from, which can be far larger than the rest."""
    has_none = space.indices is None and space.cells is None and space.origins is None
    return space if has_none else replace(space, indices=None, cells=None, origins=None)


def without_weightless(space: Record) -> tuple[Record, Tensor]:
    """A single space without its points of zero weight, and where the others stood in it."""
    if space.weights is None or bool((space.weights > 0).all()):
        return space, torch.arange(space.size, device=space.device)
    kept = (space.weights != 0).nonzero()[:, 0]
    rest, weights = indexed(without_origins(space), kept), space.weights[kept]
    data = rest.data if space.metric else rest.data[:, kept]
    edges = None if rest.edge_features is None else rest.edge_features[:, kept]
    uniform = bool((weights == weights[0]).all())
    return replace(rest, data=data, edge_features=edges, uniform=uniform), kept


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


def _with_members(batch: Record, members: Sequence[Shape]) -> Record:
    """Note the members' shapes, and drop the weights if they mark no padding and were not given."""
    alike = all(member == members[0] for member in members)
    full = all(not member.weighted and member.size == batch.size for member in members)
    return replace(
        batch,
        weights=None if full else batch.weights,
        uniform=all(member.uniform and member.size == batch.size for member in members),
        padded=None if alike else tuple(members),
    )


def take(batch: Record, which: int | Sequence[int]) -> Record:
    """One member, or a batch of several, without the padding that they do not need."""
    known = distinct_shapes(batch)
    positions = [which] if isinstance(which, int) else which
    members = [known[k if batch.padded else 0] for k in positions]
    if isinstance(which, int):
        taken = indexed(batch, which)
    elif list(which) == list(range(which[0], which[-1] + 1)):
        taken = indexed(batch, slice(which[0], which[-1] + 1))
    else:
        taken = indexed(batch, upload(list(which), torch.int64, batch.device))
    n, width = max(m.size for m in members), max(m.width for m in members)
    if taken.cells is not None and batch.n_fine is not None:
        n_fine = tuple(batch.n_fine[k] for k in positions)
        taken = replace(taken, cells=taken.cells[..., : max(n_fine)], n_fine=n_fine)
    trimmed = replace(
        taken,
        data=taken.data[..., :n, :width],
        features=None if taken.features is None else taken.features[..., :n, :],
        edge_features=None if taken.edge_features is None else taken.edge_features[..., :n, :n, :],
        cost=None if taken.cost is None else taken.cost[..., :n, :],
        weights=None if taken.weights is None else taken.weights[..., :n],
        indices=None if taken.indices is None else taken.indices[..., :n],
        origins=batch.origins and tuple([batch.origins[k] for k in positions]),
        rare_shares=batch.rare_shares and tuple([batch.rare_shares[k] for k in positions]),
    )
    return _with_members(trimmed, members)


def positions_at(index: Index, count: int) -> int | Sequence[int]:
    """The members that a user's index names, in a batch of ``count``."""
    positions = range(count)
    plain = index.tolist() if hasattr(index, "tolist") else index
    if not isinstance(plain, (slice, list)):
        return positions[operator.index(plain)]
    chosen = (
        positions[plain] if isinstance(plain, slice) else torch.tensor(positions)[plain].tolist()
    )
    if not chosen:
        raise IndexError("The index selects no space. A batch needs at least one.")
    return chosen


def _pad(blocks: Sequence[Tensor], fill: int = 0) -> Tensor:
    """Stack vectors or matrices of different shapes, in a fixed number of operations."""
    types_differ = any(block.dtype != blocks[0].dtype for block in blocks)
    if types_differ and any(map(torch.is_floating_point, blocks)):
        dtype = floating_type(*blocks)  # torch would round integers to a half type
        blocks = [block.to(dtype) for block in blocks]
    if all(block.shape == blocks[0].shape for block in blocks):
        return torch.stack(list(blocks))
    sizes = [(b.shape[0], b.shape[1] if b.ndim == 2 else 1) for b in blocks]
    same_width = all(size[1] == sizes[0][1] for size in sizes)
    flat = torch.cat(list(blocks) if same_width else [b.flatten() for b in blocks]).flatten()
    layout, start = [], 0
    for height, width in sizes:
        layout.append((height, width, start))
        start += height * width
    heights, widths, starts = upload(layout, torch.int64, flat.device)[:, None, None].unbind(3)
    i = torch.arange(max(size[0] for size in sizes), device=flat.device)[:, None]
    j = torch.arange(max(size[1] for size in sizes), device=flat.device)
    # One gather from the joined blocks fills every place. What is padding is then overwritten.
    index = (starts + i * widths + j).clamp(max=flat.shape[0] - 1)
    padded = flat.gather(0, index.flatten()).view(index.shape)
    padded = padded.masked_fill((i >= heights) | (j >= widths), fill)
    return padded if blocks[0].ndim == 2 else padded[..., 0]


def _padded_edges(blocks: Sequence[Tensor]) -> Tensor:
    """Edge features (n, n, k) as rows of n k numbers, which pad as a matrix does."""
    return _pad([block.flatten(1) for block in blocks]).unflatten(2, (-1, blocks[0].shape[2]))


def _padded_weights(spaces: Sequence[Record], n: int) -> Tensor:
    device = spaces[0].device
    sizes = upload([space.size for space in spaces], torch.int64, device)
    present = torch.arange(n, device=device) < sizes[:, None]
    if all(space.weights is None for space in spaces):
        return present
    ones = present.new_ones(n)
    return _pad([ones[: s.size] if s.weights is None else s.weights for s in spaces])


def with_columns_of(space: Record, model: Record, name: str, model_name: str) -> Record:
    """Order named features as those of another space, which has as many."""
    own, wanted = space.columns, model.columns
    if own is None or wanted is None or own == wanted or space.features is None:
        return space
    order = labels.column_order(own, wanted, name, model_name)
    if order is None:
        return space
    index = upload(order, torch.int64, space.device)
    return replace(space, features=space.features[..., index], columns=wanted)


def unlike_channels(first: str, x: Record, second: str, y: Record) -> ValueError:
    return ValueError(
        f"The edge features differ in width: {first} has {x.n_channels - 1} but {second} has "
        f"{y.n_channels - 1}. Give all spaces edge features of one width, or none."
    )


def made_alike(spaces: Sequence[Record], name: str) -> list[Record]:
    """The members of a batch or collection share a device and their features' columns."""
    device, n_features = spaces[0].device, spaces[0].n_features
    for k, space in enumerate(spaces):
        if space.device != device:
            checks.common_device([(f"{name}[0]", device), (f"{name}[{k}]", space.device)])
        if space.n_features != n_features:
            raise ValueError(
                f"{name}[0] has {n_features} features per point but {name}[{k}] has "
                f"{space.n_features}. Give all spaces features of one width, or none."
            )
        if space.n_channels != spaces[0].n_channels:
            raise unlike_channels(f"{name}[0]", spaces[0], f"{name}[{k}]", space)
    named = [k for k, space in enumerate(spaces) if space.columns is not None]
    if not named:
        return list(spaces)
    model, model_name = spaces[named[0]], f"{name}[{named[0]}]"
    return [
        replace(with_columns_of(space, model, f"{name}[{k}]", model_name), columns=model.columns)
        for k, space in enumerate(spaces)
    ]


def stack(spaces: Sequence[Record]) -> Record:
    """A batch from single spaces that are alike in the sense of ``made_alike``."""
    if any(space.metric != spaces[0].metric for space in spaces):
        dtype = floating_type(*(t for s in spaces for t in s.values()))
        spaces = [replace(space, data=matrix_of(space, dtype), metric=None) for space in spaces]
    members = [distinct_shapes(space)[0] for space in spaces]
    n = max(member.size for member in members)
    needs_weights = any(member.weighted or member.size < n for member in members)
    features = [space.features for space in spaces if space.features is not None]
    indices = [space.indices for space in spaces if space.indices is not None]
    cells = [space.cells for space in spaces if space.cells is not None]
    dims = [space.dim for space in spaces if space.dim is not None]
    origins = None
    if any(space.origins is not None for space in spaces):
        origins = tuple([space.origins[0] if space.origins else Origin() for space in spaces])
    edges = [space.edge_features for space in spaces if space.edge_features is not None]
    alpha = spaces[0].alpha
    rare_shares = tuple([(space.rare_shares or (1.0,))[0] for space in spaces])
    batch = replace(
        spaces[0],
        rare_shares=rare_shares if min(rare_shares) < 1 else None,
        origins=origins,
        cells=_pad(cells, -1) if len(cells) == len(spaces) else None,
        n_fine=tuple([len(one) for one in cells]) if len(cells) == len(spaces) else None,
        dim=max(dims) if dims else None,
        data=_pad([space.data for space in spaces]),
        features=_pad(features) if features else None,
        edge_features=_padded_edges(edges) if edges else None,
        alpha=None if alpha is None else alpha.expand(len(spaces)),
        weights=_padded_weights(spaces, n) if needs_weights else None,
        indices=_pad(indices, -1) if len(indices) == len(spaces) else None,
    )
    return _with_members(batch, members)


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
    keys = [
        (-(-shape.size // SIZE_STEP), side[0 if side[0].is_batch else positions[0]].metric)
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


def singles(side: Sequence[Record]) -> list[Record]:
    """The members of a list of single spaces, or of one batch."""
    return [take(side[0], k) for k in range(side[0].count)] if side[0].is_batch else list(side)
