"""Floating types, and arithmetic that keeps its digits and its gradients."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from .tracing import constant_when_compiled, needs_grad


def _counts(tensor: Tensor | None) -> bool:
    return tensor is not None and not tensor.is_floating_point() and tensor.dtype != torch.bool


def floating_type(*tensors: Tensor | None) -> torch.dtype:
    """What these promote to; torch's default if none is floating."""
    found = [t.dtype for t in tensors if t is not None and t.is_floating_point()]
    dtype = found[0] if found else torch.get_default_dtype()
    for other in found[1:]:
        dtype = torch.promote_types(dtype, other)
    if dtype.itemsize < 4 and any(_counts(tensor) for tensor in tensors):
        return torch.float32  # half types round integers from 257 on
    return dtype


def wide_type(device: torch.device) -> torch.dtype:
    """For sums of weights. Apple's MPS, for one, has no float64."""
    return torch.float64 if device.type in ("cpu", "cuda") else torch.float32


def no_autocast(device: torch.device) -> AbstractContextManager[object]:
    if device.type in ("cpu", "cuda") and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@constant_when_compiled
def _matmul_is_lossy() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # raised once the precision was set for one backend alone
        return True


def matmul(x: Tensor, y: Tensor) -> Tensor:
    """``x @ y`` with all the digits of its type, even where TF32 or bfloat16 is switched on."""
    if x.dtype == torch.float32 and _matmul_is_lossy():
        return (x.double() @ y.double()).float()
    return x @ y


def root(value: Tensor, degree: float = 2) -> Tensor:
    """``value ** (1 / degree)``, with gradient 0 at 0. NaN stays NaN."""
    if degree == 1:
        return value
    if not needs_grad(value):
        return value.pow(1 / degree)
    zero = value == 0
    return value.masked_fill(zero, 1).pow(1 / degree).masked_fill(zero, 0)


def power(value: Tensor, p: float) -> Tensor:
    return value.square() if p == 2 else value.abs().pow(p)
