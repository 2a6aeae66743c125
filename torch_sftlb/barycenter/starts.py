"""The starts of a barycenter: random ones, and those made from an input.

A start from an input is a systematic sample by the input's weights. A matrix becomes points by
classical scaling (Torgerson, 1952). No gradient separates repeated points or leaves a plane, so
those get a little noise.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..space import Batch, Record, Space, as_batch, record_of
from ..space.groups import like_groups
from ..space.record import at_points, replace, without_weightless
from ..support.memory import upload
from ..support.precision import equal_weights
from ..support.types import Array
from .supports import Matrix, Points, Start, Support

JITTER = 0.02  # of the typical distance
FLAT = 2e-4  # of the typical distance: a cloud that is thinner counts as flat
MAX_TESTED = 150  # points of an input, to see how well it fits a dimension
N_NEIGHBOURS = 2  # of a repeated point; on a wire, a third would lie across a gap
NEIGHBOURHOOD = 25  # a point's density is judged by one in so many of all points
RANDOM_DIM = 3  # of the cloud behind a random matrix
SPREAD = 0.25, 0.5  # the least and the most of the way to a neighbour that a repeated point moves
# Eigenvalues below this share of the largest are rounding, but their roots would not be tiny.
ZERO_EIGENVALUE = 1e-12


class FeatureRange(NamedTuple):
    """Each is (d,), over the points of all inputs."""

    mean: Tensor
    lowest: Tensor
    highest: Tensor


class Units(NamedTuple):
    """The inputs' scales, which all defaults are relative to."""

    length: float  # root mean square of the structure
    mean_length: float  # the mean of that root over the inputs
    feature_spread: float = 0.0  # root mean variance of a feature
    features: FeatureRange | None = None


def _row_moments(space: Batch, weights: Tensor) -> Tensor:
    """Terms (B, n) whose weighted sum is the mean square of the structure."""
    if space.rows.points and not space.rows.squared:  # twice the variance, without any matrix
        points = space.rows.data.double()
        return 2 * (points - (points * weights[..., None]).sum(1, keepdim=True)).square().sum(2)
    return space.rows.mean_squares(weights).unflatten(1, (space.n_channels, -1)).sum(1)


def measure_units(spaces: list[Space], lambdas: list[float], dtype: torch.dtype) -> Units:
    squares, input_shares, features, masses = [], [], [], []
    for group in like_groups([record_of(space) for space in spaces]):
        space = as_batch(group.batch(group.positions), dtype)
        shares = upload([lambdas[k] for k in group.positions], torch.float64, spaces[0].device)
        weights = space.exact_weights()
        weights = (
            equal_weights(space.rows.data[:, : group.shape.size]) if weights is None else weights
        )
        squares.append((_row_moments(space, weights) * weights).sum(1))
        input_shares.append(shares)
        masses.append((shares[:, None] * weights).flatten())
        if space.features is not None:
            features.append(space.features.flatten(0, 1))
    mass, shares, sizes = map(torch.cat, (masses, input_shares, squares))
    lengths = torch.stack([(shares @ sizes).sqrt(), shares @ sizes.sqrt()]).tolist()
    if not features:
        return Units(*lengths)
    every = torch.cat(features)
    lowest, highest, wide = every.amin(0), every.amax(0), every.double()
    mean = mass @ wide
    spread = float((mass @ wide.sub_(mean).square_()).mean()) ** 0.5
    mean = mean.to(dtype).clamp(lowest, highest)
    return Units(lengths[0], lengths[1], spread, FeatureRange(mean, lowest, highest))


def _weights(member: Space) -> Tensor:
    record = record_of(member)
    weights = record.unequal_weights
    weights = record.data.new_ones(member.size) if weights is None else weights
    return weights.double() / weights.double().sum()


