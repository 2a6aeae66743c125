"""The linear step of Frank-Wolfe: transport, exact or entropic, whole or partial."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ...support.memory import download, upload
from ...support.precision import matmul
from ...support.types import Array
from .. import entropic, exact
from .costs import Network, Objective, Settings, objective_of

ENTROPIC_TOLERANCE = 1e-3  # the plans are rounded to exact marginals afterwards
POTENTIALS_TOLERANCE = 1e-6  # tighter, since these are the weights' gradient


class DensePlans(NamedTuple):
    """Plans (R, n, m), with the few operations that a Frank-Wolfe step needs."""

    plans: Tensor

    def dense(self) -> Tensor:
        return self.plans

    def marginals(self) -> tuple[Tensor, Tensor]:
        return self.plans.sum(2), self.plans.sum(1)

    def dot(self, matrices: Tensor) -> Tensor:
        return (self.plans * matrices).sum((1, 2))

    def times(self, matrices: Tensor) -> Tensor:
        """``plans @ matrices``, for one matrix or R."""
        return matmul(self.plans, matrices)


class SparsePlans(NamedTuple):
    """The same for vertices of the transport polytope, whose entries (R, K) are sorted by row."""

    shape: tuple[int, int, int]
    mass: Tensor
    places: Tensor  # in the flattened plan
    columns: Tensor  # flat, counted through the whole batch
    row_starts: Tensor

    def dense(self) -> Tensor:
        count, n, m = self.shape
        plans = self.mass.new_zeros(count, n * m)
        return plans.scatter_add_(1, self.places, self.mass).view(self.shape)

    def marginals(self) -> tuple[Tensor, Tensor]:
        return DensePlans(self.dense()).marginals()

    def dot(self, matrices: Tensor) -> Tensor:
        flat = matrices.flatten(1).expand(self.shape[0], -1)
        return (flat.gather(1, self.places) * self.mass).sum(1)

    def times(self, matrices: Tensor) -> Tensor:
        index = self.columns if len(matrices) > 1 else self.columns % self.shape[2]
        table, mass = matrices.flatten(0, 1), self.mass.flatten()
        sums = embedding_bag(index, table, self.row_starts, mode="sum", per_sample_weights=mass)
        return sums.view(self.shape)


def _sparse_plans(answer: Array, like: Tensor) -> SparsePlans:
    """The simplex's flows between real points, scaled to a total of 1."""
    (count, n, m), member = like.shape, np.arange(len(answer))[:, None]
    rows = np.maximum.accumulate(answer[:, 0], 1).astype(int)  # the padding joins the last row
    columns, mass = answer[:, 1].astype(int), answer[:, 2]
    if answer.shape[2] > n + m:
        mass = mass * ((rows < n) & (columns < m))
        mass /= mass.sum(1, keepdims=True)
        rows, columns = rows.clip(max=n - 1), columns.clip(max=m - 1)
    starts = (rows + n * member).ravel().searchsorted(np.arange(count * n))
    index = upload(
        np.concatenate([rows * m + columns, columns + m * member, starts], None),
        torch.int64,
        like.device,
    )
    places, *bags = index.split_with_sizes([mass.size, mass.size, len(starts)])
    return SparsePlans(
        (count, n, m), upload(mass, like.dtype, like.device), places.view(count, -1), *bags
    )


def _with_dummy_nodes(a: Tensor, b: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """The marginals of the linear step. A last row and column take what a partial plan leaves."""
    if not settings.is_partial():
        return a, b
    s, t = settings.overlap
    total = 1 / s + 1 / t - 1
    return pad(a / s, (0, 1), value=1 / t - 1) / total, pad(b / t, (0, 1), value=1 / s - 1) / total


def _with_dummy_arcs(costs: Tensor, settings: Settings) -> Tensor:
    """Leaving a point out is free. The arc between the dummy nodes is too costly to use."""
    if not settings.is_partial():
        return costs
    largest, padded = costs.abs().amax((1, 2)), pad(costs, (0, 1, 0, 1))
    padded[:, -1, -1] = 2 * largest + (largest == 0)
    return padded


def marginals_for(
    objective: Objective, settings: Settings, n_starts: int
) -> exact.Marginals | None:
    """The weights and bases that exact steps keep for each start."""
    if settings.epsilon is not None:
        return None
    a, b = download(_with_dummy_nodes(objective.a, objective.b, settings))
    return exact.marginals(a.repeat(n_starts, 0), b.repeat(n_starts, 0), settings.backend)


def linear_step(
    costs: Tensor, objective: Objective, settings: Settings, marginals: exact.Marginals | None
) -> DensePlans | SparsePlans:
    """The best plans for linear costs (R, n, m)."""
    count, n, m = costs.shape
    if marginals is not None:
        (answer,) = exact.solve_hosted(download([_with_dummy_arcs(costs, settings)]), [marginals])
        return _sparse_plans(answer, costs)
    assert settings.epsilon is not None
    a, b = (w.expand(count, -1) for w in _with_dummy_nodes(objective.a, objective.b, settings))
    # Sinkhorn's stages start from the size of the costs, so subtract offsets that change no plan.
    reduced = costs - costs.amin((1, 2) if settings.is_partial() else 2, keepdim=True)
    reduced = reduced if settings.is_partial() else reduced - reduced.amin(1, keepdim=True)
    options = settings.epsilon, ENTROPIC_TOLERANCE
    soft = entropic.solve(
        _with_dummy_arcs(reduced, settings),
        a,
        b,
        *options,
        allow_float32=costs.dtype == torch.float32,
    )
    plans = entropic.rounded(soft.plan, a, b).to(costs.dtype)[:, :n, :m]
    return DensePlans(plans / plans.sum((1, 2), keepdim=True) if settings.is_partial() else plans)


@torch.no_grad()
def potentials(x: Network, y: Network, plans: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """The gradients in both sides' weights: the duals of the cost, linearised at the plans."""
    objective = objective_of(x, y, settings.alpha, True, True)
    cost = _with_dummy_arcs(objective.gradient(DensePlans(plans)).clamp(min=0), settings)
    a, b = _with_dummy_nodes(objective.a, objective.b, settings)
    if settings.epsilon is None:
        f, g = exact.solve([exact.Problem(cost.double(), a, b)], settings.backend)[0][3:]
    else:
        f, g = entropic.solve(cost, a, b, settings.epsilon, POTENTIALS_TOLERANCE)[2:]
    (s, t), (_, n, m) = settings.overlap, plans.shape
    return f[:, :n] / s, g[:, :m] / t
