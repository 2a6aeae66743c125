"""Improve a sparse plan block by block, from coarse cells to the points. All on the host.

With the factors ``g = X S X'`` and ``h = Y T Y'``, GW's cost is a constant minus ``2 <S M T, M>``,
where ``M = X' P Y`` are the plan's moments. So its gradient at P is the squared distance between
two embeddings p and q, which an SVD of ``S M T`` gives; features are further coordinates. A sweep
puts each arc (i, j) at ``p_i + q_j``, cuts the arcs into blocks of neighbours, and solves each
block exactly. That is Frank-Wolfe, whose linear step is replaced by one round of domain
decomposition (Bonafini and Schmitzer, 2021), with new blocks each time.

Masses are integers, so marginals stay exact. Each side's points are laid along the interval of its
total mass, with neighbours together, and a level's cells are equal parts of that interval. A point
may lie in two cells. Plans between cells are then nearly one to one, whatever the weights.

The dense search runs on 64 cells a side. Its best few plans are spread to four times as many cells,
swept, and so on. A mirror image costs nearly the same on coarse cells, so this is a beam search:
several plans go on until their costs separate.

Here a plan is an integer array (3, A) of its arcs' rows, columns and masses, as the compiled loops
take it. ``tables`` translates to and from that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ...kernels.portable import COLUMN, MASS, ROW
from ...support.precision import matmul
from ...support.types import Array
from . import starts
from .choice import MAX_JUDGED, MIRRORED, is_reflection, miss
from .factors import MEANS, ONES, gram
from .frank_wolfe import AS_IT_IS, cheapest, descend, joined
from .preparation import prepare
from .problem import Network, Problem, Settings, linear_cost
from .search import LOSS

BLOCK = 128  # arcs: larger blocks need fewer sweeps, but each arc costs more
MAX_WHOLE = 300  # arcs of a plan that is solved as one block
DEALT_EVERY = 3  # sweeps
N_CUT_AXES = 8  # along which cells and blocks are cut
N_TURNS = 3  # power iterations for the cuts between cells. Those between blocks stay random.
# Sweeps go on while the last two gained this share. A single sweep may be unlucky in its cuts.
LEAST_GAIN = 6e-3
MOMENT_TILE = 2**15  # arcs that are summed in float32
N_SAMPLED = 1024  # points that show along which axes a cloud is widest
MAX_TOP_CELLS = 64
TOTAL_MASS = 2**52

N_SWEEPS, N_CELL_SWEEPS = (4, 24), (2, 6)  # the least and the most, between points and cells
MAX_COMPARED = 4096  # cells; from there on, one plan goes on alone
SAME = 0.1  # two plans whose slopes differ by less than this share are one
FLOOR = 1e-6  # of the terms that cancel in a cost: below it, all costs count as equal
N_FLIPS, N_ANCHOR_ROUNDS = 8, 3
N_JUDGES = 1024  # points of y among which a known pair's partner is ranked


class FactoredSpace(NamedTuple):
    """The points with weight. A row of the table is a basis, features, and any other columns."""

    table: Tensor
    core: Tensor
    mass: Array


class Level(NamedTuple):
    """Both sides' cells or points: their mean rows, and where each ends on the interval."""

    x: Tensor
    y: Tensor
    x_ends: Array
    y_ends: Array

    def sides(self) -> list[tuple[Tensor, Array]]:
        return [(self.x, self.x_ends), (self.y, self.y_ends)]


