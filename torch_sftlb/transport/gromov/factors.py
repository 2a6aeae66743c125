"""A large space without its matrix: thin factors for the search, and tiles for the true cost.

Nyström's method (Williams and Seeger, 2001) writes a matrix as ``X S X'`` from a few of its rows.
Ours are those of farthest-point samples, S may be indefinite, and some other rows measure the
error. The search then sees only the factors, as in Scetbon, Peyré and Cuturi (2022).

The value that a user gets does not depend on them. It is the sparse plan's true cost, summed over
all pairs of arcs, or for a very large match over a sample of them.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels.rows import Rows
from ...support.memory import map_tensors, recomputed, tile_size, upload
from ...support.precision import matmul
from ...support.tracing import Gradients, Wanted, hand_written
from ...support.types import Array, Backend
from .costs import Arcs, Network
from .preparation import Prepared, near_limit

N_PROBES = 16  # other rows, on which the factors' error is measured
SMOOTH_RANK = 8  # what so many factors miss, cells miss too
N_COORDINATES, MAX_COORDINATES = 8, 64  # of a matrix, and of points

MAX_COMPILED_DIM = 96  # above this, products are faster
MIN_SAMPLED, GROUP = 2**15, 512  # arcs in an estimate, and how many of them are compared at once


class LazyNetwork(NamedTuple):
    """A batch of spaces whose matrices are not formed. Of the first three, one is not None."""

    matrix: Tensor | None
    points: Tensor | None
    squared_points: Tensor | None  # whose squared distances are the structure
    features: Tensor | None
    weights: Tensor | None

    def rows(self, backend: Backend = "auto") -> Rows:
        data = next(part for part in self[:3] if part is not None)
        rows = Rows(data, self.matrix is None, self.squared_points is not None)
        return kernels.with_kernel(rows, backend)

    def n_points(self) -> int:
        return next(part for part in self[:3] if part is not None).shape[1]

    def masses(self) -> Tensor:
        """The first member's weights (n,), in float64."""
        data, n = self.rows("torch").data, self.n_points()
        uniform = data.new_full((1, n), 1 / n, dtype=torch.float64)
        return (uniform if self.weights is None else self.weights)[0]

    def present(self) -> tuple["LazyNetwork", Tensor | None]:
        """One space without its points of zero weight, and where the others stood."""
        if self.weights is None or bool(self.weights.all()):
            return self, None
        kept = self.weights[0].nonzero()[:, 0]
        rest = map_tensors(lambda tensor: tensor[:, kept], self)
        return rest._replace(matrix=None if rest.matrix is None else rest.matrix[..., kept]), kept

    def formed(self, backend: Backend) -> Network:
        return Network(self.rows(backend).matrix(), self.features, self.weights)


def lazy_network(rows: Rows, features: Tensor | None, weights: Tensor | None) -> LazyNetwork:
    if not rows.points:
        return LazyNetwork(rows.data, None, None, features, weights)
    plain, squared = (None, rows.data) if rows.squared else (rows.data, None)
    return LazyNetwork(None, plain, squared, features, weights)


def as_lazy(side: LazyNetwork | Prepared | Network) -> LazyNetwork:
    if isinstance(side, LazyNetwork):
        return side
    matrix, features, weights = side.network if isinstance(side, Prepared) else side
    return lazy_network(Rows(matrix), features, weights)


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


