"""Turn a compiled back end's operators into the interface that ``portable`` defines.

An operator takes a matrix, or points of at most ``max_dim`` dimensions. Points of more reach it as
tiles of their distance matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..support.tracing import differentiable_gradients
from . import portable
from .rows import Rows

SELECT_ARGUMENTS = "Tensor data, bool points, Tensor? mass, Tensor levels"
MEANS_ARGUMENTS = "Tensor data, bool points, bool squared, Tensor? mass, Tensor edges"


def empty_selection(data: Tensor, points: bool, mass: Tensor | None, levels: Tensor) -> Tensor:
    return data.new_empty((*data.shape[:2], levels.shape[1]), dtype=torch.int64)


def as_select(
    operator: Callable[..., Tensor], max_dim: int
) -> Callable[[Rows, Tensor | None, Tensor], Tensor]:
    def select(rows: Rows, mass: Tensor | None, levels: Tensor) -> Tensor:
        if rows.exceeds(max_dim):
            return rows.map(lambda tile, *shared: operator(tile, False, *shared), mass, levels)
        return operator(rows.data, rows.points, mass, levels)

    return select


def as_cell_means(
    operator: Callable[..., tuple[Tensor, Tensor]],
    gradients: Callable[..., tuple[Tensor, Tensor | None]],
    max_dim: int,
) -> Callable[[Rows, Tensor | None, Tensor], Tensor]:
    """``operator`` gives the means, and the columns that ``gradients`` would otherwise select."""

    class CellMeans(torch.autograd.Function):
        @staticmethod
        def forward(
            ctx: Any, data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
        ) -> Tensor:
            means, columns = operator(data, points, squared, mass, edges)
            ctx.save_for_backward(data, mass, edges, columns)
            ctx.kind = points, squared
            return means

        @staticmethod
        def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
            data, mass, edges, columns = ctx.saved_tensors
            if torch.is_grad_enabled():  # a second derivative follows, which plain torch can give
                means = portable.cell_means(Rows(data, *ctx.kind), mass, edges)
                data_grad, mass_grad = differentiable_gradients(means, [data, mass], grad)
            else:
                data_grad, mass_grad = gradients(grad, columns, data, *ctx.kind, mass, edges)
            return data_grad, None, None, None if mass is None else mass_grad, None

    def cell_means(rows: Rows, mass: Tensor | None, edges: Tensor) -> Tensor:
        def on_tile(tile: Tensor, mass: Tensor | None) -> Tensor:
            return CellMeans.apply(tile, False, False, mass, edges)

        if rows.exceeds(max_dim):
            return rows.map(on_tile, mass)
        return CellMeans.apply(rows.data, rows.points, rows.squared, mass, edges)

    return cell_means
