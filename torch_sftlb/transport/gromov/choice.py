"""The choice among plans: the cheapest, unless the user's hints clearly favour another.

A plan's cost cannot tell whether it agrees with known pairs, or whether it mirrors a cloud. So each
plan also gets the share of the hints that it has ``missed``. Contradicting all known pairs counts
as twice the cost. A plan that mirrors a cloud when it should not is taken only if there is no
other. Both searches decide by ``choose``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.checks import warn
from ...support.precision import matmul
from ..plans import Arcs
from .frank_wolfe import NOISE, Found
from .problem import Network, Problem
from .starts import Start

# The penalty of a plan that mirrors a cloud although the user has forbidden that.
MIRRORED = 1e30
# Costs within so many times their rounding error count as 0. Among them, the known pairs decide.
EQUAL_TO_ZERO = 100
MAX_JUDGED = 256  # pairs; of more, an even sample tells the same
# A partner fully contradicts a known pair once this share of y lies nearer to the pair's point.
NEAR = 0.1
# Any other partner than the known one contradicts the pair at least this much, however near it is.
LEAST_MISS = 0.1
FLAT = 1e-6  # of the largest covariance: a plan with less in some direction has no handedness
N_TURNS = 6  # rotations that become starts
# A cheaper plan loses only to one that agrees with most pairs, and with this share more of them.
MIN_MORE_AGREED = 0.02
MOSTLY = 0.6  # more than half, since a partner that is merely near counts in part
TIE = 1e-12  # of a row's squared norm: points whose gaps differ by less are equally near


def _medians(rows: Tensor) -> Tensor:
    """The median of each column.

    On CUDA, ``median`` refuses to run under deterministic algorithms.
    """
    return rows.sort(0).values[(len(rows) - 1) // 2]


class Hints(NamedTuple):
    """What the user knows beforehand, about the points with weight."""

    plan: Arcs | None = None  # with any marginals
    pairs: Tensor | None = None  # (k, 2), and not empty
    points: tuple[Tensor, Tensor] | None = None  # of both sides, if plans must not mirror them

    def are_empty(self) -> bool:
        return all(hint is None for hint in self)

    def transposed(self) -> "Hints":
        pairs = None if self.pairs is None else self.pairs.flip(1)
        return Hints(self.plan and self.plan.transposed(), pairs, self.points and self.points[::-1])


NO_HINTS = Hints()


def miss(nearer: Tensor) -> Tensor:
    """How far a partner contradicts a known pair, from the share of y that lies nearer."""
    return (LEAST_MISS * (nearer > 0) + nearer / NEAR).clamp(max=1)


def is_reflection(covariance: Tensor) -> Tensor:
    """Whether the best rigid motion for covariances (..., k, k) mirrors the cloud."""
    values = torch.linalg.svdvals(covariance)
    return (torch.linalg.slogdet(covariance).sign < 0) & (values[..., -1] > FLAT * values[..., 0])


def _first_least(scores: dict[int, float], noise: float) -> int:
    least = min(scores.values())
    return next((k for k, score in scores.items() if score <= least + noise), next(iter(scores)))


def contenders(
    costs: Sequence[float], missed: Sequence[float], noise: float, floor: float
) -> tuple[int, int]:
    """The places of the cheapest plan that is allowed, and of the one that the hints favour.

    Of costs within ``noise``, the earlier counts as less. Far below ``floor``, all count as equal.
    """
    allowed = [k for k, share in enumerate(missed) if share < MIRRORED] or range(len(costs))
    scores = {k: (costs[k] + EQUAL_TO_ZERO * floor) * (1 + missed[k]) for k in allowed}
    return _first_least({k: costs[k] for k in allowed}, noise), _first_least(scores, noise)


def choose(costs: Sequence[float], missed: Sequence[float], noise: float, floor: float) -> int:
    """The cheapest plan, unless another agrees with most known pairs, and with clearly more."""
    cheapest, favourite = contenders(costs, missed, noise, floor)
    is_clear = missed[favourite] <= min(missed[cheapest] - MIN_MORE_AGREED, MOSTLY)
    return favourite if is_clear else cheapest


def warn_if_ignored(missed: float) -> None:
    if missed >= MIRRORED:
        warn("No plan was found that keeps the handedness. Check that neither cloud is mirrored.")
    elif missed > MOSTLY:
        warn(
            "The match contradicts most of pairs, since no plan that keeps them costs nearly as "
            "little. Check that each row is a point of x and then its partner in y."
        )


class KnownPairs:
    """Judges plans by the known pairs.

    Points count as near if their rows are alike, also in an adjacency.
    """

    def __init__(self, pairs: Tensor, x: Network, y: Network) -> None:
        self.rows, columns = pairs[:: -(-len(pairs) // MAX_JUDGED)].to(y.structure.device).T
        rows = y.structure[0].transpose(0, 1).flatten(1).double()
        rows = rows - _medians(rows)
        norms = rows.square().sum(1)
        gaps = norms[columns, None] + norms - 2 * matmul(rows[columns], rows.T)
        # For each known pair and each point of y: the share of y that lies nearer to its partner.
        ordered, order = gaps.sort(1)
        rounding = TIE * norms[columns, None]
        nearer = torch.searchsorted(ordered, gaps - rounding)
        weights = y.full_weights()[0][order]
        shares = (weights.cumsum(1) - weights).gather(1, nearer)
        self.misses = miss(shares)
        self.weights = x.full_weights()[0, self.rows]

    def contradicted(self, plans: Tensor) -> Tensor:
        """The share (S,) of the pairs that each plan (S, n, m) misses, or leaves out."""
        mass = plans[:, self.rows].double()
        moved = torch.maximum(mass.sum(2), self.weights)
        return 1 - ((mass * (1 - self.misses)).sum(2) / moved).mean(1)


class Handedness:
    """For two clouds of one dimension. A plan mirrors them if its best rigid motion does."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = (points.double() - _medians(points.double()) for points in (x, y))

    def _centred(self, plans: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Both clouds (S, ., k) around the means of what takes part, and their covariance."""
        plans = plans.to(self.x)
        x = self.x - matmul(plans.sum(2), self.x)[:, None]
        y = self.y - matmul(plans.sum(1), self.y)[:, None]
        return x, y, matmul(x.mT, matmul(plans, y))

    def are_mirrored(self, plans: Tensor) -> Tensor:
        *_, covariance = self._centred(plans)
        return is_reflection(covariance.nan_to_num(0, 0, 0)).to(plans.device)

    def rotations(self, plan: Tensor) -> Start:
        """The clouds under the rotations that are near to a mirrored plan's motion.

        Each undoes the mirroring across one principal axis, as a symmetric shape would need.
        """
        x, y, covariance = (part[0] for part in self._centred(plan[None]))
        left, _, right = torch.linalg.svd(covariance)
        p, q, y = plan.sum(1).to(x), plan.sum(0).to(x), y @ (left @ right).T
        scale = (q @ y.square().sum(1) / (p @ x.square().sum(1))).sqrt()
        axes = torch.linalg.eigh((x.T * p) @ x).eigenvectors.T
        turned = [x - 2 * (x @ axis)[:, None] * axis for axis in axes]
        turned.sort(key=lambda own: float(p @ torch.cdist(scale * own, y).amin(1).square()))
        u, v = torch.stack(turned[:N_TURNS]).mT[None], y.T[None, None]
        return Start(u.to(plan.device), v.to(plan.device))


class Judge:
    """Measures how far dense plans between two single networks contradict the hints."""

    def __init__(self, hints: Hints, x: Network, y: Network) -> None:
        self.known = None if hints.pairs is None else KnownPairs(hints.pairs, x, y)
        self.handedness = None if hints.points is None else Handedness(*hints.points)

    def missed(self, plans: Tensor) -> list[float]:
        """How far each of the plans (S, n, m) contradicts the hints."""
        shares = (
            plans.new_zeros(len(plans)) if self.known is None else self.known.contradicted(plans)
        )
        if self.handedness is not None:
            shares = shares.double().masked_fill(self.handedness.are_mirrored(plans), MIRRORED)
        return shares.tolist()


class Leaders:
    """Of all plans that were offered for one pair, the few that may still be chosen."""

    def __init__(self, problem: Problem, hints: Hints, dtype: torch.dtype) -> None:
        self.problem, self.judge = problem, Judge(hints, problem.x, problem.y)
        self.noise = NOISE * torch.finfo(dtype).eps * float(problem.objective.size)
        self.plans: list[Tensor] = []
        self.costs: list[float] = []
        self.missed: list[float] = []

    def _cheapest(self) -> int:
        """The cheapest plan so far, whether it is mirrored or not."""
        return _first_least(dict(enumerate(self.costs)), self.noise)

    def offer(self, found: Found) -> None:
        self.plans += found.plans[0].unbind()
        self.costs += found.costs[0].tolist()
        self.missed += self.judge.missed(found.plans[0])
        kept = {*contenders(self.costs, self.missed, self.noise, self.noise), self._cheapest()}
        self.plans = [self.plans[k].clone() for k in sorted(kept)]  # which frees the others
        self.costs, self.missed = (
            [own[k] for k in sorted(kept)] for own in (self.costs, self.missed)
        )

    def best(self) -> Tensor:
        """The plan (1, 1, n, m) that would be chosen now."""
        return self.plans[choose(self.costs, self.missed, self.noise, self.noise)][None, None]

    def rotations(self) -> Start | None:
        """If the cheapest plan of all mirrors the clouds, the starts that undo that."""
        cheapest, handedness = self._cheapest(), self.judge.handedness
        if handedness is None or self.missed[cheapest] < MIRRORED:
            return None
        return handedness.rotations(self.plans[cheapest])
