"""What a plan's cost cannot tell: whether it agrees with known pairs, and if it mirrors a cloud."""

import torch
from torch import Tensor

from ...support.checks import warn
from ...support.precision import matmul
from .costs import Network

MAX_JUDGED = 256  # pairs; of more, an even sample tells the same
NEAR = 0.1  # a partner contradicts a pair fully once this share of y is nearer to the pair's point
LEAST_MISS = 0.1  # for any other partner, however near
FLAT = 1e-6  # of the largest covariance: a plan with less in some direction has no handedness
N_TURNS = 6  # rotations that become starts
# Contradicting all known pairs counts as twice the cost. That overrules a cheaper plan only for one
# that agrees with most pairs, and with this many more of them.
MIN_MORE_AGREED = 0.02
MOSTLY = 0.6  # more than half, since a partner that is merely near counts in part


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
        rows = rows - rows.median(0).values
        norms = rows.square().sum(1)
        gaps = norms[columns, None] + norms - 2 * matmul(rows[columns], rows.T)
        ordered, order = gaps.sort(1)
        rounding = 1e-12 * norms[columns, None]
        nearer = torch.searchsorted(ordered, gaps - rounding)
        weights = y.full_weights()[0][order]
        shares = (weights.cumsum(1) - weights).gather(1, nearer)
        self.misses = (LEAST_MISS * (shares > 0) + shares / NEAR).clamp(max=1)
        self.weights = x.full_weights()[0, self.rows]

    def contradicted(self, plans: Tensor) -> Tensor:
        """The share (S,) of the pairs that each plan (S, n, m) misses, or leaves out."""
        mass = plans[:, self.rows].double()
        moved = torch.maximum(mass.sum(2), self.weights)
        return 1 - ((mass * (1 - self.misses)).sum(2) / moved).mean(1)


class Handedness:
    """For two clouds of one dimension. A plan mirrors them if its best rigid motion does."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = (points.double() - points.double().median(0).values for points in (x, y))

    def _centred(self, plans: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Both clouds (S, ., k) around the means of what takes part, and their covariance."""
        plans = plans.to(self.x)
        x = self.x - matmul(plans.sum(2), self.x)[:, None]
        y = self.y - matmul(plans.sum(1), self.y)[:, None]
        return x, y, matmul(x.mT, matmul(plans, y))

    def are_mirrored(self, plans: Tensor) -> Tensor:
        covariance = self._centred(plans)[2].nan_to_num(0, 0, 0)
        values = torch.linalg.svdvals(covariance)
        is_negative = torch.linalg.slogdet(covariance).sign < 0
        return (is_negative & (values[:, -1] > FLAT * values[:, 0])).to(plans.device)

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
