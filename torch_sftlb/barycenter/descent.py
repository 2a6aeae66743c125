"""The mean squared loss to the inputs, and free descent on it from a batch of starts at once.

This is Piening and Beinert's (2026) barycenter: Adam on each coordinate. Unlike there, the inputs
are encoded once, the directions stay fixed, rates are relative to the inputs' scale, and each start
keeps the best point that it has seen. ``smooth`` descends on the same objective.
"""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..losses import SFTLB, STLB, Loss
from ..losses.pairwise import Chunk, Encoding
from ..losses.sliced import SlicedLoss
from ..space import Space, as_batch, reading, record_of
from ..support.checks import warn
from ..support.memory import map_rows, upload
from ..support.precision import matmul
from ..transport import line
from .starts import Sampler, Start, stacked

MakeOptimizer: TypeAlias = Callable[[list[Tensor]], torch.optim.Optimizer]

LEARNING_RATE = 0.02  # relative to each parameter's scale
BETAS = 0.9, 0.99  # Adam's; the gradients shrink quickly, so it forgets sooner than by default
WINDOW = 10  # steps between checks of convergence
PATIENCE = 6  # stale windows before it stops: more gain a little, and take longer
DECAY = 0.5  # of our own learning rate, at each stale window
# A window is stale if no start gained this share. A user's optimizer may be slow yet unfinished.
OUR_STALE_GAIN, USER_STALE_GAIN = 3e-3, 1e-6
BLOW_UP = 1e6  # the objective has diverged once it has grown by this factor

MAX_DEFAULT_QUANTILES = 128  # more see finer detail, and slow every step
BINS_PER_POINT = 3  # between spaces of different sizes or weights
MIN_DIRECTIONS = 512  # the descent keeps its directions, and would overfit a few
N_CANDIDATES, EMBEDDED_LENGTH = 16, 16  # inputs that are tried as starts; bins that pick them
NOISE = 10  # of a distance, in units of the last place: a descent that comes so near is done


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
        self.optimizer = (make_optimizer or self._adam)(self.parameters)
        if not isinstance(self.optimizer, torch.optim.Optimizer):
            raise TypeError(
                "optimizer must map parameters to a torch.optim optimizer, as in "
                f"lambda p: torch.optim.SGD(p, lr=1.0). It returned {self.optimizer!r}."
            )

    def _adam(self, parameters: list[Tensor]) -> torch.optim.Optimizer:
        """Gradients are scaled to the units, so that Adam's epsilon has none."""
        groups = []
        for parameter, unit in zip(parameters, self.units, strict=True):
            factor = parameter.shape[1] * unit / (self.typical or 1)
            parameter.register_hook(lambda grad, factor=factor: grad * factor)
            groups.append({"params": [parameter], "lr": LEARNING_RATE * unit})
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
        total.backward(inputs=self.parameters)
        return total.detach()

    def winner(self) -> tuple[Tensor, list[Tensor]]:
        """The best value so far, and its parameters as a batch of one."""
        return self.best.winner()

    def run(self) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """Yield the winner after each step, until convergence."""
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
            # Our optimizer slows down at each stale window. A user's stops after some in a row.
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


def _gaps(atoms: Tensor, mean: Tensor) -> Tensor:
    """W_2^2 (B, L) from sorted lines to their mean, in tiles that stay in the cache."""
    sides = [atoms, mean.expand_as(atoms)]
    return map_rows(lambda a, b: (a - b).square_().mean(2), sides, [], mean.shape[1])


