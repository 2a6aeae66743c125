"""The tensors inside a space, and how batches of them are stacked and taken apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import checks
from .kernels.rows import Rows
from .runtime import require_memory, upload


class Member(NamedTuple):
    """What the host knows of one space, without reading the device."""

    size: int
    width: int  # coordinates of a point, or columns of the matrix
    weighted: bool  # False: its weights only mark padding
    uniform: bool


@dataclass(frozen=True, eq=False)
class Parts:
    """The caller's tensors, as given: casts and normalisation happen at each use.

    So a space built once follows an optimizer's updates, and holds no autograd graph of its own.
    """

    data: Tensor
    metric: str | None  # None: data is the structure matrix
    features: Tensor | None = None
    weights: Tensor | None = None
    indices: Tensor | None = None
    uniform: bool = True
    padded: tuple[Member, ...] | None = None  # set when the members differ

    @property
    def is_batch(self) -> bool:
        return self.data.ndim == 3

    @property
    def count(self) -> int:
        return self.data.shape[0] if self.is_batch else 1

    @property
    def size(self) -> int:
        return self.data.shape[-2]

    @property
    def n_features(self) -> int:
        return 0 if self.features is None else self.features.shape[-1]

    @property
    def dtype(self) -> torch.dtype:
        return checks.floating_type(self.data, self.features, self.weights)

    def replaced(self, **changes: Any) -> "Parts":
        return replace(self, **changes)

    def kinds(self) -> tuple[Member, ...]:
        """One entry per member if they differ, and otherwise one for all."""
        if self.padded is not None:
            return self.padded
        return (Member(self.size, self.data.shape[-1], self.weights is not None, self.uniform),)

    def members(self) -> tuple[Member, ...]:
        return self.kinds() if self.padded is not None else self.kinds() * self.count

    def as_batch(self) -> "Parts":
        return self if self.is_batch else self.index_by(None)

    def index_by(self, index: Tensor | int | slice | None) -> "Parts":
        tensors = self.features, self.weights, self.indices
        features, weights, indices = (None if t is None else t[index] for t in tensors)
        return Parts(self.data[index], self.metric, features, weights, indices, self.uniform)


def as_rows(data: Tensor, metric: str | None) -> Rows:
    """Batched, floating data as the kernels take it."""
    if metric != "cosine":
        return Rows(data, metric is not None, metric == "sqeuclidean")
    # 1 - cos is half the squared distance on the sphere. The zero vector gets an axis of its own,
    # which puts it at distance 1 from all others.
    largest = data.detach().abs().amax(2, keepdim=True)
    zero = largest == 0
    vectors = torch.cat([data / largest.masked_fill(zero, 1), zero.to(data.dtype)], 2)
    return Rows(vectors * (2 * vectors.square().sum(2, keepdim=True)).rsqrt(), True, True)


def matrix_of(parts: Parts, dtype: torch.dtype) -> Tensor:
    if parts.metric is None:
        return parts.data.to(dtype)
    require_memory(
        2 * parts.count * parts.size**2 * dtype.itemsize,
        parts.data.device,
        "The distance matrix of {} points",
        (parts.size,),
        "Keep the space as points: STLB and SFTLB never form the matrix.",
    )
    points = parts.as_batch().data.to(torch.promote_types(dtype, torch.float32))
    matrix = as_rows(points, parts.metric).matrix()
    return matrix if parts.is_batch else matrix[0]


def _described(parts: Parts, members: Sequence[Member]) -> Parts:
    """Record who the members of a batch are, and drop weights that say nothing."""
    alike = all(member == members[0] for member in members)
    full = all(not member.weighted and member.size == parts.size for member in members)
    return Parts(
        parts.data,
        parts.metric,
        parts.features,
        None if full else parts.weights,
        parts.indices,
        all(member.uniform and member.size == parts.size for member in members),
        None if alike else tuple(members),
    )


def take(batch: Parts, which: int | Sequence[int]) -> Parts:
    """One member, or a batch of several, without the padding that they do not need."""
    known = batch.kinds()
    positions = [which] if isinstance(which, int) else which
    members = [known[k if batch.padded else 0] for k in positions]
    if isinstance(which, int):
        taken = batch.index_by(which)
    elif list(which) == list(range(which[0], which[-1] + 1)):
        taken = batch.index_by(slice(which[0], which[-1] + 1))
    else:
        taken = batch.index_by(upload(list(which), torch.int64, batch.data.device))
    n, width = max(m.size for m in members), max(m.width for m in members)
    trimmed = taken.replaced(
        data=taken.data[..., :n, :width],
        features=None if taken.features is None else taken.features[..., :n, :],
        weights=None if taken.weights is None else taken.weights[..., :n],
        indices=None if taken.indices is None else taken.indices[..., :n],
    )
    return _described(trimmed, members)


def _pad(blocks: Sequence[Tensor], fill: int = 0) -> Tensor:
    """Stack vectors or matrices of different shapes, in a fixed number of operations."""
    if all(block.shape == blocks[0].shape for block in blocks):
        return torch.stack(list(blocks))
    shapes = [(b.shape[0], b.shape[1] if b.ndim == 2 else 1) for b in blocks]
    same_width = all(shape[1] == shapes[0][1] for shape in shapes)
    flat = torch.cat(list(blocks) if same_width else [b.flatten() for b in blocks]).flatten()
    heights, widths = upload(shapes, torch.int64, flat.device)[:, None, None].unbind(3)
    starts = (heights * widths).cumsum(0) - heights * widths
    i = torch.arange(max(shape[0] for shape in shapes), device=flat.device)[:, None]
    j = torch.arange(max(shape[1] for shape in shapes), device=flat.device)
    index = (starts + i * widths + j).clamp(max=flat.shape[0] - 1)
    padded = flat.gather(0, index.flatten()).view(index.shape)
    padded = padded.masked_fill((i >= heights) | (j >= widths), fill)
    return padded if blocks[0].ndim == 2 else padded[..., 0]


def _padded_weights(spaces: Sequence[Parts], n: int) -> Tensor:
    device = spaces[0].data.device
    sizes = upload([parts.size for parts in spaces], torch.int64, device)
    present = torch.arange(n, device=device) < sizes[:, None]
    if all(parts.weights is None for parts in spaces):
        return present
    ones = present.new_ones(n)
    return _pad([ones[: p.size] if p.weights is None else p.weights for p in spaces])


def require_alike(spaces: Sequence[Parts], name: str) -> None:
    """The members of a batch or collection share a device and a feature width."""
    first = spaces[0]
    for k, parts in enumerate(spaces):
        if parts.data.device != first.data.device:
            checks.common_device([(f"{name}[0]", first.data), (f"{name}[{k}]", parts.data)])
        if parts.n_features != first.n_features:
            raise ValueError(
                f"{name}[0] has {first.n_features} features per point but {name}[{k}] has "
                f"{parts.n_features}. Give all spaces features of one width, or none."
            )


def stack(spaces: Sequence[Parts]) -> Parts:
    """A batch from single spaces that are alike in the sense of ``require_alike``."""
    if any(parts.metric != spaces[0].metric for parts in spaces):
        dtype = checks.floating_type(*(t for p in spaces for t in (p.data, p.features, p.weights)))
        spaces = [parts.replaced(data=matrix_of(parts, dtype), metric=None) for parts in spaces]
    members = [parts.kinds()[0] for parts in spaces]
    n = max(member.size for member in members)
    needs_weights = any(member.weighted or member.size < n for member in members)
    features = [parts.features for parts in spaces if parts.features is not None]
    indices = [parts.indices for parts in spaces if parts.indices is not None]
    batch = Parts(
        _pad([parts.data for parts in spaces]),
        spaces[0].metric,
        _pad(features) if features else None,
        _padded_weights(spaces, n) if needs_weights else None,
        _pad(indices, -1) if len(indices) == len(spaces) else None,
    )
    return _described(batch, members)
