"""Frank-Wolfe steps: solve the linearised problem, and go to the best plan on the way there."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...support.memory import download, upload
from ...support.tracing import has_values
from ...support.trees import members_at
from ...support.types import Array
from .costs import Objective, Settings
from .linear_steps import DensePlans, SparsePlans, linear_step, marginals_for

ENTROPIC_STEPS, ENTROPIC_GAIN = 10, 1e-3  # they only approach a fixed point, and each is dear
NOISE = 8  # of a cost, in units of the last place of its terms


class Patience(NamedTuple):
    """How far a start is followed. The next gain is expected to shrink as the last one did."""

    n_steps: int
    tolerance: float  # it stops when that gain is under this share of the cost
    reach: float = np.inf  # or when this many such gains would not catch up with the best start


TO_THE_END = Patience(100, 1e-6)


class Found(NamedTuple):
    """S plans for each of B pairs, (B, S, n, m), and their costs (B, S)."""

    plans: Tensor
    costs: Tensor


def _measured(
    objective: Objective, plans: DensePlans | SparsePlans, *others: Tensor
) -> tuple[Tensor, Array]:
    """The gradient at the plans. On the host, their products with it, ``linear`` and ``others``."""
    gradients = objective.gradient(plans)
    dots = [plans.dot(matrices) for matrices in (gradients, *others)]
    dots.insert(
        1, torch.zeros_like(dots[0]) if objective.linear is None else plans.dot(objective.linear)
    )
    return gradients, _read(torch.stack(dots))


def _read(values: Tensor) -> Array:
    """NaN while tracing, which ends a descent after one step."""
    return (
        download([values])[0].astype(float) if has_values(values) else np.full(values.shape, np.nan)
    )


def _line_search(slope: Array, gain: Array, noise: Array) -> tuple[Array, Array]:
    """The best share of a step, and its gain, on the parabola with this slope and full gain."""
    curvature = -gain - slope
    inside = (slope < 0) & (-slope < 2 * curvature)
    share = -slope / (2 * np.where(inside, curvature, 1))
    inside &= -share * slope / 2 > gain.clip(0) + noise
    share = np.where(inside, share, ~(gain <= -noise))
    return share, -share * (slope + share * curvature)


def descend(
    objective: Objective, starts: Tensor, settings: Settings, patience: Patience, *, are_plans: bool
) -> Found:
    """From plans (B, S, n, m), or from the optimal plans for such linear costs. No cost rises.

    All starts step together, with their products on the inputs' device. Each keeps its basis.
    """
    if settings.epsilon is not None:
        n_steps, tolerance = (
            min(patience.n_steps, ENTROPIC_STEPS),
            max(patience.tolerance, ENTROPIC_GAIN),
        )
        patience = Patience(n_steps, tolerance, patience.reach)
    shape, (count, n_starts) = starts.shape, starts.shape[:2]
    active = np.arange(count * n_starts)
    own = objective if count == 1 or n_starts == 1 else members_at(objective, active // n_starts)
    marginals = marginals_for(objective, settings, n_starts)
    ends: DensePlans | SparsePlans
    if are_plans:
        ends = DensePlans(starts.flatten(0, 1).clone())
    else:
        ends = linear_step(starts.flatten(0, 1), own, settings, marginals)
    del starts
    every_plan = plans = ends.dense().contiguous()
    gradients, (inner, linear) = _measured(own, ends)
    constant, size = _read(torch.stack([objective.constant, objective.size])).repeat(n_starts, 1)
    costs = constant + (inner + linear) / 2
    noise = NOISE * torch.finfo(plans.dtype).eps * (abs(costs) + size)
    last_gains = np.full(len(costs), np.nan)
    for step in range(patience.n_steps):
        ends = linear_step(gradients, own, settings, marginals)
        far_gradients, (far_inner, far_linear, promised) = _measured(own, ends, gradients)
        now = costs[active] - constant[active]
        slope, gains = promised - (2 * now - linear), now - (far_inner + far_linear) / 2
        share, gains = _line_search(slope, gains, noise[active])
        shares = upload(share[:, None, None], plans.dtype, plans.device)
        ends.attract(plans, shares)
        gradients = far_gradients if share.min() == 1 else gradients.lerp_(far_gradients, shares)
        del ends, far_gradients
        costs[active], linear = costs[active] - gains, linear + share * (far_linear - linear)

        lag = costs[active] - costs.reshape(count, n_starts).min(1)[active // n_starts]
        gains, earlier = (gains - noise[active]).clip(0), last_gains[active]
        last_gains[active], hope = gains, gains * np.fmin(gains / earlier, 1)
        going = (hope > patience.tolerance * abs(costs[active])) & (lag / patience.reach < hope)
        going &= step < patience.n_steps - 1
        if going.all():
            continue
        if plans is not every_plan:
            every_plan[upload(active, torch.int64, plans.device)] = plans
        if not going.any():
            break
        kept, active, linear = np.flatnonzero(going), active[going], linear[going]
        plans, gradients = members_at(plans, kept), members_at(gradients, kept)
        own = own if count == 1 else members_at(own, kept)
        marginals = marginals and marginals.at(kept)
    return Found(
        every_plan.view(shape), upload(costs.reshape(count, n_starts), torch.float64, plans.device)
    )


def lowest(scores: Tensor, count: int) -> Tensor:
    """The places (B, count) of the least scores. Repeats are alike, and come last."""
    if count == 1:
        return scores.argmin(1, keepdim=True)
    scores, order = scores.sort(dim=1, stable=True)
    repeats = pad(scores.diff(dim=1) <= 1e-9 * scores[:, 1:].abs(), (1, 0))
    return order.gather(1, repeats.byte().argsort(dim=1, stable=True)[:, :count])


def chosen(values: Tensor, places: Tensor) -> Tensor:
    return values[torch.arange(len(values), device=values.device)[:, None], places]


def best(some: list[Found], count: int = 1) -> Found:
    """Each pair's cheapest plans among all of these."""
    plans, costs = (
        some[0] if len(some) == 1 else (torch.cat(part, 1) for part in zip(*some, strict=True))
    )
    places = lowest(costs, count)
    return Found(chosen(plans, places), costs.gather(1, places))
