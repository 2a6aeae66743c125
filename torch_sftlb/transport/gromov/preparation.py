"""What the search needs of each space alone, computed once for all its pairs.

Each point gets three descriptions that a true match would keep: its profile, which is the
distribution of its distances (Mémoli, 2011); its walk features, which sum up its surroundings; and
its principal coordinates, by classical scaling. ``starts`` compares points by them.

Every space has a coarse form of at most 64 points, on which starts are cheap. A larger space is
pooled into cells, as in quantized GW (Chowdhury, Miller and Needham, 2021). A small space is its
own coarse form, with the points that have weight in front.

All descriptions are rounded to a grid. They then do not depend on a member's place in a batch or on
its padding, and so break ties as they do for that member alone.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ... import kernels
from ...kernels.rows import Rows
from ...support.memory import constant, map_tensors, to_device, upload
from ...support.precision import matmul
from ...support.tracing import untracked
from ...support.types import Array, Backend
from ..cells import around_landmarks, nearest_landmarks, shares_of
from .far import near_limit
from .problem import Network, Settings

MAX_COARSE_SIZE = 64  # points or cells: more give a better start, in cubic time
# Up to this size, half as many cells save a sixth of the time, and full-size steps are cheap.
MAX_HALVED_SIZE = 400
N_QUANTILES = 64  # of a profile: more tell more points apart, but slow its product
TIE_BREAK = 0.05  # the weight of the walks in a profile
N_WALK_STEPS, MAX_WALKED_FEATURES = 3, 8  # more features are mixed down to so many
# A walk that keeps less than this share of its first size is only rounding, as on a regular graph.
FADED = 1e-4
N_AXES = 3
# The moments' highest degree, and a cloud's mean square radius in units of the moments' Gaussian
# kernel.
MAX_DEGREE, SHARPNESS = 4, 1.5
MIN_AXIS_SHARE = 1e-6  # of the first axis's variance
CACHE_LINE = 8  # float64 entries
# Adding this many times the largest value rounds to 22 bits, so that sums of 100 products are exact
# in float64. The factor 1.37 keeps simple fractions away from the border between two powers of two.
GRID_SHIFT = 1.37 * 2**30


class Statistics(NamedTuple):
    """Each is (B, 2), for both sides of a batch of pairs. NaN or infinity spoils ``size``."""

    n_present: Array  # points with weight
    weight_range: Array  # among those
    asymmetry: Array
    size: Array  # the mean square entry
    near_limit: Array  # 0 unless some entries dwarf the others
    # These two depend neither on the points' order nor on the structure's units.
    unevenness: Array  # of the rows' mean squares
    labelling: Array  # how those go together with the features


class Descriptions(NamedTuple):
    """Each is (B, k, n), in float64 and in the structure's units."""

    profiles: Tensor
    walks: Tensor


class Coarse(NamedTuple):
    """A space of at most 64 points or cells, in float64 and without features."""

    network: Network
    descriptions: Descriptions
    axes: Tensor  # (B, 3, K)
    moments: Tensor  # (B, 1, monomials) of the axes, which tell each one's two directions apart
    # For a small space with weights, which point each coarse point is: (B, K).
    order: Tensor | None


class Prepared(NamedTuple):
    """A batch of spaces with all that the search precomputes. It never changes ``network``."""

    network: Network
    statistics: Tensor  # (B, fields of ``Statistics``)
    coarse: Coarse
    pooling: Tensor | None  # (B, K, n): the points' shares of each coarse point. None: the same.
    descriptions: Descriptions | None  # of the points, if the coarse space has cells
    alpha: Tensor | None = None  # (B,), with its gradient, if the loss's is a tensor
    cost: Tensor | None = None  # (B, n, m or more), if the user gave one in place of features

    def n_points(self) -> int:
        return self.network.n_points()

    def spreading(self, like: Tensor) -> Tensor | None:
        """For a space without cells: (B, 1, n, K), which puts its coarse points back in place."""
        if self.coarse.order is None:
            return None
        return one_hot(self.coarse.order.long(), self.n_points()).mT[:, None].to(like)

    def point_descriptions(self) -> Descriptions:
        """On the network's device. A space without cells must have no padding."""
        own, device = self.descriptions or self.coarse.descriptions, self.network.structure.device
        return map_tensors(lambda tensor: to_device(tensor, device), own)


