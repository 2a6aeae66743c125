"""A large space without its matrix, as thin factors.

Nyström's method (Williams and Seeger, 2001) writes a matrix as ``X S X'`` from a few of its rows.
Ours are those of farthest-point samples, S may be indefinite, and some other rows measure the
error. The search then sees only the factors, as in Scetbon, Peyré and Cuturi (2022).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels.rows import Rows
from ...support.memory import map_tensors, tile_size, upload
from ...support.precision import equal_weights, matmul
from ...support.types import Backend
from .far import near_limit
from .preparation import Prepared
from .problem import Network

# The last two columns of a basis. The eigenvectors are those before ``MEANS``.
MEANS, ONES = -2, -1
LANDMARKS_PER_FACTOR = 4
# Entries are cut at so many times the range among the landmarks, so that their squares cannot
# overflow.
FAR = 1e3
N_SAMPLED_FEATURES = 2048  # rows, which show the main directions of many features
N_PROBES = 16  # other rows, on which the factors' error is measured
# What so many factors miss of a matrix, its cells miss too.
SMOOTH_RANK = 8
N_COORDINATES, MAX_COORDINATES = 8, 64  # of a matrix, and of points
MAX_SIMPLE_DIM, MAX_SIMPLE_SIZE = 3, 64
ZERO_EIGENVALUE = 1e-6  # of the largest: float32's rounding


class LazyNetwork(NamedTuple):
    """A batch of spaces whose matrices are not formed.

    Exactly one of the first three fields is set.
    """

    matrix: Tensor | None
    points: Tensor | None
    squared_points: Tensor | None  # whose squared distances are the structure
    features: Tensor | None
    weights: Tensor | None
    alpha: Tensor | None = None  # (B,), with its gradient, if the loss's is a tensor

    def data(self) -> Tensor:
        return next(t for t in (self.matrix, self.points, self.squared_points) if t is not None)

    def rows(self, backend: Backend = "auto") -> Rows:
        rows = Rows(self.data(), self.matrix is None, self.squared_points is not None)
        return kernels.with_kernel(rows, backend)

    def n_points(self) -> int:
        return self.data().shape[1]

    def is_simple(self) -> bool:
        """Whether the factors are used whatever their error, as for few points or dimensions."""
        is_flat = self.matrix is None and self.data().shape[2] <= MAX_SIMPLE_DIM
        return is_flat or self.n_points() <= MAX_SIMPLE_SIZE

    def masses(self) -> Tensor:
        """The first member's weights (n,), in float64."""
        return (equal_weights(self.data()[:1]) if self.weights is None else self.weights)[0]

    def mean_squares(self) -> Tensor:
        """The mean square of each row of the first member, (n,) in float64.

        It is rough for squared distances.
        """
        mass = self.masses()[None]
        if self.matrix is not None:
            found = self.rows().map(
                lambda tile, w: matmul(tile.square(), w.to(tile)[..., None]), mass
            )
            return found.flatten().double()
        points = self.data()[0].double()
        squares = (points - mass @ points).square().sum(1)
        return (squares + mass @ squares) ** (1 if self.points is not None else 2)

    def present(self) -> tuple["LazyNetwork", Tensor | None]:
        """One space without its points of zero weight, and where the others stood."""
        if self.weights is None or bool(self.weights.all()):
            return self, None
        kept = self.weights[0].nonzero()[:, 0]
        rest = map_tensors(lambda tensor: tensor[:, kept], self._replace(alpha=None))
        matrix = None if rest.matrix is None else rest.matrix[..., kept]
        return rest._replace(matrix=matrix, alpha=self.alpha), kept

    def formed(self, backend: Backend) -> Network:
        return Network(self.rows(backend).matrix()[:, None], self.features, self.weights)


def lazy_network(rows: Rows, features: Tensor | None, weights: Tensor | None) -> LazyNetwork:
    if not rows.points:
        return LazyNetwork(rows.data, None, None, features, weights)
    plain, squared = (None, rows.data) if rows.squared else (rows.data, None)
    return LazyNetwork(None, plain, squared, features, weights)


