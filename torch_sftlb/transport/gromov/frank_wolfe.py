"""Frank-Wolfe steps for GW: solve the linearised problem, and search the line to its solution.

The cost's gradient at a plan is a linear cost, whose optimal plan is a vertex of the transport
polytope. Along the line to it the cost is a parabola, so the best step is known (Vayer et al.,
2019). A partial plan gets a dummy row and column, which take what it leaves (Chapel, Alaya and
Gasso, 2020). With ``epsilon``, the linear step is entropic, and rounded to exact marginals.

Unlike POT's loop, all starts of all pairs step together, and each keeps its simplex basis from step
to step. A vertex is sparse, which saves one of the gradient's two products. A start stops once its
expected gains cannot catch up with the best one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ...kernels.portable import COLUMN, MASS, ROW
from ...support.memory import download, members_at, rows_at, upload
from ...support.precision import matmul
from ...support.tracing import has_values
from ...support.types import Array
from .. import entropic, exact
from ..line import NEGLIGIBLE_MASS
from .costs import Network, Objective, Problem, Settings, objective_of
from .preparation import N_QUANTILES, CoarseSpace

ENTROPIC_TOLERANCE = 1e-3  # the plans are rounded to exact marginals afterwards
POTENTIALS_TOLERANCE = 1e-6  # tighter, since these are the weights' gradient

MAX_COMPILED_SIZE = 128  # above this, torch's products are faster than the compiled loop's
ENTROPIC_STEPS, ENTROPIC_GAIN = 10, 1e-3  # such steps are costly, and never quite converge
NOISE = 8  # of a cost, in units of the last place of its terms
SAME_SCORE = 1e-9  # the share within which two starts count as one


class DensePlans(NamedTuple):
    """Plans (R, n, m), with the few operations that a Frank-Wolfe step needs."""

    plans: Tensor

    def dense(self, out: Tensor | None = None) -> Tensor:
        return self.plans if out is None else out.copy_(self.plans)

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

    def dense(self, out: Tensor | None = None) -> Tensor:
        plans = self.mass.new_zeros(self.shape) if out is None else out.zero_()
        return plans.view(len(plans), -1).scatter_add_(1, self.places, self.mass).view(self.shape)

    def marginals(self) -> tuple[Tensor, Tensor]:
        count, n, m = self.shape
        rows = self.mass.new_zeros(count, n).scatter_add_(1, self.places // m, self.mass)
        return rows, self.mass.new_zeros(count, m).scatter_add_(1, self.places % m, self.mass)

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
    rows = np.maximum.accumulate(answer[:, ROW], 1).astype(int)  # the padding joins the last row
    columns, mass = answer[:, COLUMN].astype(int), answer[:, MASS]
    # A partial plan's flows to the dummy nodes are dropped.
    if answer.shape[2] > n + m:
        mass = mass * ((rows < n) & (columns < m))
        mass /= mass.sum(1, keepdims=True)
        rows, columns = rows.clip(max=n - 1), columns.clip(max=m - 1)
    starts = (rows + n * member).ravel().searchsorted(np.arange(count * n))
    flat = np.concatenate([rows * m + columns, columns + m * member, starts], None)  # one upload
    index = upload(flat, torch.int64, like.device)
    places, *bags = index.split_with_sizes([mass.size, mass.size, len(starts)])
    masses = upload(mass, like.dtype, like.device)
    return SparsePlans((count, n, m), masses, places.view(count, -1), *bags)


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


def _marginals_for(
    objective: Objective, settings: Settings, n_starts: int
) -> exact.Marginals | None:
    """The weights and bases that exact steps keep for each start."""
    if settings.epsilon is not None:
        return None
    a, b = download(_with_dummy_nodes(objective.a, objective.b, settings))
    return exact.marginals(a.repeat(n_starts, 0), b.repeat(n_starts, 0), settings.backend)


def _linear_step(
    costs: Tensor, objective: Objective, settings: Settings, marginals: exact.Marginals | None
) -> DensePlans | SparsePlans:
    """The best plans for linear costs (R, n, m)."""
    count, n, m = costs.shape
    if marginals is not None:
        (answer,) = exact.solve_arrays(download([_with_dummy_arcs(costs, settings)]), [marginals])
        return _sparse_plans(answer, costs)
    assert settings.epsilon is not None
    a, b = (w.expand(count, -1) for w in _with_dummy_nodes(objective.a, objective.b, settings))
    # Sinkhorn's stages start from the size of the costs, so subtract offsets that change no plan.
    reduced = costs - costs.amin((1, 2) if settings.is_partial() else 2, keepdim=True)
    reduced = reduced if settings.is_partial() else reduced - reduced.amin(1, keepdim=True)
    problem, is_narrow = (_with_dummy_arcs(reduced, settings), a, b), costs.dtype == torch.float32
    soft = entropic.solve(*problem, settings.epsilon, ENTROPIC_TOLERANCE, allow_float32=is_narrow)
    plans = entropic.rounded(soft.plan, a, b).to(costs.dtype)[:, :n, :m]
    return DensePlans(plans / plans.sum((1, 2), keepdim=True) if settings.is_partial() else plans)


@torch.no_grad()
def potentials(x: Network, y: Network, plans: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """The gradients in both sides' weights: the duals of the cost, linearised at the plans."""
    objective = objective_of(x, y, settings.alpha, True, True)
    cost = _with_dummy_arcs(objective.gradient(DensePlans(plans)).clamp(min=0), settings)
    a, b = _with_dummy_nodes(objective.a, objective.b, settings)
    if settings.epsilon is None:
        *_, f, g = exact.solve([exact.Problem(cost.double(), a, b)], settings.backend)[0]
    else:
        *_, f, g = entropic.solve(cost, a, b, settings.epsilon, POTENTIALS_TOLERANCE)
    (s, t), (_, n, m) = settings.overlap, plans.shape
    return f[:, :n] / s, g[:, :m] / t


