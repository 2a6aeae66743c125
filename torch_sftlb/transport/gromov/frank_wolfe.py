"""Frank-Wolfe steps for GW: solve the linearised problem, and search the line to its solution.

The cost's gradient at a plan is a linear cost, whose optimal plan is a vertex of the transport
polytope. Along the line to it the cost is a parabola, so the best step is known (Vayer et al.,
2019). A partial plan gets a dummy row and column, which take what it leaves (Chapel, Alaya and
Gasso, 2020). With ``epsilon``, the linear step is entropic, and rounded to exact marginals.

Unlike POT's loop, all starts of all pairs step together, and each keeps its simplex basis from step
to step. A vertex is sparse, which saves one of the gradient's two products. A start stops once its
expected gains cannot catch up with the best one. Small problems on the host take the same steps in
``kernels.cpu.gromov``, without Python.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.portable import COLUMN, MASS, ROW
from ...support.memory import download, members_at, rows_at, upload
from ...support.types import Array
from .. import entropic, exact
from ..line import NEGLIGIBLE_MASS
from ..plans import Arcs, Plans, as_dense, dot
from .problem import Objective, Problem, Settings
from .starts import Start

Starts: TypeAlias = Sequence[Start | Tensor]  # a tensor holds plans (B, S, n, m)

ENTROPIC_TOLERANCE = 1e-3  # the plans are rounded to exact marginals afterwards
POTENTIALS_TOLERANCE = 1e-6  # tighter, since these are the weights' gradient

MAX_COMPILED_SIZE = 128  # above this, torch's products are faster than the compiled loop's
ENTROPIC_STEPS, ENTROPIC_GAIN = 10, 1e-3  # such steps are costly, and never quite converge
# A cost's rounding error, in units of the last place of its terms.
NOISE = 8
# A cost below this share of its terms is that of a copy, so no plan can be better.
ZERO = 1e-12
SAME_SCORE = 1e-9  # the share within which two starts count as one


def _vertices(answer: Array, like: Tensor) -> Arcs:
    """The simplex's flows between real points, sorted by row and scaled to a total of 1."""
    _, n, m = like.shape
    rows = np.maximum.accumulate(answer[:, ROW], 1)  # the spare arcs join the last row
    columns, mass = answer[:, COLUMN], answer[:, MASS]
    # A partial plan's flows to the dummy nodes are dropped.
    if answer.shape[2] > n + m:
        mass = mass * ((rows < n) & (columns < m))
        mass /= mass.sum(1, keepdims=True)
        rows, columns = rows.clip(max=n - 1), columns.clip(max=m - 1)
    i, j = upload(np.stack([rows, columns]), torch.int64, like.device)
    return Arcs(i, j, upload(mass, like.dtype, like.device))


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
) -> Plans:
    """The best plans for linear costs (R, n, m)."""
    count, n, m = costs.shape
    if marginals is not None:
        (answer,) = exact.solve_arrays(download([_with_dummy_arcs(costs, settings)]), [marginals])
        return _vertices(answer, costs)
    assert settings.epsilon is not None
    a, b = (w.expand(count, -1) for w in _with_dummy_nodes(objective.a, objective.b, settings))
    # Sinkhorn's stages start from the size of the costs, so subtract offsets that change no plan.
    reduced = costs - costs.amin((1, 2) if settings.is_partial() else 2, keepdim=True)
    reduced = reduced if settings.is_partial() else reduced - reduced.amin(1, keepdim=True)
    problem, is_narrow = (_with_dummy_arcs(reduced, settings), a, b), costs.dtype == torch.float32
    soft = entropic.solve(*problem, settings.epsilon, ENTROPIC_TOLERANCE, allow_float32=is_narrow)
    plans = entropic.rounded(soft.plan, a, b).to(costs.dtype)[:, :n, :m]
    return plans / plans.sum((1, 2), keepdim=True) if settings.is_partial() else plans


