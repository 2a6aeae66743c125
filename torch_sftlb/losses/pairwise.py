"""A distance matrix, in blocks of bounded memory, on one process or across the ranks of a group.

Each collection is encoded once, in chunks of like members. Two chunks make a tile, and tiles are
cut or bundled into blocks of about equal work space. Ranks take the blocks in turn. With gradients,
the backward pass computes the blocks again. Entries that lost their digits in a matrix product are
only marked, and recomputed from differences at the end.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..support.checks import progress_bar
from ..support.memory import Tree, map_tensors, recomputed, tensors_of, upload
from ..support.precision import wide_type
from ..support.tracing import has_values, needs_grad
from ..support.types import Array
from ..transport.line import MERGE_WORK

Encoding: TypeAlias = Tree
Compare: TypeAlias = Callable[[Sequence[tuple[Encoding, Encoding]]], list[Tensor]]
ProcessGroup: TypeAlias = "dist.ProcessGroup | None"

BLOCK_ENTRIES = 2**24  # of work space: more take fewer torch calls, but more memory
GPU_BLOCK_FACTOR = 8  # a solver waits for the device in each block, so there they are larger
COMPARE_WORK = 4  # entries of work space, for each entry of what is compared
INACCURATE = -1  # marks an entry that is still to be recomputed
# Recomputing one entry from differences takes as long as so many entries of a product.
RECOMPUTE_COST = 100


class Chunk(NamedTuple):
    """Encoded members of a collection, of one size or padded to it, and where they stand in it."""

    positions: Tensor
    size: int
    encoding: Encoding
    sizes: tuple[int, ...] | None = None  # of equally weighted members whose padding comes last

    def n_members(self) -> int:
        return self.positions.shape[0]

    def at(self, index: slice | Tensor) -> "Chunk":
        def taken(tensor: Tensor) -> Tensor:
            return tensor[index] if isinstance(index, slice) else tensor.index_select(0, index)

        encoding = map_tensors(taken, self.encoding)
        sizes = self.sizes[index] if self.sizes and isinstance(index, slice) else None
        return Chunk(self.positions[index], self.size, encoding, sizes)

    def parts(self, length: int) -> list["Chunk"]:
        count = self.n_members()
        if length >= count:
            return [self]
        return [self.at(slice(start, start + length)) for start in range(0, count, length)]


class Entries(NamedTuple):
    """Costs, and their rows and columns in the matrix, which broadcast against them."""

    rows: Tensor
    columns: Tensor
    costs: Tensor
    inaccurate: Tensor | None = None  # estimates that have lost too many digits


class Block(NamedTuple):
    n_pairs: int
    n_entries: int  # of work space
    compute: Callable[[], Entries]


MakeBlocks: TypeAlias = Callable[[list[Chunk], list[Chunk] | None, int], Iterable[Block]]


class Tile(NamedTuple):
    """All pairs of two chunks.

    On the diagonal, both are the same chunk, and each pair counts once.
    """

    x: Chunk
    y: Chunk
    on_diagonal: bool

    def n_pairs(self) -> int:
        n, m = self.x.n_members(), self.y.n_members()
        return n * (n - 1) // 2 if self.on_diagonal else n * m

    def indices(self) -> tuple[Tensor, Tensor]:
        n, m, device = self.x.n_members(), self.y.n_members(), self.x.positions.device
        if self.on_diagonal:
            i, j = torch.triu_indices(n, m, 1, device=device)
            return i, j
        flat = torch.arange(n * m, device=device)
        return flat // m, flat % m

    def split(self, side: int) -> Iterator["Tile"]:
        xs, ys = self.x.parts(max(side, 1)), self.y.parts(max(side, 1))
        for i, x in enumerate(xs):
            for j in range(i if self.on_diagonal else 0, len(ys)):
                tile = Tile(x, ys[j], self.on_diagonal and i == j)
                if tile.n_pairs():
                    yield tile

    def entries(self, costs: Tensor, inaccurate: Tensor | None = None) -> Entries:
        """Place this tile's (N, M) costs."""
        if not self.on_diagonal:
            return Entries(self.x.positions[:, None], self.y.positions, costs, inaccurate)
        i, j = self.indices()
        marks = None if inaccurate is None else inaccurate[i, j]
        return Entries(self.x.positions[i], self.y.positions[j], costs[i, j], marks)


