"""What torch is doing around us: compiling, transforming, or recording gradients."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., object])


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
    """True under ``torch.func`` or forward-mode AD, where ``requires_grad`` does not tell all."""
    if torch._C._are_functorch_transforms_active():
        return True
    return torch.autograd.forward_ad._current_level >= 0


def needs_grad(*tensors: Tensor | None) -> bool:
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor is not None and tensor.requires_grad:
                return True
    return is_transformed()


def is_capturing(device: torch.device) -> bool:
    """While a CUDA graph is recorded, nothing runs, and nothing may wait for the device."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def is_tracing() -> bool:
    return is_compiling() or torch._C._are_functorch_transforms_active()


def is_plain() -> bool:
    """True in an ordinary eager call, where a loop of our own may replace torch's operations.

    No compiler, dispatch mode, transform or tracer then wants to see each operation.
    """
    return not (
        torch.compiler.is_dynamo_compiling()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch._C._get_tracing_state()
    )


def without_autograd() -> AbstractContextManager[object]:
    """Inference mode where it is allowed, since it makes each short operation cheaper.

    Autograd cannot save a tensor that was made inside, only a copy of it.
    """
    return torch.inference_mode() if is_plain() else torch.no_grad()


def has_values(tensor: Tensor) -> bool:
    """False while tracing or capturing, when there is nothing to read."""
    if is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    if tensor.is_meta or isinstance(tensor, torch._subclasses.FakeTensor):
        return False
    return tensor.is_cpu or not is_capturing(tensor.device)
