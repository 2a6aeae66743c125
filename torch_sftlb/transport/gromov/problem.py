"""A batch of GW problems: two structures and one linear cost. Also a plan's cost and its gradient.

For the square loss, the sum over four indices is two matrix products (Peyré, Cuturi and Solomon,
2016). Unlike there, both matrices are centred first, and the terms that all plans share are left
out, so a search sees neither side's units. The final value of a sparse plan is summed from
differences instead, in which nothing cancels.

A structure has one or more channels, each of which is a matrix, and their squared differences add
up. The search never sees features. It sees only the linear cost that ``linear_cost`` makes of them,
or ``shifted_cost`` of a matrix that the user gives.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.rows import product_distances
from ...support.memory import map_rows, map_tensors, members_at, rows_at, to_device, upload
from ...support.precision import matmul, times_vector
from ...support.tracing import has_values
from ...support.types import Backend
from ..plans import Arcs, Plans, dot, first_arcs, marginals, times

MAX_ARCS_PER_POINT = 2  # of a plan; with more, products beat differences
# A plan counts as split if it has so many pairs of arcs for each entry. Up to the second number of
# entries, it may then be valued in float64.
SPLIT, MAX_WIDE = 2, 128**2
# A cost from products keeps float32's digits if it is at least this share of the terms that cancel.
LEAST_SHARE = 1e-8


class Settings(NamedTuple):
    """A loss's options, as the search needs them."""

    alpha: float
    epsilon: float | None = None
    overlap: tuple[float, float] = (1.0, 1.0)
    backend: Backend = "auto"
    max_whole: int | None = None  # points of a space that gets no cells, if not the usual number

    def is_partial(self) -> bool:
        return self.overlap != (1, 1)

    def is_whole_and_exact(self) -> bool:
        return self.epsilon is None and not self.is_partial()


class Network(NamedTuple):
    """B measure networks: (B, C, n, n), (B, n, d), and float64 weights that sum to 1, or None."""

    structure: Tensor
    features: Tensor | None
    weights: Tensor | None

    def n_points(self) -> int:
        return self.structure.shape[2]

    def full_weights(self) -> Tensor:
        if self.weights is not None:
            return self.weights
        count, _, n, _ = self.structure.shape
        return self.structure.new_full((count, n), 1 / n, dtype=torch.float64)

    def at_points(self, kept: Tensor) -> "Network":
        """Each member's points ``kept`` (B, k), which must include all that have weight."""
        structure = self.structure.take_along_dim(kept[:, None, :, None], 2)
        features = None if self.features is None else rows_at(self.features, kept)
        weights = None if self.weights is None else self.weights.gather(1, kept)
        return Network(structure.take_along_dim(kept[:, None, None], 3), features, weights)


def linear_cost(x: Network, y: Network, alpha: float) -> Tensor | None:
    """``alpha |z_i - z'_j|^2`` as (B, n, m) in float64, or None without features."""
    if x.features is None or y.features is None:
        return None
    return alpha * feature_distances(x.features, y.features, x.weights)


def shifted_cost(x: Network, y: Network, cost: Tensor, alpha: float) -> Tensor:
    """A user's cost as a linear cost whose least entry is 0. Every plan has a mass of 1."""
    is_present = (x.full_weights()[..., None] > 0) & (y.full_weights()[:, None] > 0)
    cost = cost.detach()[..., : y.n_points()].double().nan_to_num(0, 0, 0)
    return alpha * (cost - cost.masked_fill(~is_present, torch.inf).amin((1, 2), True)).clamp(min=0)


def feature_distances(z: Tensor, w: Tensor, weights: Tensor | None) -> Tensor:
    """Squared distances, measured from a point of z that has weight, so that a far origin costs no
    precision.
    """
    heaviest = z[:, :1] if weights is None else rows_at(z, weights.argmax(1, keepdim=True))
    centre = heaviest.detach().double()
    return product_distances(z - centre, w - centre)


def feature_cost(z: Tensor, w: Tensor, arcs: Arcs) -> Tensor:
    """The mean squared distance (B,) between the features at the two ends of the arcs."""
    gaps = rows_at(z, arcs.rows) - rows_at(w, arcs.columns)
    return (gaps.square().sum(2) * arcs.mass.to(gaps.dtype)).sum(1)


