"""The rows of a structure matrix, whether stored or computed from points.

``Rows`` gives both the same interface, so a cloud's matrix exists only a tile at a time. Up to 8
dimensions, distances are summed axis by axis. Beyond that, a matrix product gives
``|x|^2 + |y|^2 - 2 x.y``, in which the digits of a close pair cancel. In float64, enough remain. An
RTX card runs that type slowly, so there the values come from float32 differences, which lose
nothing, and only the derivatives from a product.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from ..support.memory import map_rows
from ..support.precision import matmul, root
from ..support.tracing import Gradients, Wanted, hand_written, needs_grad

# A squared distance within so many units of the last place of its terms is rounding, and becomes
# exactly 0.
NOISE = 16
LEAST_RUN, MAX_RUNS = 128, 6  # shorter runs round less, and take more launches

Squares: TypeAlias = Callable[[Tensor, Tensor], Tensor]  # (B, n, k) and (B, m, k) to (B, n, m)

MAX_DIRECT_DIM = 8  # above this, a matrix product is faster than a pass for each coordinate


def _norms(x: Tensor, y: Tensor) -> Tensor:
    own, other = (torch.einsum("bnd,bnd->bn", t, t) for t in (x, y))  # without a squared copy
    return own[..., None] + other[:, None]


def product_distances(x: Tensor, y: Tensor) -> Tensor:
    """Squared distances (B, n, m) between centred float64 vectors, by one product."""
    norms = _norms(x, y)
    squares = torch.baddbmm(norms, x, y.mT, alpha=-2)
    return squares.masked_fill_(squares < NOISE * torch.finfo(x.dtype).eps * norms.detach(), 0)


def _central_point(points: Tensor) -> Tensor:
    """The point (B, 1, k) nearest to the mean. Around it, integer distances stay exact."""
    fixed = points.detach()
    central = (fixed - fixed.mean(1, keepdim=True)).square().sum(2, keepdim=True).argmin(1, True)
    return fixed.gather(1, central.expand(-1, -1, points.shape[2]))


def _differences_in_torch(x: Tensor, y: Tensor) -> Tensor:
    """Long vectors go in a few runs of coordinates, since one long sum would round too much."""
    length, mode = max(LEAST_RUN, -(-x.shape[2] // MAX_RUNS)), "donot_use_mm_for_euclid_dist"
    runs = zip(x.split(length, 2), y.split(length, 2), strict=True)
    squares = torch.cdist(*next(runs), compute_mode=mode).square()
    for u, v in runs:
        squares = squares + torch.cdist(u, v, compute_mode=mode).square()
    return squares


def difference_distances(x: Tensor, y: Tensor, differences: Squares | None = None) -> Tensor:
    """Squared distances (B, n, m) in the vectors' own type, by torch or by a kernel."""
    squares = (differences or _differences_in_torch)(x.detach(), y.detach())
    if not needs_grad(x, y):
        return squares
    centre = _central_point(y)
    u, v = x - centre, y - centre
    same = (u * u).sum(2)[..., None] + (v * v).sum(2)[:, None] - 2 * matmul(u, v.mT)
    return squares + (same - same.detach())


def _by_axes(_: None, x: Tensor, y: Tensor) -> Tensor:
    """Squared distances, summed axis by axis.

    ``mse_loss`` takes a difference and its square in one pass.
    """
    columns = y.mT.contiguous() if y.is_cpu else y.mT  # a CPU vectorises only along memory

    def along(axis: int) -> Tensor:
        u, v = torch.broadcast_tensors(x[:, :, axis, None], columns[:, None, axis])
        return mse_loss(u, v, reduction="none")

    squares = along(0)
    for axis in range(1, x.shape[2]):
        squares += along(axis)
    return squares


def _by_axes_backward(_: None, wanted: Wanted, grad: Tensor, x: Tensor, y: Tensor) -> Gradients:
    """All axes at once, in a fifth of autograd's launches."""
    u, v = (side.mT.contiguous() if side.is_cpu else side.mT for side in (x, y))
    pulls = (u[..., None] - v[:, :, None]).mul_(grad[:, None])
    return 2 * pulls.sum(3).mT if wanted[0] else None, -2 * pulls.sum(2).mT if wanted[1] else None


_direct = hand_written(_by_axes, lambda _, __, x, y: (_by_axes(None, x, y),), _by_axes_backward)


def direct_distances(x: Tensor, y: Tensor) -> Tensor:
    """Squared distances (B, n, m), one axis at a time."""
    return _direct(None, x, y)


class Rows(NamedTuple):
    """A batch of matrices (B, rows, n), or of points (B, n, k) that stand for their distances."""

    data: Tensor
    points: bool = False
    squared: bool = False
    differences: Squares | None = None  # a kernel for points of many dimensions

    def n_columns(self) -> int:
        return self.data.shape[1 if self.points else 2]

    def exceeds(self, max_dim: int) -> bool:
        """Whether these are points of more dimensions."""
        return self.points and self.data.shape[2] > max_dim

    def map(self, function: Callable[..., Tensor], *shared: Tensor | None) -> Tensor:
        """``function(matrix, *shared)`` in tiles of rows. For points, autograd stores no tile."""
        if not self.points:
            return map_rows(function, [self.data], shared, self.n_columns())
        points = self._for_products()

        def on_points(some: Tensor, every: Tensor, *rest: Tensor | None) -> Tensor:
            return function(self._between_points(some, every), *rest)

        # On MPS, cdist holds every difference of coordinates at once.
        depth = points.shape[2] if points.is_mps and self.exceeds(MAX_DIRECT_DIM) else 1
        width = self.n_columns() * depth
        return map_rows(on_points, [points], [points, *shared], width, always_recompute=True)

    def mean_squares(self, mass: Tensor) -> Tensor:
        """Each row's squares (B, rows), summed with the columns' ``mass`` and in its type."""
        return self.map(lambda tile, w: (tile.to(w.dtype).square() * w[:, None]).sum(2), mass)

    def _takes_products(self) -> bool:
        is_wide = self.data.is_cpu or self.data.dtype == torch.float64
        return is_wide and self.data.shape[2] > MAX_DIRECT_DIM

    def _for_products(self) -> Tensor:
        points = self.data
        return points.double() - _central_point(points) if self._takes_products() else points

    def _between_points(self, some: Tensor, others: Tensor) -> Tensor:
        if self._takes_products():
            squares = product_distances(some, others)
        elif some.shape[2] > MAX_DIRECT_DIM:
            squares = difference_distances(some, others, self.differences)
        else:
            squares = direct_distances(some, others)
        return (squares if self.squared else root(squares)).to(self.data.dtype)

    def reader(self) -> Callable[[Tensor, Tensor | None], Tensor]:
        """For one member: from rows (S, a) and columns (S, b) to their entries (S, a, b).

        With None for the columns, whole rows.
        """
        data = self._for_products()[0] if self.points else self.data[0]

        def entries(i: Tensor, j: Tensor | None) -> Tensor:
            if self.points:
                return self._between_points(data[i], data[None] if j is None else data[j])
            if j is None or len(j) > 1:
                return data[i] if j is None else data[i[..., None], j[:, None]]
            return data.index_select(0, i[0]).gather(1, j.expand(i.shape[1], -1))[None]

        return entries

    def matrix(self) -> Tensor:
        return self.map(lambda tile: tile) if self.points else self.data

    def unrooted(self) -> Rows:
        """The same rows without roots or gradients.

        Their entries keep their order, and take less work.
        """
        return Rows(self.data.detach(), self.points, True, self.differences)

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