def _landmark_rows(rows: Rows, mass: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Farthest-point samples, half as many more at a time, and their rows (count, n)."""
    read, absent = rows.reader(), mass == 0
    found = rows.data.new_empty(count, len(mass))
    gaps, owners = torch.full_like(found[0], torch.inf), torch.zeros_like(mass, dtype=torch.int64)
    chosen = new = mass.argmax(0, keepdim=True)
    while True:
        done = len(chosen) - len(new)
        step = max(1, tile_size(mass.device) // len(mass))
        for first, some in zip(range(done, count, step), new.split(step), strict=False):
            block = found[first : first + len(some)] = read(some[None], None)[0]
            closest, which = (block - block.gather(1, some[:, None])).abs_().min(0)
            owners = torch.where(closest < gaps, which + first, owners)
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
    """By magnitude. Those that are only rounding get a vector of zeros."""
    values, vectors = torch.linalg.eigh(((matrix + matrix.T) / 2).nan_to_num(0, 0, 0))
    order = values.abs().argsort(descending=True, stable=True)[:count]
    is_real = values[order].abs() > 1e-6 * values.abs().max()
    return values[order].masked_fill(~is_real, 1), vectors[:, order] * is_real


def gram(columns: Tensor, mass: Tensor) -> Tensor:
    """``columns.T @ diag(mass) @ columns`` in float64, from tiles in the columns' own type."""
    step = max(1, tile_size(mass.device) // columns.shape[1])
    tiles = zip(columns.split(step), mass.to(columns.dtype).split(step), strict=True)
    return torch.stack([matmul(tile.T * w, tile).double() for tile, w in tiles]).sum(0)


def _probes(mass: Tensor) -> Tensor:
    levels = (np.arange(N_PROBES) + np.random.RandomState(0).rand(N_PROBES)) / N_PROBES
    return torch.searchsorted(mass.cumsum(0), upload(levels, mass.dtype, mass.device))


def factorise(rows: Rows, mass: Tensor, rank: int) -> Factors:
    """For one space, with weights (n,) in float64. Four landmarks give each factor."""
    chosen, found = _landmark_rows(rows, mass, min(4 * rank, len(mass)))
    probes, weights, absent = _probes(mass), mass.float(), mass == 0
    tested = rows.reader()(probes[None], None)[0].masked_fill(absent, 0)
    has_far = near_limit(torch.cat([tested, found[:N_PROBES].masked_fill(absent, 0)])[None])[0] > 0
    # In units in which no square overflows, and no offset takes up the digits.
    among = found[:, chosen].double()
    level, unit = among.mean(), (among.max() - among.min()).clamp(min=1e-30)
    found, tested = (t.sub_(level).div_(unit).clamp_(-1e3, 1e3).float() for t in (found, tested))

    # The matrix is about thin diag(signs) thin'. Centre that, and take its eigenvectors.
    values, vectors = _largest_eigenpairs((among - level) / unit, 2 * rank)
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
    offset = (means * centre).sum()

    # The probes took no part in the fit, so their residual estimates the error.
    rest, left = tested - offset.float(), matmul(basis[probes], core.float())
    spread = ((rest - (rest * weights).sum() / N_PROBES).square() * weights).sum().clamp(min=1e-12)
    residual = rest - matmul(left, basis.T)
    rough = residual + matmul(left[:, SMOOTH_RANK:-2], basis[:, SMOOTH_RANK:-2].T)
    error, roughness = (
        ((part.square() * weights).sum() / spread).sqrt() for part in (residual, rough)
    )
    error, roughness = (part.masked_fill(has_far, torch.inf) for part in (error, roughness))
    return Factors(basis, core * unit, level + unit * offset, error, roughness)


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
        """Under the centred matrix of squares, as classical scaling has it."""
        weighted = (weights.T * (vectors - matmul(weights, vectors)))[None]
        found = rows.map(lambda tile, v: matmul((tile / unit).square_(), v), weighted)[0]
        return matmul(weights, found) - found

    unit = (factors.mean.abs() + factors.core.abs().max()).to(data.dtype)
    vectors = factors.basis[:, :-1].to(data.dtype)
    # Two power steps from the factors remove what depends on the choice of landmarks.
    for _ in range(2):
        variances, axes = _largest_eigenpairs(gram(vectors, mass), vectors.shape[1])
        basis = matmul(vectors, (axes / variances.abs().sqrt()).to(data))
        vectors = image(basis)
    values, axes = _largest_eigenpairs(matmul(basis.T * weights, vectors).double(), N_COORDINATES)
    return matmul(vectors, (axes / values.abs().sqrt()).to(data))


def uploaded(arcs: Array, device: torch.device) -> Arcs:
    """From rows, columns and integer mass (3, A)."""
    rows, columns, mass = upload(arcs, torch.int64, device)
    return Arcs(rows, columns, mass.double() / float(arcs[2].sum()))


class _ArcGroups(NamedTuple):
    """Both sides, and S groups of arcs (S, A)."""

    x: Rows
    y: Rows
    i: Tensor
    j: Tensor
    mass: Tensor

    def tiles(self) -> list[slice]:
        step = max(1, tile_size(self.i.device) // self.i.numel())
        return [slice(first, first + step) for first in range(0, self.i.shape[1], step)]

    def cost_of_tile(self, some: slice, u: Tensor, v: Tensor) -> Tensor:
        """``sum w_k w_l (g_kl - h_kl)^2`` (S,) for some arcs k, and the sides' data u and v."""
        g = self.x._replace(data=u).reader()(self.i[:, some], self.i)
        h = self.y._replace(data=v).reader()(self.j[:, some], self.j)
        return (((g - h).square() * self.mass[:, None]).sum(2) * self.mass[:, some]).sum(1)

    def uses_numba(self) -> bool:
        return all(s.points and s.data.is_cpu and not s.exceeds(MAX_COMPILED_DIM) for s in self[:2])

    def for_kernel(self, u: Tensor, v: Tensor) -> tuple[tuple[bool, bool], Tensor, Tensor, Tensor]:
        return (self.x.squared, self.y.squared), u[0][self.i], v[0][self.j], self.mass


def _definition(groups: _ArcGroups, u: Tensor, v: Tensor) -> Tensor:
    return torch.stack(
        [recomputed(groups.cost_of_tile, some, u, v) for some in groups.tiles()]
    ).sum(0)


# These two keep nothing from tile to tile. Even small tensors between the freed large ones
# fragment the host's heap, until it has the size of the matrices.
def _forward(groups: _ArcGroups, wanted: Wanted, u: Tensor, v: Tensor) -> tuple[Tensor]:
    if groups.uses_numba():
        from ...kernels.cpu import distortion

        return (distortion.distortion(*groups.for_kernel(u, v)),)
    total = u.new_zeros(len(groups.i), dtype=torch.float64)
    for some in groups.tiles():
        total += groups.cost_of_tile(some, u, v)
    return (total.to(u.dtype),)


def _backward(groups: _ArcGroups, wanted: Wanted, grad: Tensor, u: Tensor, v: Tensor) -> Gradients:
    """There is one group."""
    if groups.uses_numba():
        from ...kernels.cpu import distortion

        pulls = zip(
            (u, v), groups[2:4], distortion.gradients(*groups.for_kernel(u, v)), strict=True
        )
        return [grad * torch.zeros_like(t).index_add_(1, k[0], pull) for t, k, pull in pulls]
    leaves = [t.detach().requires_grad_(own) for t, own in zip((u, v), wanted, strict=True)]
    with torch.enable_grad():
        for some in groups.tiles():
            groups.cost_of_tile(some, *leaves).backward(grad)
    return [leaf.grad for leaf in leaves]


_by_hand = hand_written(_definition, _forward, _backward)


def _distortion(x: LazyNetwork, y: LazyNetwork, i: Tensor, j: Tensor, mass: Tensor) -> Tensor:
    first, second = x.rows(), y.rows()
    return _by_hand(
        _ArcGroups(first, second, i, j, mass.to(first.data.dtype)), first.data, second.data
    )


def _with_features(
    structure: Tensor, x: LazyNetwork, y: LazyNetwork, arcs: Arcs, alpha: float
) -> Tensor:
    if x.features is None or y.features is None:
        return structure
    gaps = (x.features[0][arcs.rows] - y.features[0][arcs.columns]).square().sum(1)
    return (1 - alpha) * structure + alpha * (gaps * arcs.mass.to(gaps.dtype)).sum()


def true_cost(x: LazyNetwork, y: LazyNetwork, arcs: Arcs, alpha: float) -> Tensor:
    """(1,), differentiable in the structures and features. Its time grows with A squared."""
    return _with_features(_distortion(x, y, *(part[None] for part in arcs)), x, y, arcs, alpha)


def estimated_cost(x: LazyNetwork, y: LazyNetwork, arcs: Arcs, alpha: float) -> Tensor:
    """From arcs drawn evenly by mass, in random groups. Each arc is both a row and a column."""
    count = -(-max(len(arcs.mass), MIN_SAMPLED) // GROUP) * GROUP
    levels = (np.random.RandomState(0).permutation(count).reshape(-1, GROUP) + 0.5) / count
    drawn = torch.searchsorted(arcs.mass.cumsum(0), upload(levels, torch.float64, arcs.mass.device))
    mass = torch.full_like(drawn, (GROUP * (GROUP - 1)) ** -0.5, dtype=torch.float64)
    structure = _distortion(x, y, arcs.rows[drawn], arcs.columns[drawn], mass)
    return _with_features(structure.mean(0, keepdim=True), x, y, arcs, alpha)