def densest_part(member: Space, share: float) -> Space:
    """The points that have the closest neighbours, up to this share of the space's weight."""
    weights, rank = _weights(member), min(max(2, member.size // NEIGHBOURHOOD), member.size)
    order = member.distances.topk(rank, 1, largest=False).values[:, -1].argsort(stable=True)
    before = torch.empty_like(weights).scatter_(0, order, weights[order].cumsum(0) - weights[order])
    kept = (weights * (before < share)).to(member.dtype)
    part = replace(record_of(member), weights=kept, uniform=bool((kept == kept[0]).all()))
    return Space(without_weightless(part)[0])


def _at_levels(weights: Array, levels: Array, order: Array) -> Array:
    """Systematic sampling: the points at these levels of the weight, summed in this order."""
    cumulative = weights[order].cumsum()
    return order[cumulative.searchsorted(levels * cumulative[-1]).clip(max=len(weights) - 1)]


def _drawn(weights: Array, levels: Array, rng: np.random.RandomState) -> Array:
    return _at_levels(weights, levels, rng.permutation(len(weights)))


def _even_levels(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def drawn_points(member: Space, count: int) -> Tensor:
    """The indices of an equally weighted sample, in which a heavy point may appear again."""
    chosen = _drawn(_weights(member).cpu().numpy(), _even_levels(count), np.random.RandomState(0))
    return upload(chosen, torch.int64, member.device)


def resized(member: Space, count: int, rng: np.random.RandomState) -> tuple[Array, Array]:
    """So many of a space's points, with weights that stand for those of all its points.

    For more points, the heaviest are split. For fewer, the heaviest keep their weights, and the
    others are sampled (Fearnhead and Clifford, 2003).
    """
    weights = _weights(member).cpu().numpy()
    if count >= member.size:
        wanted = weights * (count - member.size)
        copies = 1 + np.diff(wanted.cumsum().round(), prepend=0).astype(int)
        return np.arange(member.size).repeat(copies), (weights / copies).repeat(copies)
    order = np.argsort(-weights, kind="stable")
    # With k points kept, each sampled point stands for an equal share of the remaining weight.
    shares = weights[order][::-1].cumsum()[::-1][:count] / np.arange(count, 0, -1)
    k = int(np.argmax(weights[order[:count]] <= shares))
    light = order[k:][_drawn(weights[order[k:]], _even_levels(count - k), rng)]
    return np.r_[order[:k], light], np.r_[weights[order[:k]], np.full(count - k, shares[k])]


def even_sample(points: Tensor, weights: Tensor | None, count: int) -> Tensor:
    """The indices of an equally weighted sample, spread evenly along a k-d tree's leaves."""
    from scipy.spatial import KDTree

    order = KDTree(points.nan_to_num().cpu().numpy(), leafsize=1).indices
    mass = np.ones(len(order)) if weights is None else weights.double().cpu().numpy()
    return upload(_at_levels(mass, _even_levels(count), order), torch.int64, points.device)


def _part(member: Space, chosen: Array) -> Record:
    return at_points(record_of(member), upload(chosen, torch.int64, member.device))


def thinned(member: Space, count: int) -> Space:
    """A sample of a space that has more than so many points."""
    if member.size <= count:
        return member
    chosen, weights = resized(member, count, np.random.RandomState(0))
    part = _part(member, chosen)
    if part.uniform:
        return Space(part)
    return Space(replace(part, weights=upload(weights, member.dtype, member.device)))


def _matrices(part: Record, dtype: torch.dtype) -> Tensor:
    """The matrices of all channels (C n, n), including the rows of weightless points."""
    return as_batch(replace(part, weights=None), dtype).matrix()[0]


def classical_scaling(distances: Tensor, dim: int) -> Tensor:
    """The points in ``dim`` dimensions whose inner products best fit these distances."""
    gram = -((distances + distances.T).double() / 2).square() / 2
    gram = gram - gram.mean(0) - gram.mean(1, keepdim=True) + gram.mean()
    values, vectors = torch.linalg.eigh(gram)
    values = values.masked_fill(values < ZERO_EIGENVALUE * values[-1], 0).clamp(min=0)
    return (vectors * values.sqrt()).flip(1)[:, :dim].to(distances.dtype)


def misfit(member: Space, dim: int) -> float:
    """The relative error of some of a matrix's entries, as distances in ``dim`` dimensions."""
    chosen = np.linspace(0, member.size - 1, min(member.size, MAX_TESTED)).round()
    wanted, flat = _part(member, chosen).data.cpu().double(), Points(dim, None)
    points = flat.fitted(classical_scaling(wanted, dim), wanted)
    return float((flat.space(points).distances - wanted).norm() / wanted.norm())


class Sampler(NamedTuple):
    """Makes starts of one shape."""

    n_points: int
    support: Support
    units: Units
    rng: np.random.RandomState
    like: Tensor
    origin: tuple[Space, Array] | None = None  # the input and points whose weights the support has

    def _noise(self, columns: int, scale: float) -> Tensor:
        noise = scale * self.rng.standard_normal((self.n_points, columns))
        return torch.from_numpy(noise).to(self.like)

    def _with_all_channels(self, structure: Tensor) -> Tensor:
        """Fill up a matrix with zeros for the edge features that it lacks."""
        if isinstance(self.support, Points):
            return structure
        return pad(structure, (0, 0, 0, len(self.support.hollow) * self.n_points - len(structure)))

    def random(self) -> Start:
        dim = self.support.dim if isinstance(self.support, Points) else RANDOM_DIM
        structure = self._noise(dim, self.units.length / (2 * dim) ** 0.5)
        if isinstance(self.support, Matrix):
            structure = self._with_all_channels(Points(dim, None).space(structure).distances)
        if self.units.features is None:
            return Start(structure, None)
        mean = self.units.features.mean
        return Start(structure, mean + self._noise(len(mean), self.units.feature_spread))

    def collapsed(self) -> Start:
        known = self.units.features
        width = self.support.dim if isinstance(self.support, Points) else self.n_points
        structure = self._with_all_channels(self.like.new_zeros(self.n_points, width))
        return Start(structure, None if known is None else known.mean.expand(self.n_points, -1))

    def matrix_of(self, space: Record) -> Tensor:
        matrices = _matrices(space, self.like.dtype).to(self.like.device)
        return self.support.constrained(self._with_all_channels(matrices))

    def _resampled(self, member: Space) -> Array:
        """Each point appears as often as its weight says, give or take one."""
        if self.origin is not None and record_of(member).data is record_of(self.origin[0]).data:
            return self.origin[1]
        weights = _weights(member).cpu().numpy()
        if self.support.weights is None:
            return np.sort(_drawn(weights, _even_levels(self.n_points), self.rng))
        own = self.support.weights.double().cpu().numpy()
        return _drawn(weights, (own.cumsum() - own / 2) / own.sum(), self.rng)

    def from_input(self, member: Space, *, may_stay_flat: bool) -> Start:
        part, dtype = _part(member, self._resampled(member)), self.like.dtype
        features = None if part.features is None else part.features.to(dtype)
        if not isinstance(self.support, Points):
            return Start(self.matrix_of(part), features)
        dim = self.support.dim
        if member.metric == "euclidean" and part.data.shape[1] <= dim:
            points = part.data.to(dtype) - part.data.to(dtype).mean(0)
        else:
            points = classical_scaling(_matrices(part, dtype), dim)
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
        noise = self._with_all_channels(self._noise_on_repeats(start.structure[: self.n_points]))
        if isinstance(self.support, Points):
            noise = noise + self._noise_across_plane(start.structure)
        noisy = self.support.constrained(start.structure + noise)
        return [Start(noisy, start.features)] if noise.any() else []
