"""The anchor energy distance."""

from collections.abc import Sequence

from torch import Tensor

from ..kernels.rows import root
from .local import Local, LocalLoss, broadcast, debiased


class AnchorEnergy(LocalLoss):
    r"""The energy distance between lifts (Sato et al., 2020). It needs no transport solver.

    :math:`AE^2 = 2 E\|u - v\| - E\|u - u'\| - E\|v - v'\|`. It is not a lower bound of
    Gromov-Wasserstein, and it grows with the root of the spaces' scale. Features are ignored.

    Args:
        n_quantiles: midpoints per row. None is exact, for any weights.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.

    Example:
        >>> x = torch.randn(30, 2)
        >>> AnchorEnergy()(x, x.flip(0))
        tensor(0.)
    """

    _options = ("n_quantiles",)

    def __init__(
        self, n_quantiles: int | None = None, *, squared: bool = False, reduction: str = "mean"
    ) -> None:
        super().__init__(n_quantiles, "midpoint", squared, reduction)

    def _solver_bytes(self, n: int, m: int) -> int:
        return 32 * max(n, m) ** 2

    def _mean_distance(self, x: Local, y: Local) -> Tensor:
        per_row = (root(self._ground_costs(x, y)) * y.full_weights()[:, None]).sum(2)
        return (per_row * x.full_weights()).sum(1)

    def _self_cost(self, local: Local) -> Tensor:
        return self._mean_distance(local, local)

    def _costs(self, pairs: Sequence[tuple[Local, Local]]) -> list[Tensor]:
        return [2 * debiased(self._mean_distance(*broadcast(x, y)), x, y) for x, y in pairs]
