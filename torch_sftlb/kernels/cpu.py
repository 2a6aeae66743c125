"""The CPU kernel: torch operators around the Numba loops in ``compiled``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.types import Array
from . import portable
from .loading import as_array, compiled, over_rows, transposed
from .means import differentiable_means
from .operators import operator
from .rows import Rows

MAX_ON_THE_FLY_DIM = 32  # above this, a matrix product per tile is faster
MAX_BUCKETS = 4096
GRADIENT_SHARES = 32
MAX_FEW_CELLS = 32


def _optional(tensor: Tensor | None) -> Array | None:
    return None if tensor is None else as_array(tensor)


@operator(
    "argsort(Tensor values) -> Tensor",
    lambda values: values.new_empty(values.shape, dtype=torch.int64),
    batched=True,
)
def argsort(values: Tensor) -> Tensor:
    out = values.new_empty(values.shape, dtype=torch.int64)
    rows = as_array(values).reshape(-1, values.shape[-1])
    over_rows(compiled("loops").argsort, len(rows), len(rows), rows, rows, out.numpy())
    return out


def _selection_like(data: Tensor, points: bool, mass: Tensor | None, levels: Tensor) -> Tensor:
    return data.new_empty((*data.shape[:2], levels.shape[1]), dtype=torch.int64)


@operator(
    "select(Tensor data, bool points, Tensor? mass, Tensor levels) -> Tensor",
    _selection_like,
    batched=True,
)
def _select(data: Tensor, points: bool, mass: Tensor | None, levels: Tensor) -> Tensor:
    out = _selection_like(data, points, mass, levels)
    _select_into(
        out,
        transposed(data) if points else as_array(data),
        points,
        _optional(mass),
        as_array(levels),
    )
    return out


def _select_into(out: Tensor, data: Array, points: bool, mass: Array | None, levels: Array) -> None:
    n_buckets = min(data.shape[2], MAX_BUCKETS)

    def loop(start: int, stop: int, memory: tuple[Array, ...], *args: object) -> None:
        totals = np.empty(n_buckets, np.uint32 if mass is None else float)
        compiled("loops").select(start, stop, memory, totals, levels[0].copy(), *args)

    n_rows = out.shape[0] * out.shape[1]
    over_rows(loop, n_rows, n_rows, data, data, points, mass, levels, out.numpy())


def _needs_tiles(rows: Rows) -> bool:
    return rows.points and rows.data.shape[2] > MAX_ON_THE_FLY_DIM


def select(rows: Rows, mass: Tensor | None, levels: Tensor) -> Tensor:
    if _needs_tiles(rows):
        return rows.map(lambda tile, *shared: _select(tile, False, *shared), mass, levels)
    return _select(rows.data, rows.points, mass, levels)


def _means_loop(
    rows: Rows, mass: Tensor | None, edges: Tensor, suffix: str = ""
) -> tuple[Any, ...]:
    """The loop that suits this number of cells, and the arguments that it starts with."""
    few = _has_few_cells(rows.n_columns(), len(edges) - 1)
    loop = getattr(compiled("means"), ("few_cells" if few else "many_cells") + suffix)
    source = (transposed if rows.points else as_array)(rows.data), rows.points
    amounts = as_array(edges) * (rows.n_columns() if mass is None else 1)
    return loop, (*source, rows.points and not rows.squared), _optional(mass), amounts


def _has_few_cells(n: int, r: int) -> bool:
    return r <= MAX_FEW_CELLS and 8 * r <= n


def _means_like(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, Tensor]:
    """The means, and hints for the way back that are never larger than they are."""
    n, r = Rows(data, points).n_columns(), edges.shape[0] - 1
    n_hints = r if _has_few_cells(n, r) else n if r >= n else 0
    shape = data.shape[:2]
    return data.new_empty((*shape, r)), data.new_empty((*shape, n_hints), dtype=torch.int64)


_MEANS = "Tensor data, bool points, bool squared, Tensor? mass, Tensor edges"


@operator(f"cell_means({_MEANS}) -> (Tensor, Tensor)", _means_like)
def _cell_means(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, Tensor]:
    out, hints = _means_like(data, points, squared, mass, edges)
    rows, n_rows = Rows(data, points, squared), data.shape[0] * data.shape[1]
    loop, source, weights, amounts = _means_loop(rows, mass, edges)
    if _has_few_cells(rows.n_columns(), out.shape[2]):
        slack = portable.SLACK * amounts[-1]
        levels = np.tile(np.minimum(amounts[1:] + slack, amounts[-1] - slack), (len(data), 1))
        _select_into(
            hints, source[0], points, weights, levels.astype(int) if mass is None else levels
        )
    args = source, weights, amounts, hints.numpy(), out.numpy()
    over_rows(loop, n_rows, n_rows, source[0], *args)
    return out, hints


def _gradients_like(
    grad: Tensor, hints: Tensor, data: Tensor, points: bool, *_: object
) -> tuple[Tensor, Tensor]:
    shape = data.shape[0], Rows(data, points).n_columns()
    return data.new_empty(data.shape), data.new_empty(shape, dtype=torch.float64)


@operator(
    f"cell_means_backward(Tensor grad, Tensor hints, {_MEANS}) -> (Tensor, Tensor)", _gradients_like
)
def _cell_means_backward(
    grad: Tensor,
    hints: Tensor,
    data: Tensor,
    points: bool,
    squared: bool,
    mass: Tensor | None,
    edges: Tensor,
) -> tuple[Tensor, Tensor]:
    data_grad, mass_grad = _gradients_like(grad, hints, data, points)
    loop, source, weights, amounts = _means_loop(
        Rows(data, points, squared), mass, edges, "_backward"
    )
    n_members, n_rows, k = data.shape
    n, n_shares = mass_grad.shape[1], min(n_rows, -(-GRADIENT_SHARES // n_members))
    densities = as_array(grad / torch.from_numpy(np.diff(amounts)).to(grad.dtype))
    point_shares = np.zeros((n_members, n_shares, k if points else 0, n))
    mass_shares = np.zeros((n_members, n_shares, n))
    gradients = data_grad.numpy(), point_shares, mass_shares
    args = source, weights, amounts, as_array(hints), densities, gradients
    over_rows(loop, n_members * n_shares, n_members * n_rows, source[0], *args)
    if points:
        data_grad.numpy()[:] = point_shares.sum(1).swapaxes(1, 2)
    mass_shares.sum(1, out=mass_grad.numpy())
    return data_grad, mass_grad


_CellMeans = differentiable_means(_cell_means, _cell_means_backward)


def cell_means(rows: Rows, mass: Tensor | None, edges: Tensor) -> Tensor:
    if _needs_tiles(rows):
        return rows.map(lambda tile, mass: _CellMeans.apply(tile, False, False, mass, edges), mass)
    return _CellMeans.apply(rows.data, rows.points, rows.squared, mass, edges)