def _mean_entries(structure: Tensor, weights: Tensor) -> Tensor:
    """Each channel's mean entry (B, C, 1, 1).

    Subtracting it leaves the cost as it is, and saves precision.
    """
    count, n_channels, n, _ = structure.shape
    weights = weights.to(structure.dtype)
    rows = times_vector(structure.detach().flatten(1, 2), weights).view(count, n_channels, n)
    return (rows * weights[:, None]).sum(2)[..., None, None]


class Objective(NamedTuple):
    """``(1 - alpha) sum (g_ik - h_jl)^2 P_ij P_kl + <linear, P>``, for B pairs.

    For marginals p and q, its gradient is ``linear + left P right + x_squares p + y_squares q``.
    The product is summed over parts: each channel's symmetric part, and its antisymmetric part if
    a matrix has one. With fixed marginals the last two terms cost the same for all plans, and
    ``constant`` stands for them. It leaves out what the sides' means and scales cost, so that no
    threshold depends on their units. To bring lengths to common units, multiply x's by ``balance``
    and divide y's by it.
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
    balance: Tensor  # (B,), in float64

    def gradient(self, plans: Plans) -> Tensor:
        """The gradient at B plans. The terms of a single pair broadcast."""
        n, m, total = self.a.shape[1], self.b.shape[1], None
        for left, right in zip(self.left.unbind(1), self.right.unbind(1), strict=True):
            half = times(plans, right, n)
            product = matmul(left.expand(len(half), -1, -1), half)
            total = product if total is None else total.add_(product)
        assert total is not None
        if self.x_squares is not None and self.y_squares is not None:
            p, q = marginals(plans, n, m)
            total.add_(times_vector(self.x_squares, p)[..., None])
            total.add_(times_vector(self.y_squares, q)[:, None])
        return total if self.linear is None else total.add_(self.linear)


class Problem:
    """B pairs of networks, their linear cost, and the loss's options."""

    def __init__(
        self,
        x: Network,
        y: Network,
        linear: Tensor | None,
        settings: Settings,
        asymmetric: bool = True,
    ) -> None:
        self.x, self.y, self.settings, self.asymmetric = x, y, settings, asymmetric
        self.linear = None if linear is None else linear.to(x.structure.dtype)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Problem":
        """Apply a function to every tensor, as for a subset of the members, another type or another
        device.
        """
        x, y = map_tensors(function, self.x), map_tensors(function, self.y)
        linear = None if self.linear is None else function(self.linear)
        return Problem(x, y, linear, self.settings, self.asymmetric)

    @cached_property
    def objective(self) -> Objective:
        """Formed on first use, since the compiled descent makes its own."""
        return self.objective_with(free_marginals=self.settings.is_partial())

    def objective_with(self, free_marginals: bool) -> Objective:
        x, y, linear, share = self.x, self.y, self.linear, 1 - self.settings.alpha
        a, b = x.full_weights(), y.full_weights()
        offset = _mean_entries(x.structure, a)
        g = x.structure - offset
        h = y.structure - (offset if free_marginals else _mean_entries(y.structure, b))
        # A symmetric part meets only a symmetric one in the cost, so two products suffice in place
        # of four.
        if self.asymmetric:
            left = torch.cat([g + g.mT, g - g.mT], 1)
            right = torch.cat([h + h.mT, h.mT - h], 1).mul_(-share)
        else:
            left, right = g, h * (-4 * share)
        g, h = g.square(), h.square_()
        own, other = (_mean_entries(s, w).sum((1, 2, 3)) for s, w in ((g, a), (h, b)))
        if not free_marginals:
            own, other = own.sqrt(), other.sqrt()
            size = 2 * share * own * other
            balance = torch.where(own * other > 0, other.double() / own, 1).sqrt()
            return Objective(left, right, linear, None, None, size, size, a, b, balance)
        size, one = share * (own + other), torch.ones_like(a[:, 0])
        x_squares, y_squares = ((s + s.mT).sum(1).mul_(share) for s in (g, h))
        return Objective(left, right, linear, x_squares, y_squares, 0 * size, size, a, b, one)


