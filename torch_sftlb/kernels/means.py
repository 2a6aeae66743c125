"""Join a kernel's cell means and their gradient into one differentiable function."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..support.tracing import differentiable_gradients
from . import portable
from .rows import Rows


def differentiable_means(
    compute: Callable[..., tuple[Tensor, Tensor]],
    pull_back: Callable[..., tuple[Tensor, Tensor | None]],
) -> type[torch.autograd.Function]:
    """``compute`` gives the means and hints, from which ``pull_back`` gives both gradients."""

    class CellMeans(torch.autograd.Function):
        @staticmethod
        def forward(
            ctx: Any, data: Tensor, points: bool, squared: bool, mass: Tensor | None, edges: Tensor
        ) -> Tensor:
            means, hints = compute(data, points, squared, mass, edges)
            ctx.save_for_backward(data, mass, edges, hints)
            ctx.kind = points, squared
            return means

        @staticmethod
        def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
            data, mass, edges, hints = ctx.saved_tensors
            if torch.is_grad_enabled():  # a second derivative follows, which plain torch can give
                means = portable.cell_means(Rows(data, *ctx.kind), mass, edges)
                data_grad, mass_grad = differentiable_gradients(means, [data, mass], grad)
            else:
                data_grad, mass_grad = pull_back(grad, hints, data, *ctx.kind, mass, edges)
            return data_grad, None, None, None if mass is None else mass_grad, None

    return CellMeans
