"""Named tuples whose fields are tensors, None, or further such tuples."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .memory import to_host, upload
from .types import Array

Tree: TypeAlias = Any


def map_tensors(function: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    if isinstance(tree, Tensor):
        return function(tree)
    return tree and type(tree)(*(map_tensors(function, field) for field in tree))


def tensors_of(tree: Tree) -> list[Tensor]:
    if isinstance(tree, Tensor):
        return [tree]
    return [tensor for field in tree or () for tensor in tensors_of(field)]


def expanded(tree: Tree, count: int) -> Tree:
    """Broadcast a batch of one to ``count`` members."""
    return map_tensors(lambda t: t if t.shape[0] == count else t.expand(count, *t.shape[1:]), tree)


def members_at(tree: Tree, members: Sequence[int] | Array) -> Tree:
    """Index the first axis of every tensor."""
    index = upload(members, torch.int64, tensors_of(tree)[0].device)
    return map_tensors(lambda tensor: tensor.index_select(0, index), tree)


def rows_at(values: Tensor, index: Tensor) -> Tensor:
    """``values[b, index[b]]`` for each member b. On a CPU, ``gather`` takes eight times as long."""
    count, n = values.shape[:2]
    firsts = torch.arange(0, count * n, n, device=index.device)[:, None]
    rows = values.flatten(0, 1).index_select(0, (firsts + index).flatten())
    return rows.unflatten(0, index.shape)


def on_host(trees: Sequence[Tree]) -> list[Tree]:
    """Trees whose tensors have one device, in a single transfer."""
    tensors = [tensor for tree in trees for tensor in tensors_of(tree)]
    if tensors[0].is_cpu:
        return list(trees)
    copies = iter(to_host(tensors))
    return [map_tensors(lambda _: next(copies), tree) for tree in trees]
