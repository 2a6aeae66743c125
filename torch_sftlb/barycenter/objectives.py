"""The mean squared loss to the inputs, and the starts that do best under it."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..losses import FTLB, SFTLB, STLB, TLB, Loss
from ..losses.blocks import Chunk
from ..losses.sliced import SlicedLoss
from ..space import Space, as_batch, record_of, sides
from .descent import Descent, MakeOptimizer
from .starts import Sampler, Start, stacked

Objective: TypeAlias = Callable[..., Tensor]

MAX_DEFAULT_QUANTILES = 128  # more see finer detail, and slow every step
MIN_DIRECTIONS = 512  # the descent keeps its directions, and would overfit a few
N_CANDIDATES = 16  # inputs that are tried as starts
N_INPUT_STARTS = 3  # the best of those, which are then followed

# The sliced optimum can be no better than an input in exact TLB. So the default run finishes with
# small steps on the exact loss, where a step's cost matrices have few enough entries.
MAX_FINISH_WORK, MIN_PAIR_WORK = 2**17, 2500
FINISH_SCALE = 0.3  # of the learning rate, for those steps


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

    def objective(self, loss: Loss) -> Objective:
        """From a batch of supports to their values. The inputs are encoded here, once."""
        support, like = self.sampler.support, self.sampler.like
        example = support.space(*stacked([self.sampler.collapsed()]))
        encode = loss.encoder([example], self.spaces, like.dtype)
        chunks = loss.encode_all(self.spaces, encode, like.dtype)
        lambdas = like.new_tensor(self.shares)

        def objective(*parameters: Tensor) -> Tensor:
            batch = support.space(*parameters)
            encoding = encode(as_batch(record_of(batch), like.dtype))
            own = Chunk(torch.arange(batch.count, device=like.device), batch.size, encoding)
            return (loss.compare_all([own], chunks, like.dtype) * lambdas).sum(1)

        return objective

    def _candidates(self) -> list[Space]:
        """Of many inputs, those whose vectors lie nearest to the mean vector."""
        if len(self.spaces) <= N_CANDIDATES:
            return self.spaces
        vectors = STLB(quadrature="mean", seed=0).embed(self.spaces, 16)
        distances = (vectors - vectors.new_tensor(self.shares) @ vectors).square().sum(1)
        return [self.spaces[k] for k in distances.argsort()[:N_CANDIDATES].tolist()]

    def central_starts(self, objective: Objective) -> list[Start]:
        alone = len(self.spaces) == 1
        starts = [self.sampler.from_input(one, may_stay_flat=alone) for one in self._candidates()]
        return [starts[k] for k in objective(*stacked(starts)).argsort()[:N_INPUT_STARTS].tolist()]

    def descent(
        self, objective: Objective, starts: list[Start], optimizer: MakeOptimizer | None = None
    ) -> Descent:
        parameters, units = stacked(starts), self.sampler.units
        scales = [units.length, units.feature_spread][: len(parameters)]
        typical = float(objective(*stacked([self.sampler.collapsed()])))
        return Descent(objective, parameters, scales, typical, optimizer)

    def finish(self, descent: Descent) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """Descend on the exact loss from the best start, but report the sliced value."""
        work = (max(self.sampler.n_points * space.size, MIN_PAIR_WORK) for space in self.spaces)
        if sum(work) > MAX_FINISH_WORK:
            return
        exact = self.objective(FTLB() if self.spaces[0].n_features else TLB())
        finer = [FINISH_SCALE * unit for unit in descent.units]
        for _, best in Descent(exact, descent.winner()[1], finer, descent.typical, None).run():
            yield descent.objective(*best)[0], best