@torch.no_grad()
def potentials(problem: Problem, plans: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients in both sides' weights: the duals of the cost, linearised at the plans."""
    objective, settings = problem.objective_with(free_marginals=True), problem.settings
    cost = _with_dummy_arcs(objective.gradient(plans).clamp(min=0), settings)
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
AS_IT_IS = StoppingRule(0, 0.0)


class Found(NamedTuple):
    """S plans for each of B pairs, (B, S, n, m), and their costs (B, S)."""

    plans: Tensor
    costs: Tensor


def _linearised(objective: Objective, plans: Plans, *others: Tensor) -> tuple[Tensor, Array]:
    """The gradient at the plans, and on the host the plans' products with it, ``linear`` and
    ``others``.
    """
    gradients = objective.gradient(plans)
    inner = dot(plans, gradients)
    linear = torch.zeros_like(inner) if objective.linear is None else dot(plans, objective.linear)
    return gradients, _read(torch.stack([inner, linear, *(dot(plans, own) for own in others)]))


def _read(values: Tensor) -> Array:
    return download([values])[0].astype(float)


def _line_search(slope: Array, gain: Array, noise: Array) -> tuple[Array, Array]:
    """The best share of a step, and its gain, on the parabola with this slope and full gain."""
    curvature = -gain - slope
    inside = (slope < 0) & (-slope < 2 * curvature)
    share = -slope / (2 * np.where(inside, curvature, 1))
    # A vertex is a sparse plan, so stop short of it only if that gains more than rounding.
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


def descend_together(problem: Problem, starts: Starts, rule: StoppingRule) -> Found:
    """All starts step together, with their products on the inputs' device."""
    objective, settings, like = problem.objective, problem.settings, problem.x.structure
    are_plans = [isinstance(start, Tensor) for start in starts]
    if any(are_plans) and not all(are_plans):
        return joined([descend_together(problem, [start], rule) for start in starts])
    rule = rule if settings.epsilon is None else _for_entropic_steps(rule)
    given = torch.cat([s.costs(problem) if isinstance(s, Start) else s.to(like) for s in starts], 1)
    count, n_starts, n, m = given.shape
    active = np.arange(count * n_starts)
    own = objective if count == 1 or n_starts == 1 else members_at(objective, active // n_starts)
    marginals, given = _marginals_for(objective, settings, n_starts), given.flatten(0, 1)
    vertices = given if are_plans[0] else _linear_step(given, own, settings, marginals)
    del given
    every_plan = plans = as_dense(vertices, n, m).contiguous()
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
            plans.copy_(as_dense(vertices, n, m))
            gradients = end_gradients
        else:
            shares = upload(share[:, None, None], plans.dtype, plans.device)
            plans.lerp_(as_dense(vertices, n, m), shares)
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
    costs = np.where(progress.costs <= ZERO * size, 0, progress.costs).reshape(count, n_starts)
    return Found(every_plan.view(count, -1, n, m), upload(costs, torch.float64, plans.device))


def _uses_numba(problem: Problem) -> bool:
    """Whether the compiled loop serves: for exact steps on small float64 pairs on the host."""
    like, settings = problem.x.structure, problem.settings
    is_small = max(problem.x.n_points(), problem.y.n_points()) <= MAX_COMPILED_SIZE
    is_exact = settings.epsilon is None and exact.uses_numba(settings.backend)
    return is_small and like.is_cpu and like.dtype == torch.float64 and is_exact


def _compiled(
    jobs: Sequence[tuple[Problem, Starts]], rule: StoppingRule, finish: StoppingRule | None
) -> list[Found]:
    from ...kernels.cpu import gromov

    batches, settings = [], jobs[0][0].settings
    for problem, starts in jobs:
        x, y = ((side.structure, side.full_weights()) for side in (problem.x, problem.y))
        batches.append(gromov.Batch(x, y, problem.linear, problem.asymmetric, starts))
    rules = [(own.n_steps, own.tolerance) for own in (rule, finish or AS_IT_IS)]
    options = gromov.Options(float(settings.alpha), settings.overlap, NEGLIGIBLE_MASS, ZERO, *rules)
    return [Found(*parts) for parts in gromov.descend_all(batches, options, finish is not None)]


def descend(problem: Problem, starts: Starts, rule: StoppingRule) -> Found:
    """A plan for each start. No step raises a cost."""
    if _uses_numba(problem):
        return _compiled([(problem, starts)], rule, None)[0]
    return descend_together(problem, starts, rule)


def best_descents(
    jobs: Sequence[tuple[Problem, Starts]], screening: StoppingRule, finish: StoppingRule
) -> list[Found]:
    """For each pair, all starts are screened, and the best is finished. This is one call."""
    if _uses_numba(jobs[0][0]):
        return _compiled(jobs, screening, finish)
    screened = [(p, cheapest([descend_together(p, starts, screening)])) for p, starts in jobs]
    return [descend_together(problem, [found.plans], finish) for problem, found in screened]


def _lowest(scores: Tensor, count: int) -> Tensor:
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
    places = _lowest(costs, count)
    return Found(rows_at(plans, places), costs.gather(1, places))
