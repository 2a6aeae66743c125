"""Two large spaces as tables on the host, and the passage of plans to and from them.

A row of a table holds a point's factors, its features, and for ``mirror=False`` its coordinates.
The rows are those of the points with weight, in the order of their cells. Between tables, a plan is
the integer array of ``multiscale``. Everywhere else it is ``Arcs``.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.portable import COLUMN, MASS, ROW
from ...support.memory import download, on_host, to_device, to_host, upload
from ...support.precision import matmul
from ...support.types import Array
from .. import exact
from ..plans import Arcs
from . import multiscale
from .choice import NO_HINTS, Hints
from .closest_points import ClosestPoints
from .factors import ONES, Factors, LazyNetwork, coordinates, factorise, gram, main_axes
from .multiscale import FactoredPair, FactoredSpace, TableHints

RANK, HIGH_RANK = 32, 64
# Up to this roughness, the search on a space's cells does as well as the dense search.
MAX_ROUGHNESS = 0.12
MAX_FEATURES = 32  # columns of a table; of more, it holds the main directions
N_REFINING_SWEEPS = (2, 6)
# Entries of a cost matrix that exact steps may form: for plain transport, and otherwise.
MAX_TRANSPORT_ARCS, MAX_EXACT_ARCS = 6000**2, 2048**2
N_EXACT_STEPS, LEAST_EXACT_GAIN = 4, 2e-3
# The cells whose duals are solved exactly, and the points that take their duals from those at once.
MAX_DUAL_CELLS, DUAL_TILE = 1024, 2**11
MAX_ARCS_PER_POINT = 3  # of a start that counts as sparse
MARGINAL_RTOL = 1e-6  # of a start that may be the result: float32's rounding


def _mean(values: Tensor, mass: Tensor) -> Tensor:
    first = values[mass.argmax()[None]]  # or a far origin would take up the digits
    return first + matmul(mass.to(values.dtype)[None], values - first)


class FactoredSide(NamedTuple):
    """One space with its factors, which serve all its pairs."""

    side: LazyNetwork
    order: Tensor  # every random choice goes by it, so that the order of the rows changes no plan
    factors: Factors


def factored_side(side: LazyNetwork) -> FactoredSide:
    order = side.mean_squares().nan_to_num(0).argsort(stable=True)
    return FactoredSide(side, order, factorise(side.rows(), side.masses(), order, RANK))


class Tables:
    """Two factored sides on their device. ``send`` brings them to the host."""

    def __init__(self, x: FactoredSide, y: FactoredSide, alpha: float) -> None:
        self.sides, self.orders, self.alpha = (x.side, y.side), [x.order, y.order], alpha
        self.masses = [side.masses() for side in self.sides]
        self.kept: list[Array] = []
        self._take([x.factors, y.factors])

    def _take(self, factors: list[Factors]) -> None:
        measured = torch.stack([torch.stack([own.error, own.roughness]) for own in factors])
        self.factors, (self.errors, self.roughness) = factors, measured.T.tolist()

    def are_rough(self) -> list[bool]:
        sides = zip(self.sides, self.roughness, strict=True)
        return [roughness > MAX_ROUGHNESS and not side.is_simple() for side, roughness in sides]

    def error(self, with_more_factors: bool) -> float:
        """The largest relative error of the factors, among the rough sides."""
        are_rough = self.are_rough()
        if with_more_factors:
            factors = list(self.factors)
            for k in np.flatnonzero(are_rough):
                rows = self.sides[k].rows()
                factors[k] = factorise(rows, self.masses[k], self.orders[k], HIGH_RANK)
            self._take(factors)
        return max(error for error, own in zip(self.errors, are_rough, strict=True) if own)

    def blur(self) -> float:
        """About the part of any plan's cost that the factors' errors hide."""
        sides = zip(self.errors, self.pair.sides(), strict=True)
        return sum(error**2 * float(side.core.diagonal().square().sum()) for error, side in sides)

    def cost_scale(self) -> float:
        """The size of the terms that cancel in a cost."""
        return abs(float(self.pair.x.core[0, 0] * self.pair.y.core[0, 0]))

    def means(self) -> list[float]:
        """The mean entries of the two matrices, which the factors leave out."""
        return [float(factors.mean.nan_to_num(0, 0, 0)) for factors in self.host_copies]

    def _centred(self, both: list[Tensor]) -> list[Tensor]:
        sides = zip(both, self.masses, strict=True)
        return [(own - _mean(own, mass)).float().nan_to_num_(0, 0, 0) for own, mass in sides]

    def _features(self) -> list[Tensor]:
        """Both sides' (n, d), or none."""
        return [side.features[0] for side in self.sides if side.features is not None]

    def send(self, hints: Hints = NO_HINTS) -> TableHints:
        """Make ``self.pair``, whose rows are the points ``self.kept``, and translate the hints."""
        blocks, n_features = [[factors.basis.nan_to_num(0, 0, 0) for factors in self.factors]], 0
        if self._features():
            both = self._centred(self._features())
            if both[0].shape[1] > MAX_FEATURES:
                axes = main_axes(both, MAX_FEATURES)
                both = [matmul(own, axes) for own in both]
            blocks, n_features = [*blocks, both], both[0].shape[1]
        if hints.points is not None:
            blocks.append(self._centred([points.double() for points in hints.points]))
        tables = zip(self.factors, zip(*blocks, strict=True), strict=True)
        self.host_copies = on_host([f._replace(basis=torch.cat(parts, 1)) for f, parts in tables])
        weights = [mass.nan_to_num(1).numpy() for mass in to_host(self.masses)]
        orders = zip(weights, download(self.orders), strict=True)
        kept = [order[own[order] != 0] for own, order in orders]
        masses = multiscale.integer_masses(weights[0][kept[0]], weights[1][kept[1]])
        x, y = (
            FactoredSpace(f.basis[rows], f.core.nan_to_num(0, 0, 0), mass)
            for f, rows, mass in zip(self.host_copies, kept, masses, strict=True)
        )
        pair, cell_masses = (
            FactoredPair(x, y, n_features, self.alpha),
            multiscale.cell_masses(*masses),
        )
        i, j = (multiscale.laid_out(pair, side, cell_masses) for side in (x, y))
        x, y = (FactoredSpace(s.table[k], s.core, s.mass[k]) for s, k in ((x, i), (y, j)))
        self.pair, self.kept = pair._replace(x=x, y=y), [kept[0][i], kept[1][j]]
        return TableHints(
            None if hints.plan is None else self.received(hints.plan),
            None if hints.pairs is None else self._places(*hints.pairs.T),
            0 if hints.points is None else hints.points[0].shape[1],
        )

    def _places(self, rows: Tensor, columns: Tensor) -> Array:
        """Where points with weight stand in the tables."""
        found, ends = [], to_host([rows, columns])
        for points, kept, mass in zip(ends, self.kept, self.masses, strict=True):
            places = np.zeros(len(mass), np.int64)
            places[kept] = np.arange(len(kept))
            found.append(places[points.numpy()])
        return np.stack(found)

    def received(self, arcs: Arcs) -> Array:
        mass = (arcs.mass / arcs.mass.sum() * multiscale.TOTAL_MASS).round().long().cpu().numpy()
        return np.vstack([self._places(arcs.rows, arcs.columns), mass])[:, mass > 0]

    def returned(self, arcs: Array) -> Arcs:
        points = np.stack([self.kept[0][arcs[ROW]], self.kept[1][arcs[COLUMN]], arcs[MASS]])
        rows, columns, mass = upload(points, torch.int64, self.masses[0].device)
        return Arcs(rows, columns, mass.double() / float(arcs[MASS].sum()))

    def closest_points(self) -> ClosestPoints | None:
        if len(self.kept[0]) != len(self.kept[1]):
            return None
        sides = zip(self.sides, self.masses, self.factors, strict=True)
        x, y = to_host([coordinates(side.rows(), mass, factors) for side, mass, factors in sides])
        return ClosestPoints(x[self.kept[0]], y[self.kept[1]], self.pair.x.mass, self.pair.y.mass)

    def may_be_the_result(self, arcs: Array) -> bool:
        """True if the marginals match, and there are at most 3 arcs for each point."""
        if arcs.shape[1] > MAX_ARCS_PER_POINT * sum(map(len, self.kept)):
            return False
        for ends, side in zip(arcs[:MASS], self.pair.sides(), strict=True):
            given = np.bincount(ends, arcs[MASS] / arcs[MASS].sum(), len(side.mass))
            if not np.allclose(given, side.mass / side.mass.sum(), MARGINAL_RTOL, 0):
                return False
        return True

    def swept(self, arcs: Array) -> Array:
        return multiscale.improved(self.pair, self.pair.points(), arcs, N_REFINING_SWEEPS)[0]

    def refined(self, arcs: Arcs) -> Arcs:
        self.send()
        return self.returned(self.swept(self.received(arcs)))

    def with_exact_steps(self, arcs: Array) -> Array:
        """Frank-Wolfe steps on all points at once, where features outweigh the structure.

        Features can be scattered over many dimensions, in which blocks of neighbours are not near.
        At ``alpha=1`` the problem is plain transport, and one step solves it.
        """
        pair, level, is_plain = self.pair, self.pair.points(), self.alpha == 1
        limit = MAX_TRANSPORT_ARCS if is_plain else MAX_EXACT_ARCS
        if not pair.n_features or len(level.x) * len(level.y) > limit:
            return arcs
        z, w = to_host(self._centred(self._features()))
        of_features = self.alpha * float(
            (z.square().sum(1).mean() * w.square().sum(1).mean()) ** 0.5
        )
        if of_features < 2 * (1 - self.alpha) * self.cost_scale():
            return arcs
        z, w = z[self.kept[0]] * -self.alpha, w[self.kept[1]]
        sides = exact.marginals(pair.x.mass[None], pair.y.mass[None], "auto")
        for _ in range(1 if is_plain else N_EXACT_STEPS):
            moments = multiscale.moments_of(level, arcs)
            p, q = (
                own[:, : -pair.n_features] for own in pair.embeddings(level.x, level.y, moments)
            )
            costs = matmul(torch.cat([-p, z], 1), torch.cat([q, w], 1).T)[None].numpy()
            before = costs[0, arcs[ROW], arcs[COLUMN]] @ (arcs[MASS] / arcs[MASS].sum())
            answer = exact.solve_arrays([costs], [sides])[0][0, : MASS + 1]
            if not np.isfinite(answer).all():
                break
            answer = answer[:, answer[MASS] > 0]
            gain = before - costs[0][tuple(answer[:MASS].astype(int))] @ answer[MASS]
            answer[MASS] *= multiscale.TOTAL_MASS
            arcs = answer.round().astype(np.int64)
            if gain < LEAST_EXACT_GAIN * pair.cost_on(level)(moments):
                break
        return arcs

    def potentials(self, arcs: Arcs) -> tuple[Tensor, Tensor]:
        """The gradients in both sides' weights: the cells' duals, carried to the points."""
        if not self.kept:
            self.send()
        pair, level = self.pair, self.pair.points()
        moments = multiscale.moments_of(level, self.received(arcs))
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
            own = least + self._own_terms(k, moments.T if k else moments)
            found.append(to_device(own, self.masses[k].device))
            if features := self._features():
                gaps = features[k] - _mean(features[1 - k], self.masses[1 - k])
                found[k] += self.alpha * gaps.square().sum(1)
        return found[0][None], found[1][None]

    def _own_terms(self, k: int, moments: Tensor) -> Tensor:
        """The part of the structure's gradient that depends on a point of side k alone."""
        side, other = self.pair.sides()[k], self.pair.sides()[1 - k]
        rows, size = self.host_copies[k].basis.double(), len(side.core)
        basis, own = rows[:, :size] @ side.core, gram(side.table, multiscale.shares(side.mass))
        # The factors leave out each matrix's mean, which matters only to the gradient in the
        # weights.
        gap = self.host_copies[k].mean - self.host_copies[1 - k].mean
        crossed = basis @ moments[:size, : len(other.core)] @ other.core[:, ONES]
        squares = (basis @ own[:size, :size] * basis).sum(1)
        return 2 * (1 - self.alpha) * (squares + 2 * gap * basis[:, ONES] - 2 * crossed)
