"""Which plans between cells climb to the points.

The dense search's starts are followed on 64 cells a side. The best few plans are spread to four
times as many cells, swept, and so on. A mirror image costs nearly the same on coarse cells, so
several plans go on until their costs separate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....support.types import Array
from .. import starts
from ..costs import Network, Settings, objective_of
from ..outlines import outlined
from ..preferences import FLAT, LEAST_MISS, MAX_JUDGED, NEAR
from ..search import QUICK, follow
from . import sweeps
from .sweeps import Level, Pair

N_SWEEPS, N_CELL_SWEEPS = (4, 24), (2, 6)  # the least and the most, between points and cells
MAX_CONTESTED = 4096  # cells; from there on, one plan climbs alone
SAME = 0.1  # two plans whose slopes differ by less than this share are one
N_JUDGES = 1024  # points of y among which a known pair's partner is ranked


class Beam(NamedTuple):
    """How many plans leave the top level, and how far behind they may be. Each level halves it."""

    width: int
    slack: float
    n_anchored: int  # further starts, from random pairs of the best plans so far


NARROW, WIDE = Beam(3, 1.3, 0), Beam(16, 2.0, 96)


class Wishes(NamedTuple):
    """The hints, in the terms of the tables. With ``n_handed``, those end in the coordinates."""

    start: Array | None = None
    pairs: Array | None = None  # (2, k)
    n_handed: int = 0

    def missed(self, pair: Pair, moments: Tensor) -> float:
        """As ``KnownPairs`` has it, with each point's lift in place of its partner."""
        if self.pairs is None:
            return 0.0
        i, j = torch.from_numpy(self.pairs[:, :: -(-self.pairs.shape[1] // MAX_JUDGED)])
        x, y = (side.table[:: 1 + len(side.table) // N_JUDGES] for side in pair[:2])
        images, q = pair.lifts(x, y, moments)
        p, own = pair.lifts(pair.x.table[i], pair.y.table[j], moments)
        p = p * (q.square().mean() / images.square().mean()).sqrt().nan_to_num(1, 1)
        nearer = (torch.cdist(own, q) < (own - p).norm(dim=1, keepdim=True)).double().mean(1)
        return float((LEAST_MISS * (nearer > 0) + nearer / NEAR).clamp(max=1).mean())

    def is_mirrored(self, moments: Tensor) -> bool:
        if not self.n_handed:
            return False
        covariance = moments[-self.n_handed :, -self.n_handed :]
        values = torch.linalg.svdvals(covariance)
        return bool(torch.linalg.slogdet(covariance).sign < 0 and values[-1] > FLAT * values[0])

    def factor(self, pair: Pair, moments: Tensor) -> float:
        """By which a plan's cost counts. A mirrored one wins only if there is no other."""
        return (1 + self.missed(pair, moments)) * (1e30 if self.is_mirrored(moments) else 1)


NO_WISHES = Wishes()


def _network(pair: Pair, level: Level, which: int, mean: float) -> Network:
    side, rows = pair[:2][which], level[:2][which].double()
    mass = np.diff(level.x_ends, prepend=0)
    basis = rows[:, : len(side.core)]
    features = pair.features_of(rows, side)[None] if pair.n_features else None
    weights = None if np.ptp(mass) == 0 else sweeps.shares(mass)[None]
    return Network((basis @ side.core @ basis.T + mean)[None], features, weights)


def _as_arcs(pair: Pair, top: Level, moments: Tensor) -> Array:
    """The best plan between the top cells, under the gradient of these moments."""
    p, q = (lift.contiguous().numpy() for lift in pair.lifts(top.x, top.y, moments))
    diagonal = sweeps.staircase(top.x_ends, top.y_ends)
    return sweeps.blocks.solve_blocks(p, q, diagonal, diagonal.shape[1])


class Climb:
    """``means`` are those of the two matrices. ``advance`` steps a progress bar."""

    def __init__(self, pair: Pair, means: list[float], advance: Callable[[], object]) -> None:
        self.pair, self.advance, self.levels = pair, advance, [pair.points()]
        for mass in sweeps.cell_masses(pair.x.mass, pair.y.mass)[::-1]:
            self.levels.insert(0, sweeps.coarser(self.levels[0], mass))
        self.top = [_network(pair, self.levels[0], k, mean) for k, mean in enumerate(means)]
        self.contested = max(1, sum(len(level.x) <= MAX_CONTESTED for level in self.levels[:-1]))

    def _top_moments(self, beam: Beam, wishes: Wishes) -> list[tuple[float, Tensor]]:
        (x, y), settings, top = self.top, Settings(self.pair.alpha), self.levels[0]
        objective = objective_of(x, y, settings.alpha, False, False)
        u, v = (outlined(side, settings).sketch for side in (x, y))

        # Steps may mirror a start, or leave its pairs, so with such wishes it also counts itself.
        rules = [QUICK.screening]
        if wishes.n_handed or wishes.pairs is not None:
            rules.append(QUICK.screening._replace(n_steps=0))

        def followed(costs: list[Tensor], *more: Tensor) -> tuple[Tensor, Tensor]:
            joined = starts.with_features(torch.cat(costs, 1), objective, settings.alpha)
            kinds = [(joined, False), *((plans, True) for plans in more)]
            found = [
                follow(x, y, False, start, settings, rule, are_plans=are_plans)
                for rule in rules
                for start, are_plans in kinds
            ]
            return torch.cat([f.plans[0] for f in found]), torch.cat([f.costs[0] for f in found])

        costs = [starts.axis_costs(u.axes, v.axes, objective)]
        costs.append(starts.profile_costs(u.profiles, v.profiles, objective))
        if wishes.pairs is not None:
            ends = [s.mass.cumsum()[k] for s, k in zip(self.pair[:2], wishes.pairs, strict=True)]
            i, j = torch.from_numpy(top.x_ends.searchsorted(ends))[:, None, None, :MAX_JUDGED]
            costs.append(starts.anchor_costs(x, y, i, j, objective))
        plans, values = followed(costs, starts.product_plan(objective))
        rng, m = np.random.RandomState(0), len(top.y)
        for _ in range(3 if beam.n_anchored else 0):
            sets = starts.drawn_anchors(plans[values.argmin()], beam.n_anchored // 3, rng)
            more = followed(
                [starts.anchor_costs(x, y, k[None] // m, k[None] % m, objective) for k in sets]
            )
            plans, values = torch.cat([plans, more[0]]), torch.cat([values, more[1]])
        moments = top.x.double().T @ plans @ top.y.double()
        floor = 1e-6 * float(objective.size)
        return [
            (max(v, floor) * wishes.factor(self.pair, M), M)
            for v, M in zip(values.tolist(), moments, strict=True)
        ]

    def _best(self, scored: list[tuple[float, Tensor]], width: int, slack: float) -> list[int]:
        """The places of the best distinct plans."""
        ranking = sorted(range(len(scored)), key=lambda k: scored[k][0])
        kept: dict[int, Tensor] = {}
        for k in ranking:
            if len(kept) == width or scored[k][0] > slack * scored[ranking[0]][0]:
                break
            slope = self.pair.slope(scored[k][1])[:-2, :-2]
            slope = slope.sign() * slope.abs().sqrt()
            if not any((slope - other).norm() < SAME * slope.norm() for other in kept.values()):
                kept[k] = slope
        return list(kept)

    def contest(self, beam: Beam, wishes: Wishes = NO_WISHES) -> tuple[float, Array]:
        """The winner on the last level at which plans are compared, and its score."""
        pair, top = self.pair, self.levels[0]
        scored = self._top_moments(beam, wishes)
        scored = [scored[k] for k in self._best(scored, beam.width, beam.slack)]
        if wishes.start is not None:
            scored.insert(0, (np.inf, sweeps.moments_of(self.levels[-1], wishes.start)))
        plans = [_as_arcs(pair, top, moments) for _, moments in scored]
        for depth, level in enumerate(self.levels[1 : self.contested], 1):
            spread = [sweeps.spread(arcs, level) for arcs in plans]
            found = [sweeps.improved(pair, level, arcs, N_CELL_SWEEPS) for arcs in spread]
            plans, cost = [arcs for arcs, _ in found], pair.cost_on(level)
            scored = [(cost(M) * wishes.factor(pair, M), M) for _, M in found]
            kept = self._best(scored, max(1, beam.width >> depth), beam.slack**0.5)
            plans, scored = [plans[k] for k in kept], [scored[k] for k in kept]
        self.advance()
        return scored[0][0], plans[0]

    def finish(self, arcs: Array) -> Array:
        """From the contest's winner to a plan between the points."""
        *cells, points = self.levels[self.contested :]
        for level in cells:
            arcs = sweeps.improved(self.pair, level, sweeps.spread(arcs, level), N_CELL_SWEEPS)[0]
        self.advance()
        arcs = sweeps.spread(arcs, points)
        return sweeps.improved(self.pair, points, arcs, N_SWEEPS, self.advance)[0]
