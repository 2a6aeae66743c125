"""Losses that encode a space as L measures on the line, and average W_p^p over them.

In a distance matrix, equally weighted members are compared by the products of ``transport.ragged``:
those of one size in square tiles, and each chunk against all larger members in strips. Weighted
members against those are products too. All other pairs are merged.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import torch
from torch import Tensor

from ..space import Record
from ..support.types import Backend
from ..transport import line, ragged
from . import pairwise
from .base import Loss
from .pairwise import Block, Chunk, Encoding, Entries, Tile

WEIGHTED_WORK = 8  # entries of work space, for each point of a grid on each weighted line


def _lines(chunk: Chunk) -> ragged.Lines:
    return ragged.Lines(chunk.encoding.values, chunk.sizes)


def _n_groups(chunk: Chunk) -> int:
    return 1 if chunk.sizes is None else len(ragged.size_groups(chunk.sizes))


def _budget(chunk: Chunk) -> int:
    """Entries of work space. A card's blocks must be large enough to hide their launches."""
    return pairwise.BLOCK_ENTRIES * (1 if chunk.positions.is_cpu else 2)


def _centre(chunk: Chunk) -> Tensor:
    """The mean of each line.

    Padding is left out, since it would pull the mean towards the last atoms.
    """
    values = chunk.encoding.values.detach()
    return (values if chunk.sizes is None else values[:1, :, : chunk.sizes[0]]).mean((0, 2))


def _strip(x: Chunk, others: ragged.Table, columns: Tensor, centre: Tensor, flip: bool) -> Entries:
    costs, inaccurate = ragged.costs(_lines(x), others, centre)
    rows = x.positions[:, None]
    if flip:
        rows, columns = columns, rows
    return Entries(rows, columns, costs, inaccurate)


def _strips(xs: list[Chunk], ys: list[Chunk], max_side: int, flip: bool) -> Iterator[Block]:
    """Each chunk of ``xs`` against all larger chunks of ``ys`` at once."""
    ys = sorted((y for y in ys if any(y.size > x.size for x in xs)), key=lambda y: y.size)
    if not ys:
        return
    centre = _centre(ys[len(ys) // 2])
    table = ragged.table([*map(_lines, ys)], centre)
    positions = torch.cat([y.positions for y in ys])
    sizes = [y.size for y in ys for _ in range(y.n_members())]
    for x in xs:
        n_groups = _n_groups(x)
        width = n_groups * x.size * len(centre)
        # With many members, a square block multiplies faster than a thin one.
        step = min(max(_budget(x) // width, x.n_members() // (2 * n_groups), 1), max_side)
        for start in range(bisect_right(sizes, x.size), len(sizes), step):
            span, count = slice(start, start + step), min(step, len(sizes) - start)
            compute = partial(_strip, x, table.at(span), positions[span], centre, flip)
            yield Block(x.n_members() * count, 2 * count * width, compute)


def _weighted(xs: list[Chunk], y: Chunk, flip: bool) -> Entries:
    costs, inaccurate = ragged.against_weighted([x.encoding.values for x in xs], y.encoding)
    rows, columns = torch.cat([x.positions for x in xs])[:, None], y.positions
    return Entries(*((columns, rows) if flip else (rows, columns)), costs, inaccurate)


def _against_weighted(
    xs: list[Chunk], ys: list[Chunk], max_side: int, flip: bool
) -> Iterator[Block]:
    """All equally weighted chunks of ``xs`` at once, against parts of the weighted ``ys``."""
    count = sum(x.n_members() for x in xs)
    for y in ys if xs else ():
        width = WEIGHTED_WORK * y.encoding.values.shape[1] * sum(x.size for x in xs) + count
        for part in y.parts(min(max(_budget(y) // width, 1), max_side)):
            compute = partial(_weighted, xs, part, flip)
            yield Block(count * part.n_members(), width * part.n_members(), compute)


class LineLoss(Loss):
    """The encoding is a ``line.Sorted`` of shape (B, L, atoms)."""

    backend: Backend = "auto"

    def compare(self, pairs: Sequence[tuple[line.Sorted, line.Sorted]]) -> list[Tensor]:
        return [line.cost(x, y, self.p, self.backend).mean(1) for x, y in pairs]

    def _chunk(self, positions: Tensor, members: Record, encoding: Encoding) -> Chunk:
        """Mark a bucket whose members each have equal weights, so that matrix products can compare
        them.
        """
        is_bucket = members.padded and all(shape.uniform for shape in members.padded)
        cdf = encoding.cdf if isinstance(encoding, line.Sorted) else None
        if not is_bucket or cdf is None or cdf.is_floating_point():
            return Chunk(positions, members.size, encoding)
        sizes = tuple(shape.size for shape in members.padded or ())
        return Chunk(positions, members.size, line.padding_last(encoding, sizes), sizes)

    def _is_euclidean(self, chunk: Chunk) -> bool:
        """Whether its W_2 is a Euclidean distance, which a matrix product gives."""
        return self.p == 2 and (chunk.encoding.cdf is None or chunk.sizes is not None)

    def _tile(self, tile: Tile) -> Entries:
        x, y = tile.x.encoding, tile.y.encoding
        if not (self._is_euclidean(tile.x) and self._is_euclidean(tile.y)):
            sides, narrow = (x.unsqueeze(0), y.unsqueeze(0)), not x.values.is_cpu
            return tile.entries(line.cost_matrix(*sides, self.p, self.backend, narrow)[0])
        if tile.x.sizes or tile.y.sizes:
            centre = _centre(tile.x)
            others = ragged.table([_lines(tile.y)], centre)
            return tile.entries(*ragged.costs(_lines(tile.x), others, centre))
        u, v = x.values.flatten(1), y.values.flatten(1)
        squares, inaccurate = ragged.equal_size_distances(u, u if tile.on_diagonal else v)
        return tile.entries(squares / u.shape[1], inaccurate)

    def _blocks(self, xs: list[Chunk], ys: list[Chunk] | None, max_side: int) -> Iterator[Block]:
        # From here on, a chunk's size is its number of atoms.
        xs, others = (
            [c._replace(size=c.encoding.values.shape[2]) for c in s] for s in (xs, ys or [])
        )
        first, second = ([*filter(self._is_euclidean, side)] for side in (xs, others))
        yield from _strips(first, first if ys is None else second, max_side, False)
        yield from _strips(second, first, max_side, True)
        even = [[c for c in side if c.encoding.cdf is None] for side in (first, second)]
        weighted = [[c for c in side if not self._is_euclidean(c)] for side in (xs, others)]
        mixed = [(even[0], weighted[ys is not None], False), (even[1], weighted[0], True)]
        for own, other, flip in mixed:
            yield from _against_weighted(own, other, max_side, flip)
        done = {frozenset(map(id, pair)) for own, other, _ in mixed for pair in product(own, other)}
        for whole in pairwise.chunk_pairs(xs, others or None):
            x, y, _ = whole
            if frozenset((id(x), id(y))) in done:
                continue
            if x.size != y.size and self._is_euclidean(x) and self._is_euclidean(y):
                continue  # a strip has these
            width = sum({x.size, y.size}) * x.encoding.values.shape[1]
            side = pairwise.BLOCK_ENTRIES // width
            if x.sizes:  # each of its groups looks up each member of y
                side = min(side, math.isqrt(_budget(x) * x.n_members() // (_n_groups(x) * width)))
            for tile in whole.split(min(side, max_side)):
                n_entries = width * _n_groups(tile.x) * max(tile.x.n_members(), tile.y.n_members())
                yield Block(tile.n_pairs(), n_entries, partial(self._tile, tile))
