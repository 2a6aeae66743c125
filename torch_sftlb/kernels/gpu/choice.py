"""Time the GPU kernel against the portable one on the user's card, and keep the faster."""

import time
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import torch

from ...support.tracing import constant_when_compiled, is_capturing, is_compiling, is_tracing
from .. import portable
from ..rows import Rows, direct_distances
from . import operators as gpu
from .trial import Variant, is_interpreted, on_fresh_thread

LEAST_TIMED_SIZE = 64  # shorter rows share one timing
MOST_TIMED_POINTS = 8192  # a cloud is timed whole, so a larger one would take too long
N_TURNS = 3  # more give a steadier timing, and a slower first call

clock: Callable[[], float] = time.perf_counter


class Timing(NamedTuple):
    """Seconds."""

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

    def seconds(kernel: ModuleType) -> float:
        start = now()
        if variant.means:
            torch.autograd.grad(kernel.cell_means(rows, None, edges).sum(), rows.data)
        else:
            kernel.quantiles(rows, None, ranks)
        return now() - start

    turns = [(seconds(gpu), seconds(portable)) for _ in range(N_TURNS)]  # the first warms up
    return Timing(*map(min, zip(*turns, strict=True)))


@constant_when_compiled
def _without_timing(*fields: object) -> bool:
    """Triton, unless a timing found it slower. Deterministic runs ignore timings, which vary."""
    if torch.are_deterministic_algorithms_enabled():
        return True
    return all(t.triton <= t.portable for key, t in timings.items() if key[0] == fields)


def prefers_triton(variant: Variant, n: int, r: int, n_rows: int) -> bool:
    """Whether the GPU kernel, which has passed its self-check, is the faster on such rows."""
    if is_compiling() or torch.are_deterministic_algorithms_enabled():  # a traced size is a symbol
        return _without_timing(*variant)
    if is_interpreted():  # which is asked for to run the kernels, and says nothing of their speed
        return True
    from .select import n_programs

    n = max(min(n, MOST_TIMED_POINTS) if variant.dim else n, LEAST_TIMED_SIZE)
    # As many warps as the real launch has. Further rows would only take their turns.
    n_rows = n_programs(n_rows, n, r)[0]
    key = variant, _size_class(n), _size_class(max(r, 16)), _size_class(n_rows)
    if key not in timings:
        if is_capturing(variant.device) or is_tracing():
            return _without_timing(*variant)
        timings[key] = on_fresh_thread(lambda: _timed(variant, n, r, n_rows))
    return timings[key].triton <= timings[key].portable
