"""What a barycenter is made of, points or a matrix, and its starts: random, or from an input.

A start from an input is a systematic sample by its weights. A matrix becomes points by classical
scaling (Torgerson, 1952). No gradient separates repeated points or leaves a plane, so those get a
little noise.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..space import Batch, Space, as_batch, record_of
from ..space.groups import like_groups
from ..space.record import replace, without_weightless
from ..support.memory import upload
from ..support.precision import equal_weights, matmul
from ..support.types import Metric

N_MAJORISATIONS = 10  # per step: more fit the plans closer, but the plans change anyway
SYMMETRY_ROUNDING = 1e-5  # of the largest entry
DIAGONAL_FACTOR = 100  # on that, since the diagonal of torch.cdist is the root of a rounding error
JITTER = 0.02  # of the typical distance
FLAT = 2e-4  # of the typical distance: a cloud that is thinner counts as flat
MAX_TESTED = 150  # points of an input, to see how well it fits a dimension
N_NEIGHBOURS = 2  # of a repeated point; on a wire, a third would lie across a gap
NEIGHBOURHOOD = 25  # a point's density is judged by one in so many of all points
RANDOM_DIM = 3  # of the cloud behind a random matrix
SPREAD = 0.25, 0.5  # the least and the most of the way to a neighbour that a repeated point moves
ZERO_EIGENVALUE = 1e-12  # of the largest. Rounding leaves such, and their roots are not tiny.


class Points(NamedTuple):
    dim: int
    weights: Tensor | None

    def space(self, structure: Tensor, features: Tensor | None = None) -> Space:
        return Space.from_points(structure, features, self.weights, validate=False)

    def constrained(self, structure: Tensor) -> Tensor:
        return structure

    def fitted(self, structure: Tensor, wanted: Tensor) -> Tensor:
        """Points whose distances come closer to the wanted ones, by Guttman's majorisation."""
        targets = ((wanted + wanted.T) / 2).clamp(min=0) * self.space(structure).weights
        for _ in range(N_MAJORISATIONS):
            distances = self.space(structure).distances
            ratios = targets / distances.masked_fill(distances == 0, torch.inf)
            structure = ratios.sum(1, keepdim=True) * structure - matmul(ratios, structure)
        return structure


class Matrix(NamedTuple):
    symmetric: bool
    hollow: bool  # its diagonal is zero
    weights: Tensor | None

    def space(self, structure: Tensor, features: Tensor | None = None) -> Space:
        matrix = self.constrained(structure)
        return Space.from_distances(matrix, features, self.weights, validate=False)

    def constrained(self, structure: Tensor) -> Tensor:
        matrix = (structure + structure.mT) / 2 if self.symmetric else structure
        if not self.hollow:
            return matrix
        return matrix.masked_fill(torch.eye(matrix.shape[-1], device=matrix.device) > 0, 0)

    def fitted(self, structure: Tensor, wanted: Tensor) -> Tensor:
        return self.constrained(wanted)


Support = Points | Matrix


def matrix_like(spaces: list[Space], dtype: torch.dtype, weights: Tensor | None) -> Matrix:
    """A matrix that is symmetric, or has a zero diagonal, if all of these do."""
    stored = [record_of(space) for space in spaces if space.metric is None]
    matrices = [as_batch(record, dtype).matrix()[0] for record in stored]
    limits = [(matrix, SYMMETRY_ROUNDING * matrix.abs().max()) for matrix in matrices]
    symmetric = all((matrix - matrix.T).abs().max() <= limit for matrix, limit in limits)
    hollow = all(
        matrix.diagonal().abs().max() <= DIAGONAL_FACTOR * limit for matrix, limit in limits
    )
    return Matrix(symmetric, hollow, weights)


class Start(NamedTuple):
    structure: Tensor  # points, or a matrix
    features: Tensor | None = None


def stacked(starts: list[Start]) -> list[Tensor]:
    fields = zip(*starts, strict=True)
    return [torch.stack(list(field)) for field in fields if field[0] is not None]


class Units(NamedTuple):
    """The inputs' scales, which all defaults are relative to."""

    length: float  # root mean square of the structure
    feature_mean: Tensor | None
    feature_spread: float