class Objective:
    """From a batch of supports to their values. The inputs are encoded here, once.

    Along a fixed direction, the mean of W_2^2 to the inputs is W_2^2 to their mean quantile
    function, plus a constant. So under a sliced loss, a step does not grow with their number.
    """

    def __init__(self, task: "Task", loss: Loss | None) -> None:
        self.is_default, loss = loss is None, task.fixed(loss)
        self.loss, self.sampler, like = loss, task.sampler, task.sampler.like
        example = task.sampler.support.space(*stacked([task.sampler.collapsed()]))
        self._encode = loss.encoder([example], task.spaces, like.dtype)
        self._inputs = loss.encode_all(task.spaces, self._encode, like.dtype)
        self._lambdas = upload(task.shares, like.dtype, like.device)
        self._targets: dict[int, tuple[Tensor, Tensor]] = {}

    def encoded(self, *parameters: Tensor) -> Encoding:
        """Fewer points than the support has are an equally weighted sample of it."""
        support = self.sampler.support
        if parameters[0].shape[1] != self.sampler.n_points:
            support = support._replace(weights=None)
        return self._encode(as_batch(record_of(support.space(*parameters)), parameters[0].dtype))

    def _target(self, n: int) -> tuple[Tensor, Tensor]:
        """The best lines (L, n) for n points of equal weight, and their value."""
        if n not in self._targets:
            parts = [
                (self._lambdas[chunk.positions], *line.in_equal_bins(chunk.encoding, n))
                for chunk in self._inputs
            ]
            sums = [matmul(shares[None], atoms.flatten(1)) for shares, atoms, _ in parts]
            mean = torch.cat(sums).sum(0).view(-1, n)
            costs = [
                (shares * (_gaps(atoms, mean) + rest).mean(1)).sum()
                for shares, atoms, rest in parts
            ]
            self._targets[n] = mean, torch.stack(costs).sum()
        return self._targets[n]

    def bias(self, sample: list[Tensor], whole: list[Tensor]) -> Tensor:
        """How far the lines of a sample lie from those of the whole support."""
        lines = self.encoded(*sample).values
        return lines - line.in_equal_bins(self.encoded(*whole), lines.shape[2])[0]

    def __call__(self, *parameters: Tensor, bias: Tensor | None = None) -> Tensor:
        encoding, like = self.encoded(*parameters), self._lambdas
        count, n, _ = parameters[0].shape
        if isinstance(self.loss, SlicedLoss) and encoding.cdf is None:
            mean, least = self._target(n)
            gaps = encoding.values - (mean if bias is None else mean + bias)
            return gaps.square().mean((1, 2)) + least
        own = Chunk(torch.arange(count, device=like.device), n, encoding)
        return (self.loss.compare_all([own], self._inputs, like.dtype) * self._lambdas).sum(1)


class Task(NamedTuple):
    """The inputs with a positive share, those shares, and the form of their barycenter."""

    spaces: list[Space]
    shares: list[float]
    sampler: Sampler
    seed: int

    def fixed(self, loss: Loss | None) -> Loss:
        """A loss that is the same function at every step. None gives the default."""
        if loss is None:
            n, d = self.sampler.n_points, self.spaces[0].n_features
            largest = max(n, *(space.size for space in self.spaces))
            # Unless the sizes match, the quantile functions jump inside bins, so take finer ones.
            is_matched = reading.uniform_size([record_of(space) for space in self.spaces]) == n
            r = min(largest * (1 if is_matched else BINS_PER_POINT), MAX_DEFAULT_QUANTILES)
            kind = SFTLB if d else STLB
            loss = kind(n_quantiles=r, n_projections=r + d, quadrature="mean", rescale=True)
        if isinstance(loss, SlicedLoss) and loss.is_random:
            loss = copy.copy(loss)
            loss.seed, loss.n_projections = self.seed, max(loss.n_projections, MIN_DIRECTIONS)
        return loss

    def candidates(self) -> list[Start]:
        """The inputs as starts. Of many, those whose vectors lie nearest to the mean vector."""
        spaces = self.spaces
        if len(spaces) > N_CANDIDATES:
            vectors = STLB(quadrature="mean", seed=0).embed(spaces, EMBEDDED_LENGTH)
            distances = (vectors - vectors.new_tensor(self.shares) @ vectors).square().sum(1)
            spaces = [spaces[k] for k in distances.argsort()[:N_CANDIDATES].tolist()]
        return [self.sampler.from_input(one, may_stay_flat=len(spaces) == 1) for one in spaces]

    def central_starts(self, objective: Objective, count: int) -> list[Start]:
        starts = self.candidates()
        return [starts[k] for k in objective(*stacked(starts)).argsort()[:count].tolist()]

    def descent(
        self, objective: Objective, parameters: list[Tensor], optimizer: MakeOptimizer | None = None
    ) -> Descent:
        units = self.sampler.units
        scales = [units.length, units.feature_spread][: len(parameters)]
        typical = float(objective(*stacked([self.sampler.collapsed()])))
        return Descent(objective, parameters, scales, typical, optimizer)
