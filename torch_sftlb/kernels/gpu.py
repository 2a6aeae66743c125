"""The GPU kernel: torch operators around the Triton code in ``triton``."""

import importlib
from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.precision import root
from .means import differentiable_means
from .operators import operator
from .portable import SLACK
from .rows import MAX_DIRECT_DIM, Rows, direct_distances
from .tiles import tile_size


def module(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.triton.{name}")


def needs_tiles(rows: Rows) -> bool:
    return rows.points and rows.data.shape[2] > MAX_DIRECT_DIM


@operator(
    "triton_select(Tensor data, bool points, Tensor? mass, Tensor levels) -> Tensor",
    lambda data, points, mass, levels: data.new_empty(
        (*data.shape[:2], levels.shape[1]), dtype=torch.int64
    ),
    batched=True,
)
def _select(data: Tensor, points: bool, mass: Tensor | None, levels: Tensor) -> Tensor:
    return module("select").select(Rows(data, points), mass, levels)[0]


def select(rows: Rows, mass: Tensor | None, levels: Tensor) -> Tensor:
    if needs_tiles(rows):
        return rows.map(lambda tile, *shared: _select(tile, False, *shared), mass, levels)
    return _select(rows.data, rows.points, mass, levels)


def _means_like(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, Tensor]:
    shape, r = data.shape[:2], edges.shape[0] - 1
    return data.new_empty((*shape, r)), data.new_empty((2, *shape, r - 1), dtype=torch.float64)


@operator(
    "triton_means(Tensor data, bool points, bool squared, Tensor? mass, Tensor edges)"
    " -> (Tensor, Tensor)",
    _means_like,
)
def _means(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, Tensor]:
    """The means; and for each inner edge its column, and the mass that sorts before that."""
    rows, hints = Rows(data, points, squared), _means_like(data, points, squared, mass, edges)[1]
    inner, n = edges[1:-1], rows.n_columns()
    limits = data.new_empty(hints.shape[1:])
    if len(inner):
        levels = (inner + SLACK if mass is not None else ((inner + SLACK) * n).long())[None]
        columns, before = module("select").select(rows, mass, levels.expand(len(data), -1))
        hints[0], hints[1] = columns, before / n if mass is None else before
        limits = rows.gather(columns)
    # Each cell is measured from one of its own ends, so that little cancels.
    origins = torch.cat([limits[..., :1], limits], 2) if len(inner) else pad(limits, (1, 0))
    ranges = pad(limits, (1, 0), value=-torch.inf), pad(limits, (0, 1), value=torch.inf), origins
    inside = module("clamped").clamped_means(rows, mass, torch.stack(ranges, 3))
    beyond = pad((1 - inner) * (limits - origins[..., :-1]), (0, 1))
    return (origins + (inside - beyond) / edges.diff()).to(data.dtype), hints


def _cells(tile: Tensor, columns: Tensor) -> Tensor:
    """How many of the edges' ``columns`` each entry has reached, in the order of a stable sort."""
    limits, n = tile.gather(2, columns), tile.shape[2]
    smaller = torch.searchsorted(limits, tile.contiguous())
    tied = pad(limits, (0, 1), value=torch.inf).gather(2, smaller) == tile
    keys = smaller * n + torch.where(tied, torch.arange(n, device=tile.device), -1)
    edge_keys = torch.searchsorted(limits, limits) * n + columns
    return torch.searchsorted(edge_keys, keys, right=True)


def _means_backward(
    grad: Tensor,
    hints: Tensor,
    data: Tensor,
    points: bool,
    squared: bool,
    mass: Tensor | None,
    edges: Tensor,
) -> tuple[Tensor, Tensor]:
    """An entry pulls with its cell's density; an edge's entry also with what lies across it."""
    count, n_rows, n = *data.shape[:2], Rows(data, points).n_columns()
    densities = grad / edges.diff().to(grad.dtype)
    steps = -densities.diff(dim=2)
    remainders = steps * (edges[1:-1] - hints[1]).to(grad.dtype)
    weights = 1 / n if mass is None else mass.to(grad.dtype)[:, None]
    data_grad, mass_grad = torch.zeros_like(data), edges.new_zeros(count, n)
    height = max(1, tile_size(data.device) // (count * n))
    for start in range(0, n_rows, height):
        span = slice(start, start + height)
        tile = direct_distances(data[:, span], data) if points else data[:, span]
        columns = hints[0, :, span].long()
        cells = _cells(tile, columns)
        values = root(tile) if points and not squared else tile
        own = densities[:, span].gather(2, cells)
        if mass is not None:
            crossed = pad((steps[:, span] * values.gather(2, columns)).cumsum(2), (1, 0))
            mass_grad += (own * values + crossed.gather(2, cells)).sum(1)
        pulls = (own * weights).scatter_add(2, columns, remainders[:, span])
        if not points:
            data_grad[:, span] = pulls
            continue
        pulls = 2 * pulls if squared else pulls / values.masked_fill(values == 0, torch.inf)
        for axis in range(data.shape[2]):
            forces = pulls * (data[:, span, axis, None] - data[:, None, :, axis])
            data_grad[:, span, axis] += forces.sum(2)
            data_grad[..., axis] -= forces.sum(1)
    return data_grad, mass_grad


_CellMeans = differentiable_means(_means, _means_backward)


def cell_means(rows: Rows, mass: Tensor | None, edges: Tensor) -> Tensor:
    if needs_tiles(rows):
        return rows.map(lambda tile, mass: _CellMeans.apply(tile, False, False, mass, edges), mass)
    return _CellMeans.apply(rows.data, rows.points, rows.squared, mass, edges)
