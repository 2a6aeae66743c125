"""The partners in a noisy copy, where sweeps would leave a slight swirl.

A copy has the same principal coordinates but for their signs. From such a guess, or from a plan,
iterated closest points (Besl and McKay, 1992) fit a map between the coordinates. Unlike there, it
may mirror, and only a sample of the points fits it. If the mapped points then lie far nearer to
their neighbours than y's own points do, those neighbours are their partners.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.portable import COLUMN, MASS, ROW
from ...support.memory import CPU_TILE
from ...support.precision import matmul
from ...support.types import Array
from .multiscale import N_CUT_AXES, N_TURNS, neighbours_together, staircase, swept

N_QUERIES, N_FITS = 512, 30  # points that fit the map, and the most times that they do
# The least number of queries for each axis. As many points also measure y's spacing.
QUERIES_PER_AXIS = 64
OUTLIER = 4  # times the median gap: such a pair does not count in a fit
# So many guesses are fitted, if their gap is within this factor of the smallest.
N_GUESSES, BEHIND = 4, 2
# A second try replaces a fit if its gap is below this share of the fit's.
BETTER = 0.95
# Fitting goes on while a round gains this share.
LEAST_GAIN = 2e-3
N_SCREENING = 128  # of those points rank the guesses
N_FLIPPED = 4  # axes whose signs are all tried. The others follow their third moments.
N_WEAKEST = 2  # axes that a fit in more dimensions tries anew
ALIKE = 0.01  # the share by which a copy's principal lengths may differ
TIED = 0.02  # the share within which two principal lengths leave their axes in doubt
FRAME_WIDTHS = 4, 2, 2, 1  # partners that are tried for each corner of a frame
CLOSE = 0.7  # of y's own spacing: the median gap of a copy. Independent samples have 1.
# Up to this gap, each point's nearest neighbour is a better partner than any that the factors give.
SURE = 0.4
# In more dimensions, a k-d tree would visit all its leaves. Then all points are compared, or if
# there are too many, the neighbours are guessed.
MAX_TREE_DIM, MAX_SEARCHED = 10, 50_000
TREE_SLACK = 2  # a guessed neighbour may be farther than the nearest by this share
TREE_STEP = 2**11  # queries in one call of SciPy, which cannot see Ctrl-C
MAX_FITTED_ARCS = 2**14  # of a plan, for the first map
N_SWEEPS = 6  # of the points without a mutual neighbour


class Fit(NamedTuple):
    gap: float  # the median distance to the nearest point, over y's spacing
    matrix: Tensor
    arcs: Array  # from the queries to their nearest points


class ClosestPoints:
    """Iterated closest points between the principal coordinates of two sides of one size."""

    def __init__(self, x: Tensor, y: Tensor, a: Array, b: Array) -> None:
        from scipy.spatial import KDTree  # its import is slow

        self.a, self.b, self.x, self.y = a, b, _unit(x, a), _unit(y, b)
        self.rng = np.random.RandomState(0)
        dim = self.y.shape[1]
        self.queries = self.rng.permutation(len(a))[: max(N_QUERIES, QUERIES_PER_AXIS * dim)]
        is_searched = dim > MAX_TREE_DIM and len(a) <= MAX_SEARCHED
        self.tree = None if is_searched else KDTree(self.y.numpy(), balanced_tree=False)
        gaps, _ = self._nearest(self.y[self.queries[:QUERIES_PER_AXIS]], 2)
        self.spacing = max(np.median(gaps), 1e-9)

    def _nearest(self, points: Tensor, rank: int = 1) -> tuple[Array, Array]:
        """The distance to each point's neighbour of this rank in y, and its place."""
        rank, places = min(rank, len(self.y)), np.empty(len(points), np.int64)
        step = TREE_STEP if self.tree is not None else 1 + CPU_TILE // len(self.y)
        y = self.y.float() if self.tree is None else self.y[:0]
        norms, slack = y.square().sum(1), 0 if points.shape[1] <= MAX_TREE_DIM else TREE_SLACK
        for first in range(0, len(points), step):
            some, out = points[first : first + step], places[first : first + step]
            if self.tree is not None:
                out[:] = self.tree.query(some.numpy(), [rank], slack)[1][:, 0]
            else:
                squares = matmul(-2 * some.float(), y.T).add_(norms)
                out[:] = squares.topk(rank, largest=False).indices[:, -1].numpy()
        return (points - self.y[places]).norm(dim=1).numpy(), places

    def _solved(self, i: Array, j: Array, n_left_out: int = 0) -> Tensor:
        """The best orthogonal map.

        In many dimensions, a map that may shrink would bring all points close together.
        """
        left, values, right = torch.linalg.svd(self.x[i].T @ self.y[j], full_matrices=False)
        count = len(values) - n_left_out
        return left[:, :count] @ right[:count]

    def _converged(self, matrix: Tensor) -> Fit:
        i, last = self.queries, np.inf
        for _ in range(N_FITS):
            gaps, j = self._nearest(self.x[i] @ matrix)
            if not gaps.mean() < (1 - LEAST_GAIN) * last:
                break
            is_near = gaps <= OUTLIER * np.median(gaps)
            matrix, last = self._solved(i[is_near], j[is_near]), gaps.mean()
        return Fit(np.median(gaps) / self.spacing, matrix, np.stack([i, j, np.ones_like(i)]))

    def _fitted(self, matrix: Tensor) -> Fit:
        """Fit a guess.

        One of many axes can stay mirrored, so the neighbours then choose the weakest axes anew.
        """
        fit = self._converged(matrix)
        while min(matrix.shape) > N_FLIPPED:
            i, j, _ = fit.arcs
            j = self._nearest(self.x[i] @ self._solved(i, j, N_WEAKEST))[1]
            other = self._converged(self._solved(i, j))
            if not other.gap < BETTER * fit.gap:
                break
            fit = other
        return fit

    def _frames(self) -> list[Tensor]:
        """Maps that lay a few far-apart points of x on points of y that lie likewise.

        Axes of one length, as those of a square grid, could point anywhere.
        """
        corners, rest = list[int](), self.x
        while len(corners) < self.x.shape[1] and (lengths := rest.norm(dim=1)).max() > ALIKE:
            corners.append(int(lengths.argmax()))
            axis = rest[corners[-1]] / lengths[corners[-1]]
            rest = rest - (rest @ axis)[:, None] * axis
        frames, norms, products = (
            [list[int]()],
            self.y.square().sum(1),
            self.x[corners] @ self.x[corners].T,
        )
        for k in range(len(corners)):
            width, longer = min(FRAME_WIDTHS[min(k, len(FRAME_WIDTHS) - 1)], len(norms)), []
            for frame in frames:
                errors = (self.y @ self.y[frame].T - products[k, :k]).abs().sum(1)
                errors += (norms - products[k, k]).abs()
                longer += [[*frame, j] for j in errors.topk(width, largest=False).indices.tolist()]
            frames = longer
        return [self._solved(np.array(corners), np.array(frame)) for frame in frames]

    def from_axes(self) -> list[Fit]:
        k, weights = min(self.x.shape[1], self.y.shape[1]), torch.from_numpy(self.a / self.a.sum())
        x, y, others = self.x[:, :k], self.y[:, :k], torch.from_numpy(self.b / self.b.sum())
        if ((weights @ x**2).sqrt() - (others @ y**2).sqrt()).norm() > ALIKE:
            return []
        signs, guesses = ((weights @ x**3) * (others @ y**3) >= 0) * 2.0 - 1, []
        for flips in product((1, -1), repeat=min(k, N_FLIPPED)):
            guesses.append(x.new_zeros(self.x.shape[1], self.y.shape[1]))
            guesses[-1].diagonal().copy_(signs)[: len(flips)] *= x.new_tensor(flips)
        lengths = (weights @ x**2).sqrt()
        is_tied = (lengths[1:] > (1 - TIED) * lengths[:-1]) & (lengths[1:] > ALIKE)
        guesses += self._frames() if is_tied.any() and k <= MAX_TREE_DIM else []
        some = self.x[self.queries[:N_SCREENING]]
        gaps = np.array([self._nearest(some @ guess)[0].mean() for guess in guesses]) / self.spacing
        # A symmetric shape has several good guesses. Under heavy noise, none stands out.
        best, limit = gaps.argsort(kind="stable"), min(BEHIND * gaps.min() + ALIKE, BEHIND)
        tried = best[:N_GUESSES] if gaps.min() < SURE else {0, best[0]}
        fits = [self._fitted(guesses[k]) for k in tried if gaps[k] < limit]
        return [fit for fit in fits if fit.gap < CLOSE] or fits

    def from_plan(self, arcs: Array) -> list[Fit]:
        some = arcs[:, :: 1 + arcs.shape[1] // MAX_FITTED_ARCS]
        fit = self._fitted(self._solved(some[ROW], some[COLUMN]))
        return [fit] if fit.gap < CLOSE else []

    def plan(self, fit: Fit) -> Array:
        """Each point of y goes to the nearest of those that chose it. Sweeps place the rest."""
        p = self.x @ fit.matrix
        gaps, j = self._nearest(p)
        order = gaps.argsort(kind="stable")
        j, first = np.unique(j[order], return_index=True)
        i = order[first]
        kept = np.stack([i, j, np.minimum(self.a[i], self.b[j])])
        a, b = self.a.copy(), self.b.copy()
        a[i], b[j] = a[i] - kept[MASS], b[j] - kept[MASS]
        if not a.any():
            return kept
        # Pair the remaining points in any compact order. Sweep those pairs first, and then all
        # pairs together.
        embeddings, orders = (p.float(), self.y.float()), []
        for cloud, mass in zip(embeddings, (a, b), strict=True):
            left = np.flatnonzero(mass)
            options = int(mass.sum()), 1, np.random.RandomState(0), N_TURNS
            orders.append(left[neighbours_together(cloud[left, :N_CUT_AXES], mass[left], *options)])
        i, j, mass = staircase(a[orders[0]].cumsum(), b[orders[1]].cumsum())
        arcs = np.stack([orders[0][i], orders[1][j], mass])
        for count in range(2 * N_SWEEPS):
            arcs = swept(*embeddings, arcs, self.rng, count)
        arcs = np.concatenate([kept, arcs], 1)
        for count in range(N_SWEEPS // 2):
            arcs = swept(*embeddings, arcs, self.rng, count)
        return arcs


def _unit(points: Tensor, mass: Array) -> Tensor:
    points = points.double().nan_to_num(0, 0, 0)
    size = (torch.from_numpy(mass / mass.sum()) @ points.square().sum(1)).sqrt()
    return points / size.clamp(min=1e-150)