def max_whole(settings: Settings) -> int:
    return settings.max_whole or MAX_COARSE_SIZE


def on_grid(values: Tensor) -> Tensor:
    """Each matrix (..., k, n) in float64, rounded so that products of its entries are exact."""
    values = values.double()
    shift = values.abs().amax((-2, -1), keepdim=True).mul_(GRID_SHIFT)
    return (values + shift).sub_(shift)


def present_first(weights: Tensor) -> Tensor:
    """The order (B, n) that moves the points without weight to the end."""
    return (weights == 0).byte().argsort(dim=1, stable=True)


def _mixing(device: torch.device, n_columns: int, n_mixes: int) -> Tensor:
    """Fixed weights in no simple ratio, so that unlike mixes of columns stay apart."""
    weights = np.random.RandomState(0).standard_normal((n_columns, n_mixes))
    return upload(weights, torch.float64, device)


def _mixed(values: Tensor, n_mixes: int) -> Tensor:
    """At most ``n_mixes`` columns, of values (..., k)."""
    if values.shape[-1] <= n_mixes:
        return values
    return matmul(values, constant(_mixing, values.device, values.shape[-1], n_mixes).to(values))


def eccentricities(side: Network) -> Tensor:
    """The rows' mean squares. Weighting before squaring keeps far-off weightless points finite."""
    weights = side.full_weights().to(side.structure.dtype)[:, None, None]
    return (side.structure * weights).mul_(side.structure).sum((1, 3)).double()


def _statistics(side: Network, rows: Tensor) -> Tensor:
    weights, structure = side.full_weights(), side.structure
    present = weights > 0
    rows, n_present = rows.masked_fill(~present & ~rows.isnan(), 0), present.sum(1).double()
    size = (rows * weights).sum(1)
    rows = rows / size[:, None].clamp(min=1e-300)
    labels = 0 if side.features is None else _mixed(side.features.double(), 1)[..., 0]
    labelling = ((1 + rows) * labels * weights).sum(1)
    fields = (
        n_present,
        weights.amax(1) - weights.masked_fill(~present, 1).amin(1),
        (structure - structure.mT).amax((1, 2, 3)).double(),
        size + 0 * labelling,
        near_limit(structure, n_present).double(),
        (rows.square() * weights).sum(1),
        labelling,
    )
    return torch.stack(fields, 1)


