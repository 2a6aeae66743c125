"""W_2^2 between the sorted rows that a sparse plan matches, and its gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....support.tracing import differentiable_gradients
from ..compiler.jit import Array, entry_point
from ..compiler.pointers import at
from ..launching import as_array, in_chunks, needs_torch_backward
from .merge import merged_squares


@entry_point
def matched_costs(
    start: int,
    stop: int,
    x: Array,
    y: Array,
    plan: Array,
    negligible: float,
    scales: Array,
    out: Array,
) -> None:
    """A side is sorted rows (B, n, r), their cdfs, and their gradient. A task is one plan entry.

    Equal weights have one cdf (1, 1, r) for all rows. ``scales`` (B, K) is the gradient of each
    entry's cost: where it is 0, the sides' gradients are not touched.
    """
    (_, n, r), (_, m, s), (rows, columns, mass) = x[0].shape, y[0].shape, plan
    x_step, y_step = r * (x[1].size > r), s * (y[1].size > s)
    for task in range(start, stop):
        b, scale, cost = task // mass.shape[1], at(scales, 0)[task], 0.0
        i, j = b * n + at(rows, 0)[task], b * m + at(columns, 0)[task]
        u, v, grads = at(x[0], i * r), at(y[0], j * s), (at(x[2], i * r), at(y[2], j * s))
        if at(mass, 0)[task] > 0:
            first, second = (u, at(x[1], i * x_step), r), (v, at(y[1], j * y_step), s)
            cost = merged_squares(first, second, negligible, scale, grads)
        at(out, 0)[task] = cost * at(mass, 0)[task]


class MatchedCost(torch.autograd.Function):
    """The cost (B,) of a sparse plan between sorted rows (B, n, r) under W_2^2.

    ``in_torch`` gives the same from the rows, for second derivatives.
    """

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        y: Tensor,
        cdfs: list[Tensor | None],
        plan: tuple[Tensor, Tensor, Tensor],
        negligible: float,
        in_torch: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:
        ctx.save_for_backward(x, y)
        ctx.cdfs = [
            np.arange(1, r + 1)[None, None] / r if cdf is None else as_array(cdf)
            for cdf, r in zip(cdfs, (x.shape[2], y.shape[2]), strict=True)
        ]
        ctx.plan, ctx.negligible, ctx.in_torch = tuple(map(as_array, plan)), negligible, in_torch
        return MatchedCost._run(ctx, [x, y], [x, y], np.zeros(plan[2].shape), 1)

    @staticmethod
    def _run(ctx: Any, rows: list[Tensor], grads: list[Tensor], scales: Array, step: int) -> Tensor:
        """Threads take ``step`` entries of the plan at a time."""
        sides = list(zip(map(as_array, rows), ctx.cdfs, map(as_array, grads), strict=True))
        out = np.empty(scales.shape)

        def some(start: int, stop: int) -> None:
            matched_costs(start * step, stop * step, *sides, ctx.plan, ctx.negligible, scales, out)

        in_chunks(some, out.size // step, rows[0].numel() // 4)
        return torch.from_numpy(out.sum(1))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, y = ctx.saved_tensors
        if needs_torch_backward(grad):
            with torch.enable_grad():
                x, y = x.view_as(x), y.view_as(y)  # they may be one tensor
                in_torch = ctx.in_torch(x, y)
            return *differentiable_gradients(in_torch, [x, y], grad), None, None, None, None
        gradients = [x.new_zeros(x.shape), y.new_zeros(y.shape)]
        scales = as_array(grad)[:, None] * ctx.plan[2]
        # Entries of one plan can share a row's gradient, so a thread takes whole members.
        MatchedCost._run(ctx, [x, y], gradients, scales, scales.shape[1])
        return *gradients, None, None, None, None
