"""What the search needs of each space alone, computed once for all its pairs.

A space of more than 64 points is pooled into cells, on which starts are cheap, as in quantized GW
(Chowdhury, Miller and Needham, 2021). Here that coarse plan is only a start. The coarse space gets
its profiles and, by classical scaling, its principal axes.

A few statistics tell which search a pair needs. One far point, or a stand-in for infinity, takes up
the digits of every cost and the slack of every threshold. So such a pair is also searched with
those entries cut down to the size of the rest.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import kernels
from ...kernels.rows import Rows
from ...support.checks import warn
from ...support.memory import map_tensors
from ...support.precision import matmul
from ...support.types import Backend
from ..cells import around_landmarks, nearest_landmarks, shares_of
from .costs import Network, Settings

# Entries are far if none lies between these shares of the largest, and many lie below.
GAP, MIN_NEAR_PER_POINT = (1 / 18, 1 / 6), 3
CUT = 2  # times the largest of the other entries
UNLIKE_SCALES = 5  # the ratio from which a partial plan's sides are suspect

MAX_COARSE_SIZE = 64  # points or cells: more give a better start, in cubic time
# Up to this size, half as many cells save a sixth of the time, and full-size steps are cheap.
MAX_HALVED_SIZE = 400
N_QUANTILES = 64  # of a profile: more tell more points apart, but slow its product
TIE_BREAK = 0.05  # of the spread of the rows' means
N_AXES = 3
MIN_AXIS_SHARE = 1e-6  # of the first axis's variance
CACHE_LINE = 8  # float64 entries
GRID_BITS = 22  # so that sums of 100 products are exact in float64


def near_limit(matrix: Tensor) -> Tensor:
    """(B,): the largest entry that is not far, or 0 if none is far."""
    sizes = matrix.abs()
    largest = sizes.amax((1, 2), keepdim=True)
    near = sizes.clone().lt_(GAP[1] * largest).mul_(sizes)  # on a CPU, masks are much slower
    limit, count = near.amax((1, 2)), near.sign_().sum((1, 2))
    has_gap = limit < GAP[0] * largest[:, 0, 0]
    return limit * (has_gap & (count >= MIN_NEAR_PER_POINT * matrix.shape[1]))


def cut_down(x: Network, y: Network, is_partial: bool) -> list[Network]:
    """A partial plan compares the sides' entries themselves, so they get one limit."""
    limits = []
    for side in (x, y):
        limit = near_limit(side.matrix)
        limits.append(torch.where(limit > 0, limit, side.matrix.abs().amax((1, 2))))
    limits = [torch.maximum(*limits)] * 2 if is_partial else limits
    cuts = (CUT * limit[:, None, None] for limit in limits)
    return [s._replace(matrix=s.matrix.clamp(-c, c)) for s, c in zip((x, y), cuts, strict=True)]


def _quantile(values: Tensor, weights: Tensor, level: float) -> Tensor:
    """Along the last axis."""
    values, order = values.sort(-1)
    below = weights.expand_as(values).gather(-1, order).cumsum(-1) < level
    return values.gather(-1, below.sum(-1, keepdim=True))[..., 0]


def warn_of_units(x: Network, y: Network, overlap: tuple[float, float]) -> None:
    """Compare the size of each side's densest part of its share, which clutter does not change."""
    sizes = []
    for side, share in zip((x, y), overlap, strict=True):
        weights = side.full_weights()
        radii = _quantile(side.matrix.abs(), weights[:, None], share / 2)
        sizes.append(_quantile(radii, weights, share / 2))
    ratios = (sizes[1] / sizes[0]).nan_to_num(1, 1)
    ratios = ratios.masked_fill(ratios == 0, 1)
    ratio = float(ratios[ratios.log().abs().argmax()])
    if not 1 / UNLIKE_SCALES < ratio < UNLIKE_SCALES:
        warn(
            f"With overlap, the units matter, but {'y' if ratio > 1 else 'x'} is at least "
            f"{UNLIKE_SCALES} times as large as the other side. Bring both to the same units. If "
            "they have those, check which share belongs to which side."
        )


class Statistics(NamedTuple):
    """For each member, in float64. A member with NaN or infinity has no finite ``size``."""

    n_present: Tensor  # points with weight
    weight_range: Tensor  # among those
    asymmetry: Tensor
    size: Tensor  # the mean square entry
    fourth_moment: Tensor  # the root mean square of the rows' mean squares
    near_limit: Tensor  # 0 unless some entries dwarf the others


class CoarseSpace(NamedTuple):
    """A small space, or a large one's cells, in float64, with what its starts need."""

    network: Network
    profiles: Tensor  # (B, K, quantiles)
    axes: Tensor  # (B, 3, K): principal coordinates


class Prepared(NamedTuple):
    """A batch of spaces with all that the search precomputes. Only ``network`` has gradients."""

    network: Network
    statistics: Statistics
    coarse: CoarseSpace
    # The rest is None unless the coarse space has cells.
    profiles: Tensor | None  # of the points
    cells: Tensor | None  # (B, n)
    shares: Tensor | None  # of each point in its cell's weight

    def n_points(self) -> int:
        return self.network.matrix.shape[1]

    def point_profiles(self) -> Tensor:
        return self.coarse.profiles if self.profiles is None else self.profiles


def on_grid(values: Tensor) -> Tensor:
    """Rounded so that products are exact, and so break ties alike alone and in any batch."""
    values = values.double()
    largest = values.abs().amax((1, 2), keepdim=True).clamp(min=1e-150)
    grid = torch.exp2(largest.log2().ceil() - GRID_BITS)
    return (values / grid).round_().mul_(grid)