def _by_differences(x: Network, y: Network, arcs: Arcs) -> tuple[Tensor, Tensor | None]:
    """The costs of sparse plans, from differences.

    Nothing cancels, so a perfect match costs exactly 0.
    """

    def per_arc(some_i: Tensor, some_j: Tensor, *shared: Tensor) -> Tensor:
        g, h, i, j, mass = shared
        first = rows_at(g, some_i).gather(2, i[:, None].expand(-1, some_i.shape[1], -1))
        second = rows_at(h, some_j).gather(2, j[:, None].expand(-1, some_j.shape[1], -1))
        return times_vector((first - second).square(), mass)

    channels = zip(x.structure.unbind(1), y.structure.unbind(1), strict=True)
    parts = [map_rows(per_arc, arcs[:2], [g, h, *arcs], arcs.mass.shape[1]) for g, h in channels]
    structure = (sum(parts[1:], parts[0]) * arcs.mass).sum(1)
    if x.features is None or y.features is None:
        return structure, None
    return structure, feature_cost(x.features, y.features, arcs)


def _by_products(x: Network, y: Network, plans: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
    """The costs of dense plans, by products, and the size of the terms that cancel in the
    structures' cost.
    """
    p, q = plans.sum(2), plans.sum(1)
    offset, each = _mean_entries(x.structure, p), plans[:, None]
    g, h = x.structure - offset, y.structure - offset
    # Multiply by the weights before squaring: a far-off weightless point could overflow.
    sides = ((p[:, None], g), (q[:, None], h))
    own = torch.add(*((w[..., None] * s * w[:, :, None] * s).sum((1, 2, 3)) for w, s in sides))
    structure = (own - 2 * (matmul(g, each) * matmul(each, h)).sum((1, 2, 3))).clamp(min=0)
    linear = linear_cost(x, y, 1.0)
    return structure, None if linear is None else dot(plans, linear.to(plans.dtype)), own


def _terms(x: Network, y: Network, plans: Tensor) -> tuple[Tensor, Tensor | None]:
    """What the structures cost, and what the features do."""
    (count, n, m), like = plans.shape, x.structure
    n_arcs = np.full(count, n * m)
    if has_values(plans):
        n_arcs = plans.bool().sum((1, 2)).cpu().numpy()  # faster than count_nonzero
    is_sparse = n_arcs <= MAX_ARCS_PER_POINT * (n + m)
    # Small plans that split their points have many pairs of arcs. For float32 input, products in
    # float64 then take less work, and are as exact unless nearly all of their digits cancel.
    is_split = n * m <= MAX_WIDE and n_arcs.max() ** 2 > SPLIT * n * m and has_values(plans)
    if like.is_cpu and like.dtype == torch.float32 and is_split:
        u, v = (map_tensors(Tensor.double, side) for side in (x, y))
        structure, linear, size = _by_products(u, v, plans.double())
        if (structure > LEAST_SHARE * size).all():
            return structure.float(), None if linear is None else linear.float()
    if is_sparse.all():
        arcs = first_arcs(plans.to(like.dtype), int(n_arcs.max()))
        return _by_differences(x, y, map_tensors(lambda part: to_device(part, like.device), arcs))
    if not is_sparse.any():
        return _by_products(x, y, to_device(plans.to(like.dtype), like.device))[:2]
    parts = np.flatnonzero(is_sparse), np.flatnonzero(~is_sparse)
    (s, f), (t, g) = (
        _terms(members_at(x, k), members_at(y, k), members_at(plans, k)) for k in parts
    )
    order = upload(np.concatenate(parts).argsort(), torch.int64, like.device)
    return torch.cat([s, t])[order], None if f is None or g is None else torch.cat([f, g])[order]


def cost_of(
    x: Network, y: Network, plans: Tensor, alpha: float | Tensor, given: Tensor | None = None
) -> Tensor:
    """The squared distances (B,) under fixed plans, differentiable in all but those.

    The plans (B, n, m) may be on the host, where counting their arcs takes no wait for a card. A
    ``given`` cost takes the place of the features' distances.
    """
    structure, linear = _terms(x, y, plans)
    if given is not None:
        linear = dot(to_device(plans.to(given.dtype), given.device), given[..., : plans.shape[2]])
    return structure if linear is None else (1 - alpha) * structure + alpha * linear
