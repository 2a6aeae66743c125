"""GW plans between large spaces, in time and memory that are about linear in their points.

1. Factor both matrices on their device. If the factors' error is large, leave the pair to the dense
   search, or where that does not fit, take more factors.
2. Send the factors to the host. There, ``closest_points`` looks for a noisy copy, and unless it is
   sure, ``multiscale`` searches too.
3. Choose among their plans by the true cost, and by the user's hints.

Low-rank GW (Scetbon, Peyré and Cuturi, 2022) factors the plan as well, which blurs it. This plan
stays sparse, so each point gets a partner.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.portable import COLUMN, MASS, ROW
from ...support.checks import warn
from ...support.memory import map_tensors, on_host, to_device, to_host, upload
from ...support.precision import matmul
from ...support.tracing import needs_grad
from ...support.types import Array
from .. import exact
from . import multiscale
from .closest_points import SURE, ClosestPoints, Fit
from .costs import Arcs
from .distortion import estimated_cost, true_cost
from .factors import ONES, LazyNetwork, coordinates, factorise, gram
from .hints import Hints, overrules, warn_if_ignored
from .multiscale import FLOOR, MIRRORED, NO_TABLE_HINTS, FactoredPair, FactoredSpace, TableHints

RANK, HIGH_RANK = 32, 64
MAX_ROUGHNESS = 0.12  # of a space on whose cells the search does as well as the dense one
CLEARLY = 0.99  # a wide search's plan must have this share of the score, to go on beside the first
AGREEING = 1.5  # the hints' factor on a plan that keeps half of the known pairs
N_REFINING_SWEEPS = (2, 6)
MAX_DUAL_CELLS, DUAL_TILE = 1024, 2**11  # whose duals are solved; points that take theirs at once
MAX_ARCS_PER_POINT = 3  # of a start that counts as sparse

MIN_SIZE = 768  # below this, the dense search is as fast
MAX_SIZE = 2_000_000
MAX_QUICK_DENSE = 6000  # points; up to here, a space that cells blur keeps the dense search
MAX_RETRIED, BLURRED = 2500, (0.1, 5)  # points, and costs over what the factors hide
MAX_ERROR = 0.12  # of factors that serve
MAX_EXACT_SIZE = 20_000  # above this, a match's distance is estimated
CLOSE_CALL = 1.05  # estimates within this factor of the least are computed exactly
MARGINAL_RTOL = 1e-6  # of a start that may be the result: float32's rounding
# Copies agree in their rows' mean squares within the first share. Their cost counts as reached
# within the second share of it, plus the third of their size.
COPY_RTOL, COST_RTOL, COST_ATOL = 2e-5, 1e-4, 1e-10


class Solver:
    """Building one factors both sides, on their device."""

    def __init__(self, x: LazyNetwork, y: LazyNetwork, alpha: float) -> None:
        self.sides = [map_tensors(Tensor.detach, side) for side in (x, y)]
        self.alpha, self.masses = alpha, [side.masses() for side in self.sides]
        self._factor([RANK, RANK])

    def _factor(self, ranks: list[int]) -> None:
        sides = zip(self.sides, self.masses, ranks, strict=True)
        self.factors = [factorise(side.rows(), mass, rank) for side, mass, rank in sides]
        measured = torch.stack([torch.stack([f.error, f.roughness]) for f in self.factors])
        self.errors, self.roughness = measured.T.tolist()

    def is_smooth(self) -> bool:
        return not any(roughness > MAX_ROUGHNESS for roughness in self.roughness)

    def error_with_more_factors(self) -> float:
        self._factor([HIGH_RANK if own > MAX_ROUGHNESS else RANK for own in self.roughness])
        return max(self.errors)

    def blur(self) -> float:
        """About the part of any plan's cost that the factors' errors hide."""
        sides = zip(self.errors, self.pair.sides(), strict=True)
        return sum(error**2 * float(side.core.diagonal().square().sum()) for error, side in sides)

    def cost_scale(self) -> float:
        """The size of the terms that cancel in a cost."""
        return abs(float(self.pair.x.core[0, 0] * self.pair.y.core[0, 0]))

    def _tables(self, with_points: bool) -> list[Tensor]:
        tables = []
        for side, factors, mass in zip(self.sides, self.factors, self.masses, strict=True):
            parts = [factors.basis]
            for values in (side.features, side.rows().data if with_points else None):
                if values is not None:
                    parts.append((values[0] - _mean(values[0], mass)).float())
            tables.append(torch.cat(parts, 1).nan_to_num_(0, 0, 0))
        return tables

    def _send(self, with_points: bool = False) -> FactoredPair:
        """The points with weight, in the order of their cells, which ``self.kept`` gives."""
        tables = zip(self.factors, self._tables(with_points), strict=True)
        self.host_copies = on_host([factors._replace(basis=table) for factors, table in tables])
        weights = [mass.nan_to_num(1).numpy() for mass in to_host(self.masses)]
        self.kept = [np.flatnonzero(own) for own in weights]
        masses = multiscale.integer_masses(*(own[own != 0] for own in weights))
        x, y = (
            FactoredSpace(f.basis[kept], f.core.nan_to_num(0, 0, 0), mass)
            for f, kept, mass in zip(self.host_copies, self.kept, masses, strict=True)
        )
        features = self.sides[0].features
        pair = FactoredPair(x, y, 0 if features is None else features.shape[2], self.alpha)
        cell_masses = multiscale.cell_masses(*masses)
        i, j = (multiscale.laid_out(pair, side, cell_masses) for side in (x, y))
        self.kept = [self.kept[0][i], self.kept[1][j]]
        x, y = (FactoredSpace(s.table[k], s.core, s.mass[k]) for s, k in ((x, i), (y, j)))
        self.pair = pair._replace(x=x, y=y)
        return self.pair

    def _places(self, rows: Tensor, columns: Tensor) -> Array:
        """Where points with weight stand in the tables."""
        found, ends = [], to_host([rows, columns])
        for points, kept, mass in zip(ends, self.kept, self.masses, strict=True):
            places = np.zeros(len(mass), np.int64)
            places[kept] = np.arange(len(kept))
            found.append(places[points.numpy()])
        return np.stack(found)

    def _received(self, arcs: Arcs) -> Array:
        mass = (arcs.mass / arcs.mass.sum() * multiscale.TOTAL_MASS).round().long().cpu().numpy()
        return np.vstack([self._places(arcs.rows, arcs.columns), mass])[:, mass > 0]

    def _returned(self, arcs: Array) -> Arcs:
        points = np.stack([self.kept[0][arcs[ROW]], self.kept[1][arcs[COLUMN]], arcs[MASS]])
        rows, columns, mass = upload(points, torch.int64, self.masses[0].device)
        return Arcs(rows, columns, mass.double() / float(arcs[MASS].sum()))

    def _closest_points(self) -> ClosestPoints | None:
        if len(self.kept[0]) != len(self.kept[1]):
            return None
        sides = zip(self.sides, self.masses, self.factors, strict=True)
        x, y = to_host([coordinates(side.rows(), mass, factors) for side, mass, factors in sides])
        return ClosestPoints(x[self.kept[0]], y[self.kept[1]], self.pair.x.mass, self.pair.y.mass)

    def _factor_of(self, arcs: Array, known: TableHints) -> float:
        return known.factor(self.pair, multiscale.moments_of(self.pair.points(), arcs))

    def _closest(self, fits: list[Fit], known: TableHints) -> list[Fit]:
        scores = [(fit.gap**2 + FLOOR) * self._factor_of(fit.arcs, known) for fit in fits]
        return [fits[np.argmin(scores)]] if fits else []

    def _is_feasible(self, arcs: Array) -> bool:
        """And sparse, so that it may be the result."""
        if arcs.shape[1] > MAX_ARCS_PER_POINT * sum(map(len, self.kept)):
            return False
        for ends, side in zip(arcs[:MASS], self.pair.sides(), strict=True):
            given = np.bincount(ends, arcs[MASS] / arcs[MASS].sum(), len(side.mass))
            if not np.allclose(given, side.mass / side.mass.sum(), MARGINAL_RTOL, 0):
                return False
        return True

    def candidates(
        self, hints: Hints | None, advance: Callable[[], object]
    ) -> list[tuple[Arcs, float]]:
        """Plans, each with the factor by which the hints multiply its cost.

        With hints, even empty ones, the search is wider. It includes the plans of the narrow one.
        """
        pair, known = self._send(hints is not None and hints.points is not None), NO_TABLE_HINTS
        if hints is not None:
            known = TableHints(
                None if hints.plan is None else self._received(hints.plan),
                None if hints.pairs is None else self._places(*hints.pairs.T),
                0 if hints.points is None else hints.points[0].shape[1],
            )
        plans, closest, fits = [], self._closest_points(), []
        if known.start is not None and self._is_feasible(known.start):
            plans += [known.start, self._swept(known.start)]
        if closest is not None:
            fits = [] if known.start is None else closest.from_plan(known.start)
            by_axes = closest.from_axes()
            fits += [*self._closest(by_axes, known), *self._closest(by_axes, NO_TABLE_HINTS)]
        # A sure copy that keeps the known pairs leaves nothing to search for.
        is_settled = any(f.gap < SURE and self._factor_of(f.arcs, known) < AGREEING for f in fits)
        # Closest points see no features, so with those the levels are always searched.
        if pair.n_features or not is_settled:
            means = [float(f.mean.nan_to_num(0, 0, 0)) for f in self.host_copies]
            search = multiscale.Multiscale(pair, means, advance)
            score, arcs = search.beam_search(multiscale.NARROW)
            winners = [arcs]
            if hints is not None:
                moments = multiscale.moments_of(search.levels[search.n_compared - 1], arcs)
                other, arcs = search.beam_search(multiscale.WIDE, known)
                winners += [arcs] if other < CLEARLY * score * known.factor(pair, moments) else []
            for arcs in winners:
                plans.append(search.finish(arcs))
                fits += [] if closest is None else closest.from_plan(plans[-1])
        if closest is not None:
            for fit in {id(fit): fit for fit in fits}.values():
                arcs = closest.plan(fit)
                plans.append(arcs if fit.gap < SURE else self._swept(arcs))
        return [(self._returned(arcs), self._factor_of(arcs, known)) for arcs in plans]

    def _swept(self, arcs: Array) -> Array:
        return multiscale.improved(self.pair, self.pair.points(), arcs, N_REFINING_SWEEPS)[0]

    def refined(self, arcs: Arcs) -> Arcs:
        self._send()
        return self._returned(self._swept(self._received(arcs)))

    def potentials(self, arcs: Arcs) -> tuple[Tensor, Tensor]:
        """The gradients in both sides' weights: the cells' duals, carried to the points."""
        pair, level = self.pair, self.pair.points()
        moments = multiscale.moments_of(level, self._received(arcs))
        cells = multiscale.coarser(level, -(-int(level.x_ends[-1]) // MAX_DUAL_CELLS))
        weights = multiscale.shares(np.diff(cells.x_ends, prepend=0))[None]
        p, q = (points.double() for points in pair.embeddings(cells.x, cells.y, moments))
        *_, f, g = exact.solve([exact.Problem(-2 * (p @ q.T)[None], weights, weights)])[0]
        x, y = (factors.basis for factors in self.host_copies)
        embeddings, found = pair.embeddings(x, y, moments), []
        # A point's dual is the c-transform of those of the other side's cells.
        for k, (others, duals) in enumerate(((q, g), (p, f))):
            tiles = embeddings[k].double().split(DUAL_TILE)
            least = torch.cat([(-2 * tile @ others.T - duals).amin(1) for tile in tiles])
            found.append(least + self._own_terms(k, moments.T if k else moments))
        f, g = (to_device(own, self.masses[0].device)[None] for own in found)
        return f, g

    def _own_terms(self, k: int, moments: Tensor) -> Tensor:
        """The part of the cost's gradient that depends on a point of side k alone."""
        side, other = self.pair.sides()[k], self.pair.sides()[1 - k]
        rows, size = self.host_copies[k].basis.double(), len(side.core)
        basis, own = rows[:, :size] @ side.core, gram(side.table, multiscale.shares(side.mass))
        # The factors leave out each matrix's mean, which only a change of weights can feel.
        gap = self.host_copies[k].mean - self.host_copies[1 - k].mean
        crossed = basis @ moments[:size, : len(other.core)] @ other.core[:, ONES]
        squares = (basis @ own[:size, :size] * basis).sum(1)
        structure = squares + 2 * gap * basis[:, ONES] - 2 * crossed
        features = self.pair.features_of(rows, side)
        sides = zip(self.sides, self.masses, strict=True)
        centres = [_mean(s.features[0], w) for s, w in sides if s.features is not None]
        offset = (centres[k] - centres[1 - k]).cpu().double() if centres else 0
        norms = (features * (features + 2 * offset)).sum(1)
        return 2 * (1 - self.alpha) * structure + self.alpha * norms


