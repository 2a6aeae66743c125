"""Cut the pairs of two encoded collections into blocks of bounded memory."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..support.memory import upload
from ..support.trees import Tree, map_tensors
from ..support.types import Array
from ..transport.line import MERGE_WORK

Encoding: TypeAlias = Tree
Compare: TypeAlias = Callable[[Sequence[tuple[Encoding, Encoding]]], list[Tensor]]

BLOCK_ENTRIES = 2**24  # of work space: more take fewer torch calls, but more memory
GPU_BLOCK_FACTOR = 8  # a solver waits for the device in each block, so there they are larger


class Chunk(NamedTuple):
    """Encoded members of a collection, of one size or padded to it, and where they stand in it."""

    positions: Tensor
    size: int
    encoding: Encoding
    sizes: tuple[int, ...] | None = None  # of equally weighted members whose padding comes last

    def n_members(self) -> int:
        return self.positions.shape[0]

    def at(self, index: slice | Tensor) -> "Chunk":
        encoding = map_tensors(lambda tensor: tensor[index], self.encoding)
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
    doubtful: Tensor | None = None  # estimates that have lost too many digits


class Block(NamedTuple):
    n_pairs: int
    n_entries: int  # of work space
    compute: Callable[[], Entries]


class Tile(NamedTuple):
    """All pairs of two chunks. On the diagonal both are one, and each pair counts once."""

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

    def entries(self, costs: Tensor, doubtful: Tensor | None = None) -> Entries:
        """Place this tile's (N, M) costs."""
        if not self.on_diagonal:
            return Entries(self.x.positions[:, None], self.y.positions, costs, doubtful)
        i, j = self.indices()
        marks = None if doubtful is None else doubtful[i, j]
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
            per_pair = 4 * (whole.x.size + whole.y.size) ** 2
            for tile in whole.split(min(math.isqrt(_budget(whole.x) // per_pair), max_side)):
                yield _Run(tile.x, tile.y, tile.n_pairs(), tile.n_pairs() * per_pair, tile.indices)

    return _bundled(compare, runs(), max_side**2)


def chosen_pairs(
    compare: Compare, xs: Sequence[Chunk], ys: Sequence[Chunk], i: Array, j: Array
) -> Iterator[Block]:
    """Blocks for the pairs (i, j) alone, whose members are counted through the chunks in turn."""
    x_starts, y_starts = (np.cumsum([0, *(c.n_members() for c in side)]) for side in (xs, ys))
    in_x, in_y = x_starts.searchsorted(i, "right") - 1, y_starts.searchsorted(j, "right") - 1
    keys = in_x * len(ys) + in_y
    order = keys.argsort(kind="stable")
    within = np.stack([i - x_starts[in_x], j - y_starts[in_y]])[:, order]
    indices = upload(within, torch.int64, xs[0].positions.device)

    def span(start: int, stop: int) -> tuple[Tensor, Tensor]:
        return indices[0, start:stop], indices[1, start:stop]

    def runs() -> Iterator[_Run]:
        for key, first, count in zip(*np.unique(keys[order], True, False, True), strict=True):
            x, y = xs[key // len(ys)], ys[key % len(ys)]
            work = MERGE_WORK if x.sizes or y.sizes else 4
            per_pair = work * sum(c.encoding[0][0].numel() for c in (x, y))
            step = max(1, _budget(x) // per_pair)
            for start in range(first, first + count, step):
                n = min(step, first + count - start)
                yield _Run(x, y, n, n * per_pair, partial(span, start, start + n))

    return _bundled(compare, runs(), math.inf)
