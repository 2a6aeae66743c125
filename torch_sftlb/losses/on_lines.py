"""Losses that encode a space as L measures on the line, and average W_p^p over them."""

from collections.abc import Iterator, Sequence
from functools import partial

from torch import Tensor

from ..support.types import Backend
from ..transport import euclidean, line
from . import blocks
from .base import Loss
from .blocks import Block, Chunk, Entries, Tile


class LineLoss(Loss):
    """The encoding is a ``line.Sorted`` of shape (B, L, atoms)."""

    backend: Backend = "auto"

    def compare(self, pairs: Sequence[tuple[line.Sorted, line.Sorted]]) -> list[Tensor]:
        return [line.cost(x, y, self.p, self.backend).mean(1) for x, y in pairs]

    def _tile(self, tile: Tile) -> Entries:
        x, y = tile.x.encoding, tile.y.encoding
        if self.p != 2 or x.cdf is not None or y.cdf is not None:
            costs = line.cost_matrix(x.unsqueeze(0), y.unsqueeze(0), self.p, self.backend)
            return tile.entries(costs[0])
        u, v = (side.flatten(1) for side in line.on_common_grid(x.values, y.values, 2))
        squares, doubtful = euclidean.squared_distances(u, u if tile.on_diagonal else v)
        return tile.entries(squares / u.shape[1], doubtful)

    def _blocks(self, xs: list[Chunk], ys: list[Chunk] | None, max_side: int) -> Iterator[Block]:
        for whole in blocks.chunk_pairs(xs, ys):
            width = sum(n * self._entries_per_point(n) for n in {whole.x.size, whole.y.size})
            for tile in whole.split(min(blocks.BLOCK_ENTRIES // width, max_side)):
                n_entries = width * max(tile.x.n_members(), tile.y.n_members())
                yield Block(tile.n_pairs(), n_entries, partial(self._tile, tile))
