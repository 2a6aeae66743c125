"""Free descent: Adam on every coordinate or matrix entry, from a batch of starts at once.

This is Piening and Beinert's (2026) barycenter. Unlike there, the inputs are encoded once, the
directions stay fixed, rates are relative to the inputs' scale, and each start keeps the best point
that it has seen. Under the default loss, a small matrix ends with some steps on the exact loss.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from ..support.checks import warn
from .objective import Objective
from .supports import Matrix, stacked

Step: TypeAlias = tuple[Tensor, list[Tensor]]  # the best value so far, and its parameters
MakeOptimizer: TypeAlias = Callable[[list[Tensor]], torch.optim.Optimizer]

LEARNING_RATE = 0.02  # relative to each parameter's scale
BETAS = 0.9, 0.99  # Adam's; the gradients shrink quickly, so it forgets sooner than by default
WINDOW = 10  # steps between checks of convergence
# Descent stops after so many windows without enough gain. More would gain a little, in more time.
PATIENCE = 6
DECAY = 0.5  # of our own learning rate, at each stale window
# A window is stale if no start gained this share. A user's optimizer may be slow yet unfinished.
OUR_STALE_GAIN, USER_STALE_GAIN = 3e-3, 1e-6
BLOW_UP = 1e6  # the objective has diverged once it has grown by this factor
EXACT_RATE = 0.3  # of the learning rate, for the last steps on the exact loss
# Descent is done once the distance is within so many units of the last place.
NOISE = 10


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

    def winner(self) -> Step:
        """The lowest of all, and its parameters as a batch of one."""
        if len(self.values) == 1:
            return self.values[0], self.parameters
        value, k = self.values.min(0, keepdim=True)
        return value[0], [parameter[k] for parameter in self.parameters]


class Descent:
    """Minimises ``objective(*parameters)``, which gives one value per start."""

    def __init__(
        self,
        objective: Objective,
        starts: list[Tensor],
        make_optimizer: MakeOptimizer | None = None,
        rate: float = LEARNING_RATE,
    ) -> None:
        task = objective.task
        self.objective, self.rate = objective, rate
        # A collapsed barycenter fits nothing, so its value shows the objective's scale.
        self.typical = float(objective(*stacked([task.sampler.collapsed()])))
        moved = zip(starts, task.moving(), strict=True)
        self.parameters = [start.clone().requires_grad_(moves) for start, moves in moved]
        self.moving = [parameter for parameter in self.parameters if parameter.requires_grad]
        with torch.no_grad():
            self.latest = objective(*starts)
        self.best = Best(self.latest, starts)
        self.ceiling = max(float(self.latest.max()), self.typical)
        require_finite(self.latest)
        self.pending: Tensor | None = None
        self.is_ours = make_optimizer is None
        self.optimizer = (make_optimizer or self._adam)(self.moving)
        if not isinstance(self.optimizer, torch.optim.Optimizer):
            raise TypeError(
                "optimizer must map parameters to a torch.optim optimizer, as in "
                f"lambda p: torch.optim.SGD(p, lr=1.0). It returned {self.optimizer!r}."
            )

    def _adam(self, parameters: list[Tensor]) -> torch.optim.Optimizer:
        """Adam, with gradients divided by the inputs' scale, so its epsilon suits any units."""
        groups, units = [], self.objective.task.sampler.units
        for parameter in parameters:
            unit = units.length if parameter is self.parameters[0] else units.feature_spread
            factor = parameter.shape[1] * unit / (self.typical or 1)
            parameter.register_hook(lambda grad, factor=factor: grad * factor)
            groups.append({"params": [parameter], "lr": self.rate * unit})
        return torch.optim.Adam(groups, betas=BETAS)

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
        total.backward(inputs=self.moving)
        return total.detach()

    def winner(self) -> Step:
        return self.best.winner()

    def run(self) -> Iterator[Step]:
        """Yield the winner after each step, until convergence."""
        yield from self._until_stale()
        is_matrix = isinstance(self.objective.task.sampler.support, Matrix)
        if is_matrix and self.is_ours and (exact := self.objective.exact()) is not None:
            for _, best in Descent(exact, self.winner()[1], rate=EXACT_RATE * self.rate).run():
                yield self.objective(*best)[0], best

    def _until_stale(self) -> Iterator[Step]:
        resolution = (NOISE * torch.finfo(self.parameters[0].dtype).eps) ** 2 * self.typical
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
            # Our optimizer slows down at each stale window. A user's stops after several in a row.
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