def as_lazy(side: LazyNetwork | Prepared | Network) -> LazyNetwork:
    if isinstance(side, LazyNetwork):
        return side
    structure, features, weights = side.network if isinstance(side, Prepared) else side
    lazy = lazy_network(Rows(structure[:, 0]), features, weights)
    return lazy._replace(alpha=side.alpha) if isinstance(side, Prepared) else lazy


class Factors(NamedTuple):
    """The matrix is about ``mean + basis @ core @ basis.T``.

    The columns of the basis are the centred matrix's eigenvectors, largest first, then the rows'
    centred means, and then ones. Errors are relative to the entries' standard deviation.
    """

    basis: Tensor  # (n, rank + 2), in float32
    core: Tensor  # in float64
    mean: Tensor
    error: Tensor
    roughness: Tensor  # the error of the first few factors; infinite if far entries hide the rest


def _landmark_rows(rows: Rows, mass: Tensor, first: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Farthest-point samples, half as many more at a time, and their rows (count, n)."""
    read, absent = rows.reader(), mass == 0
    found = rows.data.new_empty(count, len(mass))
    gaps, owners = torch.full_like(found[0], torch.inf), torch.zeros_like(mass, dtype=torch.int64)
    chosen = new = first
    while True:
        done = len(chosen) - len(new)
        step = max(1, tile_size(mass.device) // len(mass))
        for place, some in zip(range(done, count, step), new.split(step), strict=False):
            block = found[place : place + len(some)] = read(some[None], None)[0]
            closest, which = (block - block.gather(1, some[:, None])).abs_().min(0)
            owners = torch.where(closest < gaps, which + place, owners)
            gaps = torch.minimum(gaps, closest)
        if len(chosen) == count:
            return chosen, found
        scores = gaps.masked_fill(absent, -1)
        farthest = scores.new_zeros(len(chosen)).scatter_reduce_(0, owners, scores, "amax")
        scores = torch.where(scores < farthest[owners], scores / 4, scores)  # one in each cell
        new = scores.topk(min(1 + len(chosen) // 2, count - len(chosen))).indices
        new = torch.where(absent[new], chosen[:1], new)
        chosen = torch.cat([chosen, new])


def _largest_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The eigenpairs of largest magnitude.

    An eigenvalue that is only rounding gets a vector of zeros.
    """
    values, vectors = torch.linalg.eigh(((matrix + matrix.T) / 2).nan_to_num(0, 0, 0))
    order = values.abs().argsort(descending=True, stable=True)[:count]
    is_real = values[order].abs() > ZERO_EIGENVALUE * values.abs().max()
    return values[order].masked_fill(~is_real, 1), vectors[:, order] * is_real


def main_axes(features: list[Tensor], count: int) -> Tensor:
    """The directions (d, count) in which some spaces' centred features (n, d) vary most."""
    step = 1 + sum(map(len, features)) // N_SAMPLED_FEATURES
    sample = torch.cat([own[::step] for own in features])
    drawn = np.random.RandomState(0).standard_normal((sample.shape[1], count))
    axes = upload(drawn, sample.dtype, sample.device)
    for _ in range(2):  # power steps
        image = matmul(sample.T, matmul(sample, axes)).double()
        values, vectors = _largest_eigenpairs(matmul(image.T, image), count)
        axes = matmul(image, vectors / values.abs().sqrt()).to(sample.dtype)
    return axes


def gram(columns: Tensor, mass: Tensor) -> Tensor:
    """``columns.T @ diag(mass) @ columns`` in float64, from tiles in the columns' own type."""
    step = max(1, tile_size(mass.device) // columns.shape[1])
    tiles = zip(columns.split(step), mass.to(columns.dtype).split(step), strict=True)
    return torch.stack([matmul(tile.T * w, tile).double() for tile, w in tiles]).sum(0)


def probes(mass: Tensor) -> Tensor:
    levels = (np.arange(N_PROBES) + np.random.RandomState(0).rand(N_PROBES)) / N_PROBES
    return torch.searchsorted(mass.cumsum(0), upload(levels, mass.dtype, mass.device))


def factorise(rows: Rows, mass: Tensor, order: Tensor, rank: int) -> Factors:
    """The factors of one space with weights (n,) in float64.

    Random points are drawn in this ``order``.
    """
    probed, weights, absent = order[probes(mass[order])], mass.float(), mass == 0
    count = min(LANDMARKS_PER_FACTOR * rank, len(mass))
    chosen, found = _landmark_rows(rows, mass, probed[-1:], count)
    tested = rows.reader()(probed[None], None)[0].masked_fill(absent, 0)
    sample = torch.cat([tested, found[:N_PROBES].masked_fill(absent, 0)])
    has_far = near_limit(sample[None, None], len(mass))[0] > 0
    # Change to units in which no square overflows, and in which a common offset costs no precision.
    among = found[:, chosen].double()
    offset, unit = among.mean(), (among.max() - among.min()).clamp(min=1e-30)
    found, tested = (t.sub_(offset).div_(unit).clamp_(-FAR, FAR).float() for t in (found, tested))

    # The matrix is about thin diag(signs) thin'. Centre that, and take its eigenvectors.
    values, vectors = _largest_eigenpairs((among - offset) / unit, 2 * rank)
    thin, signs = matmul(found.T, (vectors / values.abs().sqrt()).float()), values.sign()
    del found
    centre = matmul(weights[None], thin)[0].double()
    thin -= centre.float()
    variances, axes = _largest_eigenpairs(gram(thin, mass), 2 * rank)
    roots = axes * variances.abs().sqrt()
    values, vectors = _largest_eigenpairs(matmul(roots.T * signs, roots), rank)
    means = signs * centre
    columns = torch.cat([matmul(axes / variances.abs().sqrt(), vectors), means[:, None]], 1)
    basis = torch.nn.functional.pad(matmul(thin, columns.float()), (0, 1), value=1)
    core = torch.block_diag(values.diag(), 1 - torch.eye(2, dtype=mass.dtype, device=mass.device))
    shift = (means * centre).sum()

    # The probes took no part in the fit, so their residual estimates the error.
    rest, left = tested - shift.float(), matmul(basis[probed], core.float())
    spread = ((rest - (rest * weights).sum() / N_PROBES).square() * weights).sum().clamp(min=1e-12)
    residual = rest - matmul(left, basis.T)
    rough = residual + matmul(left[:, SMOOTH_RANK:MEANS], basis[:, SMOOTH_RANK:MEANS].T)
    errors = [((part.square() * weights).sum() / spread).sqrt() for part in (residual, rough)]
    error, roughness = (part.masked_fill(has_far, torch.inf) for part in errors)
    return Factors(basis, core * unit, offset + unit * shift, error, roughness)


def coordinates(rows: Rows, mass: Tensor, factors: Factors) -> Tensor:
    """The principal coordinates (n, k), largest first, from all entries: a copy has the same."""
    data = rows.data[0]
    weights = mass.to(data.dtype)[None]
    if rows.points:
        points = data - data[mass.argmax()[None]]
        points = points - matmul(weights, points)
        points = points / points.abs().max().clamp(min=1e-30)
        return matmul(points, _largest_eigenpairs(gram(points, mass), MAX_COORDINATES)[1].to(data))

    def image(vectors: Tensor) -> Tensor:
        """Multiply vectors by the centred matrix of squares that classical scaling uses."""
        weighted = (weights.T * (vectors - matmul(weights, vectors)))[None]
        found = rows.map(lambda tile, v: matmul((tile / unit).square_(), v), weighted)[0]
        return matmul(weights, found) - found

    unit = (factors.mean.abs() + factors.core.abs().max()).to(data.dtype)
    vectors = factors.basis[:, :ONES].to(data.dtype)
    # Two power steps from the factors remove what depends on the choice of landmarks.
    for _ in range(2):
        variances, axes = _largest_eigenpairs(gram(vectors, mass), vectors.shape[1])
        basis = matmul(vectors, (axes / variances.abs().sqrt()).to(data))
        vectors = image(basis)
    values, axes = _largest_eigenpairs(matmul(basis.T * weights, vectors).double(), N_COORDINATES)
    return matmul(vectors, (axes / values.abs().sqrt()).to(data))
