"""The back end for CPUs, in Numba: its loops on rows, as operators and with gradients.

Each file here holds one algorithm's loops and, at its end, their launcher. ``compiler`` and
``intrinsics`` hold what they are written with. All of them import Numba, which is slow and may be
broken. So callers import them on first use, once ``available`` has said yes.
"""

from functools import cache

import torch
from torch import Tensor

from ...support.checks import warn
from ...support.tracing import Gradients, Wanted, constant_when_compiled, hand_written, operator
from .. import wrappers
from ..portable import distances_in_torch
from ..rows import Rows

# A matrix product per tile is faster above this dimension, once there is enough work to pay for it.
MAX_ON_THE_FLY_DIM, MAX_ON_THE_FLY_WORK = 32, 2**21
# With more bins, or fewer entries in each, sorting a row is faster than a pass for each bin.
MAX_FEW_BINS, MIN_ENTRIES_PER_BIN = 32, 8


@cache
def _loads() -> bool:
    try:
        from . import selection  # noqa: F401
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


def _empty_order(values: Tensor) -> Tensor:
    return values.new_empty(values.shape, dtype=torch.int64)


@operator("argsort(Tensor values) -> Tensor", _empty_order, batched=True)
def argsort(values: Tensor) -> Tensor:
    from . import selection

    return selection.argsort(values)


@operator(f"select({wrappers.SELECT_ARGUMENTS}) -> Tensor", wrappers.empty_selection, batched=True)
def _select(data: Tensor, points: bool, mass: Tensor | None, levels: Tensor) -> Tensor:
    from . import selection

    return selection.select(data, points, mass, levels)[0]


def _has_few_bins(rows: Rows, edges: Tensor) -> bool:
    r = edges.shape[0] - 1
    return r <= MAX_FEW_BINS and MIN_ENTRIES_PER_BIN * r <= rows.n_columns()


def _empty_means(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, Tensor]:
    """The means, and the columns that the backward pass keeps, which are never more."""
    rows, shape = Rows(data, points), data.shape[:2]
    n, r = rows.n_columns(), edges.shape[0] - 1
    n_kept = r if _has_few_bins(rows, edges) else n if r >= n else 0
    return data.new_empty((*shape, r)), data.new_empty((*shape, n_kept), dtype=torch.int64)


@operator(f"bin_means({wrappers.MEANS_ARGUMENTS}) -> (Tensor, Tensor)", _empty_means)
def _means(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, Tensor]:
    from . import means

    rows = Rows(data, points, squared)
    out, columns = _empty_means(data, points, squared, mass, edges)
    means.means_into(out, means.Binning(rows, mass, edges, columns, _has_few_bins(rows, edges)))
    return out, columns


def _empty_gradients(grad: Tensor, data: Tensor, points: bool, *_: object) -> tuple[Tensor, Tensor]:
    shape = data.shape[0], Rows(data, points).n_columns()
    return data.new_empty(data.shape), data.new_empty(shape, dtype=torch.float64)


@operator(
    f"bin_means_backward(Tensor grad, {wrappers.MEANS_ARGUMENTS}, Tensor columns)"
    " -> (Tensor, Tensor)",
    _empty_gradients,
)
def _means_backward(
    grad: Tensor,
    data: Tensor,
    points: bool,
    squared: bool,
    mass: Tensor | None,
    edges: Tensor,
    columns: Tensor,
) -> tuple[Tensor, Tensor]:
    from . import means

    rows, gradients = Rows(data, points, squared), _empty_gradients(grad, data, points)
    binning = means.Binning(rows, mass, edges, columns, _has_few_bins(rows, edges))
    means.gradients_into(*gradients, binning, grad)
    return gradients


def _is_tiled(rows: Rows) -> bool:
    count, n, dim = rows.data.shape
    return rows.points and dim > MAX_ON_THE_FLY_DIM and count * n * n * dim > MAX_ON_THE_FLY_WORK


select = wrappers.as_select(_select, _is_tiled)
bin_means = wrappers.as_bin_means(_means, _means_backward, _is_tiled)


def _distances_forward(squared: bool, _: Wanted, points: Tensor, columns: Tensor) -> Gradients:
    from . import distances

    values = distances.at_columns(points, squared, columns)
    return values, values


def _distances_backward(squared: bool, _: Wanted, grad: Tensor, *saved: Tensor) -> Gradients:
    from .distances import gradient

    return gradient(grad, squared, *saved), None


_distances = hand_written(distances_in_torch, _distances_forward, _distances_backward)


def gather(rows: Rows, columns: Tensor) -> Tensor:
    return _distances(rows.squared, rows.data, columns) if rows.points else rows.gather(columns)


def _quantiles_forward(
    squared: bool, _: Wanted, points: Tensor, mass: Tensor | None, levels: Tensor
) -> Gradients:
    from .selection import select

    columns, values = select(points, True, mass, levels, not squared)
    return values, columns, values


def _quantiles_backward(squared: bool, wanted: Wanted, grad: Tensor, *saved: Tensor) -> Gradients:
    points, *_, columns, values = saved
    return *_distances_backward(squared, wanted, grad, points, columns, values), None


quantiles = wrappers.as_quantiles(
    select, gather, _is_tiled, _quantiles_forward, _quantiles_backward
)


def _empty_costs(x: Tensor, x_cdf: Tensor, y: Tensor, *_: object) -> Tensor:
    return x.new_empty((x.shape[0], x.shape[1], y.shape[1]))


@operator(
    "line_costs(Tensor x, Tensor x_cdf, Tensor y, Tensor y_cdf, float p, float negligible)"
    " -> Tensor",
    _empty_costs,
)
def line_costs(
    x: Tensor, x_cdf: Tensor, y: Tensor, y_cdf: Tensor, p: float, negligible: float
) -> Tensor:
    """W_p^p for all pairs of (G, N, L, n) and (G, M, L, m) sorted measures, averaged over L."""
    from . import lines

    out = _empty_costs(x, x_cdf, y)
    lines.costs_into(out, x, x_cdf, y, y_cdf, p, negligible)
    return out
