"""The CPU kernel: torch operators around the Numba loops in ``compiled``."""

import importlib
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.checks import warn
from ..support.threads import run_tasks
from ..support.tracing import constant_when_compiled
from ..support.types import Array
from . import portable
from .means import differentiable_means
from .operators import operator
from .rows import Rows

MAX_ON_THE_FLY_DIM = 32  # above this, a matrix product per tile is faster
MIN_CHUNK = 2**13  # entries that are worth waking another thread for
CHUNKS_PER_THREAD = 4
GRADIENT_SHARES = 32
MAX_FEW_CELLS = 32


@cache
def _compiled(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.compiled.{name}")


@cache
def _loads() -> bool:
    try:
        _compiled("loops")
    except Exception as error:  # a broken Numba fails in many ways, not only with ImportError
        warn(
            f"Numba could not be loaded ({error!r}), so torch_sftlb uses its portable kernel, "
            "which is much slower on a CPU. Reinstall numba, or pass backend='torch'.",
            RuntimeWarning,
        )
        return False
    return True


@constant_when_compiled
def available() -> bool:
    return _loads()


def _array(tensor: Tensor) -> Array:
    return tensor.detach().contiguous().numpy()


def _optional(tensor: Tensor | None) -> Array | None:
    return None if tensor is None else _array(tensor)


def _in_chunks(loop: Callable[[int, int], None], n_tasks: int, entries: int) -> None:
    most = CHUNKS_PER_THREAD * torch.get_num_threads()
    count = max(1, min(n_tasks, entries // MIN_CHUNK, most))
    run_tasks(lambda k: loop(k * n_tasks // count, (k + 1) * n_tasks // count), count)


def _over_rows(
    loop: Callable[..., None], n_tasks: int, n_rows: int, like: Array, *args: object
) -> None:
    """Run a loop that takes work space, over ``n_rows`` rows as long as those of ``like``."""
    allocate, n = _compiled("ordering").allocate, like.shape[-1]

    def chunk(start: int, stop: int) -> None:
        loop(start, stop, allocate(n, like.dtype), *args)

    _in_chunks(chunk, n_tasks, n_rows * n)


@operator(
    "argsort(Tensor values) -> Tensor",
    lambda values: values.new_empty(values.shape, dtype=torch.int64),
    batched=True,
)
def argsort(values: Tensor) -> Tensor:
    out = values.new_empty(values.shape, dtype=torch.int64)
    rows = _array(values).reshape(-1, values.shape[-1])
    _over_rows(_compiled("loops").argsort, len(rows), len(rows), rows, rows, out.numpy())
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
    _select_into(out, _array(data.mT if points else data), points, _optional(mass), _array(levels))
    return out


def _select_into(out: Tensor, data: Array, points: bool, mass: Array | None, levels: Array) -> None:
    def loop(start: int, stop: int, memory: tuple[Array, ...], *args: object) -> None:
        totals = np.empty(_compiled("ordering").MAX_BUCKETS, np.uint32 if mass is None else float)
        _compiled("loops").select(start, stop, memory, totals, levels[0].copy(), *args)

    n_rows = out.shape[0] * out.shape[1]
    _over_rows(loop, n_rows, n_rows, data, data, points, mass, levels, out.numpy())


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
    loop = getattr(_compiled("means"), ("few_cells" if few else "many_cells") + suffix)
    source = _array(rows.data.mT if rows.points else rows.data), rows.points
    amounts = _array(edges) * (rows.n_columns() if mass is None else 1)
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
    _over_rows(loop, n_rows, n_rows, source[0], *args)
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
    densities = _array(grad / torch.from_numpy(np.diff(amounts)).to(grad.dtype))
    point_shares = np.zeros((n_members, n_shares, k if points else 0, n))
    mass_shares = np.zeros((n_members, n_shares, n))
    gradients = data_grad.numpy(), point_shares, mass_shares
    args = source, weights, amounts, _array(hints), densities, gradients
    _over_rows(loop, n_members * n_shares, n_members * n_rows, source[0], *args)
    if points:
        data_grad.numpy()[:] = point_shares.sum(1).swapaxes(1, 2)
    mass_shares.sum(1, out=mass_grad.numpy())
    return data_grad, mass_grad


_CellMeans = differentiable_means(_cell_means, _cell_means_backward)


def cell_means(rows: Rows, mass: Tensor | None, edges: Tensor) -> Tensor:
    if _needs_tiles(rows):
        return rows.map(lambda tile, mass: _CellMeans.apply(tile, False, False, mass, edges), mass)
    return _CellMeans.apply(rows.data, rows.points, rows.squared, mass, edges)


def _costs_like(x: Tensor, x_cdf: Tensor, y: Tensor, *_: object) -> Tensor:
    return x.new_empty((x.shape[0], x.shape[1], y.shape[1]))


@operator(
    "merge_costs(Tensor x, Tensor x_cdf, Tensor y, Tensor y_cdf, float p, float negligible)"
    " -> Tensor",
    _costs_like,
)
def merge_costs(
    x: Tensor, x_cdf: Tensor, y: Tensor, y_cdf: Tensor, p: float, negligible: float
) -> Tensor:
    """W_p^p for all pairs of (G, N, L, n) and (G, M, L, m) sorted measures, averaged over L."""
    out = _costs_like(x, x_cdf, y)
    args = _array(x), _array(x_cdf), _array(y), _array(y_cdf), p, negligible, out.numpy()
    loop = _compiled("merge").merge_costs
    entries = out.numel() * x.shape[2] * (x.shape[3] + y.shape[3])
    _in_chunks(lambda start, stop: loop(start, stop, *args), out.numel(), entries)
    return out