def _mean(values: Tensor, mass: Tensor) -> Tensor:
    first = values[mass.argmax()[None]]  # or a far origin would take up the digits
    return first + matmul(mass.to(values.dtype)[None], values - first)


class Solution(NamedTuple):
    arcs: Arcs
    cost: Tensor  # (1,), and for the loss differentiable
    potentials: Callable[[], tuple[Tensor, Tensor]]  # the gradients in learned weights


def solver_for(x: LazyNetwork, y: LazyNetwork, alpha: float, fits_dense: bool) -> Solver | None:
    """None if the dense search suits the pair better."""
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


def _mean_squares(side: LazyNetwork) -> Tensor:
    """Of each row, sorted."""
    mass = side.masses()[None]
    if side.points is None:
        found = side.rows().map(lambda tile, w: matmul(tile.square(), w.to(tile)[..., None]), mass)
        return found.flatten().double().sort().values
    squares = (side.points[0].double() - mass @ side.points[0].double()).square().sum(1)
    return (squares + mass @ squares).sort().values


def _is_missed_copy(x: LazyNetwork, y: LazyNetwork, cost: float, alpha: float) -> bool:
    """A symmetric space has no principal axes to align, but the dense search finds its copies."""
    if x.n_points() != y.n_points():
        return False
    z, w = (None if s.features is None else s.features.sort(1).values for s in (x, y))
    if z is not None and w is not None and alpha > 0 and not torch.allclose(z, w):
        return False
    u, v = _mean_squares(x), _mean_squares(y)
    own, other = float(u.mean()), float(v.mean())
    # Between copies, only their scales cost anything, and their rows agree but for that factor.
    least = (1 - alpha) * (own**0.5 - other**0.5) ** 2
    is_reached = not cost > (1 + COST_RTOL) * least + COST_ATOL * min(own, other)
    return not is_reached and torch.allclose(u * other, v * own, COPY_RTOL, 0)


