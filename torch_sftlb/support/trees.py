"""Named tuples whose fields are tensors, None, or further such tuples."""

from collections.abc import Callable
from typing import Any, TypeAlias

from torch import Tensor

Tree: TypeAlias = Any


def map_tensors(function: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    if isinstance(tree, Tensor):
        return function(tree)
    return tree and type(tree)(*(map_tensors(function, field) for field in tree))


def tensors_of(tree: Tree) -> list[Tensor]:
    if isinstance(tree, Tensor):
        return [tree]
    return [tensor for field in tree or () for tensor in tensors_of(field)]


def halves(tree: Tree) -> tuple[Tree, Tree]:
    """Split every tensor in the middle of its first axis."""
    if tree is None or isinstance(tree, Tensor):
        first, second = (None, None) if tree is None else tree.chunk(2)
        return first, second
    fields = [halves(field) for field in tree]
    return type(tree)(*[f[0] for f in fields]), type(tree)(*[f[1] for f in fields])
