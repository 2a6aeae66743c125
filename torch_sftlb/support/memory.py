"""What a device can hold, and how numbers get there and back."""

import os
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from .tracing import is_capturing, is_compiling, is_tracing
from .types import Array, Numbers

HOST = torch.device("cpu")
COARSEN = "Shrink each space first, with space.coarsened(1000)."  # ends each refusal for size


MAX_CONSTANTS = 4096  # bounds the cache's memory; further ones are made at each call

_constants: dict[Hashable, Tensor] = {}


def upload(values: Numbers, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers as a tensor on a device. From pinned memory, the copy does not hold up the host."""
    tensor = torch.tensor(values, dtype=dtype, device="cpu")
    if device.type == "cuda" and not is_tracing():
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def constant(make: Callable[..., Tensor], device: torch.device, *args: Hashable) -> Tensor:
    """``make(device, *args)``, made once, which spares a GPU launches and uploads at each call.

    Nobody may change the result.
    """
    if is_tracing():
        return make(device, *args)
    key = make, device, args
    if (known := _constants.get(key)) is None:
        with torch.inference_mode(False):
            known = make(device, *args)
        # No entry is ever dropped, since a CUDA graph may hold its address.
        if len(_constants) < MAX_CONSTANTS and not is_capturing(device):
            _constants[key] = known
    return known


def download(tensors: Sequence[Tensor]) -> list[Array]:
    """Tensors of one type and device as arrays, in a single transfer."""
    tensors = [tensor.detach() for tensor in tensors]
    if tensors[0].device.type != "cpu":
        flat = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
        parts = flat.split([tensor.numel() for tensor in tensors])
        tensors = [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]
    return [tensor.contiguous().numpy() for tensor in tensors]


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
    if not is_compiling() and n_bytes > _capacity(device):
        job = job.format(*(f"{size:,}" for size in sizes))
        raise ValueError(
            f"{job} needs about {n_bytes / 1e9:,.0f} GB of memory, but {device} has "
            f"{_capacity(device) / 1e9:,.0f} GB. {remedy}"
        )
