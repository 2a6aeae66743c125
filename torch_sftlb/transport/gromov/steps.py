"""Frank-Wolfe steps: solve the linearised problem, then search the line towards its solution."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...support.memory import download, upload
from ...support.tracing import has_values
from ...support.trees import members_at, rows_at
from ...support.types import Array
from .costs import Objective, Settings
from .linear_steps import DensePlans, SparsePlans, linear_step, marginals_for

ENTROPIC_STEPS, ENTROPIC_GAIN = 10, 1e-3  # such steps are costly, and never quite converge
NOISE = 8  # of a cost, in units of the last place of its terms


class StoppingRule(NamedTuple):
    """When a start stops. Its next gain is predicted by the ratio of its last two."""

    n_steps: int
    tolerance: float  # it stops when that gain is under this share of the cost
    reach: float = np.inf  # or when this many such gains would not catch up with the best start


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
        can_catch_up = (costs - least[active // self.n_starts]) / self.rule.reach < expected
        return (expected > self.rule.tolerance * abs(costs)) & can_catch_up


def _for_entropic_steps(rule: StoppingRule) -> StoppingRule:
    n_steps, tolerance = min(rule.n_steps, ENTROPIC_STEPS), max(rule.tolerance, ENTROPIC_GAIN)
    return StoppingRule(n_steps, tolerance, rule.reach)


def descend(
    objective: Objective, starts: Tensor, settings: Settings, rule: StoppingRule, *, are_plans: bool
) -> Found:
    """From plans (B, S, n, m), or from the optimal plans for such linear costs. No cost rises.

    All starts step together, with their products on the inputs' device. Each keeps its basis.
    """
    rule = rule if settings.epsilon is None else _for_entropic_steps(rule)
    shape, (count, n_starts) = starts.shape, starts.shape[:2]
    active = np.arange(count * n_starts)
    own = objective if count == 1 or n_starts == 1 else members_at(objective, active // n_starts)
    marginals = marginals_for(objective, settings, n_starts)
    vertices: DensePlans | SparsePlans
    if are_plans:
        vertices = DensePlans(starts.flatten(0, 1).clone())
    else:
        vertices = linear_step(starts.flatten(0, 1), own, settings, marginals)
    del starts
    every_plan = plans = vertices.dense().contiguous()
    gradients, (inner, linear) = _linearised(own, vertices)
    constant, size = _read(torch.stack([objective.constant, objective.size])).repeat(n_starts, 1)
    costs = constant + (inner + linear) / 2
    noise = NOISE * torch.finfo(plans.dtype).eps * (abs(costs) + size)
    progress = _Progress(costs, noise, n_starts, rule)

    for step in range(rule.n_steps):
        vertices = linear_step(gradients, own, settings, marginals)
        end_gradients, (end_inner, end_linear, towards) = _linearised(own, vertices, gradients)
        now = progress.costs[active] - constant[active]
        slope, full_gain = towards - (2 * now - linear), now - (end_inner + end_linear) / 2
        share, gains = _line_search(slope, full_gain, noise[active])
        if share.min() == 1:
            plans, gradients = vertices.dense(), end_gradients
        else:
            shares = upload(share[:, None, None], plans.dtype, plans.device)
            plans.lerp_(vertices.dense(), shares)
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


def lowest(scores: Tensor, count: int) -> Tensor:
    """The places (B, count) of the least scores. Repeated scores come last."""
    if count == 1:
        return scores.argmin(1, keepdim=True)
    scores, order = scores.sort(dim=1, stable=True)
    repeats = pad(scores.diff(dim=1) <= 1e-9 * scores[:, 1:].abs(), (1, 0))
    return order.gather(1, repeats.byte().argsort(dim=1, stable=True)[:, :count])


def best(some: list[Found], count: int = 1) -> Found:
    """Each pair's cheapest plans among all of these."""
    plans, costs = (
        some[0] if len(some) == 1 else (torch.cat(part, 1) for part in zip(*some, strict=True))
    )
    places = lowest(costs, count)
    return Found(rows_at(plans, places), costs.gather(1, places))
