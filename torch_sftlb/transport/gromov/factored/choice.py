"""Whether a pair takes the factored search or the dense one, and which of its plans is best."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ....support.checks import warn
from ....support.precision import matmul
from ....support.tracing import needs_grad
from ..preferences import MIN_MORE_AGREED, MOSTLY, warn_if_ignored
from .arcs import Arcs, Hints, estimated_cost, true_cost
from .factors import Unformed

if TYPE_CHECKING:
    from .solver import Solver

MIN_SIZE = 768  # below this, the dense search is as fast
MAX_SIZE = 2_000_000
MAX_QUICK_DENSE = 6000  # points; up to here, a space that cells blur keeps the dense search
MAX_RETRIED, BLURRED = 2500, (0.1, 5)  # points, and costs over what the factors hide
MAX_ERROR = 0.12  # of factors that serve
MAX_EXACT_SIZE = 20_000  # above this, a match's distance is estimated
CLOSE_CALL = 1.05  # estimates within this factor of the least are computed exactly


class Solution(NamedTuple):
    arcs: Arcs
    cost: Tensor  # (1,), and for the loss differentiable
    potentials: Callable[[], tuple[Tensor, Tensor]]  # the gradients in learned weights


def solver_for(x: Unformed, y: Unformed, alpha: float, fits_dense: bool) -> "Solver | None":
    """None if the dense search suits the pair better."""
    from .solver import Solver

    n, m = x.n_points(), y.n_points()
    is_quick = fits_dense and max(n, m) <= MAX_QUICK_DENSE
    if is_quick and n * m < MIN_SIZE**2:
        return None
    solver = Solver(x, y, alpha)
    if solver.is_smooth():
        return solver
    error = torch.inf if is_quick else solver.error_with_more_factors()
    if error > MAX_ERROR:
        if fits_dense:
            return None
        cause = f"thin factors miss {error:.0%} of" if error < torch.inf else "far points hide"
        warn(
            f"The spaces are too large for the dense search, and {cause} their structure, so the "
            "plan may be poor. Take a sample of some thousand points; or remove outliers, reduce "
            "the dimension by PCA, or embed a graph's nodes as points."
        )
    return solver


def _mean_squares(side: Unformed) -> Tensor:
    """Of each row, sorted."""
    mass = side.masses()[None]
    if side.points is None:
        found = side.rows().map(lambda tile, w: matmul(tile.square(), w.to(tile)[..., None]), mass)
        return found.flatten().double().sort().values
    squares = (side.points[0].double() - mass @ side.points[0].double()).square().sum(1)
    return (squares + mass @ squares).sort().values


def _is_missed_copy(x: Unformed, y: Unformed, cost: float, alpha: float) -> bool:
    """A symmetric space has no principal axes to align, but the dense search finds its copies."""
    if x.n_points() != y.n_points():
        return False
    z, w = (None if s.features is None else s.features.sort(1).values for s in (x, y))
    if z is not None and w is not None and alpha > 0 and not torch.allclose(z, w):
        return False
    u, v = _mean_squares(x), _mean_squares(y)
    own, other = float(u.mean()), float(v.mean())
    least = (1 - alpha) * (own**0.5 - other**0.5) ** 2
    is_reached = not cost > (1 + 1e-4) * least + 1e-10 * min(own, other)
    return not is_reached and torch.allclose(u * other, v * own, 2e-5, 0)


def _is_blurred(x: Unformed, y: Unformed, cost: float, solver: "Solver") -> bool:
    """Matrices that differ about as much as their factors err, as a graph and its edit do."""
    if max(x.n_points(), y.n_points()) > MAX_RETRIED or (x.matrix is None and y.matrix is None):
        return False
    return BLURRED[0] * solver.blur() < cost < BLURRED[1] * solver.blur()


def _chosen(costs: list[float], factors: list[float], floor: float) -> int:
    """As the dense search chooses: the cheapest, unless the hints clearly favour another."""
    allowed = [k for k, factor in enumerate(factors) if factor <= 2] or range(len(costs))
    cheapest = min(allowed, key=lambda k: costs[k])
    favourite = min(allowed, key=lambda k: (costs[k] + floor) * factors[k])
    is_clear = factors[favourite] <= min(factors[cheapest] - MIN_MORE_AGREED, 1 + MOSTLY)
    return favourite if is_clear else cheapest


def solve(
    x: Unformed,
    y: Unformed,
    alpha: float,
    fits_dense: bool,
    hints: Hints | None,
    advance: Callable[[], object],
) -> Solution | None:
    """For single spaces; None for the dense search. With ``hints``, it is that of a match."""
    # Weights that are learned need a gradient where they are 0 too.
    is_learned = needs_grad(x.weights, y.weights)
    (x, rows), (y, columns) = ((s, None) if is_learned else s.present() for s in (x, y))
    with torch.no_grad():
        solver = solver_for(x, y, alpha, fits_dense)
        if solver is None:
            return None
        plans, factors = map(list, zip(*solver.candidates(hints, advance), strict=True))
        is_exact, best = max(x.n_points(), y.n_points()) <= MAX_EXACT_SIZE, 0
        if len(plans) > 1:
            costs = [float(estimated_cost(x, y, arcs, alpha)) for arcs in plans]
            floor = 1e-6 * solver.cost_scale()
            limit = CLOSE_CALL * costs[_chosen(costs, factors, floor)]
            if is_exact and sum(cost < limit for cost in costs) > 1:
                pairs = zip(plans, costs, strict=True)
                costs = [float(true_cost(x, y, p, alpha)) if c < limit else c for p, c in pairs]
            best = _chosen(costs, factors, floor)
    cost = (true_cost if is_exact or hints is None else estimated_cost)(x, y, plans[best], alpha)
    with torch.no_grad():
        if fits_dense and (
            _is_blurred(x, y, float(cost), solver) or _is_missed_copy(x, y, float(cost), alpha)
        ):
            return None
    warn_if_ignored(factors[best] - 1 if factors[best] <= 2 else 0, factors[best] > 2)
    i, j, mass = plans[best]
    arcs = Arcs(i if rows is None else rows[i], j if columns is None else columns[j], mass)
    return Solution(arcs, cost, partial(solver.potentials, plans[best]))
