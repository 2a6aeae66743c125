"""Losses that hold whole matrices, and so refuse a job that its device has no room for.

Their estimates are peaks with a backward pass. ``tests/support/test_memory.py`` measures them.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch

from .. import kernels
from ..space import Record, Space, record_of
from ..space.record import distinct_shapes, shapes
from ..support.memory import COARSEN, HOST, require_memory
from ..support.precision import require_float64
from ..support.tracing import is_compiling, needs_grad
from ..support.types import Backend
from .base import Loss
from .blocks import Encoding


class Job(NamedTuple):
    """Pairs of one size."""

    n_pairs: int
    n: int
    m: int
    itemsize: int
    is_weighted: bool
    is_portable: bool  # torch's own operations do the work, with all their temporaries


class SizedLoss(Loss):
    alpha = 0.0
    backend: Backend = "auto"

    def _device_bytes(self, job: Job) -> float:
        raise NotImplementedError

    def _host_bytes(self, job: Job, is_hosted: bool) -> float:
        return 0

    def _require_room(
        self,
        spaces: Sequence[Record],
        sizes: Counter[tuple[int, int]],
        dtype: torch.dtype,
        held: int = 0,
    ) -> None:
        """For so many pairs of each size, beside ``held`` entries of encodings."""
        device = spaces[0].device
        is_weighted = not all(shape.uniform for s in spaces for shape in distinct_shapes(s))
        is_portable = not kernels.is_compiled(spaces[0].data, self.backend)
        is_portable |= is_weighted and needs_grad(*(space.weights for space in spaces))
        jobs = [
            Job(count, *size, dtype.itemsize, is_weighted, is_portable)
            for size, count in sizes.items()
        ]
        needs = Counter({device: held * (dtype.itemsize + 8 * is_weighted)})
        needs[device] += int(sum(map(self._device_bytes, jobs)))
        needs[HOST] += int(sum(self._host_bytes(job, device == HOST) for job in jobs))
        work = type(self).__name__ + " on {} space(s) of up to {} points"
        counts = sum(space.count for space in spaces), max(space.size for space in spaces)
        remedy = f"Use the sliced loss {'SFTLB' if self.fused else 'STLB'}, which needs far less. "
        for place, n_bytes in needs.items():
            require_memory(n_bytes, place, work, counts, remedy + COARSEN)

    def _require_room_for(
        self, xs: Sequence[Space], ys: Sequence[Space], dtype: torch.dtype
    ) -> None:
        """For the largest pair of two collections, beside all their other members."""
        require_float64(xs[0].device, type(self).__name__)
        if is_compiling():
            return
        spaces = [record_of(space) for space in (xs if ys is xs else [*xs, *ys])]
        n, m = (max(space.size for space in side) for side in (xs, ys))
        entries = [k.size * self._entries_per_point(k.size) for s in spaces for k in shapes(s)]
        self._require_room(spaces, Counter([(n, m)]), dtype, sum(sorted(entries)[:-2]))

    def _encoded_pairs(
        self, x: Record, y: Record, dtype: torch.dtype
    ) -> tuple[list[tuple[Encoding, Encoding]], list[int] | None]:
        if not is_compiling():
            count = max(x.count, y.count)
            own, other = ([k.size for k in shapes(s)] * (count // s.count) for s in (x, y))
            self._require_room([x, y], Counter(zip(own, other, strict=True)), dtype)
        return super()._encoded_pairs(x, y, dtype)