class StoppingRule(NamedTuple):
    """When a start stops. Its next gain is predicted by the ratio of its last two."""

    n_steps: int
    tolerance: float  # it stops when that gain is under this share of the cost
    horizon: float = np.inf  # or when this many such gains would not catch up with the best start


TO_CONVERGENCE = StoppingRule(100, 1e-6)


class Found(NamedTuple):
    """S plans for each of B pairs, (B, S, n, m), and their costs (B, S)."""

    plans: Tensor
    costs: Tensor


def _linearised(
    objective: Objective, plans: DensePlans | SparsePlans, *others: Tensor
) -> tuple[Tensor, Array]:
    """The gradient at the plans. On the host, their products with it, ``linear`` and ``others``."""
    gradients = objective.gradient(plans)
    inner = plans.dot(gradients)
    linear = torch.zeros_like(inner) if objective.linear is None else plans.dot(objective.linear)
    return gradients, _read(torch.stack([inner, linear, *map(plans.dot, others)]))


def _read(values: Tensor) -> Array:
    """NaN while tracing, which ends a descent after one step."""
    if not has_values(values):
        return np.full(values.shape, np.nan)
    return download([values])[0].astype(float)


def _line_search(slope: Array, gain: Array, noise: Array) -> tuple[Array, Array]:
    """The best share of a step, and its gain, on the parabola with this slope and full gain."""
    curvature = -gain - slope
    inside = (slope < 0) & (-slope < 2 * curvature)
    share = -slope / (2 * np.where(inside, curvature, 1))
    # A vertex is sparse, so stop short of it only where that gains more than rounding.
    inside &= -share * slope / 2 > gain.clip(0) + noise
    share = np.where(inside, share, ~(gain <= -noise))
    return share, -share * (slope + share * curvature)


