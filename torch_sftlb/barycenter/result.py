"""What ``barycenter`` returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..space import Space
from ..support import checks


@dataclass(frozen=True)
class Barycenter:
    """What :func:`barycenter` returns.

    Attributes:
        space: the barycenter.
        value: the weighted mean of its squared losses to the inputs.
        history: the value of the best start after each step, or an estimate of it.
            It ends in ``value``.
        plans: under GW and FGW, the coupling (n_points, n_k) with each input; otherwise None.
            Where dense plans would take too much memory, they are sparse COO tensors.
    """

    space: Space
    value: Tensor
    history: Tensor
    plans: list[Tensor] | None = None

    @property
    def points(self) -> Tensor | Any:  # Any for None, so that users of points need no test for it
        """(n_points, dim), or None with ``support="matrix"``."""
        return self.space.points

    @property
    def features(self) -> Tensor | None:
        """(n_points, d) under a fused loss or ``keep="features"``, and otherwise None."""
        return self.space.features


checks.storable(Barycenter, __package__)
