"""Losses that compare all points' profiles: the distributions of their distances.

These are Mémoli's (2011) local distributions of distances. For equal weights and p = 2, sorted rows
are vectors, and one matrix product gives all their distances. Other rows are merged pair by pair.
"""

from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..kernels import rows
from ..lift import profiles
from ..quadrature import Quadrature, fixed_rule, parse_options
from ..space import Batch, Space
from ..support.memory import expanded, map_tensors, tile_size
from ..support.precision import equal_weights, root
from ..support.types import Reduction
from ..transport import line
from ..transport.plans import Arcs, dot
from .base import Encoder
from .dense import DenseLoss, Workload
from .pairwise import ProcessGroup

CANCELLATION = 1e-13  # a difference under this share of its terms is rounding error
# This share of epsilon also counts as one of those terms.
EPSILON_SHARE = 1 / 50

ARC_BYTES = 26  # for each pair of points
QUANTILE_BYTES, PORTABLE_QUANTILE_BYTES = 32, 80  # under a rule
ENTRY_BYTES, PORTABLE_ENTRY_BYTES = 22, 60  # without one, for each entry of a row
# An entry takes more with weights, between two sizes, and where torch merges the matched rows.
CDF_BYTES, GRID_BYTES, PORTABLE_MERGE_BYTES = 16, 12, 190
BYTES_PER_TILE_ENTRY = 3


class Profiles(NamedTuple):
    """Each point's distribution of distances, its features and its weight."""

    rows: line.Sorted  # (B, C, n, atoms)
    features: Tensor | None
    weights: Tensor | None  # None: equal
    self_cost: Tensor | None = None  # against itself, for the losses that subtract it
    alpha: Tensor | None = None  # (B,), if it is a tensor
    cost: Tensor | None = None  # (B, n, m or more), to the other side's points

    def full_weights(self) -> Tensor:
        return equal_weights(self.rows.values[:, 0]) if self.weights is None else self.weights

    def at_points(self, some: slice) -> "Profiles":
        """All that the ground costs of these points need."""
        features, cost = (t if t is None else t[:, some] for t in (self.features, self.cost))
        rows = map_tensors(lambda tensor: tensor[:, :, some], self.rows)
        return Profiles(rows, features, None, None, self.alpha, cost)

    def channels(self) -> list[line.Sorted]:
        if self.rows.values.shape[1] == 1:  # whose gradient needs no copy
            return [map_tensors(lambda tensor: tensor.squeeze(1), self.rows)]
        values, cdf = self.rows
        return [*map(line.Sorted, values.unbind(1), repeat(None) if cdf is None else cdf.unbind(1))]


def broadcast(x: Profiles, y: Profiles) -> tuple[Profiles, Profiles]:
    count = max(len(x.rows.values), len(y.rows.values))
    return expanded(x, count), expanded(y, count)


def debiased(cost: Tensor, x: Profiles, y: Profiles, epsilon: float = 0) -> Tensor:
    """Subtract half of each side's cost against itself. Equal spaces then give exactly 0."""
    assert x.self_cost is not None and y.self_cost is not None
    value = cost - (x.self_cost + y.self_cost) / 2
    return value.masked_fill(
        value < CANCELLATION * (cost.detach().abs() + EPSILON_SHARE * epsilon), 0
    )


