"""Backward passes written by hand, and their one way of falling back on torch's.

A function is given twice. Its definition in torch serves tracing, transforms, second derivatives
and batches of gradients. In an ordinary call, two passes of our own replace it. They are one node
of autograd's graph, where the definition would be dozens.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .tracing import is_plain, is_transformed

Wanted: TypeAlias = Sequence[bool]  # for each input, whether it needs a gradient
Gradients: TypeAlias = Sequence[Tensor | None]


def _by_autograd(
    definition: Callable[..., Tensor], options: Any, wanted: Wanted, grad: Tensor, saved: Gradients
) -> Gradients:
    places, tensors = [k for k, is_wanted in enumerate(wanted) if is_wanted], list(saved)
    with torch.enable_grad():
        # One input may be another, or be computed from it. Views keep their gradients apart.
        for k in places:
            tensors[k] = saved[k].view_as(saved[k])  # type: ignore[union-attr, arg-type]
        value = definition(options, *tensors)
    sources: list[Any] = [tensors[k] for k in places]
    found = iter(torch.autograd.grad(value, sources, grad, create_graph=torch.is_grad_enabled()))
    return [next(found) if is_wanted else None for is_wanted in wanted]


def hand_written(
    definition: Callable[..., Tensor],
    forward: Callable[..., Sequence[Any]],
    backward: Callable[..., Gradients],
    *,
    traceable: bool = False,
) -> Callable[..., Tensor]:
    """The function ``(options, *inputs) -> value``, whose inputs are tensors or None.

    Args:
        definition: ``(options, *inputs) -> value``. In a backward pass, the kept tensors follow.
        forward: ``(options, wanted, *inputs) -> (value, *kept)``, without gradients.
        backward: ``(options, wanted, grad, *inputs, *kept)`` gives a gradient for each input.
        traceable: both passes call only torch operators, so ``torch.compile`` may take them too.
    """

    class HandWritten(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, options: Any, wanted: Wanted, *inputs: Tensor) -> Tensor:
            value, *kept = forward(options, wanted, *inputs)
            ctx.options, ctx.wanted = options, wanted
            ctx.save_for_backward(*inputs, *kept)
            return value

        @staticmethod
        def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
            options, wanted, saved = ctx.options, ctx.wanted, ctx.saved_tensors
            if torch.is_grad_enabled() or _is_batch(grad):  # a second derivative follows, or vmap
                return None, None, *_by_autograd(definition, options, wanted, grad, saved)
            return None, None, *backward(options, wanted, grad, *saved)

    def function(options: Any, *inputs: Tensor | None) -> Tensor:
        if is_transformed() if traceable else not is_plain():
            return definition(options, *inputs)
        is_recording, wanted = torch.is_grad_enabled(), []
        for tensor in inputs:
            wanted.append(is_recording and tensor is not None and tensor.requires_grad)
        if True in wanted:
            return HandWritten.apply(options, tuple(wanted), *inputs)
        return forward(options, wanted, *inputs)[0]

    return function


def _is_batch(grad: Tensor) -> bool:
    """Whether ``vmap`` runs this backward pass, as for a vectorised Jacobian."""
    if torch.compiler.is_dynamo_compiling():
        return False
    is_legacy = torch._C._functorch.is_legacy_batchedtensor(grad)
    return is_legacy or torch._C._are_functorch_transforms_active()
