"""Try each variant of the GPU kernel on the user's card, before its first use there.

It must match the portable kernel on a small, hard case, or it is never used. Then both are timed on
rows of the size at hand, and the faster is kept. Both run on a thread of their own, where the
caller's autocast and transforms do not apply.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...support.checks import warn
from ...support.memory import tile_size
from ...support.tracing import constant_when_compiled, is_capturing, is_compiling, is_tracing
from .. import gpu, portable
from ..rows import MAX_DIRECT_DIM, Rows, direct_distances

Result = TypeVar("Result")

N_COLUMNS = 300  # a block and a part of one; more than are sorted at once
# Points of the test cloud under the interpreter, which is slow.
N_POINTS = 6
N_LEVELS = 19  # more than one program of the mean rule takes
LONG = MAX_DIRECT_DIM + 1  # as a variant's dimension, it names the kernel for long vectors

LEAST_TIMED_SIZE = 64  # shorter rows share one timing
MOST_TIMED_POINTS = 8192  # a larger cloud would take too long, so only some of its rows are timed
N_TURNS = 3  # more give a steadier timing, and a slower first call

clock: Callable[[], float] = time.perf_counter


class Variant(NamedTuple):
    """What Triton compiles separately."""

    device: torch.device
    dim: int  # 0 for a matrix
    means: bool
    rooted: bool


_faults: dict[Variant, Exception | None] = {}


def _on_fresh_thread(function: Callable[[], Result]) -> Result:
    """A new thread is outside the caller's autocast, inference mode and transforms."""

    def run() -> Result:
        # Autograd has one thread for each card. Inside a backward hook, that thread is waiting for
        # this call.
        with torch.autograd.set_multithreading_enabled(False):
            return function()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


def _hard_case(variant: Variant) -> tuple[Rows, Tensor]:
    """Ties, both signs, an outlier, a cluster and padding; for selection, also NaN."""
    rng = np.random.RandomState(0)
    n_points = N_POINTS if is_interpreted() else N_COLUMNS
    shape = (2, n_points, variant.dim) if variant.dim else (2, 4, N_COLUMNS)
    data = rng.randint(-40, 40, shape) / 8.0  # so few bits that distances are exact
    data[0] = (data[0] / 4).round()
    if 0 < variant.dim < LONG and not variant.means:
        data[1] = (2 * data[1]).round() * 0.1  # rounding alone decides the order of these ties
    if not variant.dim:
        data[1, 0], data[1, 1, 7], data[1, 2] = 3, 1e3, rng.standard_normal(N_COLUMNS)
        data[0, 0] += rng.standard_normal(N_COLUMNS) * 1e-5
        data[1, 3, 77] = 0 if variant.means else np.nan
    tensor = torch.tensor(data, dtype=torch.float32, device=variant.device)
    rows = Rows(tensor, variant.dim > 0, not variant.rooted)
    mass = np.arange(rows.n_columns()) < rows.n_columns() - np.array([[0], [3]])
    return rows, torch.tensor(mass, dtype=torch.float64, device=variant.device)


def _agrees(variant: Variant) -> bool:
    (rows, mass), device = _hard_case(variant), variant.device
    if variant.dim == LONG:
        some, every = rows.data[:, 1:], rows.data
        return torch.equal(gpu.differences(some, every), direct_distances(some, every))
    if variant.means and variant.dim and not _agrees(Variant(device, variant.dim, False, False)):
        return False  # its selection, on distances that round
    edges = torch.linspace(0, 1, N_LEVELS + 1, dtype=torch.float64, device=device)
    levels = (edges[:-1] + 1e-9) * mass.sum(1, keepdim=True)
    if not (variant.means or variant.dim):
        return torch.equal(gpu.select(rows, mass, levels), portable.select(rows, mass, levels))
    rows.data.requires_grad_()
    results = []
    for kernel in (gpu, portable):
        if variant.means:
            values = kernel.bin_means(rows, mass / mass.sum(1, keepdim=True), edges)
        else:  # the gradient tells which of the tied columns were taken
            values = kernel.quantiles(Rows(rows.data, True), mass, levels)
        results.append([values, *torch.autograd.grad((values * edges[1:]).sum(), rows.data)])
    return all(torch.allclose(u, v, rtol=1e-4, atol=1e-3) for u, v in zip(*results, strict=True))


def _fault(variant: Variant) -> Exception | None:
    try:
        agrees = _agrees(variant)
    except Exception as error:  # compilers and drivers fail in many ways
        return error
    return None if agrees else ValueError("its results differ from the portable kernel's")


def _remedy(fault: Exception) -> str:
    """Triton builds a small C module before its first launch, which fails on many bare systems."""
    text = f"{fault} {getattr(fault, 'stderr', '')}"
    compiler = os.environ.get("CC") or "gcc"
    has_compiler = shutil.which(compiler) or ("CC" not in os.environ and shutil.which("clang"))
    is_build = isinstance(fault, (subprocess.CalledProcessError, FileNotFoundError))
    if "C compiler" in text or (is_build and not has_compiler):
        return "Triton needs a C compiler: install gcc or clang, or name one in CC"
    has_headers = Path(sysconfig.get_path("include"), "Python.h").exists()
    if "Python.h" in text or (is_build and not has_headers):
        return "Triton needs Python.h: install Python's headers, as in the package python3-dev"
    if is_build:
        return "Triton could not build its launcher: see that the compiler finds libcuda"
    return "Upgrade Triton"


