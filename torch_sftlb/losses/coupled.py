"""Losses that are the cost of a plan between the points of two spaces."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..space import Record, Spaces, sides
from ..support.memory import to_device
from ..support.precision import no_autocast
from ..support.tracing import needs_grad
from ..transport import exact
from .blocks import Encoding
from .sizes import Job, SizedLoss

# Up to here, the simplex on the host is nearly all of an exact job, and a card only adds transfers.
MAX_SOLVER_BOUND_SIZE = 64
DOWNLOADED_BYTES = 12  # for each arc: its cost from the card, and a float64 copy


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
        dtype = sides.working_type([first, second])
        count, like = max(first.count, second.count), first.data.new_empty(0, dtype=dtype)
        self._require_room_for_plans(count, first.size, second.size, like)
        with no_autocast(first.device):
            pairs, positions = self._encoded_pairs(first, second, dtype)
            plans = self.plans_of(pairs)
        plans = [pad(p, (0, second.size - p.shape[2], 0, first.size - p.shape[1])) for p in plans]
        plan = to_device(self._in_order(plans, positions).to(dtype), read[0].device)
        return plan if first.is_batch or second.is_batch else plan[0]
