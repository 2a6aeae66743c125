"""GW and FGW: the cost of one consistent plan, which is what makes descent arrive at a shape."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from .. import kernels
from ..space import Batch, Space
from ..support import checks, formats
from ..support.threads import on_one_thread
from ..support.tracing import eager, is_plain, needs_grad
from ..support.trees import map_tensors
from ..support.types import Backend, Reduction
from ..transport import gromov
from ..transport.gromov import Network
from .base import Encoder
from .coupled import CoupledLoss, with_weight_gradients
from .pairwise import Group

MAX_SERIAL_SIZE = 320
BYTES_PER_ENTRY = 64  # of a matrix or a plan, with the solver's copies


def _members(pairs: Sequence[tuple[Network, Network]]) -> list[list[tuple[Network, Network]]]:
    """Each pair of batches as pairs of single networks."""

    def singles(side: Network, count: int) -> list[Network]:
        own = len(side.matrix)
        fields = [[None] * own if field is None else field.unbind() for field in side]
        return [Network(*member) for member in zip(*fields, strict=True)] * (count // own)  # type: ignore[arg-type]

    counts = [max(len(x.matrix), len(y.matrix)) for x, y in pairs]
    return [
        list(zip(singles(x, count), singles(y, count), strict=True))
        for (x, y), count in zip(pairs, counts, strict=True)
    ]


class GromovLoss(CoupledLoss):
    """What GW and FGW share. The encoding is a batch of networks."""

    _options: ClassVar[tuple[str, ...]] = ("epsilon",)

    def __init__(
        self,
        *,
        epsilon: float | None = None,
        squared: bool = False,
        reduction: Reduction = "mean",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(squared, reduction)
        self.epsilon = checks.positive_or_none(epsilon, "epsilon", "exact steps")
        self.backend = checks.choice(backend, "backend", kernels.BACKENDS)

    def _device_bytes(self, count: int, n: int, m: int) -> int:
        return count * BYTES_PER_ENTRY * (n * n + m * m + n * m) // 2

    def encoder(
        self, xs: Sequence[Space], ys: Sequence[Space], dtype: torch.dtype, group: Group = None
    ) -> Encoder:
        self._require_room_for(xs, ys)

        def encode(space: Batch) -> Network:
            return Network(space.matrix(self.backend), space.features, space.exact_weights())

        return encode

    def _member_costs(self, x: Space, y: Space, dtype: torch.dtype) -> Tensor:
        # One small pair is hundreds of short operations, and each would wait for the other threads.
        if x.count == y.count == 1 and max(x.size, y.size) <= MAX_SERIAL_SIZE and is_plain():
            with on_one_thread():
                return super()._member_costs(x, y, dtype)
        return super()._member_costs(x, y, dtype)

    def solve(self, pairs: Sequence[tuple[Network, Network]]) -> list[gromov.Plan]:
        """The best plans found between single networks, without gradients."""
        fixed = [(map_tensors(Tensor.detach, x), map_tensors(Tensor.detach, y)) for x, y in pairs]
        return eager(gromov.solve)(fixed, self.alpha, self.epsilon, self.backend)

    def compare(self, pairs: Sequence[tuple[Network, Network]]) -> list[Tensor]:
        batches = _members(pairs)
        singles = [pair for batch in batches for pair in batch]
        plans = self.solve(singles)
        costs = [
            gromov.cost_of(*pair, plan, self.alpha)
            for pair, plan in zip(singles, plans, strict=True)
        ]
        weights = [side.weights for pair in pairs for side in pair if side.weights is not None]
        if weights and needs_grad(*weights):
            duals = eager(gromov.potentials)(singles, plans, self.alpha, self.epsilon)
            costs = [
                with_weight_gradients(cost, (x.weights, y.weights), dual)
                for cost, (x, y), dual in zip(costs, singles, duals, strict=True)
            ]
        return list(torch.stack(costs).split([len(batch) for batch in batches]))

    def _plans(self, pairs: Sequence[tuple[Network, Network]]) -> list[Tensor]:
        batches = _members(pairs)
        plans = iter(self.solve([pair for batch in batches for pair in batch]))
        return [torch.stack([next(plans).dense for _ in batch]) for batch in batches]


class GW(GromovLoss):
    r"""Gromov-Wasserstein, from above: the cost of the best plan found. Features are ignored.

    :math:`GW^2 = \min_\gamma \sum_{ijkl} \gamma_{ij} \gamma_{kl} (g_{ik} - h_{jl})^2`, for the two
    structure matrices g and h. The gradient holds the plan fixed. Unlike the lower bounds, this is
    0 only for equal shapes, so take it to reconstruct or to align. Nothing in it is random.

    Args:
        epsilon: None solves each step exactly, with the simplex on the host. A number, in the
            units of the squared distance, makes the steps entropic and keeps them on the inputs'
            device. The value is still the plain cost of a plan with exact marginals.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        backend: ``"torch"`` forces the portable kernel for sorting.

    Shape:
        - x, y: points (n, k) and (m, l), or batches (B, n, k) and (B, m, l); a :class:`Space` or a
          graph; or a list of these. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> x = torch.tensor([[0.0], [1.0], [3.0]])
        >>> GW()(x, -x.flip(0)), GW().plan(x, -x.flip(0)).argmax(1)
        (tensor(0.), tensor([2, 1, 0]))
    """


class FGW(GromovLoss):
    r"""Fused Gromov-Wasserstein, from above: the cost of the best plan found.

    :math:`FGW^2 = \min_\gamma (1 - \alpha) \sum_{ijkl} \gamma_{ij} \gamma_{kl} (g_{ik} - h_{jl})^2
    + \alpha \sum_{ij} \gamma_{ij} \|z_i - z'_j\|^2`, for the structure matrices g and h and the
    features z and z'. The gradient holds the plan fixed. Nothing in it is random.

    Args:
        alpha: the weight of the features, from 0 to 1. POT's ``alpha`` is one minus this.
        epsilon: None solves each step exactly, with the simplex on the host. A number, in the
            units of the squared distance, makes the steps entropic and keeps them on the inputs'
            device. The value is still the plain cost of a plan with exact marginals.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        backend: ``"torch"`` forces the portable kernel for sorting.

    Shape:
        - x, y: a :class:`Space` of n or m points with d features each, a batch of B such spaces,
          or a list. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> points = torch.tensor([[0.0], [1.0]])
        >>> FGW(squared=True)(Space.from_points(points, [0, 1]), Space.from_points(points, [2, 1]))
        tensor(0.5000)
    """

    fused = True
    _options = ("alpha", *GromovLoss._options)

    def __init__(
        self,
        alpha: float = 0.5,
        *,
        epsilon: float | None = None,
        squared: bool = False,
        reduction: Reduction = "mean",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(epsilon=epsilon, squared=squared, reduction=reduction, backend=backend)
        self.alpha = checks.number(alpha, "alpha", 0, 1)


formats.storable(GW)
formats.storable(FGW)
