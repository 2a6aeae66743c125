"""What ``barycenter`` returns."""

from dataclasses import dataclass

from torch import Tensor

from ..space import Space, given
from ..support import formats


@dataclass(frozen=True)
class Barycenter:
    """What :func:`barycenter` returns.

    Attributes:
        space: the barycenter.
        value: the weighted mean of its squared losses to the inputs.
        history: the value of the best cloud after each step. It ends in ``value``.
    """

    space: Space
    value: Tensor
    history: Tensor

    @property
    def points(self) -> Tensor:
        """(n_points, dim)."""
        return given(self.space)[0]

    @property
    def features(self) -> Tensor | None:
        """(n_points, d) under a fused loss, and otherwise None."""
        return self.space.features


formats.storable(Barycenter, __package__)
