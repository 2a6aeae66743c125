"""The GPU kernel: torch operators around the Triton code in ``triton``.

Rows are float32, and ``mass`` is None or only marks padding.
"""

import importlib
from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import pad

from .means import differentiable_means
from .operators import operator
from .portable import SLACK
from .rows import MAX_DIRECT_DIM, Rows, direct_distances
from .tiles import tile_size


def module(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.triton.{name}")


def needs_tiles(rows: Rows) -> bool:
    return rows.points and rows.data.shape[2] > MAX_DIRECT_DIM


def _lengths(rows: Rows, mass: Tensor | None) -> Tensor:
    if mass is None:
        return rows.data.new_full(rows.data.shape[:1], rows.n_columns(), dtype=torch.int64)
    return (mass > 0).sum(1)


def _inner_ranks(edges: Tensor, lengths: Tensor) -> Tensor:
    return ((edges[1:-1] + SLACK) * lengths[:, None]).long()


@operator(
    "triton_select(Tensor data, bool points, Tensor? mass, Tensor levels) -> Tensor",
    lambda data, points, mass, levels: data.new_empty(
        (*data.shape[:2], levels.shape[1]), dtype=torch.int64
    ),
    batched=True,
)
def _select(data: Tensor, points: bool, mass: Tensor | None, levels: Tensor) -> Tensor:
    rows = Rows(data, points)
    return module("select").select(rows, _lengths(rows, mass), levels)


def select(rows: Rows, mass: Tensor | None, levels: Tensor) -> Tensor:
    if needs_tiles(rows):
        return rows.map(lambda tile, *shared: _select(tile, False, *shared), mass, levels)
    return _select(rows.data, rows.points, mass, levels)


def _means_like(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, Tensor]:
    shape, r = data.shape[:2], edges.shape[0] - 1
    return data.new_empty((*shape, r)), data.new_empty((*shape, r - 1), dtype=torch.int64)


@operator(
    "triton_means(Tensor data, bool points, bool squared, Tensor? mass, Tensor edges)"
    " -> (Tensor, Tensor)",
    _means_like,
)
def _means(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, Tensor]:
    """The means, and the column at each inner edge."""
    rows, columns = Rows(data, points, squared), _means_like(data, points, squared, mass, edges)[1]
    inner, lengths, limits = edges[1:-1], _lengths(rows, mass), data.new_empty(columns.shape)
    if len(inner):
        columns = module("select").select(rows, lengths, _inner_ranks(edges, lengths))
        limits = rows.gather(columns)
    # Each cell is measured from one of its own ends, so that little cancels.
    origins = torch.cat([limits[..., :1], limits], 2) if len(inner) else pad(limits, (1, 0))
    ranges = pad(limits, (1, 0), value=-torch.inf), pad(limits, (0, 1), value=torch.inf), origins
    inside = module("clamped").clamped_means(rows, lengths, torch.stack(ranges, 3))
    beyond = pad((1 - inner) * (limits - origins[..., :-1]), (0, 1))
    return (origins + (inside - beyond) / edges.diff()).to(data.dtype), columns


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
) -> tuple[Tensor, None]:
    """An entry pulls with its cell's density; an edge's entry also with what lies across it."""
    count, n_rows, n = *data.shape[:2], Rows(data, points).n_columns()
    densities = grad / edges.diff().to(grad.dtype)
    lengths = _lengths(Rows(data, points), mass)
    before = _inner_ranks(edges, lengths).to(edges.dtype) / lengths[:, None]
    remainders = densities.diff(dim=2) * (before - edges[1:-1]).to(grad.dtype)[:, None]
    weights = 1 / n if mass is None else mass.to(grad.dtype)[:, None]
    data_grad = torch.zeros_like(data)
    height = max(1, tile_size(data.device) // (count * n))
    for start in range(0, n_rows, height):
        span = slice(start, start + height)
        tile = direct_distances(data[:, span], data) if points else data[:, span]
        columns = hints[:, span]
        own = densities[:, span].gather(2, _cells(tile, columns))
        pulls = (own * weights).scatter_add(2, columns, remainders[:, span])
        if not points:
            data_grad[:, span] = pulls
            continue
        pulls = 2 * pulls if squared else pulls / tile.sqrt().masked_fill(tile == 0, torch.inf)
        for axis in range(data.shape[2]):
            forces = pulls * (data[:, span, axis, None] - data[:, None, :, axis])
            data_grad[:, span, axis] += forces.sum(2)
            data_grad[..., axis] -= forces.sum(1)
    return data_grad, None


_CellMeans = differentiable_means(_means, _means_backward)


def cell_means(rows: Rows, mass: Tensor | None, edges: Tensor) -> Tensor:
    if needs_tiles(rows):
        return rows.map(lambda tile, mass: _CellMeans.apply(tile, False, False, mass, edges), mass)
    return _CellMeans.apply(rows.data, rows.points, rows.squared, mass, edges)
