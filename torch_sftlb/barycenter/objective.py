"""What a barycenter minimises: the weighted mean of its squared losses to the inputs.

Along a fixed direction, the mean of W_2^2 to the inputs is W_2^2 to their mean quantile function,
plus a constant. So under a sliced loss, a step does not grow with the number of inputs.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..losses import FTLB, SFTLB, STLB, TLB, Loss
from ..losses.pairwise import Chunk, Encoding
from ..losses.sliced import SlicedLoss
from ..space import Space, as_batch, reading, record_of
from ..support.memory import map_rows, upload
from ..support.precision import matmul
from ..transport import line
from .starts import Sampler, thinned
from .supports import Part, Points, Start, stacked

MAX_DEFAULT_QUANTILES = 128  # more see finer detail, and slow every step
BINS_PER_POINT = 3  # between spaces of different sizes or weights
N_DIRECTIONS = 512  # at least: the descent keeps its directions, and would overfit a few
N_CANDIDATES = 16  # inputs that are tried as starts
EMBEDDED_LENGTH, MAX_EMBEDDED = 16, 1024  # the bins and points by which central inputs are found
MAX_EXACT_ARCS = 2**17  # of the plans to all inputs; with more, the exact loss is too slow
# For a weighted support, the inputs' mean is held in so many bins for each point. Few inputs can
# afford more: the second number of bins, shared among them.
FINE_BINS, SHARED_BINS = 4, 4096


def embedded(spaces: list[Space]) -> Tensor:
    """A vector for each space. Their distances tell roughly which structures are alike."""
    samples = [thinned(space, MAX_EMBEDDED) for space in spaces]
    return STLB(quadrature="mean", seed=0).embed(samples, EMBEDDED_LENGTH)


def most_central(spaces: list[Space], shares: list[float], count: int) -> list[int]:
    """The places of so many inputs, whose vectors lie nearest to the mean vector."""
    if len(spaces) <= count:
        return list(range(len(spaces)))
    vectors = embedded(spaces)
    distances = (vectors - vectors.new_tensor(shares) @ vectors).square().sum(1)
    return distances.argsort()[:count].tolist()


class Task(NamedTuple):
    """The inputs with a positive share, those shares, and the form of their barycenter."""

    spaces: list[Space]
    shares: list[float]
    sampler: Sampler
    seed: int
    keep: Part | None = None  # the part of each start that must not change
    holds_features: bool = False  # the features do not move either, until they are averaged
    tick: Callable[[], object] = int  # shows that a long step is still at work

    def moving(self) -> list[bool]:
        """For the structure, and for the features if there are any."""
        features = [not (self.holds_features or self.keep == "features")]
        return [self.keep != "structure", *features[: self.spaces[0].n_features]]

    def fixed(self, loss: Loss | None) -> Loss:
        """A loss that is the same function at every step. None gives the default."""
        if loss is None:
            n, d = self.sampler.n_points, self.spaces[0].n_features
            largest = max(n, *(space.size for space in self.spaces))
            # Unless the sizes match, the quantile functions jump inside bins, so take finer ones.
            is_matched = reading.uniform_size([record_of(space) for space in self.spaces]) == n
            r = min(largest * (1 if is_matched else BINS_PER_POINT), MAX_DEFAULT_QUANTILES)
            loss = (SFTLB if d else STLB)(n_quantiles=r, quadrature="mean", rescale=True)
        if isinstance(loss, SlicedLoss) and loss.is_random:
            loss = copy.copy(loss)
            loss.seed, loss.n_projections = self.seed, max(loss.n_projections, N_DIRECTIONS)
        return loss

    def candidates(self) -> list[Start]:
        """The most central inputs, as starts."""
        chosen = [self.spaces[k] for k in most_central(self.spaces, self.shares, N_CANDIDATES)]
        return [self.sampler.from_input(one, may_stay_flat=len(chosen) == 1) for one in chosen]


def _gaps(atoms: Tensor, mean: Tensor) -> Tensor:
    """W_2^2 (B, L) from sorted lines to their mean, in tiles that stay in the cache."""
    sides = [atoms, mean.expand_as(atoms)]
    return map_rows(lambda a, b: (a - b).square_().mean(2), sides, [], mean.shape[1])


class _Target(NamedTuple):
    """The best lines (L, n) for n points of equal weight. Their value has two parts."""

    lines: Tensor
    between_inputs: Tensor
    within_bins: Tensor


class _Integrals(NamedTuple):
    """The inputs' mean quantile functions g, for a support whose weights set bins of its own."""

    at_edges: Tensor  # (L, bins + 2): of g less its mean, from 0 to each edge, and a spare column
    centre: Tensor
    constant: Tensor

    def values(self, lines: line.Sorted) -> Tensor:
        """Each atom is nearest to the mean of g over the levels that it covers."""
        levels, n_bins = pad(lines.cumulative(), (1, 0)), self.at_edges.shape[1] - 2
        places, table = levels * n_bins, self.at_edges.expand(len(levels), -1, -1)
        below = places.long()
        sums = table.gather(2, below).lerp_(table.gather(2, below + 1), places - below).diff()
        atoms = (lines.values - self.centre).double()
        return (atoms * (atoms * levels.diff() - 2 * sums)).sum(2).mean(1) + self.constant


