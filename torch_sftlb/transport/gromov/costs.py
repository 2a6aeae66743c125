"""The cost of a plan between two networks, and its gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.products import product_distances
from ...kernels.tiles import map_rows
from ...support.precision import matmul
from .. import entropic, exact

MAX_SUPPORT_PER_POINT = 2  # with more, products are faster than differences
POTENTIALS_TOLERANCE = 1e-6


class Network(NamedTuple):
    """One space: (n, n), (n, d), and float64 weights that sum to 1, or None for equal ones."""

    matrix: Tensor
    features: Tensor | None
    weights: Tensor | None

    def full_weights(self) -> Tensor:
        if self.weights is not None:
            return self.weights
        n = self.matrix.shape[-1]
        return self.matrix.new_full((n,), 1 / n, dtype=torch.float64)


class Plan(NamedTuple):
    """A coupling (n, m), and the number of its entries that are not zero."""

    dense: Tensor
    n_entries: int


def feature_costs(x: Network, y: Network, alpha: float) -> Tensor | None:
    if x.features is None or y.features is None:
        return None
    centre = x.features.detach()[:1].double()
    squares = product_distances((x.features - centre)[None], (y.features - centre)[None])
    return (alpha * squares[0]).to(x.matrix.dtype)


class Objective:
    """``(1 - alpha) sum (g_ik - h_jl)^2 P_ij P_kl + <linear, P>``, for plans (S, n, m).

    The symmetric and the antisymmetric parts of the matrices do not interact.
    """

    def __init__(
        self, x: Network, y: Network, alpha: float, linear: Tensor | None, skewed: bool
    ) -> None:
        self.x, self.y, self.alpha, self.linear, self.skewed = x, y, alpha, linear, skewed
        self.a, self.b = (side.full_weights().to(side.matrix.dtype) for side in (x, y))
        level = matmul(x.matrix, self.a) @ self.a  # the cost ignores it, and rounding would not
        g, h = x.matrix - level, y.matrix - level
        self.parts = [((g + g.T) / 2, (h + h.T) * (2 * alpha - 2))]
        if skewed:
            self.parts.append(((g - g.T) / 2, (h.T - h) * (2 * alpha - 2)))
        rows, columns = (
            (1 - alpha) * (matmul(squares, w) + matmul(w, squares))
            for squares, w in ((g.square(), self.a), (h.square(), self.b))
        )
        self.offset = (
            rows[:, None] + columns if linear is None else linear + rows[:, None] + columns
        )

    def gradient(
        self, plans: Tensor, x_map: Tensor | None = None, y_map: Tensor | None = None
    ) -> Tensor:
        """With the maps (n, K) and (m, K), of the plans ``x_map @ plans @ y_map.T``."""
        total = self.offset
        for g, h in self.parts:
            if x_map is not None and y_map is not None:
                g, h = matmul(g, x_map), matmul(y_map.T, h)
            total = total + matmul(matmul(g, plans), h)
        return total

    def costs(self, plans: Tensor, gradients: Tensor) -> Tensor:
        both = gradients if self.linear is None else gradients + self.linear
        return (both * plans).sum((1, 2)) / 2


def _by_differences(x: Network, y: Network, plan: Plan) -> tuple[Tensor, Tensor | None]:
    """A perfect match costs exactly 0 this way, and a close one keeps its digits."""
    mass, places = plan.dense.flatten().topk(plan.n_entries, sorted=False)
    i, j = places // plan.dense.shape[1], places % plan.dense.shape[1]

    def per_entry(some_i: Tensor, some_j: Tensor, g: Tensor, h: Tensor) -> Tensor:
        first = g[0].index_select(0, some_i[0]).index_select(1, i)
        second = h[0].index_select(0, some_j[0]).index_select(1, j)
        return matmul((first - second).square(), mass)[None]

    matrices = [x.matrix[None], y.matrix[None]]
    structure = map_rows(per_entry, [i[None], j[None]], matrices, plan.n_entries)[0] @ mass
    if x.features is None or y.features is None:
        return structure, None
    return structure, (x.features[i] - y.features[j]).square().sum(1) @ mass


def _by_products(x: Network, y: Network, plan: Tensor) -> tuple[Tensor, Tensor | None]:
    a, b = plan.sum(1), plan.sum(0)
    level = matmul(x.matrix.detach(), a) @ a
    g, h = x.matrix - level, y.matrix - level
    # Times the weights first: a weightless point may be so far off that its square overflows.
    own = (a[:, None] * g * a * g).sum() + (b[:, None] * h * b * h).sum()
    structure = (own - 2 * (matmul(g, plan) * matmul(plan, h)).sum()).clamp(min=0)
    linear = feature_costs(x, y, 1.0)
    return structure, None if linear is None else (linear * plan).sum()


def cost_of(x: Network, y: Network, plan: Plan, alpha: float) -> Tensor:
    """The squared distance under a fixed plan, differentiable in the matrices and features."""
    if plan.n_entries <= MAX_SUPPORT_PER_POINT * sum(plan.dense.shape):
        structure, features = _by_differences(x, y, plan)
    else:
        structure, features = _by_products(x, y, plan.dense)
    return structure if features is None else (1 - alpha) * structure + alpha * features


@torch.no_grad()
def potentials(
    pairs: Sequence[tuple[Network, Network]],
    plans: Sequence[Plan],
    alpha: float,
    epsilon: float | None,
) -> list[tuple[Tensor, Tensor]]:
    """The gradients in both sides' weights: the duals of the cost, linearised at the plan."""
    problems = []
    for (x, y), plan in zip(pairs, plans, strict=True):
        objective = Objective(x, y, alpha, feature_costs(x, y, alpha), True)
        cost = objective.gradient(plan.dense[None]).clamp(min=0)
        problems.append((cost, x.full_weights()[None], y.full_weights()[None]))
    if epsilon is None:
        solutions = exact.solve([exact.Problem(cost.double(), a, b) for cost, a, b in problems])
        return [(solution.f[0], solution.g[0]) for solution in solutions]
    duals = [entropic.solve(*problem, epsilon, POTENTIALS_TOLERANCE) for problem in problems]
    return [(dual.f[0], dual.g[0]) for dual in duals]