def chunk_pairs(xs: Sequence[Chunk], ys: Sequence[Chunk] | None) -> Iterator[Tile]:
    """Against itself, a collection needs only the tiles on and above the diagonal."""
    for k, x in enumerate(xs):
        for y in xs[k:] if ys is None else ys:
            yield Tile(x, y, ys is None and y is x)


class _Run(NamedTuple):
    """Some pairs of two chunks."""

    x: Chunk
    y: Chunk
    n_pairs: int
    n_entries: int
    indices: Callable[[], tuple[Tensor, Tensor]]


def _compared(compare: Compare, runs: list[_Run]) -> Entries:
    chosen = [(run.x.at(i), run.y.at(j)) for run in runs for i, j in [run.indices()]]
    costs = compare([(x.encoding, y.encoding) for x, y in chosen])
    rows, columns = (torch.cat([pair[k].positions for pair in chosen]) for k in (0, 1))
    return Entries(rows, columns, torch.cat(costs))


def _budget(chunk: Chunk) -> int:
    return BLOCK_ENTRIES * (1 if chunk.positions.is_cpu else GPU_BLOCK_FACTOR)


def _bundled(compare: Compare, runs: Iterable[_Run], max_pairs: float) -> Iterator[Block]:
    """Small runs share one call of ``compare``, and with it one round trip to the host."""
    bundle: list[_Run] = []
    n_pairs = n_entries = 0
    for run in runs:
        if bundle and (n_entries + run.n_entries > _budget(run.x) or n_pairs >= max_pairs):
            yield Block(n_pairs, n_entries, partial(_compared, compare, bundle))
            bundle, n_pairs, n_entries = [], 0, 0
        bundle.append(run)
        n_pairs, n_entries = n_pairs + run.n_pairs, n_entries + run.n_entries
    if bundle:
        yield Block(n_pairs, n_entries, partial(_compared, compare, bundle))