def _row_moments(space: Batch, weights: Tensor) -> Tensor:
    """Terms (B, n) whose weighted sum is the mean square of the structure."""
    if space.rows.points and not space.rows.squared:  # twice the variance, without any matrix
        points = space.rows.data.double()
        return 2 * (points - (points * weights[..., None]).sum(1, keepdim=True)).square().sum(2)
    return space.rows.mean_squares(weights)


def measure_units(spaces: list[Space], lambdas: list[float], dtype: torch.dtype) -> Units:
    squares, features, masses = [], [], []
    for group in like_groups([record_of(space) for space in spaces]):
        space = as_batch(group.batch(group.positions), dtype)
        shares = upload([lambdas[k] for k in group.positions], torch.float64, spaces[0].device)
        weights = space.exact_weights()
        weights = equal_weights(space.rows.data) if weights is None else weights
        squares.append(_row_moments(space, weights).flatten())
        masses.append((shares[:, None] * weights).flatten())
        if space.features is not None:
            features.append(space.features.flatten(0, 1).double())
    mass = torch.cat(masses)
    length = float(mass @ torch.cat(squares)) ** 0.5
    if not features:
        return Units(length, None, 0.0)
    mean = mass @ torch.cat(features)
    variances = mass @ (torch.cat(features) - mean).square()
    return Units(length, mean.to(dtype), float(variances.mean()) ** 0.5)


def _weights(member: Space) -> Tensor:
    record = record_of(member)
    weights = record.unequal_weights
    weights = record.data.new_ones(member.size) if weights is None else weights
    return weights.double() / weights.double().sum()