def _report(device: torch.device, fault: Exception) -> str:
    cause = f"The Triton kernel failed its self-check on {device}: {fault!r}."
    return f"{cause} {_remedy(fault)}, or pass backend='torch'."


@cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None


@constant_when_compiled
def is_interpreted() -> bool:
    from . import launch

    return launch.is_interpreted()


@cache
def _warn_once(device: torch.device) -> None:
    fault = next(f for variant, f in _faults.items() if f and variant.device == device)
    warn(f"{_report(device, fault)} Until then the portable kernel is used.", RuntimeWarning)


@constant_when_compiled
def is_available(device: torch.device, forced: bool) -> bool:
    """Whether Triton can run on the device. If it cannot and is ``forced``, raise an error."""
    if not _is_installed():
        if not forced:
            return False
        remedies = {"linux": "Run: pip install triton", "win32": "Run: pip install triton-windows"}
        remedy = remedies.get(sys.platform, "This system has none, so pass backend='auto'.")
        raise ValueError(f"backend='triton' needs Triton. {remedy}")
    if device.type != "cuda" and not is_interpreted():
        raise ValueError(
            f"backend='triton' needs CUDA tensors, but these are on {device}. Move them, pass "
            "backend='auto', or set TRITON_INTERPRET=1 before starting Python."
        )
    return True


@constant_when_compiled
def passes(device: torch.device, dim: int, means: bool, rooted: bool, forced: bool) -> bool:
    """Whether Triton may serve this variant. If it is ``forced``, a failure is an error."""
    variant = Variant(device, dim, means, rooted)
    if variant not in _faults:
        if is_capturing(device):  # the check would wait for the device
            return False
        _faults[variant] = _on_fresh_thread(lambda: _fault(variant))
    if (fault := _faults[variant]) is not None:
        if forced:
            raise RuntimeError(_report(device, fault))
        _warn_once(device)
    return fault is None


class Timing(NamedTuple):
    """Seconds for the same number of rows."""

    triton: float
    portable: float


# For each variant, and each class of the rows' length, of the quantiles, and of the rows' number.
timings: dict[tuple[Variant, int, int, int], Timing] = {}


def _size_class(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _sample(variant: Variant, n: int, n_rows: int) -> Rows:
    """Gaussian clouds, or the first rows of their matrices, with at least so many rows in all."""
    shape = -(-n_rows // n), n, variant.dim or 3
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    points = points.to(variant.device)
    if variant.dim:
        return Rows(points, True, not variant.rooted)
    return Rows(direct_distances(points[:, :n_rows], points).sqrt_())


def _timed(variant: Variant, n: int, r: int, n_rows: int) -> Timing:
    rows, device = _sample(variant, n, n_rows), variant.device
    edges = torch.linspace(0, 1, r + 1, dtype=torch.float64, device=device)
    ranks = ((edges[:-1] + 0.5 / r) * n).long().expand(len(rows.data), -1)
    rows.data.requires_grad_(variant.means)

    def now() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return clock()

    def whole(kernel: ModuleType) -> float:
        start = now()
        if variant.means:
            torch.autograd.grad(kernel.bin_means(rows, None, edges).sum(), rows.data)
        else:
            kernel.quantiles(rows, None, ranks)
        return now() - start

    def in_part() -> tuple[float, float]:
        """Time a part of the job: one row for each warp, against one tile.

        This stands for the mean rule too.
        """
        from .selection import select_ranks

        points, in_tile = rows.data.detach(), min(max(tile_size(device) // n, 1), n_rows)
        start = now()
        select_ranks(rows.unrooted(), None, ranks, n_rows)
        middle = now()
        portable.select(Rows(direct_distances(points[:, :in_tile], points)), None, ranks)
        return middle - start, (now() - middle) * n_rows / in_tile

    is_long = variant.dim and n > MOST_TIMED_POINTS
    # The first turn warms up.
    turns = [in_part() if is_long else (whole(gpu), whole(portable)) for _ in range(N_TURNS)]
    return Timing(*map(min, zip(*turns, strict=True)))


@constant_when_compiled
def _without_timing(*fields: object) -> bool:
    """Choose Triton, unless an earlier timing found it slower.

    Deterministic runs ignore timings, which vary.
    """
    if torch.are_deterministic_algorithms_enabled():
        return True
    return all(t.triton <= t.portable for key, t in timings.items() if key[0] == fields)


def prefers_triton(variant: Variant, n: int, r: int, n_rows: int) -> bool:
    """Whether the GPU kernel, which has passed its self-check, is the faster on such rows."""
    if is_compiling() or torch.are_deterministic_algorithms_enabled():  # a traced size is a symbol
        return _without_timing(*variant)
    # The interpreter is switched on to run the kernels, and its times say nothing of their speed.
    if is_interpreted():
        return True
    from .selection import n_programs

    n = max(n, LEAST_TIMED_SIZE)
    # As many warps as the real launch has. Further rows would only take their turns.
    n_rows = n_programs(n_rows, n, r, variant.device)[0]
    key = variant, _size_class(n), _size_class(max(r, 16)), _size_class(n_rows)
    if key not in timings:
        if is_capturing(variant.device) or is_tracing():
            return _without_timing(*variant)
        timings[key] = _on_fresh_thread(lambda: _timed(variant, n, r, n_rows))
    return timings[key].triton <= timings[key].portable
