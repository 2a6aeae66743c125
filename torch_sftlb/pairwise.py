"""Assemble a distance matrix from blocks, on one process or across the ranks of a group."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .kernels.tiles import recomputed
from .progress import progress_bar
from .runtime import needs_grad

State = Any  # a named tuple of tensors, None and further states; every tensor is (members, ...)


def map_tensors(function: Callable[[Tensor], Tensor], state: State) -> State:
    if isinstance(state, Tensor):
        return function(state)
    return state and type(state)(*(map_tensors(function, field) for field in state))


def tensors_of(state: State) -> list[Tensor]:
    if isinstance(state, Tensor):
        return [state]
    return [tensor for field in state or () for tensor in tensors_of(field)]


def halves(state: State) -> tuple[State, State]:
    if state is None or isinstance(state, Tensor):
        first, second = (None, None) if state is None else state.chunk(2)
        return first, second
    fields = [halves(field) for field in state]
    return type(state)(*[f[0] for f in fields]), type(state)(*[f[1] for f in fields])


class Chunk(NamedTuple):
    """Encoded members of a collection, all of one size, and where they stand in it."""

    positions: Tensor
    size: int
    state: State

    def part(self, start: int, length: int) -> "Chunk":
        if length >= self.positions.shape[0]:
            return self
        span = slice(start, start + length)
        return Chunk(self.positions[span], self.size, map_tensors(lambda t: t[span], self.state))


class _Block(NamedTuple):
    x: Chunk
    y: Chunk
    on_diagonal: bool

    @property
    def n_pairs(self) -> int:
        n, m = self.x.positions.shape[0], self.y.positions.shape[0]
        return n * (n - 1) // 2 if self.on_diagonal else n * m


def _blocks(
    xs: Sequence[Chunk], ys: Sequence[Chunk] | None, side: Callable[[int, int], int]
) -> Iterator[_Block]:
    """Against itself, a collection needs only the blocks on and above the diagonal."""
    for k, x in enumerate(xs):
        for y in xs[k:] if ys is None else ys:
            step = side(x.size, y.size)
            for i in range(0, len(x.positions), step):
                for j in range(i if y is x else 0, len(y.positions), step):
                    block = _Block(x.part(i, step), y.part(j, step), y is x and i == j)
                    if block.n_pairs:
                        yield block


class _SumGradients(torch.autograd.Function):
    """The identity, plus a zero. Backward, it adds up what the ranks' blocks contribute."""

    @staticmethod
    def forward(ctx: Any, group: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.group = group
        return tensors[0].new_zeros(()), *(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, _: Tensor, *grads: Tensor) -> tuple[Tensor | None, ...]:
        totals = [grad.clone(memory_format=torch.contiguous_format) for grad in grads]
        for total in totals:
            dist.all_reduce(total, group=ctx.group)
        return None, *totals


def _with_summed_gradients(chunks: list[Chunk], group: Any) -> tuple[Tensor, list[Chunk]]:
    """The zero ties a rank without blocks to the backward pass, which all must join."""
    tracked = [t for chunk in chunks for t in tensors_of(chunk.state) if t.requires_grad]
    zero, *wrapped = _SumGradients.apply(group, *tracked)
    swap = partial(map_tensors, lambda tensor: wrapped.pop(0) if tensor.requires_grad else tensor)
    return zero, [chunk._replace(state=swap(chunk.state)) for chunk in chunks]


def assemble(
    xs: list[Chunk],
    ys: list[Chunk] | None,
    distances: Callable[[State, State, bool], Tensor],
    side: Callable[[int, int], int],
    dtype: torch.dtype,
    progress: bool | None,
    group: Any,
) -> Tensor:
    """The matrix of ``distances(x, y, on_diagonal)``, in square blocks of ``side(n, m)``."""
    tensors = [tensor for chunk in xs + (ys or []) for tensor in tensors_of(chunk.state)]
    device, differentiate = tensors[0].device, needs_grad(*tensors)
    shape = [sum(len(chunk.positions) for chunk in chunks) for chunks in (xs, ys or xs)]
    matrix = torch.zeros(shape, dtype=dtype, device=device)
    rank, n_ranks = (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))
    zero = tensors[0].new_zeros(())
    if differentiate and group is not None:
        zero, chunks = _with_summed_gradients(xs + (ys or []), group)
        xs, ys = chunks[: len(xs)], ys and chunks[len(xs) :]
    elif differentiate:  # a single space has no block, but its matrix is still differentiable
        zero = next((t for t in tensors if t.requires_grad), zero).flatten()[:0].sum()

    def shared_side(n: int, m: int) -> int:  # small enough that every rank gets work
        return max(1, min(side(n, m), -(-max(shape) // n_ranks)))

    blocks = list(_blocks(xs, ys, shared_side))
    mine = sorted(blocks, key=lambda block: -block.n_pairs)[rank::n_ranks]
    places, values = [], []
    total = sum(block.n_pairs for block in mine)
    with progress_bar(progress if rank == 0 else False, total, "pairwise", "pair") as bar:
        for block in mine:
            args = block.x.state, block.y.state, block.on_diagonal
            bounded = differentiate and len(mine) > 1
            value = (recomputed(distances, *args) if bounded else distances(*args)).to(dtype)
            i, j = block.x.positions, block.y.positions
            copies = [(i, j, value)]
            if block.on_diagonal:
                copies = [(i, j, value.triu(1) + value.triu(1).T)]
            elif ys is None:
                copies.append((j, i, value.T))
            for rows, columns, copy in copies:
                if differentiate:  # one write at the end: autograd copies the matrix for each
                    places.append((rows[:, None] * shape[1] + columns).flatten())
                    values.append(copy.flatten())
                else:
                    matrix[rows[:, None], columns] = copy
            bar.update(block.n_pairs)
    if values:
        matrix = matrix.flatten().scatter(0, torch.cat(places), torch.cat(values)).view(shape)
    if differentiate:
        matrix = matrix + zero.to(dtype)
    if group is not None:
        # Each entry has one owner. A detached alias would be freed by gloo's thread, which can
        # deadlock with destroy_process_group.
        with torch.no_grad():
            dist.all_reduce(matrix, group=group)
    return matrix
