"""What torch is doing around us (tracing, autocast, TF32), and what the device can hold."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])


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
    tracked = any(tensor is not None and tensor.requires_grad for tensor in tensors)
    return (tracked and torch.is_grad_enabled()) or is_transformed()


def has_values(tensor: Tensor) -> bool:
    """False while tracing, when there is nothing to read."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return not (tensor.is_meta or isinstance(tensor, torch._subclasses.FakeTensor))


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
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


def upload(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Python numbers as a tensor on a device, without waiting for that device."""
    return torch.tensor(values, dtype=dtype, device="cpu").to(device, non_blocking=True)


@cache
def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return min(limits, default=2**38)  # Windows does not say


def require_memory(
    n_bytes: float, device: torch.device, job: str, sizes: tuple[int, ...], remedy: str
) -> None:
    """Refuse a job that needs more than the whole memory of its device.

    ``job`` has a ``{}`` for each of the ``sizes``, which cannot be formatted while tracing.
    """
    if not torch.compiler.is_compiling() and n_bytes > _capacity(device):
        job = job.format(*(f"{size:,}" for size in sizes))
        raise ValueError(
            f"{job} needs about {n_bytes / 1e9:,.0f} GB of memory, but {device} has "
            f"{_capacity(device) / 1e9:,.0f} GB. {remedy}"
        )
