"""What torch is doing around us: compiling, transforming, or recording gradients."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., object])


def constant_when_compiled(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without the slow import of Dynamo."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def eager(function: Function) -> Function:
    """Keep ``torch.compile`` out of a solver, whose steps depend on the values."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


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


def has_values(tensor: Tensor) -> bool:
    """False while tracing, when there is nothing to read."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return not (tensor.is_meta or isinstance(tensor, torch._subclasses.FakeTensor))