def densest_part(member: Space, share: float) -> Space:
    """The share of the weight whose points have the closest neighbours."""
    weights, rank = _weights(member), min(max(2, member.size // NEIGHBOURHOOD), member.size)
    order = member.distances.topk(rank, 1, largest=False).values[:, -1].argsort(stable=True)
    before = torch.empty_like(weights).scatter_(0, order, weights[order].cumsum(0) - weights[order])
    kept = (weights * (before < share)).to(member.dtype)
    part = replace(record_of(member), weights=kept, uniform=bool((kept == kept[0]).all()))
    return Space(without_weightless(part)[0])


def _matrix(data: Tensor, metric: Metric | None) -> Tensor:
    return Space.from_points(data, metric=metric, validate=False).distances if metric else data


def _part(member: Space, index: Tensor) -> Tensor:
    data = record_of(member).data
    return data[index] if member.metric else data[index[:, None], index]


def classical_scaling(distances: Tensor, dim: int) -> Tensor:
    """The points in ``dim`` dimensions whose inner products best fit these distances."""
    gram = -((distances + distances.T).double() / 2).square() / 2
    gram = gram - gram.mean(0) - gram.mean(1, keepdim=True) + gram.mean()
    values, vectors = torch.linalg.eigh(gram)
    values = values.masked_fill(values < ZERO_EIGENVALUE * values[-1], 0).clamp(min=0)
    return (vectors * values.sqrt()).flip(1)[:, :dim].to(distances.dtype)


def misfit(member: Space, dim: int) -> float:
    """The relative error of some of a matrix's entries, as distances in ``dim`` dimensions."""
    index = np.linspace(0, member.size - 1, min(member.size, MAX_TESTED)).round()
    wanted = _part(member, upload(index, torch.int64, member.device)).cpu().double()
    points = Points(dim, None).fitted(classical_scaling(wanted, dim), wanted)
    return float((_matrix(points, "euclidean") - wanted).norm() / wanted.norm())


class Sampler(NamedTuple):
    """Makes starts of one shape."""

    n_points: int
    support: Support
    units: Units
    rng: np.random.RandomState
    like: Tensor

    def _noise(self, columns: int, scale: float) -> Tensor:
        noise = scale * self.rng.standard_normal((self.n_points, columns))
        return torch.from_numpy(noise).to(self.like)

    def random(self) -> Start:
        dim = self.support.dim if isinstance(self.support, Points) else RANDOM_DIM
        points = self._noise(dim, self.units.length / (2 * dim) ** 0.5)
        structure = points if isinstance(self.support, Points) else _matrix(points, "euclidean")
        mean = self.units.feature_mean
        if mean is None:
            return Start(structure, None)
        return Start(structure, mean + self._noise(len(mean), self.units.feature_spread))

    def collapsed(self) -> Start:
        mean = self.units.feature_mean
        features = None if mean is None else mean.expand(self.n_points, -1)
        width = self.support.dim if isinstance(self.support, Points) else self.n_points
        return Start(self.like.new_zeros(self.n_points, width), features)

    def _resample(self, member: Space) -> np.ndarray:
        """Systematic sampling: each point appears as often as its weight says, give or take one."""
        order = self.rng.permutation(member.size)
        cumulative = _weights(member).cpu().numpy()[order].cumsum()
        levels = (np.arange(self.n_points) + 0.5) / self.n_points
        return np.sort(order[cumulative.searchsorted(levels).clip(max=member.size - 1)])

    def from_input(self, member: Space, *, may_stay_flat: bool) -> Start:
        chosen = self._resample(member)
        index, dtype = torch.from_numpy(chosen).to(self.like.device), self.like.dtype
        data = _part(member, index)
        features = None if member.features is None else member.features[index].to(dtype)
        if not isinstance(self.support, Points):
            return Start(self.support.constrained(_matrix(data.to(dtype), member.metric)), features)
        dim = self.support.dim
        if member.metric == "euclidean" and data.shape[1] <= dim:
            points = data.to(dtype) - data.to(dtype).mean(0)
        else:
            points = classical_scaling(_matrix(data.to(dtype), member.metric), dim)
        points = self._spread(pad(points, (0, dim - points.shape[1])))
        points = points + self._noise_on_repeats(points)
        points = points if may_stay_flat else points + self._noise_across_plane(points)
        return Start(points, features)

    def _spread(self, points: Tensor) -> Tensor:
        """Move each repeat towards a neighbour. Unlike noise, that keeps it on the shape."""
        from scipy.spatial import KDTree

        cloud = points.cpu().numpy().copy()
        distinct, first = np.unique(cloud, axis=0, return_index=True)
        repeats = np.setdiff1d(np.arange(len(cloud)), first)
        if len(distinct) <= N_NEIGHBOURS or not len(repeats) or not np.isfinite(cloud).all():
            return points
        near = KDTree(distinct).query(cloud[repeats], 1 + N_NEIGHBOURS)[1][:, 1:]
        goals = distinct[near[np.arange(len(near)), self.rng.randint(N_NEIGHBOURS, size=len(near))]]
        cloud[repeats] += self.rng.uniform(*SPREAD, (len(near), 1)) * (goals - cloud[repeats])
        return upload(cloud, points.dtype, points.device)

    def _noise_on_repeats(self, structure: Tensor) -> Tensor:
        """Noise for the points that repeat an earlier one."""
        _, first = np.unique(structure.cpu().numpy(), axis=0, return_index=True)
        repeats = torch.ones(len(structure), 1, dtype=torch.bool, device=structure.device)
        repeats[torch.from_numpy(first).to(structure.device)] = False
        return repeats * self._noise(structure.shape[1], JITTER * self.units.length)

    def _noise_across_plane(self, points: Tensor) -> Tensor:
        """Noise along the directions in which a cloud is flat."""
        centred = points.double() - points.double().mean(0)
        variances, axes = torch.linalg.eigh(centred.T @ centred / len(points))
        flat = axes[:, variances < (FLAT * self.units.length) ** 2].to(points.dtype)
        return self._noise(flat.shape[1], JITTER * self.units.length) @ flat.T

    def perturbed(self, start: Start) -> list[Start]:
        """A noisy copy of a start that is flat or has repeated points, and otherwise none.

        No gradient separates repeated points, or lifts a cloud out of a plane.
        """
        if not start.structure.isfinite().all():
            return []
        noise = self._noise_on_repeats(start.structure)
        if isinstance(self.support, Points):
            noise = noise + self._noise_across_plane(start.structure)
        noisy = self.support.constrained(start.structure + noise)
        return [Start(noisy, start.features)] if noise.any() else []
