"""The back end for CUDA, in Triton: its kernels as operators, and with gradients.

Rows are float32, and ``mass`` is None or only marks padding. ``selection``, ``means`` and
``distances`` hold kernels and their launchers. They and ``launch`` import Triton, so they are
imported on first use. ``trial`` checks and times them on the user's card.
"""

from typing import Any

import torch
from torch import Tensor

from ...support.tracing import Gradients, Wanted, operator
from .. import portable, wrappers
from ..portable import point_gradients
from ..rows import MAX_DIRECT_DIM, Rows


def _is_tiled(rows: Rows) -> bool:
    return rows.exceeds(MAX_DIRECT_DIM)


def _lengths(mass: Tensor | None) -> Tensor | None:
    return None if mass is None else (mass > 0).sum(1, dtype=torch.int32)


def _selected(rows: Rows, mass: Tensor | None, levels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    from .selection import select_ranks

    if mass is not None:  # all that have mass have as much as the first
        return select_ranks(rows, _lengths(mass), (levels // mass[:, :1]).long())
    if levels.shape[0] == 1 or levels.stride(0) == 0:
        return select_ranks(rows, None, levels[:1])
    return select_ranks(rows, torch.full_like(levels[:, 0], rows.n_columns()).int(), levels)


@operator(
    f"triton_select({wrappers.SELECT_ARGUMENTS}) -> Tensor", wrappers.empty_selection, batched=True
)
def _select(data: Tensor, points: bool, mass: Tensor | None, levels: Tensor) -> Tensor:
    return _selected(Rows(data, points), mass, levels)[0]


select = wrappers.as_select(_select, _is_tiled)


def _quantiles_forward(
    squared: bool, _: Wanted, points: Tensor, mass: Tensor | None, levels: Tensor
) -> Gradients:
    columns, values, slopes = _selected(Rows(points, True, squared), mass, levels)
    return values, columns, slopes


def _quantiles_backward(squared: bool, _: Wanted, grad: Tensor, *saved: Tensor) -> Gradients:
    *_inputs, columns, slopes = saved
    return point_gradients(grad, columns, slopes), None, None


quantiles = wrappers.as_quantiles(
    select, portable.gather, _is_tiled, _quantiles_forward, _quantiles_backward
)


def _empty_means(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, ...]:
    shape, r = data.shape[:2], edges.shape[0] - 1
    limits, early = data.new_empty((*shape, r - 1)), (1 if mass is None else shape[0], r - 1)
    means, columns = data.new_empty((*shape, r)), torch.empty_like(limits, dtype=torch.int64)
    return means, data.new_empty(2 * r), limits, columns, data.new_empty(early)


@operator(
    f"triton_means({wrappers.MEANS_ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _empty_means,
)
def _means(
    data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
) -> tuple[Tensor, ...]:
    from .means import means_of

    means, known = means_of(Rows(data, points, squared), _lengths(mass), edges)
    return means, *known


@operator(
    f"triton_means_backward(Tensor grad, {wrappers.MEANS_ARGUMENTS}, Tensor[] known) -> Tensor",
    lambda grad, data, *_: data.new_empty(data.shape),
)
def _means_backward(
    grad: Tensor,
    data: Tensor,
    points: bool,
    squared: bool,
    mass: Tensor | None,
    edges: Tensor,
    known: list[Tensor],
) -> Tensor:
    from .means import Limits, gradient_of

    return gradient_of(Rows(data, points, squared), _lengths(mass), grad, Limits(*known))


def _means_gradients(*args: Any) -> Gradients:
    """An operator takes the four tensors that were kept as one list. The mass is only padding."""
    grad, data, points, squared, mass, edges, *known = args
    return _means_backward(grad, data, points, squared, mass, edges, known), None


bin_means = wrappers.as_bin_means(_means, _means_gradients, _is_tiled)


@operator(
    "triton_differences(Tensor x, Tensor y) -> Tensor",
    lambda x, y: x.new_empty((*x.shape[:2], y.shape[1])),
    batched=True,
)
def differences(x: Tensor, y: Tensor) -> Tensor:
    from .distances import squared_distances

    return squared_distances(x, y)
