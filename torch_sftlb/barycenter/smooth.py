"""Descent that moves a cloud's points together, and so keeps its shape.

A lower bound does not see where a point lies among others of the same profile, so free points
scatter and clump. Here the gradient g becomes ``K g``, where K is a Gaussian kernel between the
points, divided on both sides by the root of its row sums. Its width shrinks in stages. That is
gradient descent in the metric of a kernel, as in large deformations (Beg et al., 2005). Steps have
momentum, and one rate for all points: Adam's scaling of each coordinate would undo the smoothing.

The gradient of a large cloud is taken on a sample, less the sample's error at the start, and its
field moves all points. A poor start has no shape to keep, so its width shrinks to nothing: free
descent follows.

Slices keep the spread of the inputs' sampling noise, which exact transport averages away. So among
a few small shapes that differ in little else, the sliced mean is hardly better than an input. Only
then does a last stage follow the exact loss.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..kernels.rows import direct_distances
from ..support.memory import map_rows, rows_at, upload
from ..support.precision import equal_weights, matmul
from .descent import WINDOW, Best, Descent, Step, require_finite
from .objective import Objective
from .starts import even_sample
from .supports import Start, stacked

WIDTHS = (0.5, 0.25, 0.16)  # of the root mean square radius. Narrower kernels thicken thin parts.
STAGE_STEPS, MOMENTUM = 40, 0.8
# The step, times the objective's curvature along a scaling of all points. From about 3, steps
# diverge.
RATE = 1.5
LEAST_GAIN = 1e-3  # a window that gains less ends its stage
RISE = 1.01  # a window that raises a value by this factor is undone, and halves the rates
MAX_SQUARE = 60  # of a distance in kernel widths; beyond it, the kernel stays flat
MAX_SAMPLE = 1024  # points on which the gradient is taken; a step's time grows with their square
# A start is poor if it begins this factor above every input, or ends this factor above the best
# one.
POOR = 1.05
# The exact stage follows if the mean's exact TLB is above this share of the best input's.
HARDLY_BETTER = 0.96


def _resized(parameters: list[Tensor], weights: Tensor | None, length: float) -> list[Tensor]:
    """Scale the starts to this root mean square distance.

    Scaling them by descent would bend them.
    """
    points, *features = parameters
    mass = (equal_weights(points)[0] if weights is None else weights).to(points.dtype)[:, None]
    centre = (points * mass).sum(1, keepdim=True)
    own = (2 * ((points - centre).square() * mass).sum((1, 2), keepdim=True)).sqrt()
    return [centre + (points - centre) * (length / own).nan_to_num(0, 0), *features]


class SmoothDescent:
    """Moves a batch of starts. If the user gives none, the most central input is the start."""

    def __init__(self, objective: Objective, own: list[Start], extra: list[Start]) -> None:
        task = self.task = objective.task
        self.objective, self.weights = objective, task.sampler.support.weights
        length = task.sampler.units.mean_length
        self.inputs = _resized(stacked(task.candidates()), self.weights, length)
        self.of_inputs = objective(*self._sampled(self.inputs, self._samples(self.inputs[0])))
        central = Start(*(part[self.of_inputs.argmin()[None]][0] for part in self.inputs))
        self.parameters = stacked([*(own or [central]), *extra])
        self.index = self._samples(self.parameters[0])
        resized = _resized(self.parameters, self.weights, length)
        self.bias = None
        if self.index is not None:
            self.bias = objective.bias(self._sampled(resized, self.index), resized)
        self._restart()
        require_finite(self.best.values)
        self.rates, self.is_poor = self._rates(), [False] + [True] * len(extra)
        if own:
            self.is_poor[:1] = self._are_poor(resized)[: len(own)]
            better = Best(self.best.values, self.parameters)
            better.record(objective(*self._sampled(resized, self.index), bias=self.bias), resized)
            self.parameters = better.parameters
            self.gradients = self._evaluated()[1]

    def _are_poor(self, starts: list[Tensor]) -> list[bool]:
        """Which starts are worse than every input.

        Features may be missing or kept, so only shapes count.
        """
        features = stacked([self.task.sampler.collapsed()])[1:]

        def values(points: Tensor, index: Tensor | None, bias: Tensor | None) -> Tensor:
            parameters = [points, *(part.expand(len(points), -1, -1) for part in features)]
            return self.objective(*self._sampled(parameters, index), bias=bias)

        worst = values(self.inputs[0], self._samples(self.inputs[0]), None).max()
        return (
            values(starts[0], self.index, None if features else self.bias) > POOR * worst
        ).tolist()

    def _restart(self) -> None:
        values, self.gradients = self._evaluated()
        self.best: Best = Best(values, self.parameters)

    def _samples(self, points: Tensor) -> Tensor | None:
        if points.shape[1] <= MAX_SAMPLE:
            return None
        return torch.stack([even_sample(cloud, self.weights, MAX_SAMPLE) for cloud in points])

    @staticmethod
    def _sampled(parameters: list[Tensor], index: Tensor | None) -> list[Tensor]:
        return parameters if index is None else [rows_at(part, index) for part in parameters]

    def _evaluated(self) -> tuple[Tensor, tuple[Tensor, ...]]:
        leaves = [p.detach().requires_grad_() for p in self._sampled(self.parameters, self.index)]
        with torch.enable_grad():
            values = self.objective(*leaves, bias=self.bias)
        return values.detach(), torch.autograd.grad(values, leaves, torch.ones_like(values))

    def _rates(self) -> list[float]:
        """The step length of each parameter.

        The loss's options change the objective's scale. To measure that scale, see how far the
        projections of a random cloud lie from 0.
        """
        probe, rates = self._sampled(self.parameters, self.index), []
        rng = np.random.RandomState(0)
        for k, part in enumerate(probe):
            alone = [torch.zeros_like(other[:1]) for other in probe]
            alone[k] = upload(rng.standard_normal(alone[k].shape), part.dtype, part.device)
            lines = self.objective.encoded(*alone).values
            curvature = 2 * float(lines.square().mean() / alone[k].square().sum(2).mean())
            rates.append(RATE / curvature if curvature > 0 and self.task.moving()[k] else 0.0)
        return rates

    def _kernel(self, width: float) -> Tensor:
        """The smoothing matrices (starts, points, sample).

        The gradients already carry the weights.
        """
        points = self.parameters[0]
        (sample,) = self._sampled([points], self.index)
        mass = sample.new_full(sample.shape[1:2], 1 / sample.shape[1])
        if self.weights is not None and self.index is None:
            mass = self.weights.to(sample.dtype)
        centre = (sample * mass[:, None]).sum(1, keepdim=True)
        radius = ((sample - centre).square().sum(2) * mass).sum(1).sqrt()[:, None, None]
        unit = (width * radius).clamp(min=torch.finfo(radius.dtype).tiny ** 0.5)
        every, some = ((cloud - centre) / unit for cloud in (points, sample))
        kernel = map_rows(direct_distances, [every], [some], some.shape[1])
        # Far from every sampled point, the nearest ones still count. This also spares denormals.
        kernel = kernel.sub_(kernel.amin(2, keepdim=True)).clamp_(max=MAX_SQUARE).mul_(-0.5).exp_()
        roots = matmul(kernel, mass[:, None]).clamp(min=1e-12).rsqrt()
        return kernel.mul_(roots).mul_(self._sampled([roots], self.index)[0].mT)

    def _stage(self, width: float) -> Iterator[Step]:
        kernel, velocities = self._kernel(width), [torch.zeros_like(g) for g in self.gradients]
        before = np.array(self.best.values.tolist())
        for _ in range(1 if all(self.is_poor) else STAGE_STEPS // WINDOW):
            for _ in range(WINDOW):
                pairs = zip(self.gradients, velocities, strict=True)
                velocities = [torch.add(g, v, alpha=MOMENTUM) for g, v in pairs]
                self.parameters = [
                    torch.add(p, matmul(kernel, v), alpha=-rate)
                    for p, v, rate in zip(self.parameters, velocities, self.rates, strict=True)
                ]
                values, self.gradients = self._evaluated()
                self.best.record(values, self.parameters)
                yield self.winner()
            latest, best = np.array(torch.stack([values, self.best.values]).tolist())
            # A rise means that the steps are too long. No gain means that the stage is done.
            if not all(latest <= RISE * before):
                self.rates, self.parameters = [r / 2 for r in self.rates], self.best.parameters
                self.gradients, velocities = self._evaluated()[1], [0 * v for v in velocities]
            elif all(best >= (1 - LEAST_GAIN) * before):
                return
            before = best

    def _free_stage(self) -> Iterator[Step]:
        """Free descent for the poor starts.

        The other starts keep their shape, and may still win.
        """
        # With kept features, a start may be behind only because of those, so it does not count as
        # poor.
        limit = POOR * self.of_inputs.min() if self.task.keep is None else torch.inf
        is_behind = (self.best.values > limit).tolist()
        poor = np.flatnonzero(np.logical_or(self.is_poor, is_behind)).tolist()
        if not poor:
            return
        free = Descent(self.objective, [part[poor] for part in self.best.parameters])
        winner = self.winner()[1]
        self.best = Best(self.objective(*winner), winner)
        for value, parameters in free.run():
            self.best.record(value[None], parameters)
            yield self.winner()

    def _exact_stage(self) -> Iterator[Step]:
        """Steps on the exact loss, if the mean hardly beats an input.

        It yields the sliced values.
        """
        winner = self.winner()[1]
        if self.index is not None or (exact := self.objective.exact()) is None:
            return
        if exact(*winner) <= HARDLY_BETTER * exact(*self.inputs).min():
            return
        sliced, self.objective, self.parameters = self.objective, exact, winner
        self.is_poor = [False]
        self._restart()
        for _, best in self._stage(WIDTHS[-1]):
            yield sliced(*best)[0], best

    def winner(self) -> Step:
        return self.best.winner()

    def run(self) -> Iterator[Step]:
        """Yield the winner after each step. A large cloud's value is that of its sample."""
        for width in WIDTHS:
            yield from self._stage(width)
        yield from self._free_stage()
        yield from self._exact_stage()
