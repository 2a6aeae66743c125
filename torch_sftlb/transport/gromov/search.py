"""Which starts a batch of pairs gets, and how far each is followed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.memory import to_device
from ...support.tracing import has_values
from ...support.trees import rows_at
from .. import exact
from . import starts
from .costs import Network, Objective, Plans, Settings, objective_of
from .outlines import Outlined, Sketch
from .steps import TO_CONVERGENCE, Found, StoppingRule, best, descend, lowest

MAX_COMPILED_SIZE = 128  # above this, torch's products are faster than the compiled loop's
MAX_SWAPPED = 12  # points; above this, random orders seldom beat the other starts
MAX_START_ARCS = 2**22  # held at once: more take fewer calls, but more memory


class Effort(NamedTuple):
    """How many starts a pair gets, and how far they are followed."""

    n_flips: int  # choices of the principal axes' signs, out of 8
    screening: StoppingRule  # of every start on the sketches
    on_points: StoppingRule
    n_anchors: int  # for a partial plan: cells of one side that are each tried on all of the other
    n_carried: int  # and the partial plans on cells that go on to the points
    n_local: int  # and the sets of points with like neighbourhoods that start at full size


# More effort finds a better plan more often. A loss needs speed, and ``fgw_bounds`` a tight value.
QUICK = Effort(
    n_flips=4,
    screening=StoppingRule(30, 1e-3),
    on_points=StoppingRule(30, 1e-2, 3),
    n_anchors=4,
    n_carried=2,
    n_local=1,
)
THOROUGH = Effort(
    n_flips=8,
    screening=StoppingRule(60, 1e-4),
    on_points=StoppingRule(60, 1e-4, 30),
    n_anchors=8,
    n_carried=3,
    n_local=4,
)
ANCHOR_SCREENING = StoppingRule(1, 0.0)
N_ANCHORED = 16  # starts from anchors that go on after that one step


class Pairs(NamedTuple):
    """A batch of pairs without weightless points or gradients."""

    x: Outlined
    y: Outlined
    sketches: tuple[Sketch, Sketch]  # on the host, unless the steps are entropic
    asymmetric: bool

    def is_small(self) -> bool:
        return self.x.cells is None and self.y.cells is None


def _is_compiled(x: Network, y: Network, settings: Settings) -> bool:
    is_small = max(x.matrix.shape[1], y.matrix.shape[1]) <= MAX_COMPILED_SIZE
    is_hosted = x.matrix.is_cpu and x.matrix.dtype == torch.float64
    is_exact = settings.epsilon is None
    return is_small and is_hosted and is_exact and exact.is_compiled(settings.backend)


def follow(
    x: Network,
    y: Network,
    asymmetric: bool,
    plans: Tensor,
    settings: Settings,
    rule: StoppingRule,
    *,
    are_plans: bool = True,
) -> Found:
    """Frank-Wolfe steps from plans (B, S, n, m), or from the optimal plans for such costs."""
    if not _is_compiled(x, y, settings):
        objective = objective_of(x, y, settings.alpha, asymmetric, settings.is_partial())
        return descend(objective, plans, settings, rule, are_plans=are_plans)
    from . import compiled

    return compiled.follow(x, y, asymmetric, plans, settings, rule, are_plans)


def from_basic_starts(pairs: Pairs, settings: Settings, effort: Effort) -> Found:
    """The best plan between sketches from their profiles, their product, and their axes."""
    (x, y), alpha = pairs.sketches, settings.alpha
    objective = objective_of(x.network, y.network, alpha, pairs.asymmetric, settings.is_partial())
    profiles = starts.profile_costs(x.profiles, y.profiles, objective)
    flips = starts.axis_costs(x.axes, y.axes, objective)
    profiles, flips = (starts.with_features(costs, objective, alpha) for costs in (profiles, flips))
    flips = rows_at(flips, lowest(starts.nearest_costs(flips, objective), effort.n_flips))
    found = [
        descend(objective, start, settings, effort.screening, are_plans=are_plans)
        for start, are_plans in (
            (torch.cat([profiles, flips], 1), False),
            (starts.product_plan(objective), True),
        )
    ]
    return descend(objective, best(found).plans, settings, TO_CONVERGENCE, are_plans=True)


def local_costs(
    x: Network, y: Network, objective: Objective, alpha: float, count: int, spare: Tensor
) -> Tensor:
    """Up to ``count`` starts from rigid sets. Where only others in a batch have one, ``spare``."""
    i, j, is_rigid = starts.local_anchors(x, y, objective, count)
    count = int(is_rigid.sum(1).max()) if has_values(is_rigid) else count
    if count == 0:
        return spare[:, :0]
    costs = starts.anchor_costs(x, y, i[:, :count], j[:, :count], objective)
    costs = starts.with_features(costs, objective, alpha)
    return torch.where(is_rigid[:, :count, None, None], costs, spare[:, :1])


def _from_anchors(pairs: Pairs, settings: Settings, effort: Effort) -> list[Found]:
    """Starts from one matched pair, whose distances do not change when a part is missing."""
    x, y = (sketch.network for sketch in pairs.sketches)
    objective = objective_of(x, y, settings.alpha, pairs.asymmetric, settings.is_partial())
    anchors, found = starts.anchor_pairs(x, y, settings.overlap, effort.n_anchors), []
    n_arcs = objective.a.numel() * objective.b.shape[1]
    for some in anchors.split(max(1, MAX_START_ARCS // n_arcs), 1):
        costs = starts.anchor_costs(x, y, some[..., :1], some[..., 1:], objective)
        costs = starts.with_features(costs, objective, settings.alpha)
        screened = follow(
            x, y, pairs.asymmetric, costs, settings, ANCHOR_SCREENING, are_plans=False
        )
        found.append(best([screened], N_ANCHORED))
    found = [
        follow(x, y, pairs.asymmetric, best(found, N_ANCHORED).plans, settings, effort.screening)
    ]
    if pairs.is_small():
        i, j, _ = starts.local_anchors(x, y, objective, effort.n_local)
        costs = starts.anchor_costs(x, y, i, j, objective)
        costs = starts.with_features(costs, objective, settings.alpha)
        found.append(
            follow(x, y, pairs.asymmetric, costs, settings, effort.screening, are_plans=False)
        )
    return found


def on_sketches(batches: Sequence[Pairs], settings: Settings, effort: Effort) -> list[Found]:
    """The best plans between the sketches: one for each pair, or several if they are partial."""
    first, second = batches[0].sketches
    if _is_compiled(first.network, second.network, settings):
        from . import compiled

        sketches = [(*pairs.sketches, pairs.asymmetric) for pairs in batches]
        found = compiled.from_basic_starts(sketches, settings, effort.n_flips, effort.screening)
    else:
        found = [from_basic_starts(pairs, settings, effort) for pairs in batches]
    for k, pairs in enumerate(batches):
        x, y = (sketch.network for sketch in pairs.sketches)
        if x.matrix.shape[1] == y.matrix.shape[1] <= MAX_SWAPPED and x.weights is y.weights is None:
            orders = starts.swapped_orders(x, y, settings.alpha)
            swapped = follow(x, y, pairs.asymmetric, orders, settings, TO_CONVERGENCE)
            found[k] = best([found[k], swapped])
        if settings.is_partial():
            found[k] = best([found[k], *_from_anchors(pairs, settings, effort)], effort.n_carried)
    return found


def on_points(
    pairs: Pairs, coarse: Tensor, objective: Objective, settings: Settings, effort: Effort
) -> Found:
    """Steps at full size. The cells' plan is a poor start in many dimensions, so we add others."""
    x, y = pairs.x, pairs.y
    profiles = starts.profile_costs(x.point_profiles(), y.point_profiles(), objective)
    costs = [
        starts.gradients_from_cells(coarse, x, y, objective),
        starts.with_features(profiles, objective, settings.alpha),
    ]
    if objective.linear is not None:  # features can settle a symmetry that cells blur
        product = objective.a[..., None], objective.b[..., None]
        costs.append(objective.gradient_of_factors(*product)[:, None])
    if settings.is_partial():
        options = objective, settings.alpha, effort.n_local, costs[0]
        costs.append(local_costs(x.network, y.network, *options))
    return descend(objective, torch.cat(costs, 1), settings, effort.on_points, are_plans=False)


def as_plans(plans: Tensor, like: Tensor) -> Plans:
    """Plans with the type and device of ``like``."""
    n_entries = np.full(len(plans), plans.shape[1] * plans.shape[2])
    if has_values(plans):
        n_entries = plans.bool().sum((1, 2)).cpu().numpy()  # faster than count_nonzero
    return Plans(to_device(plans.to(like.dtype), like.device), n_entries)


def best_plans(batches: Sequence[Pairs], settings: Settings, effort: Effort) -> list[Plans]:
    results = []
    for pairs, found in zip(batches, on_sketches(batches, settings, effort), strict=True):
        if not pairs.is_small():
            x, y = pairs.x.network, pairs.y.network
            objective = objective_of(x, y, settings.alpha, pairs.asymmetric, settings.is_partial())
            found = best([on_points(pairs, found.plans, objective, settings, effort)])
        results.append(as_plans(found.plans[:, 0], pairs.x.network.matrix))
    return results
