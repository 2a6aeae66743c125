"""What a plan's cost cannot tell: whether it agrees with known pairs, and if it mirrors a cloud.

Both searches choose by the same rule. Contradicting all known pairs counts as twice the cost. A
plan that mirrors a cloud when it should not is taken only if there is no other.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...support.checks import warn
from ...support.precision import matmul
from .costs import Arcs, Network

MAX_JUDGED = 256  # pairs; of more, an even sample tells the same
NEAR = 0.1  # a partner contradicts a pair fully once this share of y is nearer to the pair's point
LEAST_MISS = 0.1  # for any other partner, however near
FLAT = 1e-6  # of the largest covariance: a plan with less in some direction has no handedness
N_TURNS = 6  # rotations that become starts
# A cheaper plan is overruled only by one that agrees with most pairs, and with this many more.
MIN_MORE_AGREED = 0.02
MOSTLY = 0.6  # more than half, since a partner that is merely near counts in part
TIE = 1e-12  # of a row's squared norm: points whose gaps differ by less are equally near


def _medians(rows: Tensor) -> Tensor:
    """Of each column. On CUDA, ``median`` refuses to run under deterministic algorithms."""
    return rows.sort(0).values[(len(rows) - 1) // 2]


class Hints(NamedTuple):
    """What the user knows beforehand, about the points with weight."""

    plan: Arcs | None = None  # with any marginals
    pairs: Tensor | None = None  # (k, 2), and not empty
    points: tuple[Tensor, Tensor] | None = None  # of both sides, if plans must not mirror them


NO_HINTS = Hints()


def miss(nearer: Tensor) -> Tensor:
    """How far a partner contradicts a known pair, from the share of y that lies nearer."""
    return (LEAST_MISS * (nearer > 0) + nearer / NEAR).clamp(max=1)


def is_reflection(covariance: Tensor) -> Tensor:
    """Whether the best rigid motion for covariances (..., k, k) mirrors the cloud."""
    values = torch.linalg.svdvals(covariance)
    return (torch.linalg.slogdet(covariance).sign < 0) & (values[..., -1] > FLAT * values[..., 0])


def agrees_more(contradicted: float, by_other: float) -> bool:
    return contradicted <= by_other - MIN_MORE_AGREED


def overrules(contradicted: float, by_cheapest: float) -> bool:
    """Whether a plan agrees so much better with the known pairs that it beats a cheaper one."""
    return agrees_more(contradicted, by_cheapest) and contradicted <= MOSTLY


def warn_if_ignored(contradicted: float, is_mirrored: bool) -> None:
    if contradicted > MOSTLY:
        warn(
            "The match contradicts most of pairs, since no plan that keeps them costs nearly as "
            "little. Check that each row is a point of x and then its partner in y."
        )
    if is_mirrored:
        warn("No plan was found that keeps the handedness. Check that neither cloud is mirrored.")


class KnownPairs:
    """Points count as near if their rows are alike, which also holds for an adjacency."""

    def __init__(self, pairs: Tensor, x: Network, y: Network) -> None:
        self.rows, columns = pairs[:: -(-len(pairs) // MAX_JUDGED)].to(y.matrix.device).T
        rows = y.matrix[0].double()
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

    def rotation_costs(self, plan: Tensor) -> Tensor:
        """Costs (S, n, m) under the rotations near a mirrored plan's motion.

        Each undoes the mirroring across one principal axis, as a symmetric shape would need.
        """
        x, y, covariance = (part[0] for part in self._centred(plan[None]))
        left, _, right = torch.linalg.svd(covariance)
        p, q = plan.sum(1).to(x), plan.sum(0).to(x)
        balance = (q @ y.square().sum(1) / (p @ x.square().sum(1))) ** 0.25
        axes = torch.linalg.eigh((x.T * p) @ x).eigenvectors.T
        x, y = x * balance, y @ (left @ right).T / balance

        def across(axis: Tensor) -> Tensor:
            return torch.cdist(x - 2 * (x @ axis)[:, None] * axis, y).square_()

        ranked = sorted(axes, key=lambda axis: float(p @ across(axis).amin(1)))
        return torch.stack([across(axis) for axis in ranked[:N_TURNS]]).to(plan.device)
