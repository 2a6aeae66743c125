"""How our loops take part in torch's compilers, transforms and autograd.

The first functions tell what torch is doing around a call. ``operator`` registers a loop as one
opaque step for ``torch.compile`` and ``vmap``.

``hand_written`` takes a function twice. Its definition in torch serves tracing, transforms, second
derivatives and batches of gradients. In an eager call, two passes of our own replace it. They are
one node of autograd's graph, where the definition would be dozens.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., object])

# torch.library.custom_op would do, but it imports Dynamo on the first call and is slower on each.
_library = torch.library.Library("torch_sftlb", "DEF")

Wanted: TypeAlias = Sequence[bool]  # for each input, whether it needs a gradient
Gradients: TypeAlias = Sequence[Tensor | None]


def constant_when_compiled(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without the slow import of Dynamo."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def is_compiling() -> bool:
    """Whether this thread is being traced, by ``torch.compile`` or ``torch.export``.

    Torch's function of this name is true in every thread while any one of them compiles.
    """
    if torch.compiler.is_dynamo_compiling():
        return True
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def eager(function: Function) -> Function:
    """Keep ``torch.compile`` out of a solver, whose steps depend on the values."""
    return torch.compiler.disable(function) if torch.compiler.is_dynamo_compiling() else function


def is_transformed() -> bool:
    """True under ``torch.func`` or forward-mode AD, where ``requires_grad`` may miss a gradient."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def needs_grad(*tensors: Tensor | None) -> bool:
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor is not None and tensor.requires_grad:
                return True
    return is_transformed()


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded.

    Nothing runs then, and nothing may wait for the device.
    """
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def is_tracing() -> bool:
    return is_compiling() or torch._C._are_functorch_transforms_active()


def is_eager() -> bool:
    """True in an ordinary eager call, where a loop of our own may replace torch's operations.

    No compiler, dispatch mode, transform or tracer then wants to see each operation.
    """
    return not (
        torch.compiler.is_dynamo_compiling()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch._C._get_tracing_state()
    )


def untracked() -> AbstractContextManager[Any]:
    """As ``no_grad``, but short operations take less time. Autograd cannot save their results."""
    return torch.inference_mode() if is_eager() else torch.no_grad()


def has_values(tensor: Tensor) -> bool:
    """False while tracing or capturing, when there is nothing to read."""
    if is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    if tensor.is_meta or isinstance(tensor, torch._subclasses.FakeTensor):
        return False
    return tensor.is_cpu or not is_capturing(tensor.device)


def operator(
    schema: str, fake: Callable[..., object], *, batched: bool = False
) -> Callable[[Function], Function]:
    """``fake`` gives the output's shape. ``batched``: every tensor starts with one batch axis."""
    name = schema.partition("(")[0]

    def register(function: Function) -> Function:
        _library.define(schema)
        _library.impl(name, function, "CompositeExplicitAutograd")
        registered = getattr(torch.ops.torch_sftlb, name).default
        torch.library.register_fake(registered, fake, lib=_library)

        def fold_into_batch(info: Any, axes: Sequence[int | None], *args: object) -> object:
            def fold(arg: object, axis: int | None) -> object:
                if not isinstance(arg, Tensor):
                    return arg
                if axis is None:
                    return arg.expand(info.batch_size, *arg.shape).flatten(0, 1)
                return arg.movedim(axis, 0).flatten(0, 1)

            return registered(*map(fold, args, axes)).unflatten(0, (info.batch_size, -1)), 0

        if batched:
            torch.library.register_vmap(registered, fold_into_batch, lib=_library)

        return cast(Function, registered)

    return register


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
        if is_transformed() if traceable else not is_eager():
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
