"""Losses that encode a space as L measures on the line, and average W_p^p over them."""

from collections.abc import Sequence

from torch import Tensor

from ..transport import euclidean, line
from .base import BLOCK_ENTRIES, Loss


class LineLoss(Loss):
    """The encoding is a ``line.Sorted`` of shape (B, L, atoms)."""

    backend = "auto"

    def _costs(self, pairs: Sequence[tuple[line.Sorted, line.Sorted]]) -> list[Tensor]:
        return [line.cost(x, y, self.p, self.backend).mean(1) for x, y in pairs]

    def _cost_block(self, x: line.Sorted, y: line.Sorted, on_diagonal: bool) -> Tensor:
        if self.p != 2 or x.cdf is not None or y.cdf is not None:
            return line.cost_matrix(x.unsqueeze(0), y.unsqueeze(0), self.p, self.backend)[0]
        u, v = (side.flatten(1) for side in line.on_common_grid(x.values, y.values, 2))
        return euclidean.squared_distances(u, u if on_diagonal else v) / u.shape[1]

    def _block_side(self, n: int, m: int) -> int:
        return BLOCK_ENTRIES // sum(size * self._entries_per_point(size) for size in {n, m})