class FactoredPair(NamedTuple):
    x: FactoredSpace
    y: FactoredSpace
    n_features: int
    alpha: float

    def sides(self) -> tuple[FactoredSpace, FactoredSpace]:
        return self.x, self.y

    def features_of(self, rows: Tensor, side: FactoredSpace) -> Tensor:
        return rows[:, len(side.core) : len(side.core) + self.n_features]

    def points(self) -> Level:
        return Level(self.x.table, self.y.table, self.x.mass.cumsum(), self.y.mass.cumsum())

    def slope(self, moments: Tensor) -> Tensor:
        """``S M T``."""
        return self.x.core @ moments[: len(self.x.core), : len(self.y.core)] @ self.y.core

    def embeddings(self, x: Tensor, y: Tensor, moments: Tensor) -> tuple[Tensor, Tensor]:
        """For rows of the two tables."""
        # The column of the rows' means has no unit size, unlike the others. The column of ones
        # changes no plan.
        sizes = [(s.core[0, 0] / s.core[ONES, MEANS]).abs().nan_to_num(1) for s in self.sides()]
        slope = 2 * (1 - self.alpha) * self.slope(moments)[:ONES, :ONES]
        slope[-1] *= sizes[0]
        slope[:, -1] *= sizes[1]
        # Giving each side the root of the slope makes the gradient a product of two embeddings.
        left, values, right = torch.linalg.svd(slope, full_matrices=False)
        maps = [left * values.sqrt(), right.T * values.sqrt()]
        embeddings = []
        for rows, side, own, size in zip((x, y), self.sides(), maps, sizes, strict=True):
            own[-1] /= size
            features = self.alpha**0.5 * torch.eye(self.n_features, dtype=own.dtype, device="cpu")
            whole = torch.block_diag(pad(own, (0, 0, 0, 1)), features)
            embeddings.append(matmul(rows[:, : len(side.core) + self.n_features], whole.float()))
        return embeddings[0], embeddings[1]

    def cost_on(self, level: Level) -> Callable[[Tensor], float]:
        """From moments to their cost, without the part that the sides' means and scales cause."""
        size, squares, k, m = 1.0, 0.0, len(self.x.core), len(self.y.core)
        for (rows, ends), side in zip(level.sides(), self.sides(), strict=True):
            own, n = gram(rows, shares(np.diff(ends, prepend=0))), len(side.core)
            size *= abs(float((side.core @ own[:n, :n] @ side.core * own[:n, :n]).sum())) ** 0.5
            squares += float(own.diagonal()[n : n + self.n_features].sum())

        def cost(moments: Tensor) -> float:
            features = squares - 2 * float(moments[k:, m:].diagonal()[: self.n_features].sum())
            structure = 2 * (size - float((self.slope(moments) * moments[:k, :m]).sum()))
            return (1 - self.alpha) * max(structure, FLOOR * size) + self.alpha * max(features, 0)

        return cost


def shares(mass: Array) -> Tensor:
    return torch.from_numpy(mass / mass.sum())


