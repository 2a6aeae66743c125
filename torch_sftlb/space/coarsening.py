"""Stand in for a large space with a few cells, and the root mean square distances between them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..kernels.rows import Rows
from ..support.memory import require_memory, upload
from ..support.precision import root, wide_type
from ..support.tracing import eager, has_values
from ..transport.cells import around_landmarks, at_cells, cell_sums, pooled, shares_of
from . import stacking
from .batch import rows_of
from .splitting import split

if TYPE_CHECKING:
    from .space import Space

BYTES_PER_COARSE_ENTRY = 48


def _between_cells(rows: Rows, shares: Tensor, cells: Tensor, count: int) -> Tensor:
    """``|c_i - c_j|^2 + v_i + v_j`` is the mean squared distance between two cells' points."""
    points, shares = rows.data.mT, shares[:, None]
    # Relative to one point, so that a cloud far from the origin keeps its digits.
    points = points - at_cells(points.detach(), shares[:, 0].argmax(1, keepdim=True))
    centres = cell_sums(points * shares, cells, count)
    spread = (points - at_cells(centres, cells)).square().sum(1, keepdim=True)
    variances = cell_sums(spread * shares, cells, count)
    squares = Rows(centres.mT, True, True).matrix() + (variances + variances.mT)
    return squares if rows.squared else root(squares)


@torch.no_grad()
def _cells_of(rows: Rows, mass: Tensor, count: int) -> Tensor:
    return (split if rows.points else around_landmarks)(rows.data.detach(), mass.detach(), count)


def _pooled(batch: Space, sizes: Tensor, count: int) -> Space:
    dtype, wide = torch.promote_types(batch.dtype, torch.float32), wide_type(batch.device)
    rows = rows_of(batch, dtype if batch._metric is None else wide)
    weights = rows.data.new_ones(rows.data.shape[:2]) if batch._weights is None else batch._weights
    largest = weights.detach().to(wide).amax(1, keepdim=True)
    mass = weights.to(wide) / largest  # so that equal weights add up exactly

    own = torch.arange(batch.size, device=batch.device).clamp(max=count - 1)
    cells = torch.where(sizes <= count, own, eager(_cells_of)(rows, mass, count))
    totals, shares = shares_of(mass, cells, count)
    if rows.points:
        matrix = _between_cells(rows, shares, cells, count)
    else:
        matrix = pooled(rows.data, shares, cells, count)
    features = batch._features
    if features is not None:
        features = cell_sums(features.mT * shares[:, None], cells, count).mT.to(dtype)
    return batch._replaced(
        data=matrix.to(dtype), metric=None, features=features, indices=None, cells=cells,
        weights=(totals / totals.sum(1, keepdim=True)).to(dtype),
        dim=batch._data.shape[2] if rows.points else batch._dim,
    )  # fmt: skip


def coarsened(space: Space, count: int) -> Space:
    batch = space if space.is_batch else space._indexed(None)
    n_fine = tuple(shape.size for shape in stacking.shapes(batch))
    sizes = upload(n_fine, torch.int64, space.device)[:, None]
    own = torch.arange(space.size, device=space.device)
    if space.size <= count:
        cells = own.masked_fill(own >= sizes, -1)
        return space._replaced(cells=cells if space.is_batch else cells[0], n_fine=n_fine)

    n_bytes, job = BYTES_PER_COARSE_ENTRY * space.count * count**2, "The matrix of {} cells"
    require_memory(n_bytes, space.device, job, (count,), "Pass fewer to coarsened, such as 1024.")
    coarse = _pooled(batch, sizes, count)
    assert coarse._cells is not None
    cells = coarse._cells.masked_fill(own >= sizes, -1)
    used = (cells.amax(1) + 1).tolist() if has_values(cells) else [count] * space.count
    shapes = tuple(stacking.Shape(n, n, True, False) for n in used)
    coarse = coarse._replaced(cells=cells, n_fine=n_fine, padded=shapes)
    return stacking.take(coarse, range(space.count) if space.is_batch else 0)
