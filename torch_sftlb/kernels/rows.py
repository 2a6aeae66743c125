"""The rows of a structure matrix, whether stored or computed from points."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from ..support.precision import root
from ..support.tiles import map_rows
from . import products

MAX_DIRECT_DIM = 8  # above this, a matrix product is faster than differences by coordinate


def direct_distances(x: Tensor, y: Tensor) -> Tensor:
    """Squared distances (B, n, m), one axis at a time. ``mse_loss`` fuses difference and square."""
    columns = y.mT.contiguous()

    def along(axis: int) -> Tensor:
        u, v = torch.broadcast_tensors(x[:, :, axis, None], columns[:, None, axis])
        return mse_loss(u, v, reduction="none")

    squares = along(0)
    for axis in range(1, x.shape[2]):
        squares += along(axis)
    return squares


class Rows(NamedTuple):
    """A batch of matrices (B, rows, n), or of points (B, n, k) that stand for their distances."""

    data: Tensor
    points: bool = False
    squared: bool = False

    def n_columns(self) -> int:
        return self.data.shape[1 if self.points else 2]

    def exceeds(self, max_dim: int) -> bool:
        """Whether these are points of more dimensions."""
        return self.points and self.data.shape[2] > max_dim

    def map(
        self, function: Callable[..., Tensor], *shared: Tensor | None, as_on_gpu: bool = False
    ) -> Tensor:
        """``function(matrix, *shared)`` in tiles of rows. For points, autograd stores no tile."""
        if not self.points:
            return map_rows(function, [self.data], shared, self.n_columns())
        points, distances = self.data, direct_distances
        if points.shape[2] > MAX_DIRECT_DIM:
            points, distances = products.centred(points), products.product_distances
            if self.data.dtype == torch.float32 and (as_on_gpu or not points.is_cpu):
                points, distances = products.split(points), products.split_distances

        def on_points(some: Tensor, every: Tensor, *rest: Tensor | None) -> Tensor:
            squares = distances(some, every)
            tile = squares if self.squared else root(squares)
            return function(tile.to(self.data.dtype), *rest)

        return map_rows(
            on_points, [points], [points, *shared], self.n_columns(), always_recompute=True
        )

    def matrix(self, as_on_gpu: bool = False) -> Tensor:
        return self.map(lambda tile: tile, as_on_gpu=as_on_gpu) if self.points else self.data

    def gather(self, columns: Tensor) -> Tensor:
        """The entries at ``columns`` (B, rows, r), differentiably."""
        if not self.points:
            return self.data.gather(2, columns)
        k = self.data.shape[2]

        def distances(some: Tensor, chosen: Tensor, every: Tensor) -> Tensor:
            # Points run along the last axis, so that every step is vectorised.
            index = chosen.mT.flatten(1)[:, None].expand(-1, k, -1)
            others = every.mT.gather(2, index).unflatten(2, (chosen.shape[2], -1))
            squares = (others - some.mT.contiguous()[:, :, None]).square().sum(1)
            return (squares if self.squared else root(squares)).mT

        return map_rows(distances, [self.data, columns], [self.data], columns.shape[2] * k)
