"""FLB and SLB (Mémoli, 2011), which summarise a space by one distribution on the line."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import kernels
from ..space import Batch, Space
from ..support import checks
from ..support.precision import power, require_float64, root
from ..support.types import Reduction
from ..transport import line
from .base import Encoder
from .dense import DenseLoss, Workload
from .on_lines import LineLoss
from .pairwise import ProcessGroup

# SLB's bytes for each entry: its order and copies for sides of one size, then for two sizes, then
# with weights.
ORDER_BYTES, N_COPIES, GRID_BYTES, MERGE_BYTES = 22, 4, 80, 120
ECCENTRICITY_ENTRIES = 8  # for each point: FLB's value, order and cdf, in float32 entries


class _Summary(LineLoss):
    _options = ("p",)

    def __init__(
        self, p: float = 2, *, squared: bool = False, reduction: Reduction = "mean"
    ) -> None:
        super().__init__(squared, reduction)
        self.p = checks.number(p, "p", 1)


class FLB(_Summary):
    r"""The first lower bound: :math:`W_p` between the points' eccentricities.

    The eccentricity of point i is :math:`(\sum_j a_j |g_{ij}|^p)^{1/p}`. Features are ignored.

    Args:
        p: the order, at least 1.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.

    Shape:
        - x, y: points (n, k) and (m, l), or batches (B, n, k) and (B, m, l); a :class:`Space` or a
          graph; or a list of these. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> FLB(p=1)(torch.tensor([[0.0], [1.0]]), torch.tensor([[0.0], [3.0]]))
        tensor(1.)
    """

    _takes_buckets = True

    def encoder(
        self,
        xs: Sequence[Space],
        ys: Sequence[Space],
        dtype: torch.dtype,
        group: ProcessGroup = None,
    ) -> Encoder:
        require_float64(xs[0].device, "FLB")

        def moments(tile: Tensor, weights: Tensor | None) -> Tensor:
            if weights is None:
                return power(tile.double(), self.p).mean(2)
            return (power(tile.double(), self.p) * weights[:, None]).sum(2)

        def encode(space: Batch) -> line.Sorted:
            rows = kernels.with_kernel(space.rows, self.backend)
            eccentricities = root(rows.map(moments, space.weights()), self.p)
            return line.sort(eccentricities[:, None], space.summable_mass(), self.backend)

        return encode

    def entries_per_point(self, n: int) -> int:
        return ECCENTRICITY_ENTRIES


class SLB(_Summary, DenseLoss):
    r"""The second lower bound: :math:`W_p` between all distances, weighted by :math:`a_i a_j`.

    :math:`SLB^p = W_p^p(\sum_{ij} a_i a_j \delta_{g_{ij}}, \sum_{kl} b_k b_l \delta_{h_{kl}})`.
    Features are ignored.

    Args:
        p: the order, at least 1.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.

    Shape:
        - x, y: points (n, k) and (m, l), or batches (B, n, k) and (B, m, l); a :class:`Space` or a
          graph; or a list of these. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> SLB(p=1)(torch.tensor([[0.0], [1.0]]), torch.tensor([[0.0], [3.0]]))
        tensor(1.)
    """

    alpha = 0.0

    def _device_bytes(self, job: Workload) -> float:
        per_entry = ORDER_BYTES + N_COPIES * job.itemsize if job.n == job.m else GRID_BYTES
        per_entry = MERGE_BYTES if job.is_weighted else per_entry
        return job.n_pairs * per_entry * (job.n**2 + job.m**2)

    def encoder(
        self,
        xs: Sequence[Space],
        ys: Sequence[Space],
        dtype: torch.dtype,
        group: ProcessGroup = None,
    ) -> Encoder:
        self._check_memory_for(xs, ys, dtype)

        def encode(space: Batch) -> line.Sorted:
            mass = space.mass
            pair_mass = None if mass is None else (mass[:, :, None] * mass[:, None]).flatten(1)
            values, cdf = line.sort(space.matrix().flatten(1)[:, None], pair_mass, self.backend)
            return line.Sorted(values if self.p <= 2 else values.double(), cdf)  # powers overflow

        return encode


checks.storable(FLB)
checks.storable(SLB)
