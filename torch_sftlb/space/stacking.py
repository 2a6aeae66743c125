"""Stack spaces of any sizes into a padded batch, and take such a batch apart."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, SupportsIndex, TypeAlias

import torch
from torch import Tensor

from ..readers import labels
from ..support import checks
from ..support.memory import upload
from ..support.precision import floating_type
from ..support.types import Array
from .batch import matrix_of

if TYPE_CHECKING:
    from .space import Space

Index: TypeAlias = SupportsIndex | slice | list[int] | list[bool] | Tensor | Array


class Shape(NamedTuple):
    """What the host knows of one space, without reading the device."""

    size: int
    width: int  # coordinates of a point, or columns of the matrix
    weighted: bool  # False: its weights only mark padding
    uniform: bool


def distinct_shapes(space: Space) -> tuple[Shape, ...]:
    """One entry per member if they differ, and otherwise one for all."""
    if space._padded is not None:
        return space._padded
    return (Shape(space.size, space._data.shape[-1], space._weights is not None, space._uniform),)


def shapes(space: Space) -> tuple[Shape, ...]:
    return space._padded or distinct_shapes(space) * space.count


def _described(batch: Space, members: Sequence[Shape]) -> Space:
    """Record who the members of a batch are, and drop weights that say nothing."""
    alike = all(member == members[0] for member in members)
    full = all(not member.weighted and member.size == batch.size for member in members)
    return batch._replaced(
        weights=None if full else batch._weights,
        uniform=all(member.uniform and member.size == batch.size for member in members),
        padded=None if alike else tuple(members),
    )


def take(batch: Space, which: int | Sequence[int]) -> Space:
    """One member, or a batch of several, without the padding that they do not need."""
    known = distinct_shapes(batch)
    positions = [which] if isinstance(which, int) else which
    members = [known[k if batch._padded else 0] for k in positions]
    if isinstance(which, int):
        taken = batch._indexed(which)
    elif list(which) == list(range(which[0], which[-1] + 1)):
        taken = batch._indexed(slice(which[0], which[-1] + 1))
    else:
        taken = batch._indexed(upload(list(which), torch.int64, batch.device))
    n, width = max(m.size for m in members), max(m.width for m in members)
    if taken._cells is not None and batch._n_fine is not None:
        n_fine = tuple(batch._n_fine[k] for k in positions)
        taken = taken._replaced(cells=taken._cells[..., : max(n_fine)], n_fine=n_fine)
    trimmed = taken._replaced(
        data=taken._data[..., :n, :width],
        features=None if taken._features is None else taken._features[..., :n, :],
        weights=None if taken._weights is None else taken._weights[..., :n],
        indices=None if taken._indices is None else taken._indices[..., :n],
    )
    return _described(trimmed, members)


def select(batch: Space, index: Index) -> Space:
    positions = range(len(batch))
    plain = index.tolist() if hasattr(index, "tolist") else index
    if not isinstance(plain, (slice, list)):
        return take(batch, positions[operator.index(plain)])
    chosen = (
        positions[plain] if isinstance(plain, slice) else torch.tensor(positions)[plain].tolist()
    )
    if not chosen:
        raise IndexError("The index selects no space. A batch needs at least one.")
    return take(batch, chosen)


def _pad(blocks: Sequence[Tensor], fill: int = 0) -> Tensor:
    """Stack vectors or matrices of different shapes, in a fixed number of operations."""
    if any(b.dtype != blocks[0].dtype for b in blocks) and any(
        map(torch.is_floating_point, blocks)
    ):
        dtype = floating_type(*blocks)  # torch would round integers to a half type
        blocks = [block.to(dtype) for block in blocks]
    if all(block.shape == blocks[0].shape for block in blocks):
        return torch.stack(list(blocks))
    sizes = [(b.shape[0], b.shape[1] if b.ndim == 2 else 1) for b in blocks]
    same_width = all(size[1] == sizes[0][1] for size in sizes)
    flat = torch.cat(list(blocks) if same_width else [b.flatten() for b in blocks]).flatten()
    heights, widths = upload(sizes, torch.int64, flat.device)[:, None, None].unbind(3)
    starts = (heights * widths).cumsum(0) - heights * widths
    i = torch.arange(max(size[0] for size in sizes), device=flat.device)[:, None]
    j = torch.arange(max(size[1] for size in sizes), device=flat.device)
    index = (starts + i * widths + j).clamp(max=flat.shape[0] - 1)
    padded = flat.gather(0, index.flatten()).view(index.shape)
    padded = padded.masked_fill((i >= heights) | (j >= widths), fill)
    return padded if blocks[0].ndim == 2 else padded[..., 0]


def _padded_weights(spaces: Sequence[Space], n: int) -> Tensor:
    device = spaces[0].device
    sizes = upload([space.size for space in spaces], torch.int64, device)
    present = torch.arange(n, device=device) < sizes[:, None]
    if all(space._weights is None for space in spaces):
        return present
    ones = present.new_ones(n)
    return _pad([ones[: s.size] if s._weights is None else s._weights for s in spaces])


def without_features(space: Space) -> Space:
    return space if space._features is None else space._replaced(features=None, columns=None)


def without_origins(space: Space) -> Space:
    """No loss reads the indices or cells, which can be far larger than the rest."""
    has_none = space._indices is None and space._cells is None
    return space if has_none else space._replaced(indices=None, cells=None)


def with_columns_of(space: Space, model: Space, name: str, model_name: str) -> Space:
    """Order named features as those of another space, which has as many."""
    own, wanted = space._columns, model._columns
    if own is None or wanted is None or own == wanted or space._features is None:
        return space
    order = labels.column_order(own, wanted, name, model_name)
    if order is None:
        return space
    index = upload(order, torch.int64, space.device)
    return space._replaced(features=space._features[..., index], columns=wanted)


def made_alike(spaces: Sequence[Space], name: str) -> list[Space]:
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
    named = [k for k, space in enumerate(spaces) if space._columns is not None]
    if not named:
        return list(spaces)
    model, model_name = spaces[named[0]], f"{name}[{named[0]}]"
    return [
        with_columns_of(space, model, f"{name}[{k}]", model_name)._replaced(columns=model._columns)
        for k, space in enumerate(spaces)
    ]


def stack(spaces: Sequence[Space]) -> Space:
    """A batch from single spaces that are alike in the sense of ``made_alike``."""
    if any(space._metric != spaces[0]._metric for space in spaces):
        dtype = floating_type(*(t for s in spaces for t in (s._data, s._features, s._weights)))
        spaces = [space._replaced(data=matrix_of(space, dtype), metric=None) for space in spaces]
    members = [distinct_shapes(space)[0] for space in spaces]
    n = max(member.size for member in members)
    needs_weights = any(member.weighted or member.size < n for member in members)
    features = [space._features for space in spaces if space._features is not None]
    indices = [space._indices for space in spaces if space._indices is not None]
    cells = [space._cells for space in spaces if space._cells is not None]
    dims = [space._dim for space in spaces if space._dim is not None]
    batch = spaces[0]._replaced(
        cells=_pad(cells, -1) if len(cells) == len(spaces) else None,
        n_fine=tuple([len(one) for one in cells]) if len(cells) == len(spaces) else None,
        dim=max(dims) if dims else None,
        data=_pad([space._data for space in spaces]),
        features=_pad(features) if features else None,
        weights=_padded_weights(spaces, n) if needs_weights else None,
        indices=_pad(indices, -1) if len(indices) == len(spaces) else None,
    )
    return _described(batch, members)
