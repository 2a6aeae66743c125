"""Stack spaces of any sizes into one padded batch, and take members out of a batch again."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import SupportsIndex, TypeAlias

import torch
from torch import Tensor

from ..readers import labels
from ..readers.labels import Origin
from ..support import checks
from ..support.memory import upload
from ..support.precision import floating_type
from ..support.types import Array
from .record import Record, Shape, distinct_shapes, indexed, matrix_of, replace

Index: TypeAlias = SupportsIndex | slice | list[int] | list[bool] | Tensor | Array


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


def singles(side: Sequence[Record]) -> list[Record]:
    """The members of a list of single spaces, or of one batch."""
    return [take(side[0], k) for k in range(side[0].count)] if side[0].is_batch else list(side)
