"""Approximate a large space by a few cells, and the root mean square distances between them.

Quantized GW (Chowdhury, Miller and Needham, 2021) lets one point stand for each cell, which loses
the cell's own extent. The mean square over all pairs of two cells keeps it, and for a cloud follows
from the cells' means and variances. ``transport.cells`` finds the cells.
"""

import torch
from torch import Tensor

from ..kernels.rows import Rows
from ..readers.labels import Origin
from ..support.memory import require_memory, upload
from ..support.precision import root, wide_type
from ..support.tracing import eager, has_values
from ..transport.cells import at_cells, cell_sums, cells_of, pooled, shares_of
from . import stacking
from .record import Record, Shape, indexed, replace, rows_of, shapes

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


def _pooled(batch: Record, sizes: Tensor, count: int) -> Record:
    dtype, wide = torch.promote_types(batch.dtype, torch.float32), wide_type(batch.device)
    rows = rows_of(batch, dtype if batch.metric is None else wide)
    weights = rows.data.new_ones(rows.data.shape[:2]) if batch.weights is None else batch.weights
    largest = weights.detach().to(wide).amax(1, keepdim=True)
    mass = weights.to(wide) / largest  # so that equal weights add up exactly

    own = torch.arange(batch.size, device=batch.device).clamp(max=count - 1)
    cells = torch.where(sizes <= count, own, eager(cells_of)(rows, mass, count))
    totals, shares = shares_of(mass, cells, count)
    if rows.points:
        matrix = _between_cells(rows, shares, cells, count)
    else:
        matrix = pooled(rows.data, shares, cells, count)
    features = batch.features
    if features is not None:
        features = cell_sums(features.mT * shares[:, None], cells, count).mT.to(dtype)
    return replace(
        batch,
        data=matrix.to(dtype),
        metric=None,
        features=features,
        indices=None,
        rare_shares=None,
        cells=cells,
        weights=(totals / totals.sum(1, keepdim=True)).to(dtype),
        dim=batch.data.shape[2] if rows.points else batch.dim,
    )


def _origins(batch: Record) -> tuple[Origin, ...] | None:
    """The points of a space that is coarsened again are its cells, which have no names."""
    known = batch.origins if batch.cells is None else None
    if batch.weights is None or batch.uniform or not has_values(batch.weights):
        return known
    origins, weights = known or [Origin()] * batch.count, batch.weights.detach().cpu()
    members = zip(origins, weights, shapes(batch), strict=True)
    return tuple(one._replace(weights=mass[: shape.size].clone()) for one, mass, shape in members)


def coarsened(space: Record, count: int) -> Record:
    if space.edge_features is not None and space.size > count:
        raise ValueError(
            "coarsened cannot pool edge features. Build the space without them, or take a subgraph."
        )
    batch = space if space.is_batch else indexed(space, None)
    n_fine = tuple(shape.size for shape in shapes(batch))
    sizes = upload(n_fine, torch.int64, space.device)[:, None]
    own = torch.arange(space.size, device=space.device)
    if space.size <= count:
        cells = own.masked_fill(own >= sizes, -1)
        cells, known = cells if space.is_batch else cells[0], space.cells is None
        return replace(space, cells=cells, n_fine=n_fine, origins=space.origins if known else None)

    n_bytes, job = BYTES_PER_COARSE_ENTRY * space.count * count**2, "The matrix of {} cells"
    require_memory(n_bytes, space.device, job, (count,), "Pass fewer to coarsened, such as 1024.")
    coarse = _pooled(batch, sizes, count)
    assert coarse.cells is not None
    cells = coarse.cells.masked_fill(own >= sizes, -1)
    used = (cells.amax(1) + 1).tolist() if has_values(cells) else [count] * space.count
    padded = tuple(Shape(n, n, True, False) for n in used)
    coarse = replace(coarse, cells=cells, n_fine=n_fine, padded=padded, origins=_origins(batch))
    return stacking.take(coarse, range(space.count) if space.is_batch else 0)
