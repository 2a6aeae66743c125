"""TLB and FTLB: optimal transport between the points' distributions of distances."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..quadrature import Quadrature
from ..space import Spaces, sides
from ..support import checks, formats
from ..support.precision import no_autocast
from ..support.tracing import eager, needs_grad
from ..support.types import Backend, Reduction
from ..transport import entropic, exact
from .profiles import ProfileLoss, Profiles, broadcast, debiased

# Misplaced mass at which entropic transport has converged. The value's error is about its square.
TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-9}


class ThirdBound(ProfileLoss):
    """What TLB and FTLB share."""

    _options: ClassVar[tuple[str, ...]] = ("n_quantiles", "quadrature", "p", "epsilon")

    def __init__(
        self,
        n_quantiles: int | None = None,
        *,
        quadrature: Quadrature = "midpoint",
        p: float = 2,
        epsilon: float | None = None,
        squared: bool = False,
        reduction: Reduction = "mean",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(n_quantiles, quadrature, squared, reduction)
        self.p = checks.number(p, "p", 1)
        self.backend = checks.choice(backend, "backend", kernels.BACKENDS)
        self.epsilon = checks.positive_or_none(epsilon, "epsilon", "exact transport")
        if self.epsilon is not None and self.p > 2:
            raise ValueError(
                f"epsilon needs p <= 2, got p={p}: beyond that the Sinkhorn divergence can be "
                "negative. Pass epsilon=None."
            )

    def _solver_bytes(self, n: int, m: int) -> int:
        if self.epsilon is None:
            return exact.BYTES_PER_ARC * n * m
        return entropic.BYTES_PER_ARC * max(n, m) ** 2  # each side also meets itself

    def _solve_entropic(self, x: Profiles, y: Profiles, epsilon: float) -> tuple[Tensor, Tensor]:
        x, y = broadcast(x, y)
        weights, tolerance = (x.full_weights(), y.full_weights()), TOLERANCE[x.rows.values.dtype]
        return eager(entropic.solve)(self._ground_costs(x, y), *weights, epsilon, tolerance)

    def solve_exactly(self, pairs: Sequence[tuple[Profiles, Profiles]]) -> list[exact.Solution]:
        """The optimal plans between encodings, sparse, without gradients."""
        with torch.no_grad():
            problems = [
                exact.Problem(self._ground_costs(x, y), x.weights, y.weights)
                for x, y in (broadcast(*pair) for pair in pairs)
            ]
        return eager(exact.solve)(problems)

    def _self_cost(self, side: Profiles) -> Tensor | None:
        return None if self.epsilon is None else self._solve_entropic(side, side, self.epsilon)[0]

    def cost_of(self, solution: exact.Solution, x: Profiles, y: Profiles) -> Tensor:
        """The plan's cost. Its gradient holds the plan fixed; for weights, it is the potentials."""
        costs = self._matched_costs(x.at(solution.rows), y.at(solution.columns))
        total = (solution.mass * costs).sum(1)
        for weights, potential in ((x.weights, solution.f), (y.weights, solution.g)):
            if weights is not None and needs_grad(weights):
                total = total + (potential * (weights - weights.detach())).sum(1)
        return total

    def compare(self, pairs: Sequence[tuple[Profiles, Profiles]]) -> list[Tensor]:
        if self.epsilon is not None:
            return [debiased(self._solve_entropic(x, y, self.epsilon)[0], x, y) for x, y in pairs]
        solutions = self.solve_exactly(pairs)
        return [self.cost_of(s, *pair) for s, pair in zip(solutions, pairs, strict=True)]

    @torch.no_grad()
    def plan(self, x: Spaces, y: Spaces) -> Tensor:
        """The optimal coupling of the points of x and y: (n, m), or (B, n, m) padded with zeros.

        Its rows sum to x's weights and its columns to y's. It carries no gradient.
        """
        x, y = self._read_pair(x, y)
        dtype = sides.working_type([x, y])
        with no_autocast(x.device):
            pairs, positions = self._encoded_pairs(x, y, dtype)
            if self.epsilon is None:
                plans = [solution.dense() for solution in self.solve_exactly(pairs)]
            else:
                plans = [self._solve_entropic(u, v, self.epsilon)[1] for u, v in pairs]
        plans = [pad(p, (0, y.size - p.shape[2], 0, x.size - p.shape[1])) for p in plans]
        plan = self._in_order(plans, positions).to(dtype)
        return plan if x.is_batch or y.is_batch else plan[0]


class TLB(ThirdBound):
    r"""The third lower bound of Gromov-Wasserstein. Features are ignored.

    :math:`TLB^p = \min_\gamma \sum_{ij} \gamma_{ij} W_p^p(\text{row } i, \text{row } j)`.

    Args:
        n_quantiles: quantiles per row. None is exact, for any sizes and weights.
        quadrature: ``"midpoint"``, ``"mean"`` or a pair ``(knots, weights)``.
        p: the order, at least 1.
        epsilon: None solves exactly, on the host. A number, in the units of the distance to the
            power p, gives the debiased Sinkhorn divergence on the inputs' device. That is not a
            lower bound, and needs p <= 2.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        backend: ``"torch"`` forces the portable kernel on a CPU.

    Shape:
        - x, y: points (n, k) and (m, l), or batches (B, n, k) and (B, m, l); a :class:`Space` or a
          graph; or a list of these. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> TLB(squared=True)(torch.tensor([[0.0], [1.0]]), torch.tensor([[0.0], [3.0]]))
        tensor(2.)
    """


class FTLB(ThirdBound):
    r"""The fused third lower bound, which never exceeds fused Gromov-Wasserstein.

    :math:`FTLB^p = \min_\gamma \sum_{ij} \gamma_{ij} [(1 - \alpha) W_p^p(\text{row } i,
    \text{row } j) + \alpha \|z_i - z'_j\|^p]`, where a row holds one point's distances and z
    its features.

    Args:
        alpha: the weight of the features, from 0 to 1. POT's ``alpha`` is one minus this.
        n_quantiles: quantiles per row. None is exact, for any sizes and weights.
        quadrature: ``"midpoint"``, ``"mean"`` or a pair ``(knots, weights)``.
        p: the order, at least 1.
        epsilon: None solves exactly, on the host. A number, in the units of the distance to the
            power p, gives the debiased Sinkhorn divergence on the inputs' device. That is not a
            lower bound, and needs p <= 2.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        backend: ``"torch"`` forces the portable kernel on a CPU.

    Shape:
        - x, y: a :class:`Space` of n or m points with d features each, a batch of B such spaces,
          or a list. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> points = torch.tensor([[0.0], [1.0]])
        >>> FTLB().plan(Space.from_points(points, [0, 1]), Space.from_points(points, [1, 0]))
        tensor([[0.0000, 0.5000],
                [0.5000, 0.0000]])
    """

    fused = True
    _options = ("alpha", *ThirdBound._options)

    def __init__(
        self,
        alpha: float = 0.5,
        n_quantiles: int | None = None,
        *,
        quadrature: Quadrature = "midpoint",
        p: float = 2,
        epsilon: float | None = None,
        squared: bool = False,
        reduction: Reduction = "mean",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(
            n_quantiles, quadrature=quadrature, p=p, epsilon=epsilon,
            squared=squared, reduction=reduction, backend=backend,
        )  # fmt: skip
        self.alpha = checks.number(alpha, "alpha", 0, 1)


formats.storable(TLB, f"{__package__}.third")
formats.storable(FTLB, f"{__package__}.third")
