"""Assemble a distance matrix from blocks, on one process or across the ranks of a group."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

from ..support.precision import wide_type
from ..support.progress import progress_bar
from ..support.tiles import recomputed
from ..support.tracing import has_values, needs_grad
from ..support.trees import map_tensors, tensors_of
from . import blocks
from .blocks import Block, Chunk, Compare

Group: TypeAlias = "dist.ProcessGroup | None"
MakeBlocks: TypeAlias = Callable[[list[Chunk], list[Chunk] | None, int], Iterable[Block]]

DOUBTFUL = -1  # marks an entry that is still to be recomputed
RECOMPUTE_COST = 100  # of one entry from differences, in entries of a product


class _SumGradients(torch.autograd.Function):
    """The identity, plus a zero. Backward, it adds up what the ranks' blocks contribute."""

    @staticmethod
    def forward(ctx: Any, group: Group, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.group = group
        return tensors[0].new_zeros(()), *(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, _: Tensor, *grads: Tensor) -> tuple[Tensor | None, ...]:
        totals = [grad.clone(memory_format=torch.contiguous_format) for grad in grads]
        for total in totals:
            dist.all_reduce(total, group=ctx.group)
        return None, *totals


def _mapped(function: Callable[[Tensor], Tensor], chunks: Sequence[Chunk]) -> list[Chunk]:
    return [chunk._replace(encoding=map_tensors(function, chunk.encoding)) for chunk in chunks]


def _with_summed_gradients(chunks: list[Chunk], group: Group) -> tuple[Tensor, list[Chunk]]:
    """Adding the zero to the result makes a rank without blocks join the backward pass too."""
    tracked = [t for chunk in chunks for t in tensors_of(chunk.encoding) if t.requires_grad]
    zero, *wrapped = _SumGradients.apply(group, *tracked)
    return zero, _mapped(lambda tensor: wrapped.pop(0) if tensor.requires_grad else tensor, chunks)


class _Writer(NamedTuple):
    """Computes blocks, and writes their distances to a matrix."""

    distance: Callable[[Tensor], Tensor]
    symmetric: bool
    differentiate: bool

    def fill(
        self, matrix: Tensor, work: list[Block], progress: bool | None = False
    ) -> tuple[Tensor, bool]:
        """The matrix, and whether any of its entries may be doubtful."""
        bounded = self.differentiate and len(work) > 1
        bounded = bounded and sum(block.n_entries for block in work) > blocks.BLOCK_ENTRIES
        places, values, estimated = [], [], False
        total = sum(block.n_pairs for block in work)
        with progress_bar(progress, total, "pairwise", "pair") as bar:
            for block in work:
                i, j, costs, doubtful = recomputed(block.compute) if bounded else block.compute()
                value = self.distance(costs).to(matrix.dtype)
                if doubtful is not None and has_values(value):
                    value, estimated = value.masked_fill(doubtful, DOUBTFUL), True
                for rows, columns in [(i, j), (j, i)][: 1 + self.symmetric]:
                    if self.differentiate:  # write once at the end: each write makes a copy
                        places.append((rows * matrix.shape[1] + columns).flatten())
                        values.append(value.flatten())
                    else:
                        matrix[rows, columns] = value
                bar.update(block.n_pairs)
        if values:
            flat = matrix.flatten().scatter(0, torch.cat(places), torch.cat(values))
            matrix = flat.view(matrix.shape)
        return matrix, estimated


def _with_doubtful_recomputed(
    matrix: Tensor, xs: list[Chunk], ys: list[Chunk], compare: Compare, writer: _Writer
) -> Tensor:
    """Compute the doubtful entries again, from differences."""
    marked = matrix.detach() == DOUBTFUL
    found = (marked.triu_() if writer.symmetric else marked).nonzero()
    if len(found) == 0:
        return matrix
    i, j = (torch.cat([chunk.positions for chunk in side]).argsort() for side in (xs, ys))
    pairs = torch.stack([i[found[:, 0]], j[found[:, 1]]]).cpu().numpy()
    return writer.fill(matrix, list(blocks.chosen_pairs(compare, xs, ys, *pairs)))[0]


def _is_clustered(matrix: Tensor, xs: list[Chunk]) -> bool:
    """Whether float64 products would cost less than recomputing the doubtful entries."""
    n_doubtful, cost = int((matrix.detach() == DOUBTFUL).count_nonzero()), RECOMPUTE_COST
    if sizes := [size for chunk in xs for size in chunk.sizes or ()]:
        # In a bucket, a product is cheap only as far as members of one size share its look-ups.
        cost = min(cost, len(sizes) // len(set(sizes)))
    return cost * (n_doubtful - len(matrix)) > matrix.numel()


def assemble(
    xs: list[Chunk],
    ys: list[Chunk] | None,
    make_blocks: MakeBlocks,
    compare: Compare,
    distance: Callable[[Tensor], Tensor],
    dtype: torch.dtype,
    progress: bool | None,
    group: Group,
) -> Tensor:
    """The ``distance`` of every pair's cost. Without ``ys``, of ``xs`` against itself.

    A doubtful entry has lost its digits in a product. Blocks only mark those, and they are
    recomputed together at the end, so that a call seldom waits for the device.
    """
    tensors = [tensor for chunk in xs + (ys or []) for tensor in tensors_of(chunk.encoding)]
    writer = _Writer(distance, ys is None, needs_grad(*tensors))
    shape = [sum(chunk.n_members() for chunk in chunks) for chunks in (xs, ys or xs)]
    rank, n_ranks = (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))
    zero = tensors[0].new_zeros(())
    if writer.differentiate and group is not None:
        zero, chunks = _with_summed_gradients(xs + (ys or []), group)
        xs, ys = chunks[: len(xs)], ys and chunks[len(xs) :]
    elif writer.differentiate:  # a single space has no block, but its matrix is differentiable
        zero = next((t for t in tensors if t.requires_grad), zero).flatten()[:0].sum()

    def own_share(xs: list[Chunk], ys: list[Chunk] | None) -> tuple[Tensor, bool]:
        work = make_blocks(xs, ys, -(-max(shape) // n_ranks))  # every rank gets some
        mine = sorted(work, key=lambda block: -block.n_pairs)[rank::n_ranks]
        empty = torch.zeros(shape, dtype=dtype, device=zero.device)
        return writer.fill(empty, mine, progress if rank == 0 else False)

    matrix, estimated = own_share(xs, ys)
    can_widen = dtype != wide_type(zero.device) == torch.float64
    if estimated and can_widen and _is_clustered(matrix, xs):
        widened = partial(_mapped, lambda t: t.double() if t.is_floating_point() else t)
        matrix, _ = own_share(widened(xs), ys and widened(ys))
    if estimated:
        matrix = _with_doubtful_recomputed(matrix, xs, ys or xs, compare, writer)
    if writer.differentiate:
        matrix = matrix + zero.to(dtype)
    if group is not None:
        # Each entry has one owner. A detached alias would be freed by gloo's thread, which can
        # deadlock with destroy_process_group.
        with torch.no_grad():
            dist.all_reduce(matrix, group=group)
    return matrix
