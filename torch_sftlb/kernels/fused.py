"""On a CPU, a value and its gradient in one compiled call each, in place of dozens of torch calls.

They serve plain eager calls. For a second derivative, each turns to its definition in torch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.tracing import differentiable_gradients, is_tracing
from ..support.types import Array
from .loading import as_array, compiled, in_chunks, over_rows, transposed
from .rows import Rows

LINE_SHARES = 8  # tasks that one pair's lines are dealt into


def _needs_definition(grad: Tensor) -> bool:
    """Whether a second derivative follows, or the gradient is a batch of them."""
    is_batched = is_tracing() or torch._C._functorch.is_legacy_batchedtensor(grad)
    return torch.is_grad_enabled() or is_batched


def orthonormal_rows(matrices: Tensor) -> Tensor:
    """The columns of each Q, with R's diagonal positive, as the rows of one matrix."""
    given = as_array(matrices)
    out = np.empty((len(given), given.shape[2], given.shape[1]), given.dtype)
    compiled("slices").orthonormal_rows(given, out)
    return torch.from_numpy(out.reshape(-1, given.shape[1]))


class Distances(torch.autograd.Function):
    """``Rows(points, True, squared).gather(columns)``."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, squared: bool, columns: Tensor) -> Tensor:
        cloud, chosen = as_array(points), as_array(columns)
        out, loop = np.empty(chosen.shape, cloud.dtype), compiled("gather").distances
        n_points, work = cloud.shape[0] * cloud.shape[1], out.size * cloud.shape[2] // 8
        in_chunks(
            lambda start, stop: loop(start, stop, cloud, chosen, not squared, out), n_points, work
        )
        values, ctx.squared = torch.from_numpy(out), squared
        ctx.save_for_backward(points, columns, values)
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, None]:
        points, columns, values = ctx.saved_tensors
        if _needs_definition(grad):
            with torch.enable_grad():
                defined = Rows(points, True, ctx.squared).gather(columns)
            return differentiable_gradients(defined, [points], grad)[0], None, None
        cloud, loop = as_array(points), compiled("gather").distances_backward
        out = np.zeros_like(cloud)
        args = cloud, as_array(columns), not ctx.squared, as_array(values), as_array(grad), out
        work = grad.numel() * cloud.shape[2] // 8
        in_chunks(lambda start, stop: loop(start, stop, *args), len(cloud), work)
        return torch.from_numpy(out), None, None


class SlicedCost(torch.autograd.Function):
    """The mean over ``axes`` of W_2^2 between two batches of clouds (B, n, D), as ``defined``."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        y: Tensor,
        masses: list[Tensor | None],
        axes: Tensor,
        negligible: float,
        defined: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:
        u, v, lines = transposed(x), transposed(y), as_array(axes)
        count, n_shares = len(u), min(len(lines), -(-LINE_SHARES // len(u)))
        costs = np.empty((count, n_shares))
        gradients = [
            np.zeros((count, n_shares * wanted, *cloud.shape[1:]), cloud.dtype)
            for cloud, wanted in zip((u, v), ctx.needs_input_grad, strict=False)
        ]
        weights = [np.empty((count, 0)) if mass is None else as_array(mass) for mass in masses]
        args = u, v, *weights, lines, negligible, costs, *gradients
        longer = u if u.shape[2] > v.shape[2] else v
        over_rows(
            compiled("slices").sliced_costs, costs.size, 2 * count * len(lines), longer, *args
        )
        ctx.defined, ctx.n_lines = defined, len(lines)
        summed = (g[:, 0] if g.shape[1] == 1 else g.sum(1) for g in gradients)
        ctx.save_for_backward(x, y, *(torch.from_numpy(g.swapaxes(1, 2)) for g in summed))
        return torch.from_numpy((costs.sum(1) / len(lines)).astype(u.dtype))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, y, *gradients = ctx.saved_tensors
        if torch.is_grad_enabled():
            x, y = x.view_as(x), y.view_as(y)  # they may be one tensor
            found = differentiable_gradients(ctx.defined(x, y), [x, y], grad)
        else:
            factor, wanted = (grad / ctx.n_lines).view(-1, 1, 1), ctx.needs_input_grad
            found = [
                g * factor if needed else None for g, needed in zip(gradients, wanted, strict=False)
            ]
        return *found, None, None, None, None


class MatchedCost(torch.autograd.Function):
    """The cost (B,) of a sparse plan between sorted rows (B, n, r) under W_2^2, as ``defined``."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        y: Tensor,
        cdfs: list[Tensor | None],
        plan: tuple[Tensor, Tensor, Tensor],
        negligible: float,
        defined: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:
        ctx.save_for_backward(x, y)
        ctx.cdfs = [
            np.arange(1, r + 1)[None, None] / r if cdf is None else as_array(cdf)
            for cdf, r in zip(cdfs, (x.shape[2], y.shape[2]), strict=True)
        ]
        ctx.plan, ctx.negligible, ctx.defined = tuple(map(as_array, plan)), negligible, defined
        return MatchedCost._run(ctx, [x, y], [x, y], np.zeros(plan[2].shape), 1)

    @staticmethod
    def _run(ctx: Any, rows: list[Tensor], grads: list[Tensor], pulls: Array, step: int) -> Tensor:
        """Threads take ``step`` entries of the plan at a time."""
        sides = list(zip(map(as_array, rows), ctx.cdfs, map(as_array, grads), strict=True))
        out, loop = np.empty(pulls.shape), compiled("matched").matched_costs
        args, work = (*sides, ctx.plan, ctx.negligible, pulls, out), rows[0].numel() // 4
        in_chunks(
            lambda start, stop: loop(start * step, stop * step, *args), out.size // step, work
        )
        return torch.from_numpy(out.sum(1))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, y = ctx.saved_tensors
        if _needs_definition(grad):
            with torch.enable_grad():
                x, y = x.view_as(x), y.view_as(y)  # they may be one tensor
                defined = ctx.defined(x, y)
            return *differentiable_gradients(defined, [x, y], grad), None, None, None, None
        gradients = [x.new_zeros(x.shape), y.new_zeros(y.shape)]
        pulls = as_array(grad)[:, None] * ctx.plan[2]
        MatchedCost._run(
            ctx, [x, y], gradients, pulls, pulls.shape[1]
        )  # a member's entries collide
        return *gradients, None, None, None, None