def integer_masses(a: Array, b: Array) -> tuple[Array, Array]:
    """Turn positive weights into integers with one total, which is a multiple of the larger side's
    size.
    """
    n, m = len(a), len(b)
    if np.ptp(a) == np.ptp(b) == 0:
        return np.full(n, math.lcm(n, m) // n), np.full(m, math.lcm(n, m) // m)
    total, found = TOTAL_MASS // max(n, m) * max(n, m), []
    for weights in (a, b):
        found.append((weights / weights.sum() * total).round().astype(np.int64).clip(1))
        # What rounding leaves goes to the heaviest, or for equal weights one unit to each of some.
        missing = total - int(found[-1].sum())
        step = np.arange(abs(missing)) % len(weights) if np.ptp(weights) == 0 else weights.argmax()
        np.add.at(found[-1], step, np.sign(missing) if np.ptp(weights) == 0 else missing)
    return found[0], found[1]


def moments_of(level: Level, arcs: Array) -> Tensor:
    """``M``, for all columns of the tables."""
    (i, j), mass = torch.from_numpy(arcs[:MASS]), shares(arcs[MASS]).float()[:, None]
    tiles = zip(*(part.split(MOMENT_TILE) for part in (i, j, mass)), strict=True)
    x, y = level.x, level.y
    parts = [matmul(x.index_select(0, u).mul_(w).T, y.index_select(0, v)) for u, v, w in tiles]
    return torch.stack(parts).double().sum(0)


def _widest(*clouds: Tensor) -> list[Tensor]:
    """The few coordinates in which the first of the given clouds varies most."""
    sample = clouds[0][:: 1 + len(clouds[0]) // N_SAMPLED]
    axes = sample.var(0, correction=0).argsort(descending=True, stable=True)[:N_CUT_AXES]
    return [cloud.index_select(1, axes).nan_to_num_(0, 0, 0) for cloud in clouds]


def neighbours_together(
    points: Tensor, mass: Array, unit: int, least: int, rng: np.random.RandomState, n_turns: int
) -> Array:
    """An order in which each ``unit`` of mass is compact, and so are its halves, down to the mass
    ``least``.
    """
    from ...kernels.cpu import blocks

    order, cloud = np.arange(len(mass)), points.contiguous().numpy()
    runs = np.array([[0], [len(mass)], [0], [mass.sum()]])  # ends in the order, and in the mass
    while True:
        first, end, low, high = runs
        first, end, low, high = runs = runs[:, (end - first > 1) & (high - low > least)]
        if runs.size == 0:
            return order
        count = -(-(high - low) // unit)
        halves = unit >> np.floor(np.log2(unit / (high - low).clip(max=unit))).astype(int) + 1
        # Cut between whole units while there are several, and then at powers of two.
        middle = low + np.where(count > 1, count // 2 * unit, halves)
        before = np.concatenate([[0], mass[order].cumsum()])[first]
        cuts = blocks.cut(cloud, mass, order, np.stack([first, end, middle - before]), rng, n_turns)
        runs = np.concatenate([[first, cuts, low, middle], [cuts, end, middle, high]], 1)


def cell_masses(x: Array, y: Array) -> list[int]:
    """The cells' mass on each level, from the top down.

    The last cells hold 64, 16 and 4 points of the larger side.
    """
    n = max(len(x), len(y))
    halvings = max(1, (-(-n // MAX_TOP_CELLS) - 1).bit_length())
    return [int(x.sum()) // n << k for k in [halvings, *range((halvings - 1) // 2 * 2, 0, -2)]]


def laid_out(pair: FactoredPair, side: FactoredSpace, masses: list[int]) -> Array:
    """The order of a side's points along its interval."""
    lengths = side.core.diagonal()[:MEANS].abs().float() * (2 - 2 * pair.alpha) ** 0.5
    features = pair.alpha**0.5 * pair.features_of(side.table, side)
    axes = side.table[:, : len(lengths)][:, :N_CUT_AXES] * lengths[:N_CUT_AXES]
    (points,) = _widest(torch.cat([axes, features], 1))
    rng = np.random.RandomState(0)
    return neighbours_together(points, side.mass, masses[0], masses[-1], rng, N_TURNS)


def coarser(level: Level, cell: int) -> Level:
    """A level of cells that have this mass, and a last cell for the remainder."""
    total, tables = int(level.x_ends[-1]), []
    ends = np.append(np.arange(cell, total, cell), total)
    for rows, own in level.sides():
        i, j, mass = staircase(own, ends)
        weights = torch.from_numpy(mass / np.diff(ends, prepend=0)[j]).float()
        starts = torch.from_numpy(j.searchsorted(np.arange(len(ends))))
        index = torch.from_numpy(i)
        tables.append(embedding_bag(index, rows, starts, mode="sum", per_sample_weights=weights))
    return Level(tables[0], tables[1], ends, ends)


def staircase(x_ends: Array, y_ends: Array) -> Array:
    """The plan that lays two partitions of one interval on each other."""
    ends = np.sort(np.concatenate([x_ends, y_ends]), kind="stable")
    mass = np.diff(ends, prepend=0)
    ends, mass = ends[mass > 0], mass[mass > 0]
    return np.stack([x_ends.searchsorted(ends), y_ends.searchsorted(ends), mass])


def spread(arcs: Array, finer: Level) -> Array:
    """Each arc lays a part of x's interval on one of y's. Cut those where the finer cells end."""
    arcs = arcs[:, arcs[ROW].argsort(kind="stable")]
    by_y = arcs[COLUMN].argsort(kind="stable")
    own_ends, other_ends = arcs[MASS].cumsum(), arcs[MASS, by_y].cumsum()
    k, j, mass = staircase(other_ends, finer.y_ends)
    # Move the pieces of y's interval to where their arcs lie on x's.
    order = (mass.cumsum() + (own_ends[by_y] - other_ends)[k]).argsort(kind="stable")
    i, piece, mass = staircase(finer.x_ends, mass[order].cumsum())
    return np.stack([i, j[order][piece], mass])


def _solved_in_blocks(p: Tensor, q: Tensor, arcs: Array, size: int) -> Array:
    from ...kernels.cpu import blocks

    return blocks.solve_blocks(p.contiguous().numpy(), q.contiguous().numpy(), arcs, size)


def swept(p: Tensor, q: Tensor, arcs: Array, rng: np.random.RandomState, count: int) -> Array:
    """After sweep number ``count``, for the cost ``|p_i - q_j|^2``.

    Blocks of neighbours cannot slide a plan along a curve, or pass mass round between clusters. So
    now and then the arcs are dealt out like cards instead, and each block spans the whole plan.
    """
    n_arcs = arcs.shape[1]
    if n_arcs <= MAX_WHOLE:
        return _solved_in_blocks(p, q, arcs, n_arcs)
    n_blocks = -(-n_arcs // BLOCK)
    size, (u, v), (i, j) = -(-n_arcs // n_blocks), _widest(p, q), torch.from_numpy(arcs[:MASS])
    middles = u.index_select(0, i) + v.index_select(0, j)
    order = neighbours_together(middles, np.ones(n_arcs, np.int64), size, size, rng, 0)
    if count % DEALT_EVERY == 0:
        order = order[(np.arange(n_arcs) % n_blocks).argsort(kind="stable")]
    return _solved_in_blocks(p, q, arcs[:, order], size)


def improved(
    pair: FactoredPair,
    level: Level,
    arcs: Array,
    n_sweeps: tuple[int, int],
    advance: Callable[[], object] = int,
) -> tuple[Array, Tensor]:
    """A better plan and its moments.

    It takes the least number of sweeps, and then more while they gain.
    """
    rng, cost = np.random.RandomState(0), pair.cost_on(level)
    moments = moments_of(level, arcs)
    costs = [np.inf, cost(moments)]
    for count in range(1, n_sweeps[1] + 1):
        arcs = swept(*pair.embeddings(level.x, level.y, moments), arcs, rng, count)
        moments = moments_of(level, arcs)
        advance()
        costs.append(cost(moments))
        if count >= n_sweeps[0] and not costs[-1] < (1 - LEAST_GAIN) * costs[-3]:
            break
    return arcs, moments


class Beam(NamedTuple):
    """How many plans leave the top level, and how far behind the best they may be.

    Each level halves that.
    """

    width: int
    slack: float
    n_anchored: int  # further starts, from random pairs of the best plans so far


NARROW, WIDE = Beam(3, 1.3, 0), Beam(16, 2.0, 96)


class TableHints(NamedTuple):
    """The hints, in the terms of the tables. With ``n_handed``, those end in the coordinates."""

    start: Array | None = None
    pairs: Array | None = None  # (2, k)
    n_handed: int = 0

    def missed(self, pair: FactoredPair, moments: Tensor) -> float:
        """How far a plan contradicts the hints, as in ``choice.Judge``, with embeddings in place of
        partners.
        """
        k = self.n_handed
        if k and is_reflection(moments[-k:, -k:]):
            return MIRRORED
        if self.pairs is None:
            return 0.0
        i, j = torch.from_numpy(self.pairs[:, :: -(-self.pairs.shape[1] // MAX_JUDGED)])
        x, y = (side.table[:: 1 + len(side.table) // N_JUDGES] for side in pair.sides())
        images, q = pair.embeddings(x, y, moments)
        p, own = pair.embeddings(pair.x.table[i], pair.y.table[j], moments)
        p = p * (q.square().mean() / images.square().mean()).sqrt().nan_to_num(1, 1)
        nearer = (torch.cdist(own, q) < (own - p).norm(dim=1, keepdim=True)).double().mean(1)
        return float(miss(nearer).mean())


NO_TABLE_HINTS = TableHints()


def _network(pair: FactoredPair, level: Level, which: int, mean: float) -> Network:
    side, (rows, ends) = pair.sides()[which], level.sides()[which]
    rows, mass = rows.double(), np.diff(ends, prepend=0)
    basis = rows[:, : len(side.core)]
    features = pair.features_of(rows, side)[None] if pair.n_features else None
    weights = None if np.ptp(mass) == 0 else shares(mass)[None]
    return Network((basis @ side.core @ basis.T + mean)[None, None], features, weights)


def _as_arcs(pair: FactoredPair, top: Level, moments: Tensor) -> Array:
    """The best plan between the top cells, under the gradient of these moments."""
    p, q = pair.embeddings(top.x, top.y, moments)
    diagonal = staircase(top.x_ends, top.y_ends)
    return _solved_in_blocks(p, q, diagonal, diagonal.shape[1])


class Multiscale:
    """``means`` are those of the two matrices. ``advance`` steps a progress bar."""

    def __init__(
        self, pair: FactoredPair, means: list[float], advance: Callable[[], object]
    ) -> None:
        self.pair, self.advance, self.levels = pair, advance, [pair.points()]
        for mass in cell_masses(pair.x.mass, pair.y.mass)[::-1]:
            self.levels.insert(0, coarser(self.levels[0], mass))
        self.top = [_network(pair, self.levels[0], k, mean) for k, mean in enumerate(means)]
        self.n_compared = max(1, sum(len(level.x) <= MAX_COMPARED for level in self.levels[:-1]))

    def _top_moments(self, beam: Beam, known: TableHints) -> list[tuple[float, Tensor]]:
        """The dense search's plans between the top cells: each one's score and moments."""
        (x, y), settings, top = self.top, Settings(self.pair.alpha), self.levels[0]
        problem = Problem(x, y, linear_cost(x, y, settings.alpha), settings, False)
        u, v = (prepare(side, settings).coarse for side in (x, y))
        listed = starts.basic(u, v, N_FLIPS)
        if known.pairs is not None:
            ends = [s.mass.cumsum()[k] for s, k in zip(self.pair.sides(), known.pairs, strict=True)]
            i, j = torch.from_numpy(top.x_ends.searchsorted(ends))[:, None, None, :MAX_JUDGED]
            listed.append(starts.by_anchors(problem, i, j))
        # Descent may mirror the plan again or leave the known pairs, so the unrefined start is kept
        # too.
        rules = [LOSS.screening, *[AS_IT_IS] * (known.n_handed > 0 or known.pairs is not None)]
        found, rng = [descend(problem, listed, rule) for rule in rules], np.random.RandomState(0)
        for _ in range(N_ANCHOR_ROUNDS if beam.n_anchored else 0):
            count = beam.n_anchored // N_ANCHOR_ROUNDS
            drawn = starts.by_drawn_anchors(problem, cheapest(found).plans, count, rng)
            found += [descend(problem, [drawn], rule) for rule in rules]
        (plans,), (values,) = joined(found)
        moments, floor = top.x.double().T @ plans @ top.y.double(), FLOOR * problem.objective.size
        scored = zip(values.clamp(min=floor).tolist(), moments, strict=True)
        return [(value * (1 + known.missed(self.pair, M)), M) for value, M in scored]

    def _best(self, scored: list[tuple[float, Tensor]], width: int, slack: float) -> list[int]:
        """The places of the best distinct plans."""
        ranking = sorted(range(len(scored)), key=lambda k: scored[k][0])
        kept: dict[int, Tensor] = {}
        for k in ranking:
            if len(kept) == width or scored[k][0] > slack * scored[ranking[0]][0]:
                break
            slope = self.pair.slope(scored[k][1])[:MEANS, :MEANS]
            # Taking the root keeps a strong first axis from hiding a mirroring across a weak axis.
            slope = slope.sign() * slope.abs().sqrt()
            if not any((slope - other).norm() < SAME * slope.norm() for other in kept.values()):
                kept[k] = slope
        return list(kept)

    def beam_search(self, beam: Beam, known: TableHints = NO_TABLE_HINTS) -> tuple[float, Array]:
        """The winner on the last level at which plans are compared, and its score."""
        pair, top = self.pair, self.levels[0]
        scored = self._top_moments(beam, known)
        scored = [scored[k] for k in self._best(scored, beam.width, beam.slack)]
        if known.start is not None:
            scored.insert(0, (np.inf, moments_of(self.levels[-1], known.start)))
        plans = [_as_arcs(pair, top, moments) for _, moments in scored]
        # Each finer level tells the plans further apart, so fewer of them go on.
        for depth, level in enumerate(self.levels[1 : self.n_compared], 1):
            finer = [spread(arcs, level) for arcs in plans]
            found = [improved(pair, level, arcs, N_CELL_SWEEPS) for arcs in finer]
            plans, cost = [arcs for arcs, _ in found], pair.cost_on(level)
            scored = [(cost(M) * (1 + known.missed(pair, M)), M) for _, M in found]
            kept = self._best(scored, max(1, beam.width >> depth), beam.slack**0.5)
            plans, scored = [plans[k] for k in kept], [scored[k] for k in kept]
        self.advance()
        return scored[0][0], plans[0]

    def finish(self, arcs: Array) -> Array:
        """From the beam search's winner to a plan between the points."""
        *cells, points = self.levels[self.n_compared :]
        for level in cells:
            arcs = improved(self.pair, level, spread(arcs, level), N_CELL_SWEEPS)[0]
        self.advance()
        arcs = spread(arcs, points)
        return improved(self.pair, points, arcs, N_SWEEPS, self.advance)[0]
