"""Floating types, and arithmetic that keeps its digits and its gradients."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import threshold

from .tracing import Gradients, Wanted, constant_when_compiled, hand_written, needs_grad

WHOLE = 2**61  # the total of weights in fixed point
TF32_STEP = 2**13  # in units of float32's last place


def floating_type(*tensors: Tensor | None) -> torch.dtype:
    """What these promote to; torch's default if none is floating."""
    dtype, has_integers = None, False
    for tensor in tensors:
        if tensor is not None and tensor.is_floating_point():
            dtype = tensor.dtype if dtype is None else torch.promote_types(dtype, tensor.dtype)
        elif tensor is not None and tensor.dtype != torch.bool:
            has_integers = True
    dtype = dtype or torch.get_default_dtype()
    if dtype.itemsize < 4 and has_integers:
        return torch.float32  # half types round integers from 257 on
    return dtype


def wide_type(device: torch.device) -> torch.dtype:
    """For sums of weights. Apple's MPS, for one, has no float64."""
    return torch.float64 if device.type in ("cpu", "cuda") else torch.float32


def equal_weights(like: Tensor) -> Tensor:
    """(B, n) in float64, for a tensor (B, n, ...)."""
    return like.new_full(like.shape[:2], 1 / like.shape[1], dtype=torch.float64)


def in_fixed_point(mass: Tensor) -> Tensor | None:
    """Weights (B, n) as integers that sum to about ``WHOLE``, if they are float64 on a card.

    Their cumulative sums are exact, and so need none of the float64 that RTX cards run slowly.
    """
    if mass.is_cpu or mass.dtype != torch.float64:
        return None
    # This is at most 1, so adding it changes nothing, and it saves a launch.
    mass = mass.detach()
    return torch.addcdiv(mass, mass, mass.sum(1, keepdim=True), value=WHOLE).long()


def no_autocast(device: torch.device) -> AbstractContextManager[object]:
    if device.type in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def require_float64(device: torch.device, what: str) -> None:
    if wide_type(device) == torch.float64:
        return
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        raise ValueError(
            f"{what} needs float64, which {device} does not have. Move the inputs with "
            ".to('cpu'), or use STLB or SFTLB, which work there."
        ) from None


@constant_when_compiled
def _product_format(on_cpu: bool) -> str:
    """What float32 products may be rounded to on this kind of device: "tf32", "bf16" or other."""
    with suppress(AttributeError):
        backend: Any = torch.backends.mkldnn if on_cpu else torch.backends.cuda
        return backend.matmul.fp32_precision
    if on_cpu:  # before torch 2.9
        return "bf16" if torch.get_float32_matmul_precision() == "medium" else "ieee"
    return "tf32" if torch.backends.cuda.matmul.allow_tf32 else "ieee"


def _leading_bits(x: Tensor) -> Tensor:
    """The 11 bits of each number that TF32 keeps.

    They are cut out as integers, so no compiler can skip this.
    """
    return ((x.detach().view(torch.int32) + TF32_STEP // 2) & -TF32_STEP).view(torch.float32)


def matmul(x: Tensor, y: Tensor) -> Tensor:
    """``x @ y`` with the digits of its type, even under autocast, TF32 or bfloat16."""
    rounding = _product_format(x.is_cpu) if x.dtype == torch.float32 else None
    with no_autocast(x.device):
        if rounding == "bf16":  # only on a CPU, where float64 is cheap
            return (x.double() @ y.double()).float()
        if rounding == "tf32":
            u, v = _leading_bits(x), _leading_bits(y)
            return u @ v + (u @ (y - v) + (x - u) @ y)
        return x @ y


def vector_times(v: Tensor, matrices: Tensor) -> Tensor:
    """``v @ matrices`` for (B, n) and (B, n, m), with the digits that ``matmul`` keeps."""
    if v.dtype == torch.float32 and _product_format(v.is_cpu) in ("tf32", "bf16"):
        return (v[..., None] * matrices).sum(1)  # cheaper than splitting the matrices
    return (v[:, None] @ matrices)[:, 0]


def times_vector(matrices: Tensor, v: Tensor) -> Tensor:
    """``matrices @ v`` for (B, n, m) and (B, m), likewise."""
    return vector_times(v, matrices.mT)


def zero_to_infinity(divisor: Tensor) -> Tensor:
    """Dividing by this gives 0 where a length is 0. NaN stays NaN."""
    return threshold(divisor, 0, torch.inf)


def _root_in_torch(degree: float, value: Tensor) -> Tensor:
    if not needs_grad(value):
        return value.pow(1 / degree)
    is_positive = value.detach().ceil().clamp(max=1)  # 0 or 1; on a CPU, masks are much slower
    return threshold(value, 0, 1).pow(1 / degree) * is_positive


def _root_forward(degree: float, wanted: Wanted, value: Tensor) -> tuple[Tensor]:
    return (value.pow(1 / degree),)  # not kept, since the caller may change it in place


def _root_backward(degree: float, wanted: Wanted, grad: Tensor, value: Tensor) -> Gradients:
    return (zero_to_infinity(value).pow_(1 / degree - 1).mul_(grad).div_(degree),)


_root = hand_written(_root_in_torch, _root_forward, _root_backward)


def root(value: Tensor, degree: float = 2) -> Tensor:
    """``value ** (1 / degree)``, with gradient 0 at 0. NaN stays NaN."""
    if degree == 1:
        return value
    return _root(degree, value) if degree > 1 else _root_in_torch(degree, value)


def power(value: Tensor, p: float) -> Tensor:
    return value.square() if p == 2 else value.abs().pow(p)