def by_pairs(compare: Compare, tiles: Iterable[Tile], max_side: int) -> Iterator[Block]:
    """Blocks for a loss that compares every point of one space with every point of the other."""

    def runs() -> Iterator[_Run]:
        for whole in tiles:
            per_pair = COMPARE_WORK * (whole.x.size + whole.y.size) ** 2
            for tile in whole.split(min(math.isqrt(_budget(whole.x) // per_pair), max_side)):
                yield _Run(tile.x, tile.y, tile.n_pairs(), tile.n_pairs() * per_pair, tile.indices)

    return _bundled(compare, runs(), max_side**2)


def _chosen_pairs(
    compare: Compare, xs: Sequence[Chunk], ys: Sequence[Chunk], i: Array, j: Array
) -> Iterator[Block]:
    """Blocks for the pairs (i, j) alone, whose members are counted through the chunks in turn."""
    x_starts, y_starts = (np.cumsum([0, *(c.n_members() for c in side)]) for side in (xs, ys))
    in_x, in_y = x_starts.searchsorted(i, "right") - 1, y_starts.searchsorted(j, "right") - 1
    # Sort the pairs by their two chunks, so that each run is a slice of one upload.
    keys = in_x * len(ys) + in_y
    order = keys.argsort(kind="stable")
    within = np.stack([i - x_starts[in_x], j - y_starts[in_y]])[:, order]
    indices = upload(within, torch.int64, xs[0].positions.device)

    def span(start: int, stop: int) -> tuple[Tensor, Tensor]:
        return indices[0, start:stop], indices[1, start:stop]

    def runs() -> Iterator[_Run]:
        for key, first, count in zip(*np.unique(keys[order], True, False, True), strict=True):
            x, y = xs[key // len(ys)], ys[key % len(ys)]
            work = MERGE_WORK if x.sizes or y.sizes else COMPARE_WORK
            per_pair = work * sum(c.encoding[0][0].numel() for c in (x, y))
            step = max(1, _budget(x) // per_pair)
            for start in range(first, first + count, step):
                n = min(step, first + count - start)
                yield _Run(x, y, n, n * per_pair, partial(span, start, start + n))

    return _bundled(compare, runs(), math.inf)


class _SumGradients(torch.autograd.Function):
    """Returns its inputs and a zero. The backward pass adds up the gradients of all ranks."""

    @staticmethod
    def forward(ctx: Any, group: ProcessGroup, *tensors: Tensor) -> tuple[Tensor, ...]:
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


def _with_summed_gradients(chunks: list[Chunk], group: ProcessGroup) -> tuple[Tensor, list[Chunk]]:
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
        """The matrix, and whether any of its entries may be inaccurate."""
        bounded = self.differentiate and len(work) > 1
        bounded = bounded and sum(block.n_entries for block in work) > BLOCK_ENTRIES
        places, values, estimated = [], [], False
        total = sum(block.n_pairs for block in work)
        with progress_bar(progress, total, "pairwise", "pair") as bar:
            for block in work:
                i, j, costs, inaccurate = recomputed(block.compute) if bounded else block.compute()
                value = self.distance(costs).to(matrix.dtype)
                if inaccurate is not None and has_values(value):
                    value, estimated = value.masked_fill(inaccurate, INACCURATE), True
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


def _with_inaccurate_recomputed(
    matrix: Tensor, xs: list[Chunk], ys: list[Chunk], compare: Compare, writer: _Writer
) -> Tensor:
    """Compute the inaccurate entries again, from differences."""
    marked = matrix.detach() == INACCURATE
    found = (marked.triu_() if writer.symmetric else marked).nonzero()
    if len(found) == 0:
        return matrix
    i, j = (torch.cat([chunk.positions for chunk in side]).argsort() for side in (xs, ys))
    pairs = torch.stack([i[found[:, 0]], j[found[:, 1]]]).cpu().numpy()
    return writer.fill(matrix, list(_chosen_pairs(compare, xs, ys, *pairs)))[0]


def _is_clustered(matrix: Tensor, xs: list[Chunk]) -> bool:
    """Whether float64 products would cost less than recomputing the inaccurate entries."""
    n_inaccurate, cost = int((matrix.detach() == INACCURATE).count_nonzero()), RECOMPUTE_COST
    if sizes := [size for chunk in xs for size in chunk.sizes or ()]:
        # In a bucket, a product is cheap only to the extent that members of one size share their
        # look-ups.
        cost = min(cost, len(sizes) // len(set(sizes)))
    return cost * (n_inaccurate - len(matrix)) > matrix.numel()


def assemble(
    xs: list[Chunk],
    ys: list[Chunk] | None,
    make_blocks: MakeBlocks,
    compare: Compare,
    distance: Callable[[Tensor], Tensor],
    dtype: torch.dtype,
    progress: bool | None,
    group: ProcessGroup,
) -> Tensor:
    """The ``distance`` of every pair's cost. Without ``ys``, of ``xs`` against itself."""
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
    # Near-copies cancel in float32 products. If there are many, repeat those in float64.
    can_widen = dtype != wide_type(zero.device) == torch.float64
    if estimated and can_widen and _is_clustered(matrix, xs):
        widened = partial(_mapped, lambda t: t.double() if t.is_floating_point() else t)
        matrix, _ = own_share(widened(xs), ys and widened(ys))
    if estimated:
        matrix = _with_inaccurate_recomputed(matrix, xs, ys or xs, compare, writer)
    if writer.differentiate:
        matrix = matrix + zero.to(dtype)
    if group is not None:
        # Each entry has one owner. A detached alias would be freed by gloo's thread, which can
        # deadlock with destroy_process_group.
        with torch.no_grad():
            dist.all_reduce(matrix, group=group)
    return matrix
