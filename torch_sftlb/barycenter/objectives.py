"""The mean squared loss to the inputs, and the inputs that do best under it."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ..losses import SFTLB, STLB, Loss
from ..losses.blocks import Chunk, Encoding
from ..losses.sliced import SlicedLoss
from ..space import Space, as_batch, record_of, sides
from ..support.memory import upload
from ..support.precision import matmul
from ..support.tiles import map_rows
from ..transport import line
from .descent import Descent, MakeOptimizer
from .starts import Sampler, Start, stacked

MAX_DEFAULT_QUANTILES = 128  # more see finer detail, and slow every step
MIN_DIRECTIONS = 512  # the descent keeps its directions, and would overfit a few
N_CANDIDATES = 16  # inputs that are tried as starts


def _gaps(atoms: Tensor, mean: Tensor) -> Tensor:
    """W_2^2 (B, L) from sorted lines to their mean, in tiles that stay in the cache."""
    return map_rows(
        lambda a, b: (a - b).square_().mean(2), [atoms, mean.expand_as(atoms)], [], mean.shape[1]
    )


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
                (self._lambdas[chunk.positions], *line.in_equal_cells(chunk.encoding, n))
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
        return lines - line.in_equal_cells(self.encoded(*whole), lines.shape[2])[0]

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
            # Unless the sizes match, the quantile functions jump inside cells, so take finer ones.
            is_matched = sides.uniform_size([record_of(space) for space in self.spaces]) == n
            r = min(largest * (1 if is_matched else 3), MAX_DEFAULT_QUANTILES)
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
            vectors = STLB(quadrature="mean", seed=0).embed(spaces, 16)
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
