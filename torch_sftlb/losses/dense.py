"""Losses that hold whole matrices, and so refuse a job that its device has no room for.

A job that is too small for a card goes to the host whole, in one transfer each way.

The estimates are peaks with a backward pass. ``tests/support/test_memory.py`` measures them.

Losses that are the cost of a plan between the points of two spaces.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..space import Record, Space, Spaces, reading, record_of
from ..space.record import distinct_shapes, on_host, shapes
from ..support.memory import COARSEN, HOST, require_memory, to_device
from ..support.precision import no_autocast, require_float64
from ..support.tracing import has_values, is_compiling, is_transformed, needs_grad
from ..support.types import Backend
from ..transport import exact
from .base import Loss
from .pairwise import Encoding

# Each pair of sizes takes a card a hundred launches or more. On cost matrices with fewer entries
# than this in all, a CPU has finished before those are sent.
MAX_HOSTED_ENTRIES = 2**15

# Up to here, the simplex on the host is nearly all of an exact job, and a card only adds transfers.
MAX_SOLVER_BOUND_SIZE = 64
DOWNLOADED_BYTES = 12  # for each arc: its cost from the card, and a float64 copy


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

    def _tile_bytes(self, job: Job, device: torch.device) -> float:
        """Work space that the jobs use in turn."""
        return 0

    def _host_bytes(self, job: Job, is_hosted: bool) -> float:
        return 0

    def _is_faster_on_host(self, size: int, is_weighted: bool) -> bool:
        """For any number of spaces of up to this size."""
        return False

    def _placed(self, one_or_both: list[list[Record]], paired: bool) -> list[list[Record]]:
        like = one_or_both[0][0].data
        if not like.is_cuda or self.backend == "triton" or is_transformed() or not has_values(like):
            return one_or_both
        xs, ys = ([k for s in one_or_both[end] for k in shapes(s)] for end in (0, -1))
        if paired:
            pairs = list(zip(cycle(xs), ys) if len(xs) == 1 else zip(xs, cycle(ys)))
            n_entries, n_groups = sum(x.size * y.size for x, y in pairs), len(set(pairs))
        else:
            n_entries = sum(x.size for x in xs) * sum(y.size for y in ys)
            n_groups = len(set(xs)) * len(set(ys))
        largest, is_weighted = max(k.size for k in xs + ys), not all(k.uniform for k in xs + ys)
        is_small = n_entries <= MAX_HOSTED_ENTRIES * n_groups
        if not (is_small or self._is_faster_on_host(largest, is_weighted)):
            return one_or_both
        hosted = iter(on_host([space for side in one_or_both for space in side]))
        return [[next(hosted) for _ in side] for side in one_or_both]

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
        needs[device] += int(max(self._tile_bytes(job, device) for job in jobs))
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


def with_weight_gradients(
    cost: Tensor, weights: Sequence[Tensor | None], potentials: Sequence[Tensor]
) -> Tensor:
    """The same value. Its gradient in each side's weights is that side's dual potential."""
    for own, potential in zip(weights, potentials, strict=True):
        if own is not None and needs_grad(own):
            cost = cost + (potential * (own - own.detach())).sum(-1).to(cost.dtype)
    return cost


class CoupledLoss(SizedLoss):
    """The cost of a transport plan, found exactly or with an entropic ``epsilon``."""

    epsilon: float | None

    def plans_of(self, pairs: Sequence[tuple[Encoding, Encoding]]) -> list[Tensor]:
        """For each pair of encodings, (B, n, m)."""
        raise NotImplementedError

    def _require_room_for_plans(self, count: int, n: int, m: int, like: Tensor) -> None:
        """For a loss whose search can take less memory than its dense plans."""

    def _host_bytes(self, job: Job, is_hosted: bool) -> float:
        if self.epsilon is not None:
            return 0
        downloads = 0 if is_hosted else DOWNLOADED_BYTES * job.n_pairs
        n_solvers = (
            0 if exact.is_compiled(self.backend) else min(job.n_pairs, torch.get_num_threads())
        )
        return (downloads + n_solvers * exact.POT_BYTES_PER_ARC) * job.n * job.m

    def _is_faster_on_host(self, size: int, is_weighted: bool) -> bool:
        return self.epsilon is None and size <= MAX_SOLVER_BOUND_SIZE

    def _member_distances(self, x: Record, y: Record, dtype: torch.dtype) -> Tensor:
        (first,), (second,) = self._placed([[x], [y]], True)
        with no_autocast(first.device):
            return to_device(super()._member_distances(first, second, dtype), x.device)

    @torch.no_grad()
    def plan(self, x: Spaces, y: Spaces) -> Tensor:
        """The coupling of the points of x and y: (n, m), or (B, n, m) padded with zeros.

        Its rows sum to x's weights and its columns to y's. It carries no gradient.
        """
        read = self._read_pair(x, y)
        (first,), (second,) = self._placed([[side] for side in read], True)
        dtype = reading.working_type([first, second])
        count, like = max(first.count, second.count), first.data.new_empty(0, dtype=dtype)
        self._require_room_for_plans(count, first.size, second.size, like)
        with no_autocast(first.device):
            pairs, positions = self._encoded_pairs(first, second, dtype)
            plans = self.plans_of(pairs)
        plans = [pad(p, (0, second.size - p.shape[2], 0, first.size - p.shape[1])) for p in plans]
        plan = to_device(self._in_order(plans, positions).to(dtype), read[0].device)
        return plan if first.is_batch or second.is_batch else plan[0]
