"""GW plans between large spaces, in time and memory that are about linear in their points.

1. Pull in the few far points (``strays``), and factor both matrices on their device (``factors``).
   If the factors' error is large, leave the pair to the dense search, or where that does not fit,
   take more factors.
2. Send the factors to the host. There, ``closest_points`` looks for a noisy copy, and unless it is
   sure, ``multiscale`` searches too.
3. Choose among their plans by the true cost (``distortion``), and by the user's hints.

Low-rank GW (Scetbon, Peyré and Cuturi, 2022) factors the plan as well, which blurs it. This plan
stays sparse, so each point gets a partner.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.checks import warn
from ...support.memory import map_tensors
from ...support.tracing import needs_grad
from ...support.types import Array
from ..plans import Arcs
from . import multiscale, strays
from .choice import EQUAL_TO_ZERO, NO_HINTS, Hints, choose, warn_if_ignored
from .closest_points import SURE, Fit
from .distortion import estimated_cost, true_cost
from .factors import LazyNetwork
from .multiscale import FLOOR, NO_TABLE_HINTS, TableHints
from .pairs import are_out_of_order
from .tables import FactoredSide, Tables, factored_side

MIN_SIZE = 768  # below this, the dense search is as fast
MAX_SIZE = 2_000_000
# Up to so many points, a space that cells would blur takes the dense search.
MAX_QUICK_DENSE = 6000
# A pair of up to so many points is searched again densely, if its cost lies between these multiples
# of the factors' error.
MAX_RETRIED, BLURRED = 2500, (0.1, 5)
MAX_ERROR = 0.12  # factors with a larger relative error are too poor
MAX_EXACT_SIZE = 20_000  # above this, a match's distance is estimated
CLOSE_CALL = 1.05  # estimates within this factor of the least are computed exactly
# The wide search's plan goes on beside the first plan only if its score is below this share of that
# one's.
CLEARLY = 0.99
# Two spaces look like copies if their rows' mean squares agree within the first share. Their best
# cost counts as reached within the second share of that cost, plus the third share of their size.
COPY_RTOL, COST_RTOL, COST_ATOL = 2e-5, 1e-4, 1e-10


class Solution(NamedTuple):
    arcs: Arcs
    cost: Tensor  # (1,), and for the loss differentiable
    potentials: Callable[[], tuple[Tensor, Tensor]]  # the gradients in learned weights


def tables_for(x: FactoredSide, y: FactoredSide, alpha: float, fits_dense: bool) -> Tables | str:
    """The tables of a pair, or the reason why the dense search suits the pair better."""
    tables = Tables(x, y, alpha)
    if not any(tables.are_rough()):
        return tables
    is_quick = fits_dense and max(side.n_points() for side in tables.sides) <= MAX_QUICK_DENSE
    error = tables.error(with_more_factors=not is_quick)
    cause = f"thin factors miss {error:.0%} of" if error < torch.inf else "far entries hide"
    if fits_dense and (is_quick or error > MAX_ERROR):
        return "a few thin factors do not hold their structure"
    if error > MAX_ERROR:
        warn(
            f"The spaces are too large for the dense search, and {cause} their structure, so the "
            "plan may be poor. Take a sample of some thousand points; or remove outliers, reduce "
            "the dimension by PCA, or embed a graph's nodes as points."
        )
    return tables


def _candidates(
    tables: Tables, hints: Hints, advance: Callable[[], object]
) -> list[tuple[Arcs, float]]:
    """Plans, each with the share of the hints that it misses. Hints only add to them."""
    known, closest = tables.send(hints), tables.closest_points()
    pair, plans, fits = tables.pair, [], list[Fit]()

    def missed(arcs: Array, known: TableHints = known) -> float:
        if known.pairs is None and not known.n_handed:
            return 0.0
        return known.missed(pair, multiscale.moments_of(pair.points(), arcs))

    if known.start is not None and tables.may_be_the_result(known.start):
        plans += [known.start, tables.swept(known.start)]
    if closest is not None:
        fits += [] if known.start is None else closest.from_plan(known.start)
        by_axes = closest.from_axes()
        for own in (known, NO_TABLE_HINTS) if by_axes else ():
            scores = [(fit.gap**2 + FLOOR) * (1 + missed(fit.arcs, own)) for fit in by_axes]
            fits.append(by_axes[np.argmin(scores)])
    # A certain copy that keeps most known pairs ends the search, unless features might prefer
    # another plan.
    if pair.n_features or not any(fit.gap < SURE and missed(fit.arcs) < 0.5 for fit in fits):
        search = multiscale.Multiscale(pair, tables.means(), advance)
        score, arcs = search.beam_search(multiscale.NARROW)
        winners = [arcs]
        if not hints.are_empty():
            moments = multiscale.moments_of(search.levels[search.n_compared - 1], arcs)
            other, arcs = search.beam_search(multiscale.WIDE, known)
            winners += [arcs] if other < CLEARLY * score * (1 + known.missed(pair, moments)) else []
        for arcs in winners:
            plans.append(tables.with_exact_steps(search.finish(arcs)))
            fits += [] if closest is None else closest.from_plan(plans[-1])
    for fit in {id(fit): fit for fit in fits}.values():
        assert closest is not None
        arcs = closest.plan(fit)
        plans.append(arcs if fit.gap < SURE else tables.swept(arcs))
    return [(tables.returned(arcs), missed(arcs)) for arcs in plans]


def _are_out_of_order(x: LazyNetwork, y: LazyNetwork) -> bool:
    """Whether to exchange the sides, so that the result does not depend on which one came first."""
    if x.n_points() != y.n_points():
        return x.n_points() > y.n_points()
    keys = []
    for side in (x, y):
        rows, mass = side.mean_squares(), side.masses()
        shares = rows / (size := mass @ rows)
        labels = 0 if side.features is None else side.features[0].double().cumsum(1).sum(1)
        keys.append(torch.stack([mass @ shares**2, mass @ ((1 + shares) * labels), size]))
    return bool(are_out_of_order(torch.stack(keys, 1).nan_to_num(0, 0, 0)[:, None].cpu().numpy()))


def _is_missed_copy(x: LazyNetwork, y: LazyNetwork, cost: float, alpha: float) -> bool:
    """Whether the sides look like copies that the plan has missed, as happens with symmetric
    graphs.
    """
    if x.n_points() != y.n_points() or (x.is_simple() and y.is_simple()):
        return False
    z, w = (None if s.features is None else s.features.sort(1).values for s in (x, y))
    if z is not None and w is not None and alpha > 0 and not torch.allclose(z, w):
        return False
    u, v = (side.mean_squares().sort().values for side in (x, y))
    own, other = float(u.mean()), float(v.mean())
    # Between copies, only their scales cost anything, and their rows agree but for that factor.
    least = (1 - alpha) * (own**0.5 - other**0.5) ** 2
    is_reached = not cost > (1 + COST_RTOL) * least + COST_ATOL * min(own, other)
    return not is_reached and torch.allclose(u * other, v * own, COPY_RTOL, 0)


def _is_blurred(x: LazyNetwork, y: LazyNetwork, cost: float, tables: Tables) -> bool:
    """Whether two matrices differ about as much as their factors err, as a graph and its edited
    copy do.
    """
    has_matrix = any(side.matrix is not None and side.n_points() >= MIN_SIZE for side in (x, y))
    if max(x.n_points(), y.n_points()) > MAX_RETRIED or not has_matrix:
        return False
    return BLURRED[0] * tables.blur() < cost < BLURRED[1] * tables.blur()


def cost_or_estimate(x: LazyNetwork, y: LazyNetwork, arcs: Arcs, alpha: float) -> Tensor:
    is_exact = max(x.n_points(), y.n_points()) <= MAX_EXACT_SIZE
    return (true_cost if is_exact else estimated_cost)(x, y, arcs, alpha)


def _best(
    x: LazyNetwork, y: LazyNetwork, plans: list[Arcs], missed: list[float], tables: Tables
) -> int:
    """The place of the best plan.

    True costs take quadratic time, so only close estimates are checked by them.
    """
    if len(plans) == 1:
        return 0
    costs = [float(estimated_cost(x, y, arcs, tables.alpha)) for arcs in plans]
    floor = FLOOR * tables.cost_scale() / EQUAL_TO_ZERO
    limit = CLOSE_CALL * costs[choose(costs, missed, 0, floor)]
    if max(x.n_points(), y.n_points()) <= MAX_EXACT_SIZE and sum(c < limit for c in costs) > 1:
        pairs = zip(plans, costs, strict=True)
        costs = [float(true_cost(x, y, p, tables.alpha)) if c < limit else c for p, c in pairs]
    return choose(costs, missed, 0, floor)


def solve(
    x: LazyNetwork,
    y: LazyNetwork,
    alpha: float,
    fits_dense: bool,
    hints: Hints | None,
    advance: Callable[[], object],
) -> Solution | str:
    """The plan between two single spaces, or why they need the dense search.

    ``hints`` make this a match.
    """
    # Weights that are learned need a gradient where they are 0 too.
    is_learned = needs_grad(x.weights, y.weights)
    (x, rows), (y, columns) = ((s, None) if is_learned else s.present() for s in (x, y))
    with torch.no_grad():
        u, v = (map_tensors(Tensor.detach, side) for side in (x, y))
        given, is_turned = hints or NO_HINTS, _are_out_of_order(u, v)
        u, v, given = (v, u, given.transposed()) if is_turned else (u, v, given)
        tamed = [strays.tamed(u), strays.tamed(v)]
        tables = tables_for(
            factored_side(tamed[0].side), factored_side(tamed[1].side), alpha, fits_dense
        )
        if isinstance(tables, str):
            return tables
        found, missed = map(list, zip(*_candidates(tables, given, advance), strict=True))
        plans = [strays.repaired(u, v, tamed, arcs, alpha) for arcs in found]
        best = _best(u, v, plans, missed, tables)
    i, j, mass = arcs = plans[best].transposed() if is_turned else plans[best]
    cost = (true_cost if hints is None else cost_or_estimate)(x, y, arcs, alpha)
    with torch.no_grad():
        if fits_dense and _is_blurred(u, v, float(cost), tables):
            return "they differ by about as much as thin factors err"
        if fits_dense and _is_missed_copy(u, v, float(cost), alpha):
            return "they look like copies of a symmetric space"
    warn_if_ignored(missed[best])

    def potentials() -> tuple[Tensor, Tensor]:
        has_strays = any(side.n_strays for side in tamed)
        own = Tables(factored_side(u), factored_side(v), alpha) if has_strays else tables
        f, g = own.potentials(plans[best])
        return (g, f) if is_turned else (f, g)

    arcs = Arcs(i if rows is None else rows[i], j if columns is None else columns[j], mass)
    return Solution(arcs, cost, potentials)