def _is_blurred(x: LazyNetwork, y: LazyNetwork, cost: float, solver: Solver) -> bool:
    """Matrices that differ about as much as their factors err, as a graph and its edit do."""
    if max(x.n_points(), y.n_points()) > MAX_RETRIED or (x.matrix is None and y.matrix is None):
        return False
    return BLURRED[0] * solver.blur() < cost < BLURRED[1] * solver.blur()


def _chosen(costs: list[float], factors: list[float], floor: float) -> int:
    """As the dense search chooses: the cheapest, unless the hints clearly favour another."""
    allowed = [k for k, factor in enumerate(factors) if factor < MIRRORED] or range(len(costs))
    cheapest = min(allowed, key=lambda k: costs[k])
    favourite = min(allowed, key=lambda k: (costs[k] + floor) * factors[k])
    is_clear = overrules(factors[favourite] - 1, factors[cheapest] - 1)
    return favourite if is_clear else cheapest


def solve(
    x: LazyNetwork,
    y: LazyNetwork,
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
            floor = FLOOR * solver.cost_scale()
            limit = CLOSE_CALL * costs[_chosen(costs, factors, floor)]
            # The true cost takes quadratic time, so only a close call gets it.
            if is_exact and sum(cost < limit for cost in costs) > 1:
                pairs = zip(plans, costs, strict=True)
                costs = [float(true_cost(x, y, p, alpha)) if c < limit else c for p, c in pairs]
            best = _chosen(costs, factors, floor)
    cost = (true_cost if is_exact or hints is None else estimated_cost)(x, y, plans[best], alpha)
    with torch.no_grad():
        if fits_dense and _is_blurred(x, y, float(cost), solver):
            return None
        if fits_dense and _is_missed_copy(x, y, float(cost), alpha):
            return None
    is_mirrored = factors[best] >= MIRRORED
    warn_if_ignored(0 if is_mirrored else factors[best] - 1, is_mirrored)
    i, j, mass = plans[best]
    arcs = Arcs(i if rows is None else rows[i], j if columns is None else columns[j], mass)
    return Solution(arcs, cost, partial(solver.potentials, plans[best]))
