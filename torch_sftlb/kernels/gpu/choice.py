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
from .trial import Variant, on_fresh_thread

TIMED_ENTRIES = 2**22  # enough to fill a card, in a few milliseconds
LEAST_TIMED_SIZE = 64  # shorter rows share one timing
MOST_TIMED_POINTS = 8192  # a cloud is timed whole, so a larger one would take too long
N_TURNS = 3  # more give a steadier timing, and a slower first call

clock: Callable[[], float] = time.perf_counter


class Timing(NamedTuple):
    """Seconds."""

    triton: float
    portable: float


# For each variant, and each class of the rows' length and of the number of quantiles.
timings: dict[tuple[Variant, int, int], Timing] = {}


def _size_class(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _sample(variant: Variant, n: int) -> Rows:
    """Gaussian clouds, or some rows of their matrices."""
    shape = max(TIMED_ENTRIES // n**2, 1), n, variant.dim or 3
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    points = points.to(variant.device)
    if variant.dim:
        return Rows(points, True, not variant.rooted)
    return Rows(direct_distances(points[:, : max(TIMED_ENTRIES // n, 1)], points).sqrt())


def _timed(variant: Variant, n: int, r: int) -> Timing:
    rows, device = _sample(variant, n), variant.device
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
            kernel.select(rows, None, ranks)
        return now() - start

    turns = [(seconds(gpu), seconds(portable)) for _ in range(N_TURNS)]  # the first warms up
    return Timing(*map(min, zip(*turns, strict=True)))


@constant_when_compiled
def _without_timing(*fields: object) -> bool:
    """Triton, unless a timing found it slower. Deterministic runs ignore timings, which vary."""
    if torch.are_deterministic_algorithms_enabled():
        return True
    return all(t.triton <= t.portable for key, t in timings.items() if key[0] == fields)


def prefers_triton(variant: Variant, n: int, r: int) -> bool:
    """Whether the GPU kernel, which has passed its self-check, is the faster at this size."""
    if is_compiling() or torch.are_deterministic_algorithms_enabled():  # a traced size is a symbol
        return _without_timing(*variant)
    n = max(min(n, MOST_TIMED_POINTS) if variant.dim else n, LEAST_TIMED_SIZE)
    key = variant, _size_class(n), _size_class(max(r, 16))
    if key not in timings:
        if is_capturing(variant.device) or is_tracing():
            return _without_timing(*variant)
        timings[key] = on_fresh_thread(lambda: _timed(variant, n, r))
    return timings[key].triton <= timings[key].portable