class ProfileLoss(DenseLoss):
    """The ground cost is ``(1 - alpha) W_p^p(row i, row j) + alpha |z_i - z_j|^p``.

    With edge features, each channel adds its own W_2^2.
    """

    _takes_edge_features = True

    def __init__(
        self, n_quantiles: int | None, quadrature: Quadrature, squared: bool, reduction: Reduction
    ) -> None:
        super().__init__(squared, reduction)
        self.quadrature, self.n_quantiles = parse_options(quadrature, n_quantiles)

    def _self_cost(self, side: Profiles) -> Tensor | None:
        return None

    def entries_per_point(self, n: int) -> int:
        return self.n_quantiles or n

    def _device_bytes(self, job: Workload) -> float:
        """Memory for the ground costs, and for the rows with their order, float64 copies and
        gradients.
        """
        count, n, m, itemsize, is_weighted, is_portable, _ = job
        if self.n_quantiles is not None:
            per_quantile = PORTABLE_QUANTILE_BYTES if is_portable else QUANTILE_BYTES
            return count * (ARC_BYTES * n * m + per_quantile * (n + m) * self.n_quantiles)
        per_entry = (PORTABLE_ENTRY_BYTES if is_portable else ENTRY_BYTES) + itemsize
        per_entry += CDF_BYTES if is_weighted else GRID_BYTES * (n != m)
        per_entry += PORTABLE_MERGE_BYTES * (is_weighted and is_portable)
        return count * (ARC_BYTES * n * m + per_entry * (n + m) * max(n, m))

    def _tile_bytes(self, job: Workload, device: torch.device) -> float:
        """Torch merges each weighted row with each other one, a tile at a time."""
        if not (job.is_weighted and job.is_portable and self.n_quantiles is None):
            return 0
        work = line.MERGE_WORK * job.n_pairs * job.n * job.m * (job.n + job.m)
        return BYTES_PER_TILE_ENTRY * min(work, tile_size(device))

    def encoder(
        self,
        xs: Sequence[Space],
        ys: Sequence[Space],
        dtype: torch.dtype,
        group: ProcessGroup = None,
    ) -> Encoder:
        self._check_memory_for(xs, ys, dtype)
        rule = fixed_rule(self.quadrature, self.n_quantiles)

        def encode(space: Batch) -> Profiles:
            rows = profiles(space, rule, self.p, self.backend)
            rows = map_tensors(lambda tensor: tensor.unflatten(1, (space.n_channels, -1)), rows)
            side = Profiles(
                rows, space.features, space.exact_weights(), None, self._alpha_for(space)
            )
            return Profiles(*side[:3], self._self_cost(side), side.alpha, space.cost)

        return encode

    def _takes_float32_costs(self, rows: Tensor) -> bool:
        return False

    def _mixed(self, x: Profiles, structure: Tensor, features: Tensor | None) -> Tensor:
        if features is None:
            return structure
        alpha = self.alpha if x.alpha is None else x.alpha.view(-1, *[1] * (structure.ndim - 1))
        return (1 - alpha) * structure + alpha * features

    def _row_costs(self, x: line.Sorted, y: line.Sorted) -> Tensor:
        """W_p^p between all rows of one channel: (B, n, m)."""
        narrow = self.p <= 2 and self._takes_float32_costs(x.values)  # higher powers overflow
        if self.p != 2 or x.cdf is not None or y.cdf is not None:
            return line.cost_matrix(x.unsqueeze(2), y.unsqueeze(2), self.p, self.backend, narrow)
        u, v = line.on_common_grid(x.values, y.values, 2)  # so one product does it all
        if narrow:
            kernel = kernels.differences_for(u, self.backend)
            return rows.difference_distances(u, v, kernel) / u.shape[2]
        u, v = (side.to(torch.float64, copy=True) for side in (u, v))  # large, so scaled in place
        centre, scale = u.detach().mean(1, keepdim=True), u.shape[2] ** -0.5
        return rows.product_distances(u.sub_(centre).mul_(scale), v.sub_(centre).mul_(scale))

    def _feature_costs(self, x: Profiles, y: Profiles) -> Tensor | None:
        if x.cost is not None:
            return x.cost[..., : y.rows.values.shape[2]]
        if x.features is None or y.features is None:
            return None
        if self.p == 2 and self._takes_float32_costs(x.features):
            kernel = kernels.differences_for(x.features, self.backend)
            return rows.difference_distances(x.features, y.features, kernel)
        return root(line.distance_powers(x.features, y.features, 2), 2 / self.p)

    def _ground_costs(self, x: Profiles, y: Profiles) -> Tensor:
        """Between all points of two batches of one length: (B, n, m)."""
        first, *others = map(self._row_costs, x.channels(), y.channels())
        return self._mixed(x, sum(others, first), self._feature_costs(x, y))

    def _arc_costs(self, x: Profiles, y: Profiles, b: Tensor, i: Tensor, j: Tensor) -> Tensor:
        """The ground costs (K,) between points i and j of members b, without gradients."""
        n_channels = x.rows.values.shape[1]
        channels = torch.arange(n_channels, device=b.device)[:, None]
        lines, places = [], []
        for side, points in ((x, i), (y, j)):
            is_single = side.rows.values.stride(0) == 0  # so its rows need not be copied
            rows = map_tensors(lambda tensor: tensor[:1], side.rows) if is_single else side.rows
            lines.append(map_tensors(lambda tensor: tensor.flatten(0, 2)[None], rows))
            first = (b * (not is_single) * n_channels + channels) * side.rows.values.shape[2]
            places.append((first + points).flatten())
        structure = line.arc_costs(lines[0], lines[1], places[0], places[1], self.p)
        structure = structure.view(n_channels, -1).sum(0)
        features = None if x.cost is None else x.cost[b, i, j].double()
        if x.features is not None and y.features is not None:
            gaps = x.features[b, i].double() - y.features[b, j]
            features = root(gaps.square().sum(1), 2 / self.p)
        return self._mixed(
            x._replace(alpha=None if x.alpha is None else x.alpha[b]), structure, features
        )

    def _plan_cost(self, x: Profiles, y: Profiles, plan: Arcs) -> Tensor:
        """The plan's cost (B,), from the differences between the matched points."""
        channels = zip(x.channels(), y.channels(), strict=True)
        first, *others = (line.plan_cost(u, v, plan, self.p, self.backend) for u, v in channels)
        features = None if x.cost is None else dot(plan, x.cost)
        if x.features is not None and y.features is not None:
            gaps = line.chosen_rows(plan.rows, x.features) - line.chosen_rows(
                plan.columns, y.features
            )
            features = (plan.mass * root(gaps.square().sum(2), 2 / self.p)).sum(1)
        return self._mixed(x, sum(others, first), features)
