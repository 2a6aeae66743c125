"""What the losses that hold whole matrices share: a check of memory, and the way to the host.

A job that its device cannot hold is refused. The estimates are peaks with a backward pass, in bytes
for each entry, and ``tests/support/test_memory.py`` measures them. A job that is too small for a
card goes to the host whole, in one transfer each way.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..space import Batch, Record, Space, Spaces, reading, record_of
from ..space.record import distinct_shapes, on_host, replace, shapes
from ..support.memory import COARSEN, HOST, require_memory, to_device
from ..support.precision import no_autocast, require_float64
from ..support.tracing import has_values, is_compiling, is_transformed, needs_grad
from ..support.types import Backend, Numbers
from ..transport import exact
from .alpha import Alpha, current
from .base import Loss
from .pairwise import Compare, Encoding

# Each pair of sizes takes a card a hundred launches or more. On cost matrices with fewer entries
# than this in all, a CPU has finished before those are sent.
MAX_HOST_ENTRIES = 2**15

# Up to here, the simplex on the host is nearly all of an exact job, and a card only adds transfers.
MAX_SOLVER_BOUND_SIZE = 64
COST_ROUNDING = 1e-6  # of a given cost's largest entry: a total this far below 0 counts as 0
HELD_CDF_BYTES = 8  # beside each entry of a weighted encoding
COST_NOT_FINITE = "cost contains NaN or infinity. To forbid a pair, give it a large cost."


def require_finite_cost(cost: Tensor) -> Tensor:
    if has_values(cost) and not cost.isfinite().all():
        raise ValueError(COST_NOT_FINITE)
    return cost


class Workload(NamedTuple):
    """Pairs of one size."""

    n_pairs: int
    n: int
    m: int
    itemsize: int
    is_weighted: bool
    is_portable: bool  # torch's own operations do the work, with all their temporaries
    is_plain: bool = True  # without edge features or a given cost


class DenseLoss(Loss):
    """A subclass estimates its memory. If it has plans, its ``plan`` calls ``_plan``."""

    alpha: Alpha
    backend: Backend = "auto"
    # A loss without plans needs no solver, so its call never waits for a card.
    _has_plans: ClassVar[bool] = False
    epsilon: float | None  # of a loss that has plans

    def _device_bytes(self, job: Workload) -> float:
        raise NotImplementedError

    def _tile_bytes(self, job: Workload, device: torch.device) -> float:
        """Work space that the jobs use in turn."""
        return 0

    def _solves_exactly(self) -> bool:
        """Whether it runs the simplex."""
        return self._has_plans and self.epsilon is None

    def _host_bytes(self, job: Workload, is_on_host: bool) -> float:
        if not self._solves_exactly():
            return 0
        downloads = 0 if is_on_host else exact.DOWNLOADED_BYTES * job.n_pairs
        n_pot = 0 if exact.uses_numba(self.backend) else min(job.n_pairs, torch.get_num_threads())
        return (downloads + n_pot * exact.POT_BYTES_PER_ARC) * job.n * job.m

    def _is_faster_on_host(self, size: int, is_weighted: bool) -> bool:
        """Whether the host is faster for spaces of up to this size, however many there are."""
        return self._solves_exactly() and size <= MAX_SOLVER_BOUND_SIZE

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
        is_small = n_entries <= MAX_HOST_ENTRIES * n_groups
        if not (is_small or self._is_faster_on_host(largest, is_weighted)):
            return one_or_both
        spaces = [space for side in one_or_both for space in side]
        if isinstance(alpha := self.alpha, Tensor) and not alpha.is_cpu:
            alpha = alpha.clamp(0, 1)
            spaces = [
                replace(s, alpha=alpha.expand(s.count) if s.is_batch else alpha) for s in spaces
            ]
        copies = iter(on_host(spaces))
        return [[next(copies) for _ in side] for side in one_or_both]

    def _alpha_for(self, space: Batch) -> Tensor | None:
        """``alpha`` as (B,), if it is a tensor.

        It becomes a part of the encodings, and gets its gradient with them.
        """
        like = space.rows.data
        alpha = current(self.alpha, like.dtype, like.device) if space.alpha is None else space.alpha
        return alpha.to(like.dtype).expand(len(like)) if isinstance(alpha, Tensor) else None

    def _read_with_cost(self, x: Spaces, y: Spaces, cost: Numbers | None) -> tuple[Record, Record]:
        """A ``cost`` takes the place of the features, and x carries it."""
        if cost is None:
            return self._read_pair(x, y)
        if not self.fused:
            raise TypeError(
                f"{type(self).__name__} takes no cost. Use FTLB or FGW, which weigh it."
            )
        first, second = reading.read_pair(x, y, False)
        self.check_edge_features(first)
        return reading.with_cost(first, second, cost), second

    def _with_roots(self, totals: Tensor, x: Record) -> Tensor:
        """Under a given cost, refuse totals that are negative, unless no root is taken."""
        if x.cost is None or not has_values(totals):
            return totals
        extremes = [*x.cost.detach().to(totals.dtype).aminmax(), totals.detach().min()]
        lowest, highest, least = torch.stack(extremes).tolist()
        if not math.isfinite(lowest + highest):
            raise ValueError(COST_NOT_FINITE)
        if self.squared and self.p == 2:
            return totals
        if least < -COST_ROUNDING * max(-lowest, highest):
            raise ValueError(
                f"cost makes the total negative, {least:.3g}, and that has no root. Pass "
                "squared=True, with p=2, or add a constant to the cost."
            )
        return totals.clamp(min=0)

    def _check_memory(
        self,
        spaces: Sequence[Record],
        sizes: Counter[tuple[int, int]],
        dtype: torch.dtype,
        held: int = 0,
    ) -> None:
        """Refuse so many pairs of each size if they do not fit beside ``held`` entries of
        encodings.
        """
        device = spaces[0].device
        is_weighted = not all(shape.uniform for s in spaces for shape in distinct_shapes(s))
        is_portable = not kernels.uses_numba(spaces[0].data, self.backend)
        is_portable |= is_weighted and needs_grad(*(space.weights for space in spaces))
        n_channels = spaces[0].n_channels
        is_plain = n_channels == 1 and spaces[0].cost is None
        jobs = [
            Workload(n_channels * count, *size, dtype.itemsize, is_weighted, is_portable, is_plain)
            for size, count in sizes.items()
        ]
        needs = Counter(
            {device: held * n_channels * (dtype.itemsize + HELD_CDF_BYTES * is_weighted)}
        )
        needs[device] += int(sum(map(self._device_bytes, jobs)))
        needs[device] += int(max(self._tile_bytes(job, device) for job in jobs))
        needs[HOST] += int(sum(self._host_bytes(job, device == HOST) for job in jobs))
        work = type(self).__name__ + " on {} space(s) of up to {} points"
        counts = sum(space.count for space in spaces), max(space.size for space in spaces)
        remedy = f"Use the sliced loss {'SFTLB' if self.fused else 'STLB'}, which needs far less. "
        for place, n_bytes in needs.items():
            require_memory(n_bytes, place, work, counts, remedy + COARSEN)

    def _check_memory_for(
        self, xs: Sequence[Space], ys: Sequence[Space], dtype: torch.dtype
    ) -> None:
        """Refuse two collections if their largest pair does not fit beside the other members."""
        require_float64(xs[0].device, type(self).__name__)
        if is_compiling():
            return
        spaces = [record_of(space) for space in (xs if ys is xs else [*xs, *ys])]
        n, m = (max(space.size for space in side) for side in (xs, ys))
        entries = [k.size * self.entries_per_point(k.size) for s in spaces for k in shapes(s)]
        self._check_memory(spaces, Counter([(n, m)]), dtype, sum(sorted(entries)[:-2]))

    def _encoded_pairs(
        self, x: Record, y: Record, dtype: torch.dtype
    ) -> tuple[list[tuple[Encoding, Encoding]], list[int] | None]:
        if not is_compiling():
            count = max(x.count, y.count)
            own, other = ([k.size for k in shapes(s)] * (count // s.count) for s in (x, y))
            self._check_memory([x, y], Counter(zip(own, other, strict=True)), dtype)
        return super()._encoded_pairs(x, y, dtype)

    def _member_distances(self, x: Record, y: Record, dtype: torch.dtype) -> Tensor:
        (first,), (second,) = self._placed([[x], [y]], True) if self._has_plans else ([x], [y])
        with no_autocast(first.device):
            return to_device(super()._member_distances(first, second, dtype), x.device)

    def _plan(self, x: Record, y: Record, solve: Compare) -> Tensor:
        """``solve`` gives the plans (B, n, m) for each pair of encodings."""
        (first,), (second,) = self._placed([[x], [y]], True)
        dtype = reading.working_type([first, second])
        if first.cost is not None:
            require_finite_cost(first.cost.to(dtype))
        with no_autocast(first.device):
            pairs, positions = self._encoded_pairs(first, second, dtype)
            plans = solve(pairs)
        plans = [pad(p, (0, second.size - p.shape[2], 0, first.size - p.shape[1])) for p in plans]
        plan = to_device(self._in_order(plans, positions).to(dtype), x.device)
        return plan if first.is_batch or second.is_batch else plan[0]


class FusedDenseLoss(DenseLoss):
    """FTLB and FGW, whose call may give a cost in place of the features."""

    fused = True

    def forward(self, x: Spaces, y: Spaces, *, cost: Numbers | None = None) -> Tensor:
        """The distance between two spaces, or between two batches, member by member.

        Each side is a :class:`Space`, or a list of spaces. A single space broadcasts against a
        batch. ``cost`` (n, m) or (B, n, m) takes the place of the features' distances to the power
        p. The spaces then need no features, and may also be bare points or graphs.
        """
        return self._reduced(*self._read_with_cost(x, y, cost))

    if TYPE_CHECKING:
        __call__ = forward