def _walks(side: Network, first: Tensor, weights: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Values (B, k, n), multiplied by the matrix again and again: (B, steps, k, n).

    For an adjacency, a step sums the neighbours' values. Each step is centred, and scaled to a mean
    square of 1. Also returns the deviation of ``first``.
    """
    matrix = _mixed(side.structure.movedim(1, 3), 1)[..., 0].mT
    scaled, steps = weights / spread.clamp(min=1e-30), [first]
    for _ in range(N_WALK_STEPS):
        centred = steps[-1] - (steps[-1] * weights).sum(2, True)
        steps.append(matmul(centred.mul_(scaled), matrix))
    walks, weights = torch.stack(steps, 1).double(), weights[:, None]
    means = (walks * weights).sum(3, True)
    variances = (walks.sub_(means).square() * weights).sum(3, True)
    # On a regular graph, all that a step leaves is rounding, which must not be scaled up.
    sizes = variances.add(means.square_(), alpha=FADED).sum(2, True).sqrt_()
    sizes += FADED * sizes[:, :1]
    return walks.div_(sizes.clamp_(min=1e-300)), variances[:, 0].sum(1, True).sqrt_()


def _even_edges(device: torch.device) -> Tensor:
    return torch.linspace(0, 1, N_QUANTILES + 1, dtype=torch.float64, device=device)


def _descriptions(side: Network, backend: Backend) -> Descriptions:
    """Squared distances between profiles are about the ground cost of the third lower bound.

    A row of an adjacency shows only a degree, so a small share of the walks breaks the ties.
    """
    count, n_channels, n, _ = side.structure.shape
    edges = constant(_even_edges, side.structure.device)
    quantiles = kernels.bin_means(Rows(side.structure.flatten(1, 2)), side.weights, edges, backend)
    quantiles = quantiles.view(count, n_channels, n, -1)
    weights = side.full_weights().to(quantiles.dtype)[:, None]
    means = quantiles.mean(3)
    variances = (quantiles - means[..., None]).square_().mean(3)  # var_mean takes far longer
    spread = (variances * weights).sum((1, 2), True).sqrt_()
    first = means / spread.clamp(min=1e-30)
    if side.features is not None:
        features = _mixed(side.features.to(means.dtype), MAX_WALKED_FEATURES).mT
        features = features - (features * weights).sum(2, True)
        sizes = (features.square() * weights).sum((1, 2), True).sqrt_()
        first = torch.cat([first, features / sizes.clamp_(min=1e-30)], 1)
    walks, deviation = _walks(side, first, weights, spread)
    walks = walks.add_(GRID_SHIFT).sub_(GRID_SHIFT)
    ties = walks[:, 1:3, :n_channels].flatten(1, 2) * (TIE_BREAK * deviation * spread)
    profiles = torch.cat([quantiles.mT.flatten(1, 2) / N_QUANTILES**0.5, ties], 1)
    # The features themselves are in the linear cost.
    walks = torch.cat([walks[:, 0, :n_channels], walks[:, 1:].flatten(1, 2)], 1) * (spread / 2)
    both = (
        (profiles, walks)
        if side.weights is None
        else (profiles * weights.sign(), walks * weights.sign())
    )
    return Descriptions(*map(on_grid, both))


def _main_eigenpairs(matrices: Tensor) -> list[Tensor]:
    return [part[..., -N_AXES:].flip(-1) for part in torch.linalg.eigh(matrices)]


def _principal_axes(side: Network) -> tuple[Tensor, Tensor]:
    """Classical scaling with weights, which for a cloud gives its principal coordinates."""
    weights, n = side.full_weights()[:, None], side.n_points()
    gram = (side.structure + side.structure.mT).square_().sum(1) / -8  # half the squares' mean
    means, roots = (gram * weights).sum(2)[:, None], weights.sqrt()
    gram = (gram - means - means.mT + (means * weights).sum(2, keepdim=True)) * roots * roots.mT
    gram = pad(on_grid(gram.nan_to_num_(0, 0, 0)), (0, -n % CACHE_LINE) * 2)
    # LAPACK's rounding depends on a matrix's size, and on its alignment in the batch. So each
    # member is solved at its own size, rounded up to whole cache lines.
    if side.weights is None or not side.weights.is_cpu:
        values, vectors = _main_eigenpairs(gram)
    else:
        sizes = n - (side.weights.numpy() > 0)[:, ::-1].argmax(1)
        sizes += -sizes % CACHE_LINE
        values, vectors = gram.new_empty(len(gram), N_AXES), gram.new_zeros(*gram.shape[:2], N_AXES)
        for size in set(sizes.tolist()):
            own = torch.from_numpy(np.flatnonzero(sizes == size))
            values[own], vectors[own, :size] = _main_eigenpairs(gram[own, :size, :size])
    lengths = (values * (values > MIN_AXIS_SHARE * values[:, :1].abs())).sqrt()[..., None]
    axes = on_grid(vectors[:, :n].mT * lengths / roots.masked_fill(roots == 0, torch.inf))
    return axes, _moments(axes, weights)


def exponents(device: torch.device) -> Tensor:
    """The exponents (monomials, 3) of those monomials that change sign when some axis is turned
    round.
    """
    listed = product(range(MAX_DEGREE + 1), repeat=N_AXES)
    odd = [own for own in listed if sum(own) <= MAX_DEGREE and any(k % 2 for k in own)]
    return upload(odd, torch.int64, device)


def _places_of_powers(device: torch.device) -> Tensor:
    """Each monomial's three factors, among the powers of one axis after the other."""
    return (exponents(device) + (MAX_DEGREE + 1) * torch.arange(N_AXES, device=device)).T.flatten()


def _moments(axes: Tensor, weights: Tensor) -> Tensor:
    """Moments whose product, between two clouds, is about their mean Gaussian kernel, by its Taylor
    series.
    """
    squares = axes.square().sum(1, True)
    scale = SHARPNESS / (squares * weights).sum(2, True).clamp_(min=1e-300)
    degrees = torch.arange(MAX_DEGREE + 1, dtype=axes.dtype, device=axes.device)[:, None]
    powers = (axes * scale.sqrt())[:, :, None] / degrees.sqrt()
    powers[:, :, 0] = 1
    powers = powers.cumprod_(2)  # (B, 3, degrees, n): each power over the root of its factorial
    chosen = powers.flatten(1, 2).index_select(1, constant(_places_of_powers, axes.device))
    monomials = chosen.unflatten(1, (N_AXES, -1)).prod(1)
    return on_grid(matmul((squares * scale / -2).exp_().mul_(weights), monomials.mT))


def _pooling(side: Network, rows: Tensor, is_partial: bool) -> Tensor:
    """(B, K, n): each point's share of its cell's weight."""
    matrix, mass, n = side.structure[:, 0], side.full_weights(), side.n_points()
    count = MAX_COARSE_SIZE // (2 if n <= MAX_HALVED_SIZE and not is_partial else 1)
    if is_partial:  # a part is found by its cells alone, so they must be fine and even
        cells = around_landmarks(matrix, mass, count)
    else:  # landmarks spaced by eccentricity do as well as farthest points, and need no loop
        ranks = torch.arange(n, 2 * n * count, 2 * n, device=mass.device) // (2 * count)
        cells = nearest_landmarks(matrix, mass, rows.argsort(dim=1, stable=True)[:, ranks])
    shares = shares_of(mass, cells, count)[1].to(matrix.dtype)
    return shares.new_zeros(len(mass), count, n).scatter_(1, cells[:, None], shares[:, None])


def pooled(values: Tensor, of_rows: Tensor | None, of_columns: Tensor | None) -> Tensor:
    """The means of values (..., n, m) between coarse points."""
    values = values if of_rows is None else matmul(of_rows.to(values.dtype), values)
    return values if of_columns is None else matmul(values, of_columns.to(values.dtype).mT)


def prepare(network: Network, settings: Settings) -> Prepared:
    side = map_tensors(Tensor.detach, network)
    with untracked():
        return _prepared(side, settings)._replace(network=network)


def _prepared(side: Network, settings: Settings) -> Prepared:
    small = side
    rows, pooling, descriptions, order = eccentricities(side), None, None, None
    if side.n_points() > max_whole(settings):
        pooling = _pooling(side, rows, settings.is_partial())
        descriptions = _descriptions(side, settings.backend)
    elif side.weights is not None:
        order = present_first(side.weights)
        chosen = one_hot(order, side.n_points())
        pooling = (chosen * (side.weights > 0)[:, None]).to(side.structure.dtype)
    if pooling is not None:
        weights = (pooling.sign() * side.full_weights()[:, None]).sum(2)
        features = None if side.features is None else pooled(side.features, pooling, None)
        small = Network(pooled(side.structure, *[pooling[:, None]] * 2), features, weights)
    small = map_tensors(Tensor.double, small)
    described = _descriptions(small, settings.backend), *_principal_axes(small)
    coarse = Coarse(
        small._replace(features=None), *described, None if order is None else order.double()
    )
    return Prepared(side, _statistics(side, rows), coarse, pooling, descriptions)
