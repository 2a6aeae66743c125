"""TLB and FTLB: optimal transport between the points' distributions of distances.

The bound is Mémoli's (2011), and its fused form Piening and Beinert's (2026). The plan is found
without gradients, from all ground costs. The value is then computed again from the matched pairs
alone, so the backward pass is as sparse as the plan.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from .. import kernels
from ..quadrature import Quadrature
from ..space import Record, Spaces
from ..space.record import distinct_shapes
from ..support import checks
from ..support.tracing import eager
from ..support.types import Backend, Numbers, Reduction
from ..transport import entropic, exact
from .alpha import Alpha, register
from .dense import FusedDenseLoss, Workload
from .profiles import ProfileLoss, Profiles, broadcast, debiased

# Misplaced mass at which entropic transport has converged. The value's error is about its square.
TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-9}
ENTRIES_PER_CALL = 2**19  # that are merged in the time that one more pair of sizes takes


class ThirdBound(ProfileLoss):
    """What TLB and FTLB share."""

    _options: ClassVar[tuple[str, ...]] = ("n_quantiles", "quadrature", "p", "epsilon")
    _has_plans = True
    tolerance: float | None = None  # also for a loss that was stored without one

    def __init__(
        self,
        n_quantiles: int | None = None,
        *,
        quadrature: Quadrature = "midpoint",
        p: float = 2,
        epsilon: float | None = None,
        tolerance: float | None = None,
        squared: bool = False,
        reduction: Reduction = "mean",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(n_quantiles, quadrature, squared, reduction)
        self.p = checks.number(p, "p", 1)
        self.backend = checks.choice(backend, "backend", kernels.BACKENDS)
        self.epsilon = checks.positive_or_none(epsilon, "epsilon", "exact transport")
        self.tolerance = checks.positive_or_none(tolerance, "tolerance", "full precision")
        if self.epsilon is not None and self.p > 2:
            raise ValueError(
                f"epsilon needs p <= 2, got p={p}: beyond that the Sinkhorn divergence can be "
                "negative. Pass epsilon=None."
            )

    def _device_bytes(self, job: Workload) -> float:
        solver = 0 if self.epsilon is None else entropic.BYTES_PER_ARC * (1 + job.is_portable)
        return super()._device_bytes(job) + solver * job.n_pairs * max(job.n, job.m) ** 2

    def _is_faster_on_host(self, size: int, is_weighted: bool) -> bool:
        """Weighted rows take a card one sort for each pair, and the host one sweep for all."""
        is_swept = is_weighted and self.n_quantiles is None and self.p == 2 and self.epsilon is None
        is_swept = is_swept and exact.uses_numba(self.backend)
        return is_swept or super()._is_faster_on_host(size, is_weighted)

    def _most_padded(self, x: Record, y: Record) -> int:
        """Padding makes rows weighted, so each pair of them is merged. That pays for many sizes."""
        is_swept = self.p == 2 and kernels.uses_numba(x.data, self.backend)
        if self.epsilon is not None or not (is_swept or self.n_quantiles):
            return 0
        n_groups = len(set(distinct_shapes(x))) * len(set(distinct_shapes(y)))
        count = max(x.count, y.count)
        return int((ENTRIES_PER_CALL * min(n_groups, count) / (2 * count)) ** (1 / 3))

    def _takes_float32_costs(self, rows: Tensor) -> bool:
        """Float32 costs are enough to find a plan, and a GPU's float64 products are slow."""
        return rows.dtype == torch.float32 and not rows.is_cpu

    def _solve_entropic(
        self, x: Profiles, y: Profiles, epsilon: float, *, symmetric: bool = False
    ) -> entropic.Solution:
        x, y = broadcast(x, y)
        dtype, weights = x.rows.values.dtype, (x.full_weights(), y.full_weights())
        return eager(entropic.solve)(
            self._ground_costs(x, y),
            *weights,
            epsilon,
            self.tolerance or TOLERANCE[dtype],
            allow_float32=dtype == torch.float32,
            symmetric=symmetric,
        )

    def _solve_exactly(self, pairs: Sequence[tuple[Profiles, Profiles]]) -> list[exact.Solution]:
        """The optimal plans between encodings, sparse, without gradients."""
        with torch.no_grad():
            problems = [
                exact.Problem(self._ground_costs(x, y).double(), x.weights, y.weights)
                for x, y in (broadcast(*pair) for pair in pairs)
            ]
        return eager(exact.solve)(problems, self.backend)

    def extra_repr(self) -> str:
        own = "" if self.tolerance is None else f", tolerance={self.tolerance}"
        return super().extra_repr() + own

    def _self_cost(self, side: Profiles) -> Tensor | None:
        if self.epsilon is None:
            return None
        return self._solve_entropic(side, side, self.epsilon, symmetric=True).value

    def _cost_of(self, solution: exact.Solution, x: Profiles, y: Profiles) -> Tensor:
        """The plan's cost. Its gradient holds the plan fixed; for weights, it is the potentials."""
        total = self._plan_cost(x, y, solution.plans)
        return exact.with_weight_gradients(total, (x.weights, y.weights), (solution.f, solution.g))

    def _entropic_cost(self, x: Profiles, y: Profiles, epsilon: float) -> Tensor:
        solution = self._solve_entropic(x, y, epsilon)
        if x.cost is None:
            return debiased(solution.value, x, y, epsilon)
        # A given cost says nothing of a space against itself, so nothing can be subtracted.
        return solution.value

    def compare(self, pairs: Sequence[tuple[Profiles, Profiles]]) -> list[Tensor]:
        if self.epsilon is not None:
            return [self._entropic_cost(x, y, self.epsilon) for x, y in pairs]
        solutions = self._solve_exactly(pairs)
        return [self._cost_of(s, *pair) for s, pair in zip(solutions, pairs, strict=True)]

    def _plans_of(self, pairs: Sequence[tuple[Profiles, Profiles]]) -> list[Tensor]:
        if self.epsilon is None:
            return [solution.dense() for solution in self._solve_exactly(pairs)]
        return [self._solve_entropic(x, y, self.epsilon).plan for x, y in pairs]

    @torch.no_grad()
    def plan(self, x: Spaces, y: Spaces, *, cost: Numbers | None = None) -> Tensor:
        """The best matching of the points' profiles: (n, m), or (B, n, m) padded with zeros.

        Its rows sum to x's weights and its columns to y's. It carries no gradient. ``cost``
        is for ``FTLB``, as in its call.
        """
        return self._plan(*self._read_with_cost(x, y, cost), self._plans_of)


