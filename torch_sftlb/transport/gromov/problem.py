"""The cost of plans between two batches of networks, and its gradient.

For the square loss, the sum over four indices is two matrix products (Peyré, Cuturi and Solomon,
2016). Unlike there, both matrices are centred first, and the terms that all plans share are left
out, so a search sees neither side's units. The final value of a sparse plan is summed from
differences instead, in which nothing cancels.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...kernels.rows import product_distances
from ...support.memory import map_rows, members_at, rows_at, upload
from ...support.precision import equal_weights, matmul, times_vector, vector_times
from ...support.types import Array, Backend

MAX_SUPPORT_PER_POINT = 2  # entries of a plan; with more, products beat differences


class Settings(NamedTuple):
    """A loss's options, as the search needs them."""

    alpha: float
    epsilon: float | None = None
    overlap: tuple[float, float] = (1.0, 1.0)
    backend: Backend = "auto"

    def is_partial(self) -> bool:
        return self.overlap != (1, 1)


class Network(NamedTuple):
    """B measure networks: (B, n, n), (B, n, d), and float64 weights that sum to 1, or None."""

    matrix: Tensor
    features: Tensor | None
    weights: Tensor | None

    def full_weights(self) -> Tensor:
        return equal_weights(self.matrix) if self.weights is None else self.weights


class Plans(NamedTuple):
    """Couplings (B, n, m), and on the host the number of entries that are not zero in each."""

    dense: Tensor
    n_entries: Array


class Arcs(NamedTuple):
    """A plan's entries that are not zero, each part (A,). The mass is in float64."""

    rows: Tensor
    columns: Tensor
    mass: Tensor

    def dense(self, n: int, m: int, dtype: torch.dtype) -> Tensor:
        plan = self.mass.new_zeros(n, m, dtype=dtype)
        return plan.index_put_((self.rows, self.columns), self.mass.to(dtype), accumulate=True)


def arcs_of(plan: Tensor) -> Arcs:
    rows, columns = plan.nonzero().T
    return Arcs(rows, columns, plan[rows, columns].double())


def feature_costs(x: Network, y: Network, alpha: float) -> Tensor | None:
    if x.features is None or y.features is None:
        return None
    heaviest = x.full_weights().argmax(1)[:, None, None].expand(-1, 1, x.features.shape[2])
    centre = x.features.detach().gather(1, heaviest).double()
    return (alpha * product_distances(x.features - centre, y.features - centre)).to(x.matrix.dtype)


def _mean_entry(matrix: Tensor, weights: Tensor) -> Tensor:
    """(B, 1, 1). The cost ignores an offset that both matrices share, but rounding would not."""
    weights = weights.to(matrix.dtype)
    return (vector_times(weights, matrix.detach()) * weights).sum(1)[:, None, None]


class Operator(Protocol):
    """A batch of plans, dense or sparse."""

    def times(self, matrices: Tensor) -> Tensor: ...

    def marginals(self) -> tuple[Tensor, Tensor]: ...


class Objective(NamedTuple):
    """``(1 - alpha) sum (g_ik - h_jl)^2 P_ij P_kl + <linear, P>``, for B pairs.

    For marginals p and q, its gradient is ``linear + left P right + x_squares p + y_squares q``.
    The product is summed over the matrices' symmetric and, if one has such, antisymmetric parts.
    With fixed marginals the last two terms cost the same for all plans: that is ``constant``.
    So does any difference between the sides' means and scales, which it leaves out: no threshold
    then depends on their units. Starts multiply x's lengths by ``balance``, and divide y's by it.
    """

    left: Tensor  # (B, parts, n, n)
    right: Tensor
    linear: Tensor | None
    x_squares: Tensor | None
    y_squares: Tensor | None
    constant: Tensor
    size: Tensor  # of the terms that cancel in a cost
    a: Tensor
    b: Tensor
    balance: Tensor  # (B, 1, 1), in float64

    def _with_linear_terms(
        self, products: list[Tensor], sums: Callable[[], Sequence[Tensor]]
    ) -> Tensor:
        """``sums`` gives the plans' marginals, which only partial plans need."""
        total = products[0] if len(products) == 1 else products[0].add_(products[1])
        if self.x_squares is not None and self.y_squares is not None:
            p, q = sums()
            total.add_(times_vector(self.x_squares, p)[..., None])
            total.add_(times_vector(self.y_squares, q)[:, None])
        return total if self.linear is None else total.add_(self.linear)

    def gradient(self, plans: Operator) -> Tensor:
        """At B plans. The terms of a single pair broadcast."""
        halves = [plans.times(right) for right in self.right.unbind(1)]
        products = [
            matmul(left.expand(len(half), -1, -1), half)
            for left, half in zip(self.left.unbind(1), halves, strict=True)
        ]
        return self._with_linear_terms(products, plans.marginals)

    def gradient_of_factors(self, u: Tensor, v: Tensor) -> Tensor:
        """At the plans ``u @ v.mT``."""
        u, v = u.to(self.left.dtype), v.to(self.left.dtype)
        products = [
            matmul(matmul(left, u), matmul(v.mT, right))
            for left, right in zip(self.left.unbind(1), self.right.unbind(1), strict=True)
        ]
        return self._with_linear_terms(
            products, lambda: (times_vector(u, v.sum(1)), times_vector(v, u.sum(1)))
        )