def _eccentricities(side: Network) -> Tensor:
    """The rows' mean squares. Weighting before squaring keeps far-off weightless points finite."""
    weights = side.full_weights().to(side.matrix.dtype)[:, None]
    return (side.matrix * weights).mul_(side.matrix).sum(2).double()


def _statistics(side: Network, rows: Tensor) -> Statistics:
    weights, matrix = side.full_weights(), side.matrix
    present = weights > 0
    rows = rows.masked_fill(~present & rows.isinf(), 0)
    faults = 0 if side.features is None else (0 * side.features).sum((1, 2))
    return Statistics(
        present.sum(1).double(),
        weights.amax(1) - weights.masked_fill(~present, 1).amin(1),
        (matrix - matrix.mT).amax((1, 2)).double(),
        (rows * weights).sum(1) + faults,
        (rows.square() * weights).sum(1).sqrt(),
        near_limit(matrix).double(),
    )


def _profiles(side: Network, backend: Backend) -> Tensor:
    """Squared distances between these are about the ground cost of the third lower bound.

    A row of an adjacency shows only a degree. So a last, small entry breaks the ties: the matrix
    times the rows' means, which for a graph sums the neighbours' degrees.
    """
    edges = torch.linspace(0, 1, N_QUANTILES + 1, dtype=torch.float64, device=side.matrix.device)
    quantiles = kernels.bin_means(Rows(side.matrix), side.weights, edges, backend)
    weights = side.full_weights().to(quantiles.dtype)[:, None]
    means = quantiles.mean(2)[:, None]
    means = (means - (means * weights).sum(2, True)) * weights
    around = matmul(means, side.matrix.mT)
    around = around - (around * weights).sum(2, True)
    scale = means.abs().sum(2, True) / (around.abs() * weights).sum(2, True).clamp(min=1e-30)
    return on_grid(torch.cat([quantiles / N_QUANTILES**0.5, (TIE_BREAK * scale * around).mT], 2))


def _principal_coordinates(side: Network) -> Tensor:
    """Classical scaling with weights. For a cloud these are its principal axes."""
    weights = side.full_weights()[:, None]
    gram = -(side.matrix + side.matrix.mT).square() / 8  # half the symmetric part's square
    means = (gram * weights).sum(2)[:, None]
    gram = (gram - means - means.mT + (means * weights).sum(2, keepdim=True)) * weights.sqrt()
    # Pad to whole cache lines, or LAPACK's rounding would depend on the place in the batch.
    n, extra = gram.shape[1], -gram.shape[1] % CACHE_LINE
    gram = pad((weights.sqrt().mT * gram).nan_to_num(), (0, extra, 0, extra))
    values, vectors = torch.linalg.eigh(gram)
    values, vectors = values[:, None, -N_AXES:].flip(2), vectors[:, :n, -N_AXES:].flip(2)
    is_axis = values > MIN_AXIS_SHARE * values[..., :1].abs()
    coordinates = vectors / weights.sqrt().mT.clamp(min=1e-150) * (values * is_axis).sqrt()
    return on_grid(coordinates).mT.contiguous()


def _cells(side: Network, eccentricities: Tensor, is_partial: bool) -> tuple[Tensor, int]:
    """Each point's cell, and the number of cells."""
    mass, n = side.full_weights(), side.matrix.shape[1]
    if is_partial:  # a part is found by its cells alone, so they must be fine and even
        return around_landmarks(side.matrix, mass, MAX_COARSE_SIZE), MAX_COARSE_SIZE
    # Landmarks spaced by eccentricity do as well as farthest points, and need no loop.
    count = MAX_COARSE_SIZE // (2 if n <= MAX_HALVED_SIZE else 1)
    ranks = torch.arange(n, 2 * n * count, 2 * n, device=mass.device) // (2 * count)
    landmarks = eccentricities.argsort(dim=1, stable=True)[:, ranks]
    return nearest_landmarks(side.matrix, mass, landmarks), count


def _on_cells(side: Network, cells: Tensor, n_cells: int) -> tuple[Network, Tensor, Tensor]:
    """The mean entries and features of cells; each point's cell, and its share of that."""
    mass = side.full_weights()
    totals, shares = shares_of(mass, cells, n_cells)
    shares = shares.to(side.matrix.dtype)
    pooling = shares.new_zeros(len(mass), n_cells, mass.shape[1])
    pooling.scatter_(1, cells[:, None], shares[:, None])
    features = None if side.features is None else matmul(pooling, side.features)
    matrix = matmul(matmul(pooling, side.matrix), pooling.mT)
    return Network(matrix, features, totals), cells, shares


def prepare(network: Network, settings: Settings, max_whole: int | None = None) -> Prepared:
    """A space of up to ``max_whole`` points, by default ``MAX_COARSE_SIZE``, gets no cells."""
    with torch.no_grad():
        side = map_tensors(Tensor.detach, network)
        small, cells, shares, rows = side, None, None, _eccentricities(side)
        if side.matrix.shape[1] > (max_whole or MAX_COARSE_SIZE):
            small, cells, shares = _on_cells(side, *_cells(side, rows, settings.is_partial()))
        small, backend = map_tensors(Tensor.double, small), settings.backend
        coarse = CoarseSpace(small, _profiles(small, backend), _principal_coordinates(small))
        profiles = None if cells is None else _profiles(side, backend)
        return Prepared(network, _statistics(side, rows), coarse, profiles, cells, shares)
