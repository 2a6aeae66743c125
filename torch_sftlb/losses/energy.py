"""The anchor energy distance (Sato et al., 2020).

It averages the distances between all points' profiles, where TLB transports them. Sato et al. sum
those by a sweep along the line. Here they are W_2, which for equal weights is one matrix product.
"""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..support import checks
from ..support.precision import root
from ..support.types import Reduction
from .dense import Workload
from .profiles import ProfileLoss, Profiles, broadcast, debiased

SELF_COST_BYTES = 72  # for each pair of one space's points


class AnchorEnergy(ProfileLoss):
    r"""The energy distance between lifts (Sato et al., 2020). It needs no transport solver.

    :math:`AE^2 = 2 E\|u - v\| - E\|u - u'\| - E\|v - v'\|`. It is not a lower bound of
    Gromov-Wasserstein, and it grows with the root of the spaces' scale. Features are ignored.

    Args:
        n_quantiles: midpoints per row. None is exact, for any weights.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.

    Shape:
        - x, y: points (n, k) and (m, l), or batches (B, n, k) and (B, m, l); a :class:`Space` or a
          graph; or a list of these. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> x = torch.randn(30, 2)
        >>> AnchorEnergy()(x, x.flip(0))
        tensor(0.)
    """

    alpha = 0.0
    _options = ("n_quantiles",)

    def __init__(
        self,
        n_quantiles: int | None = None,
        *,
        squared: bool = False,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__(n_quantiles, "midpoint", squared, reduction)

    def _device_bytes(self, job: Workload) -> float:
        return super()._device_bytes(job) + SELF_COST_BYTES * job.n_pairs * max(job.n, job.m) ** 2

    def _mean_distance(self, x: Profiles, y: Profiles) -> Tensor:
        per_row = (root(self._ground_costs(x, y)) * y.full_weights()[:, None]).sum(2)
        return (per_row * x.full_weights()).sum(1)

    def _self_cost(self, side: Profiles) -> Tensor:
        return self._mean_distance(side, side)

    def compare(self, pairs: Sequence[tuple[Profiles, Profiles]]) -> list[Tensor]:
        return [2 * debiased(self._mean_distance(*broadcast(x, y)), x, y) for x, y in pairs]


checks.storable(AnchorEnergy)