def objective_of(
    x: Network, y: Network, alpha: float, asymmetric: bool, free_marginals: bool
) -> Objective:
    a, b = x.full_weights(), y.full_weights()
    offset = _mean_entry(x.matrix, a)
    g, h = x.matrix - offset, y.matrix - (offset if free_marginals else _mean_entry(y.matrix, b))
    # A symmetric part pairs only with a symmetric one, so two products do for four.
    if asymmetric:
        left = torch.stack([g + g.mT, g - g.mT], 1)
        right = torch.stack([h + h.mT, h.mT - h], 1).mul_(alpha - 1)
    else:
        left, right = g[:, None], h[:, None] * (4 * alpha - 4)
    g, h = g.square(), h.square_()
    own, other, linear = _mean_entry(g, a), _mean_entry(h, b), feature_costs(x, y, alpha)
    if not free_marginals:
        own, other = own.sqrt(), other.sqrt()
        size = (2 - 2 * alpha) * (own * other)[:, 0, 0]
        balance = torch.where(own * other > 0, other.double() / own, 1).sqrt()
        return Objective(left, right, linear, None, None, size, size, a, b, balance)
    size, one = (1 - alpha) * (own + other)[:, 0, 0], torch.ones_like(a[:, :1, None])
    x_squares, y_squares = ((s + s.mT).mul_(1 - alpha) for s in (g, h))
    return Objective(left, right, linear, x_squares, y_squares, 0 * size, size, a, b, one)


class Problem:
    """B pairs of networks, with the loss's options. The objective is formed on first use."""

    def __init__(self, x: Network, y: Network, settings: Settings, asymmetric: bool = True) -> None:
        self.x, self.y, self.settings, self.asymmetric = x, y, settings, asymmetric

    @cached_property
    def objective(self) -> Objective:
        alpha, is_partial = self.settings.alpha, self.settings.is_partial()
        return objective_of(self.x, self.y, alpha, self.asymmetric, is_partial)


def _support(plans: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The mass and places (B, count) of flat plans' entries that are not zero."""
    ranks = torch.arange(count, device=plans.device, dtype=torch.int32).repeat(len(plans), 1)
    places = torch.searchsorted(plans.bool().cumsum(1, dtype=torch.int32), ranks, right=True)
    is_spare = places == plans.shape[1]
    # Spare slots repeat the first entry, so that no weightless point is read.
    places = torch.where(is_spare, places[:, :1], places)
    return plans.gather(1, places).masked_fill(is_spare, 0), places


def _by_differences(x: Network, y: Network, plans: Plans) -> tuple[Tensor, Tensor | None]:
    """For a sparse plan. Nothing cancels, so a perfect match costs exactly 0."""
    count, m = int(plans.n_entries.max()), plans.dense.shape[2]
    mass, places = _support(plans.dense.flatten(1), count)
    i, j = places // m, places % m

    def per_entry(some_i: Tensor, some_j: Tensor, *shared: Tensor) -> Tensor:
        g, h, i, j, mass = shared
        first = rows_at(g, some_i).gather(2, i[:, None].expand(-1, some_i.shape[1], -1))
        second = rows_at(h, some_j).gather(2, j[:, None].expand(-1, some_j.shape[1], -1))
        return times_vector((first - second).square(), mass)

    per_row = map_rows(per_entry, [i, j], [x.matrix, y.matrix, i, j, mass], count)
    structure = (per_row * mass).sum(1)
    if x.features is None or y.features is None:
        return structure, None
    gaps = rows_at(x.features, i) - rows_at(y.features, j)
    return structure, (gaps.square().sum(2) * mass).sum(1)


def _by_products(x: Network, y: Network, plans: Plans) -> tuple[Tensor, Tensor | None]:
    plan = plans.dense
    p, q = plan.sum(2), plan.sum(1)
    offset = _mean_entry(x.matrix, p)
    g, h = x.matrix - offset, y.matrix - offset
    # Multiply by the weights before squaring: a far-off weightless point could overflow.
    own = sum((w[..., None] * s * w[:, None] * s).sum((1, 2)) for w, s in ((p, g), (q, h)))
    structure = (own - 2 * (matmul(g, plan) * matmul(plan, h)).sum((1, 2))).clamp(min=0)
    linear = feature_costs(x, y, 1.0)
    return structure, None if linear is None else (linear * plan).sum((1, 2))


def cost_of(x: Network, y: Network, plans: Plans, alpha: float) -> Tensor:
    """The squared distances (B,) under fixed plans, differentiable in matrices and features."""
    _, n, m = plans.dense.shape
    is_sparse = plans.n_entries <= MAX_SUPPORT_PER_POINT * (n + m)
    if is_sparse.any() and not is_sparse.all():
        parts = np.flatnonzero(is_sparse), np.flatnonzero(~is_sparse)
        costs = []
        for members in parts:
            some = Plans(members_at(plans.dense, members), plans.n_entries[members])
            costs.append(cost_of(members_at(x, members), members_at(y, members), some, alpha))
        order = upload(np.concatenate(parts).argsort(), torch.int64, x.matrix.device)
        return torch.cat(costs)[order]
    structure, features = (_by_differences if is_sparse.all() else _by_products)(x, y, plans)
    return structure if features is None else (1 - alpha) * structure + alpha * features
