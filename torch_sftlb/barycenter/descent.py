"""Gradient descent from a batch of starts at once, keeping the best point that each has seen."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from ..support.checks import warn

MakeOptimizer: TypeAlias = Callable[[list[Tensor]], torch.optim.Optimizer]

LEARNING_RATE = 0.02  # relative to each parameter's scale
WINDOW = 10  # steps between checks of convergence
PATIENCE = 6  # stale windows before it stops: more gain a little, and take longer
DECAY = 0.5  # of our own learning rate, at each stale window
# A window is stale if no start gained this share. A user's optimizer may be slow yet unfinished.
OUR_STALE_GAIN, USER_STALE_GAIN = 3e-3, 1e-6
BLOW_UP = 1e6  # the objective has diverged once it has grown by this factor


def require_finite(values: Tensor) -> None:
    if not values.isfinite().all():
        raise ValueError(
            "The objective is not finite at the start: spaces or init contain NaN, infinity or "
            "values whose squares overflow. Clean or rescale them."
        )


class Best:
    """The lowest value that each start has reached, and where. It never waits for the device."""

    def __init__(self, values: Tensor, parameters: list[Tensor]) -> None:
        self.values, self.parameters = values, parameters

    def record(self, values: Tensor, parameters: list[Tensor]) -> None:
        improved = values < self.values
        self.values = torch.where(improved, values, self.values)
        self.parameters = [
            torch.where(improved[:, None, None], parameter.detach(), best)
            for parameter, best in zip(parameters, self.parameters, strict=True)
        ]

    def winner(self) -> tuple[Tensor, list[Tensor]]:
        """The lowest of all, and its parameters as a batch of one."""
        if len(self.values) == 1:
            return self.values[0], self.parameters
        value, k = self.values.min(0, keepdim=True)
        return value[0], [parameter[k] for parameter in self.parameters]


class Descent:
    """Minimises ``objective(*parameters)``, which gives one value per start.

    ``units`` are the parameters' scales, and ``typical`` is the value of a cloud that fits nothing.
    """

    def __init__(
        self,
        objective: Callable[..., Tensor],
        starts: list[Tensor],
        units: list[float],
        typical: float,
        make_optimizer: MakeOptimizer | None,
    ) -> None:
        self.objective, self.units, self.typical = objective, units, typical
        self.parameters = [start.clone().requires_grad_() for start in starts]
        with torch.no_grad():
            self.latest = objective(*starts)
        self.best = Best(self.latest, starts)
        self.ceiling = max(float(self.latest.max()), typical)
        require_finite(self.latest)
        self.pending: Tensor | None = None
        self.is_ours = make_optimizer is None
        self.optimizer = (make_optimizer or self._adam(units))(self.parameters)
        if not isinstance(self.optimizer, torch.optim.Optimizer):
            raise TypeError(
                "optimizer must map parameters to a torch.optim optimizer, as in "
                f"lambda p: torch.optim.SGD(p, lr=1.0). It returned {self.optimizer!r}."
            )

    def _adam(self, units: list[float]) -> MakeOptimizer:
        """Gradients are scaled to the units, so that Adam's epsilon has none."""
        for parameter, unit in zip(self.parameters, units, strict=True):
            factor = parameter.shape[1] * unit / (self.typical or 1)
            parameter.register_hook(lambda grad, factor=factor: grad * factor)
        return lambda parameters: torch.optim.Adam(
            [
                {"params": [p], "lr": LEARNING_RATE * u}
                for p, u in zip(parameters, units, strict=True)
            ],
            betas=(0.9, 0.99),
        )

    def _record(self, values: Tensor) -> None:
        if not float(values.max()) <= BLOW_UP * self.ceiling:
            raise RuntimeError(
                f"The barycenter diverged: the objective rose from {self.ceiling:.3g} or less to "
                f"{float(values.max()):.3g}. Lower the learning rate, or leave optimizer=None."
            )
        self.latest = values
        self.best.record(values, self.parameters)

    @torch.enable_grad()
    def _evaluate(self) -> Tensor:
        values = self.objective(*self.parameters)
        self._record(values.detach())
        self.pending = values.sum()
        return self.pending

    def _closure(self) -> Tensor:
        """A step's first call reuses the evaluation that followed the step before."""
        total = self._evaluate() if self.pending is None else self.pending
        self.pending = None
        self.optimizer.zero_grad()
        total.backward(inputs=self.parameters)
        return total.detach()

    def winner(self) -> tuple[Tensor, list[Tensor]]:
        """The best value so far, and its parameters as a batch of one."""
        return self.best.winner()

    def run(self) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """Yield the winner after each step, until convergence."""
        resolution = (10 * torch.finfo(self.parameters[0].dtype).eps) ** 2 * self.typical
        stale_gain = OUR_STALE_GAIN if self.is_ours else USER_STALE_GAIN
        stale = 0
        while stale < PATIENCE:
            earlier = self.best.values
            for _ in range(WINDOW):
                self.optimizer.step(self._closure)  # type: ignore[arg-type]
                self._evaluate()
                yield self.winner()
            if self.best.values.min() <= resolution:
                return
            if (earlier - self.best.values <= stale_gain * self.best.values).all():
                stale += 1
                for group in self.optimizer.param_groups if self.is_ours else ():
                    group["lr"] *= DECAY
            elif not self.is_ours:
                stale = 0

    def warn_if_worse(self) -> None:
        if self.latest.min() > self.ceiling:
            warn(
                "The barycenter diverged: it ended above its start, so the best earlier step is "
                "returned. Lower the learning rate, or leave optimizer=None.",
                RuntimeWarning,
            )
