"""FLB and SLB, which summarise a space by one distribution on the line."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..kernels.rows import power, root
from ..lift import Prepared
from ..parts import Parts
from ..runtime import require_memory
from ..transport import line
from .base import Encoder
from .on_lines import LineLoss

BYTES_PER_SORTED_ENTRY = 64


class _Summary(LineLoss):
    _options = ("p",)

    def __init__(self, p: float = 2, *, squared: bool = False, reduction: str = "mean") -> None:
        super().__init__(squared, reduction)
        self.p = checks.number(p, "p", 1)


class FLB(_Summary):
    r"""The first lower bound: :math:`W_p` between the points' eccentricities.

    The eccentricity of point i is :math:`(\sum_j a_j |g_{ij}|^p)^{1/p}`.

    Args:
        p: the order, at least 1.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.

    Example:
        >>> FLB(p=1)(torch.tensor([[0.0], [1.0]]), torch.tensor([[0.0], [3.0]]))
        tensor(1.)
    """

    def _encoder(
        self, xs: Sequence[Parts], ys: Sequence[Parts], dtype: torch.dtype, group: Any = None
    ) -> Encoder:
        def moments(tile: Tensor, weights: Tensor | None) -> Tensor:
            if weights is None:
                return power(tile.double(), self.p).mean(2)
            return (power(tile.double(), self.p) * weights[:, None]).sum(2)

        def encode(space: Prepared) -> line.Sorted:
            eccentricities = root(space.rows.map(moments, space.weights()), self.p)
            return line.sort(eccentricities[:, None], space.mass, self.backend)

        return encode

    def _entries_per_point(self, n: int) -> int:
        return 8


class SLB(_Summary):
    r"""The second lower bound: :math:`W_p` between all distances, weighted by :math:`a_i a_j`.

    The arguments are those of :class:`FLB`.

    Example:
        >>> SLB(p=1)(torch.tensor([[0.0], [1.0]]), torch.tensor([[0.0], [3.0]]))
        tensor(1.)
    """

    def _encoder(
        self, xs: Sequence[Parts], ys: Sequence[Parts], dtype: torch.dtype, group: Any = None
    ) -> Encoder:
        n = max(parts.size for parts in (*xs, *ys))
        job, remedy = "SLB on {} points", "Use the sliced loss STLB, or FLB."
        require_memory(BYTES_PER_SORTED_ENTRY * n * n, xs[0].data.device, job, (n,), remedy)

        def encode(space: Prepared) -> line.Sorted:
            mass = space.mass
            pair_mass = None if mass is None else (mass[:, :, None] * mass[:, None]).flatten(1)
            values, cdf = line.sort(space.matrix().flatten(1)[:, None], pair_mass, self.backend)
            return line.Sorted(values if self.p <= 2 else values.double(), cdf)  # powers overflow

        return encode
