"""Before its first use on a device, each variant of the GPU kernel must match the portable one."""

import importlib.util
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.checks import warn
from ..support.tracing import constant_when_compiled, is_capturing
from . import gpu, portable
from .rows import Rows

N_COLUMNS = 150  # several blocks, and a part of one
N_LEVELS = 19


class Variant(NamedTuple):
    """What Triton compiles separately."""

    device: torch.device
    dtype: torch.dtype
    points: bool
    weighted: bool
    means: bool
    rooted: bool


_faults: dict[Variant, str | None] = {}


def _hard_case(variant: Variant) -> tuple[Rows, Tensor | None]:
    """Ties, both signs, an outlier, and weights with zeros; for selection, also NaN."""
    rng = np.random.RandomState(0)
    shape = (2, N_COLUMNS // 2, 3) if variant.points else (2, 5, N_COLUMNS)
    data = rng.randint(-40, 40, shape) / 8.0  # so few bits that distances are exact
    data[0] = data[0].round()
    if not variant.points:
        data[1, 0], data[1, 1, 7], data[1, 2] = 3, 1e3, rng.standard_normal(N_COLUMNS)
        data[1, 3, 77] = 0 if variant.means else np.nan
    tensor = torch.tensor(data, dtype=variant.dtype, device=variant.device)
    rows = Rows(tensor, variant.points, not variant.rooted)
    counts = rng.randint(0, 4, (2, rows.n_columns()))
    mass = torch.tensor(counts / counts.sum(1, keepdims=True), device=variant.device)
    return rows, mass if variant.weighted else None


def _agrees(variant: Variant) -> bool:
    (rows, mass), device = _hard_case(variant), variant.device
    edges = torch.linspace(0, 1, N_LEVELS + 1, dtype=torch.float64, device=device)
    if not variant.means:
        levels = (edges[:-1] + 1e-9).expand(2, -1)
        levels = (levels * rows.n_columns()).long() if mass is None else levels
        return torch.equal(gpu.select(rows, mass, levels), portable.select(rows, mass, levels))
    rows.data.requires_grad_()
    results = []
    for kernel in (gpu, portable):
        means = kernel.cell_means(rows, mass, edges)
        results.append([means, *torch.autograd.grad((means * edges[1:]).sum(), rows.data)])
    return all(torch.allclose(u, v, rtol=1e-4, atol=1e-4) for u, v in zip(*results, strict=True))


def _fault(variant: Variant) -> str | None:
    try:
        return None if _agrees(variant) else "its results differ from the portable kernel's"
    except Exception as error:  # compilers and drivers fail in many ways
        return f"it raised {error!r}"


@cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None


@cache
def _warn_once(device: torch.device) -> None:
    fault = next(f for variant, f in _faults.items() if f and variant.device == device)
    warn(
        f"The Triton kernel failed its self-check on {device}: {fault}. torch_sftlb uses its "
        "slower portable kernel instead. Upgrade Triton, or pass backend='torch' to silence this.",
        RuntimeWarning,
    )


@constant_when_compiled
def passes(
    device: torch.device,
    dtype: torch.dtype,
    points: bool,
    weighted: bool,
    means: bool,
    rooted: bool,
    forced: bool,
) -> bool:
    """Whether Triton may serve this variant. If it is ``forced``, a failure is an error."""
    variant = Variant(device, dtype, points, weighted, means, rooted)
    if variant not in _faults:
        if not _is_installed():
            if forced:
                raise ValueError("backend='triton' needs Triton. Run: pip install triton")
            return False
        if device.type != "cuda" and not gpu.module("launch").is_interpreted():
            raise ValueError(
                f"backend='triton' needs CUDA tensors, but these are on {device}. Move them, pass "
                "backend='auto', or set TRITON_INTERPRET=1 before starting Python."
            )
        if is_capturing(device):  # the check would wait for the device
            return False
        # A new thread is outside the caller's autocast, inference mode and transforms.
        with ThreadPoolExecutor(1) as pool:
            _faults[variant] = pool.submit(_fault, variant).result()
    if _faults[variant] is not None:
        if forced:
            raise RuntimeError(
                f"The Triton kernel failed its self-check on {device}: {_faults[variant]}. "
                "Pass backend='auto' or 'torch'."
            )
        _warn_once(device)
    return _faults[variant] is None