class Objective:
    """From a batch of supports to their values. The inputs are encoded here, once."""

    def __init__(self, task: Task, loss: Loss | None) -> None:
        self.is_default, loss = loss is None, task.fixed(loss)
        self.task, self.loss, like = task, loss, task.sampler.like
        self.lambdas = upload(task.shares, like.dtype, like.device)
        self._targets: dict[int, _Target] = {}
        example = task.sampler.support.space(*stacked([task.sampler.collapsed()]))
        self._encode = loss.encoder([example], task.spaces, like.dtype)

    @cached_property
    def inputs(self) -> list[Chunk]:
        with torch.no_grad():
            return self.loss.encode_all(self.task.spaces, self._encode, self.lambdas.dtype)

    @cached_property
    def _mean_integrals(self) -> _Integrals | None:
        """None between near-copies, where the bins' error would be all there is to descend on."""
        n, count = min(self.task.sampler.n_points, MAX_EMBEDDED), len(self.task.spaces)
        lines, between, within = self._target(max(FINE_BINS * n, SHARED_BINS // count))
        if not between > within:
            return None
        centre = lines.mean(1, keepdim=True)
        centred = (lines - centre).double()
        integrals = pad(centred.cumsum(1), (1, 1)) / lines.shape[1]
        return _Integrals(integrals, centre, centred.square().mean() + between)

    def exact(self) -> Objective | None:
        """Under the default loss, the exact loss that it stands for, if that is affordable."""
        spaces = self.task.spaces
        n_arcs = self.task.sampler.n_points * sum(space.size for space in spaces)
        if not self.is_default or n_arcs > MAX_EXACT_ARCS or len(spaces) > N_CANDIDATES:
            return None
        return Objective(self.task, FTLB() if spaces[0].n_features else TLB())

    def encoded(self, *parameters: Tensor) -> Encoding:
        """Fewer points than the support has are an equally weighted sample of it."""
        support = self.task.sampler.support
        if isinstance(support, Points) and parameters[0].shape[1] != self.task.sampler.n_points:
            support = support._replace(weights=None)
        return self._encode(as_batch(record_of(support.space(*parameters)), parameters[0].dtype))

    def _target(self, n: int) -> _Target:
        if n not in self._targets:
            parts = [
                (self.lambdas[chunk.positions], *line.in_equal_bins(chunk.encoding, n))
                for chunk in self.inputs
            ]
            sums = [matmul(shares[None], atoms.flatten(1)) for shares, atoms, _ in parts]
            mean = torch.cat(sums).sum(0).view(-1, n)
            costs = [
                (torch.stack([_gaps(atoms, mean), rest]).mean(2) * shares).sum(1)
                for shares, atoms, rest in parts
            ]
            self._targets[n] = _Target(mean, *torch.stack(costs).sum(0))
        return self._targets[n]

    def bias(self, sample: list[Tensor], whole: list[Tensor]) -> Tensor:
        """How far the lines of a sample lie from those of the whole support."""
        lines = self.encoded(*sample).values
        return lines - line.in_equal_bins(self.encoded(*whole), lines.shape[2])[0]

    def _against_inputs(self, chunks: list[Chunk] | None) -> Tensor:
        like = self.lambdas
        xs, ys = (self.inputs, None) if chunks is None else (chunks, self.inputs)
        return (self.loss.compare_all(xs, ys, like.dtype) * like).sum(1)

    def __call__(
        self, *parameters: Tensor, bias: Tensor | None = None, exactly: bool = False
    ) -> Tensor:
        """Under a sliced loss, a weighted support gets an estimate, unless ``exactly``."""
        encoding, count = self.encoded(*parameters), len(parameters[0])
        if isinstance(self.loss, SlicedLoss) and encoding.cdf is None:
            mean, between, within = self._target(encoding.values.shape[2])
            gaps = encoding.values - (mean if bias is None else mean + bias)
            return gaps.square().mean((1, 2)) + (between + within)
        if isinstance(self.loss, SlicedLoss) and not exactly and self._mean_integrals is not None:
            return self._mean_integrals.values(encoding).to(self.lambdas.dtype)
        positions = torch.arange(count, device=self.lambdas.device)
        return self._against_inputs([Chunk(positions, self.task.sampler.n_points, encoding)])

    def of_inputs(self, places: list[int]) -> list[float]:
        """The values that some inputs would have as the barycenter."""
        if len(places) == len(self.task.spaces) and self.loss.is_symmetric():
            return self._against_inputs(None)[places].tolist()
        chosen = []
        for chunk in self.inputs:
            for k, place in enumerate(chunk.positions.tolist()):
                if place in places:
                    row = chunk.positions.new_full((1,), places.index(place))
                    chosen.append(chunk.at(slice(k, k + 1))._replace(positions=row))
        return self._against_inputs(chosen).tolist()

    def central_starts(self, count: int) -> list[Start]:
        starts = self.task.candidates()
        return [starts[k] for k in self(*stacked(starts)).argsort()[:count].tolist()]
