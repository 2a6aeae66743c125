"""Losses that hold a matrix between the points of two spaces, and so need room for it."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..space import Space, Spaces, sides
from ..support.memory import COARSEN, HOST, require_memory
from ..support.precision import no_autocast, require_float64
from ..support.tracing import needs_grad
from ..support.types import Backend
from ..transport import exact
from .base import Loss
from .blocks import Encoding


def with_weight_gradients(
    cost: Tensor, weights: Sequence[Tensor | None], potentials: Sequence[Tensor]
) -> Tensor:
    """The same value. Its gradient in each side's weights is that side's dual potential."""
    for own, potential in zip(weights, potentials, strict=True):
        if own is not None and needs_grad(own):
            cost = cost + (potential * (own - own.detach())).sum(-1).to(cost.dtype)
    return cost


class PointwiseLoss(Loss):
    """Compares every point of one space with every point of the other."""

    alpha = 0.0
    backend: Backend = "auto"

    def _device_bytes(self, count: int, n: int, m: int) -> int:
        raise NotImplementedError

    def _host_bytes(self, count: int, n: int, m: int) -> int:
        return 0

    def _require_room(self, count: int, n: int, m: int, device: torch.device) -> None:
        needs = {device: self._device_bytes(count, n, m)}
        needs[HOST] = needs.get(HOST, 0) + self._host_bytes(count, n, m)
        job = type(self).__name__ + " on {} pair(s) of {} and {} points"
        remedy = f"Use the sliced loss {'SFTLB' if self.fused else 'STLB'}, which needs far less. "
        for place, n_bytes in needs.items():
            require_memory(n_bytes, place, job, (count, n, m), remedy + COARSEN)

    def _require_room_for(self, xs: Sequence[Space], ys: Sequence[Space]) -> None:
        n, m = (max(space.size for space in side) for side in (xs, ys))
        require_float64(xs[0].device, type(self).__name__)
        self._require_room(1, n, m, xs[0].device)

    def _encoded_pairs(
        self, x: Space, y: Space, dtype: torch.dtype
    ) -> tuple[list[tuple[Encoding, Encoding]], list[int] | None]:
        if not (sides.is_ragged(x) or sides.is_ragged(y)):
            self._require_room(max(x.count, y.count), x.size, y.size, x.device)
        return super()._encoded_pairs(x, y, dtype)


class CoupledLoss(PointwiseLoss):
    """The cost of a transport plan, found exactly or with an entropic ``epsilon``."""

    epsilon: float | None

    def _plans(self, pairs: Sequence[tuple[Encoding, Encoding]]) -> list[Tensor]:
        """For each pair of encodings, (B, n, m)."""
        raise NotImplementedError

    def _host_bytes(self, count: int, n: int, m: int) -> int:
        return exact.POT_BYTES_PER_ARC * n * m if self.epsilon is None else 0

    @torch.no_grad()
    def plan(self, x: Spaces, y: Spaces) -> Tensor:
        """The coupling of the points of x and y: (n, m), or (B, n, m) padded with zeros.

        Its rows sum to x's weights and its columns to y's. It carries no gradient.
        """
        first, second = self._read_pair(x, y)
        dtype = sides.working_type([first, second])
        with no_autocast(first.device):
            pairs, positions = self._encoded_pairs(first, second, dtype)
            plans = self._plans(pairs)
        plans = [pad(p, (0, second.size - p.shape[2], 0, first.size - p.shape[1])) for p in plans]
        plan = self._in_order(plans, positions).to(dtype)
        return plan if first.is_batch or second.is_batch else plan[0]
