"""TLB and FTLB: optimal transport between the points' distributions of distances.

The bound is Mémoli's (2011), and its fused form Piening and Beinert's (2026). The plan is found
without gradients. Small spaces get all their ground costs for that. Large ones get lower bounds
(``profile_bounds``), and only the true costs that the plan needs (``transport.lazy``). The value is
then computed again from the matched pairs alone, so the backward pass is as sparse as the plan.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..quadrature import Quadrature
from ..space import Record, Spaces
from ..space.record import distinct_shapes
from ..support import checks
from ..support.memory import tile_size
from ..support.tracing import eager, is_transformed, needs_grad
from ..support.types import Backend, Numbers, Reduction
from ..transport import entropic, exact, lazy, line
from . import profile_bounds
from .alpha import Alpha, register
from .dense import FusedDenseLoss, Workload
from .profiles import ProfileLoss, Profiles, broadcast, debiased

# Misplaced mass at which entropic transport has converged. The value's error is about its square.
TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-9}
# Merging so many entries takes as long as the calls for one more pair of sizes.
ENTRIES_PER_CALL = 2**19
BOUND_TILES = 4  # bounds are made in tiles that are so many times smaller than the usual ones
# The plan comes from bounds once all costs would take so much work, in multiply-adds of a matrix
# product. With fewer points than the second number, it never does.
MIN_LAZY_WORK, MIN_LAZY_SIZE = 2e9, 200
N_SAMPLED = 64  # points of each side, which show whether the bounds are tight enough


class _Effort(NamedTuple):
    """What ground costs take, between rows of one kind."""

    # The multiply-adds of a matrix product that one entry of two rows is worth, when all pairs are
    # computed.
    per_entry: float
    # How many times longer one pair's cost takes alone than as one of all.
    price: float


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

    def _effort(self, n: int, m: int, is_weighted: bool, on_card: bool) -> _Effort:
        if self.p == 1 and not is_weighted:
            return _Effort(10, 15)
        if self.p != 2 or (is_weighted and on_card):  # a pair takes as long alone as among all
            return _Effort(40, 1)
        if is_weighted:
            return _Effort(5, 30)
        return _Effort(0, 1) if on_card else _Effort(1, 5) if n == m else _Effort(2, 100)

    def _is_lazy(self, n: int, m: int, is_weighted: bool, on_card: bool) -> bool:
        """Whether the plan is found from bounds and a few true costs."""
        if self.n_quantiles or self.epsilon is not None or not exact.uses_numba(self.backend):
            return False
        work = self._effort(n, m, is_weighted, on_card).per_entry * n * m * (n + m)
        return work >= MIN_LAZY_WORK and min(n, m) >= MIN_LAZY_SIZE

    def _is_faster_on_host(self, size: int, is_weighted: bool) -> bool:
        """For all costs of weighted rows, a card sorts each pair, and the host makes one sweep."""
        is_swept = is_weighted and self.n_quantiles is None and self.p == 2 and self.epsilon is None
        is_swept = is_swept and exact.uses_numba(self.backend)
        is_swept = is_swept and not self._is_lazy(size, size, True, True)
        return is_swept or super()._is_faster_on_host(size, is_weighted)

    def _most_padded(self, x: Record, y: Record) -> int:
        """Padding makes rows weighted, so every pair of rows must be merged.

        That pays if there are many sizes.
        """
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

    def _lower_costs(self, x: Profiles, y: Profiles) -> Tensor:
        """Lower bounds (B, n, m) on the ground costs, in the rows' type if their powers fit it."""
        channels = zip(x.channels(), y.channels(), strict=True)
        u, v = zip(*(profile_bounds.shortened(*pair, self.p) for pair in channels), strict=True)
        first, second = (
            side._replace(rows=line.Sorted(torch.stack(own, 1))) for side, own in ((x, u), (y, v))
        )
        like, m = x.rows.values, y.rows.values.shape[2]
        (count, _, n, _), dtype = like.shape, like.dtype if self.p <= 2 else torch.float64
        bounds = like.new_empty(count, n, m, dtype=dtype)
        step = 1 + tile_size(like.device) // (BOUND_TILES * count * m)
        for some in (slice(start, start + step) for start in range(0, n, step)):
            bounds[:, some] = self._ground_costs(first.at_points(some), second)
        return bounds

    @staticmethod
    def _kind(x: Profiles, y: Profiles) -> tuple[int, int, bool, bool]:
        (u, u_cdf), (v, v_cdf) = x.rows, y.rows
        return u.shape[2], v.shape[2], u_cdf is not None or v_cdf is not None, not u.is_cpu

    def _solve_lazily(self, x: Profiles, y: Profiles, are_learned: bool) -> exact.Solution | None:
        """None if all costs are needed after all, or if computing them all is faster."""
        # A learned weight of 0 has a gradient, which depends on all the costs of its point.
        if are_learned and not (x.full_weights().all() and y.full_weights().all()):
            return None
        n, m, *kind = self._kind(x, y)
        price = self._effort(n, m, *kind).price
        rows, columns = (slice(0, k // N_SAMPLED * N_SAMPLED, k // N_SAMPLED) for k in (n, m))
        u, v = x.at_points(rows), y.at_points(columns)
        u = u if u.cost is None else u._replace(cost=u.cost[..., columns])
        if not lazy.is_worthwhile(self._lower_costs(u, v), self._ground_costs(u, v), price):
            return None
        of_arcs, of_all = partial(self._arc_costs, x, y), partial(self._ground_costs, x, y)
        costs = lazy.Costs(self._lower_costs(x, y), of_arcs, of_all, price)
        return lazy.solve(costs, x.weights, y.weights)

    def _solve_exactly(self, pairs: Sequence[tuple[Profiles, Profiles]]) -> list[exact.Solution]:
        """The optimal plans between encodings, sparse, without gradients."""
        solutions, problems = [], []
        for pair in pairs:
            are_learned, solution = needs_grad(*(side.weights for side in pair)), None
            with torch.no_grad():
                x, y = broadcast(*pair)
                if self._is_lazy(*self._kind(x, y)) and not is_transformed():
                    solution = eager(self._solve_lazily)(x, y, are_learned)
                if solution is None:
                    costs = self._ground_costs(x, y).double()
                    problems.append(exact.Problem(costs, x.weights, y.weights))
            solutions.append(solution)
        together = iter(eager(exact.solve)(problems, self.backend) if problems else [])
        return [solution or next(together) for solution in solutions]

    def extra_repr(self) -> str:
        own = "" if self.tolerance is None else f", tolerance={self.tolerance}"
        return super().extra_repr() + own

    def _self_cost(self, side: Profiles) -> Tensor | None:
        if self.epsilon is None:
            return None
        return self._solve_entropic(side, side, self.epsilon, symmetric=True).value

    def _cost_of(self, solution: exact.Solution, x: Profiles, y: Profiles) -> Tensor:
        """The plan's cost.

        Its gradient holds the plan fixed, and the weights' gradient is the potentials.
        """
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