class TLB(ThirdBound):
    r"""The third lower bound of Gromov-Wasserstein. Features are ignored.

    :math:`TLB^p = \min_\gamma \sum_{ij} \gamma_{ij} W_p^p(\text{row } i, \text{row } j)`.

    Args:
        n_quantiles: quantiles per row. None is exact, for any sizes and weights.
        quadrature: ``"midpoint"``, ``"mean"`` or a pair ``(knots, weights)``.
        p: the order, at least 1.
        epsilon: None solves exactly, on the host. A number, in the units of the distance to the
            power p, gives the debiased Sinkhorn divergence, which stays on a card unless the job
            is small. That is not a lower bound, and needs p <= 2.
        tolerance: the share of misplaced mass at which an entropic solve stops. None is 1e-6 for
            float32 and 1e-9 for float64. From about 1e-3 on, float32 input is solved in float32.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        backend: ``"torch"`` forces the portable kernel and POT's simplex; ``"triton"``, the GPU
            kernel.

    Shape:
        - x, y: points (n, k) and (m, l), or batches (B, n, k) and (B, m, l); a :class:`Space` or a
          graph; or a list of these. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> TLB(squared=True)(torch.tensor([[0.0], [1.0]]), torch.tensor([[0.0], [3.0]]))
        tensor(2.)
    """

    alpha = 0.0


class FTLB(ThirdBound, FusedDenseLoss):
    r"""The fused third lower bound. When exact, it never exceeds fused Gromov-Wasserstein.

    :math:`FTLB^p = \min_\gamma \sum_{ij} \gamma_{ij} [(1 - \alpha) W_p^p(\text{row } i,
    \text{row } j) + \alpha \|z_i - z'_j\|^p]`, where a row holds one point's distances and z
    its features.

    Args:
        alpha: the weight of the features, from 0 to 1. POT's ``alpha`` is one minus this. A 0-d
            tensor is read at each call and clamped, and a ``Parameter`` is learned.
        n_quantiles: quantiles per row. None is exact, for any sizes and weights.
        quadrature: ``"midpoint"``, ``"mean"`` or a pair ``(knots, weights)``.
        p: the order, at least 1.
        epsilon: None solves exactly, on the host. A number, in the units of the distance to the
            power p, gives the debiased Sinkhorn divergence, which stays on a card unless the job
            is small. That is not a lower bound, and needs p <= 2.
        tolerance: the share of misplaced mass at which an entropic solve stops. None is 1e-6 for
            float32 and 1e-9 for float64. From about 1e-3 on, float32 input is solved in float32.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        backend: ``"torch"`` forces the portable kernel and POT's simplex; ``"triton"``, the GPU
            kernel.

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

    _options = ("alpha", *ThirdBound._options)

    def __init__(
        self,
        alpha: Alpha = 0.5,
        n_quantiles: int | None = None,
        *,
        quadrature: Quadrature = "midpoint",
        p: float = 2,
        epsilon: float | None = None,
        tolerance: float | None = None,
        squared: bool = False,
        reduction: Reduction = "mean",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(
            n_quantiles,
            quadrature=quadrature,
            p=p,
            epsilon=epsilon,
            tolerance=tolerance,
            squared=squared,
            reduction=reduction,
            backend=backend,
        )
        register(self, alpha)


checks.storable(TLB, f"{__package__}.third")
checks.storable(FTLB, f"{__package__}.third")