class _Progress:
    """On the host: the cost of each of B * S starts, and whether it should go on."""

    def __init__(self, costs: Array, noise: Array, n_starts: int, rule: StoppingRule) -> None:
        self.costs, self.noise, self.n_starts, self.rule = costs, noise, n_starts, rule
        self.last_gains = np.full(len(costs), np.nan)

    def record(self, active: Array, gains: Array) -> Array:
        """Subtract the active starts' gains, and tell which of them are worth another step."""
        self.costs[active] -= gains
        costs, least = self.costs[active], self.costs.reshape(-1, self.n_starts).min(1)
        gains = (gains - self.noise[active]).clip(0)
        expected = gains * np.fmin(gains / self.last_gains[active], 1)
        self.last_gains[active] = gains
        can_catch_up = (costs - least[active // self.n_starts]) / self.rule.horizon < expected
        return (expected > self.rule.tolerance * abs(costs)) & can_catch_up


def _for_entropic_steps(rule: StoppingRule) -> StoppingRule:
    n_steps, tolerance = min(rule.n_steps, ENTROPIC_STEPS), max(rule.tolerance, ENTROPIC_GAIN)
    return StoppingRule(n_steps, tolerance, rule.horizon)


def descend(problem: Problem, starts: Tensor, rule: StoppingRule, are_plans: bool) -> Found:
    """All starts step together, with their products on the inputs' device."""
    objective, settings = problem.objective, problem.settings
    rule = rule if settings.epsilon is None else _for_entropic_steps(rule)
    shape, (count, n_starts) = starts.shape, starts.shape[:2]
    active = np.arange(count * n_starts)
    own = objective if count == 1 or n_starts == 1 else members_at(objective, active // n_starts)
    marginals = _marginals_for(objective, settings, n_starts)
    vertices: DensePlans | SparsePlans
    if are_plans:
        vertices = DensePlans(starts.flatten(0, 1).clone())
    else:
        vertices = _linear_step(starts.flatten(0, 1), own, settings, marginals)
    del starts
    every_plan = plans = vertices.dense().contiguous()
    gradients, (inner, linear) = _linearised(own, vertices)
    constant, size = _read(torch.stack([objective.constant, objective.size])).repeat(n_starts, 1)
    # The gradient counts the quadratic term twice, and the linear one once.
    costs = constant + (inner + linear) / 2
    noise = NOISE * torch.finfo(plans.dtype).eps * (abs(costs) + size)
    progress = _Progress(costs, noise, n_starts, rule)

    for step in range(rule.n_steps):
        vertices = _linear_step(gradients, own, settings, marginals)
        end_gradients, (end_inner, end_linear, towards) = _linearised(own, vertices, gradients)
        now = progress.costs[active] - constant[active]
        slope, full_gain = towards - (2 * now - linear), now - (end_inner + end_linear) / 2
        share, gains = _line_search(slope, full_gain, noise[active])
        if share.min() == 1:
            vertices.dense(out=plans)
            gradients = end_gradients
        else:
            shares = upload(share[:, None, None], plans.dtype, plans.device)
            plans.lerp_(vertices.dense(), shares)
            # The gradient is affine in the plan, so it needs no new product.
            gradients.lerp_(end_gradients, shares)
        del vertices, end_gradients
        linear = linear + share * (end_linear - linear)

        going = progress.record(active, gains) & (step < rule.n_steps - 1)
        if going.all():
            continue
        # Save the plans, and drop the starts that have stopped from the batch.
        if plans is not every_plan:
            every_plan[upload(active, torch.int64, plans.device)] = plans
        if not going.any():
            break
        kept, active, linear = np.flatnonzero(going), active[going], linear[going]
        plans, gradients = members_at(plans, kept), members_at(gradients, kept)
        own = own if count == 1 else members_at(own, kept)
        marginals = marginals and marginals.at(kept)
    final_costs = upload(progress.costs.reshape(count, n_starts), torch.float64, plans.device)
    return Found(every_plan.view(shape), final_costs)


def uses_numba(problem: Problem) -> bool:
    """Whether the compiled loop serves: for exact steps on small float64 pairs on the host."""
    (g, *_), (h, *_), settings = problem.x, problem.y, problem.settings
    is_small = max(g.shape[1], h.shape[1]) <= MAX_COMPILED_SIZE
    is_exact = settings.epsilon is None and exact.uses_numba(settings.backend)
    return is_small and g.is_cpu and g.dtype == torch.float64 and is_exact


def _arrays(side: Network, *more: Tensor) -> tuple[Tensor | None, ...]:
    return side.matrix, side.full_weights(), side.features, *more


def compiled_basic_starts(
    batches: Sequence[tuple[CoarseSpace, CoarseSpace, bool]],
    settings: Settings,
    n_flips: int,
    screening: StoppingRule,
) -> list[Found]:
    """The best plans for batches of coarse pairs, each asymmetric or not, in one compiled call."""
    from ...kernels.cpu import gromov

    listed = []
    for x, y, asymmetric in batches:
        plans = np.empty((len(x.axes), 1, x.axes.shape[2], y.axes.shape[2]))
        listed.append(gromov.PairBatch(_arrays(*x), _arrays(*y), asymmetric, plans))
    return _run_compiled(listed, settings, gromov.BASIC_STARTS, screening, TO_CONVERGENCE, n_flips)


def _run_compiled(
    batches: list[Any],
    settings: Settings,
    starts: int,
    screening: StoppingRule,
    finish: StoppingRule,
    n_flips: int = 0,
) -> list[Found]:
    from ...kernels.cpu import gromov

    options = gromov.Options(
        alpha=float(settings.alpha),
        overlap=settings.overlap,
        negligible=NEGLIGIBLE_MASS,
        n_quantiles=N_QUANTILES + 1,
        starts=starts,
        n_flips=n_flips,
        same_score=SAME_SCORE,
        screening=(screening.n_steps, screening.tolerance),
        finish=(finish.n_steps, finish.tolerance),
    )
    results = zip(batches, gromov.search(batches, options), strict=True)
    return [Found(torch.from_numpy(own.plans), torch.from_numpy(costs)) for own, costs in results]


def minimise(problem: Problem, starts: Tensor, rule: StoppingRule, are_plans: bool = True) -> Found:
    """From plans (B, S, n, m), or from the optimal plans for such linear costs. No cost rises."""
    if not uses_numba(problem):
        return descend(problem, starts, rule, are_plans)
    from ...kernels.cpu import gromov

    sides = _arrays(problem.x), _arrays(problem.y)
    batch = gromov.PairBatch(*sides, problem.asymmetric, starts.numpy().copy())
    kind = gromov.GIVEN_PLANS if are_plans else gromov.GIVEN_COSTS
    return _run_compiled([batch], problem.settings, kind, rule, rule)[0]


def lowest(scores: Tensor, count: int) -> Tensor:
    """The places (B, count) of the least scores. Repeated scores come last."""
    if count == 1:
        return scores.argmin(1, keepdim=True)
    scores, order = scores.sort(dim=1, stable=True)
    # Equal scores mostly mean one plan twice, or its image under a symmetry.
    repeats = pad(scores.diff(dim=1) <= SAME_SCORE * scores[:, 1:].abs(), (1, 0))
    return order.gather(1, repeats.byte().argsort(dim=1, stable=True)[:, :count])


def joined(some: list[Found]) -> Found:
    if len(some) == 1:
        return some[0]
    return Found(*(torch.cat(part, 1) for part in zip(*some, strict=True)))


def cheapest(some: list[Found], count: int = 1) -> Found:
    """Each pair's cheapest plans among all of these."""
    plans, costs = joined(some)
    places = lowest(costs, count)
    return Found(rows_at(plans, places), costs.gather(1, places))
