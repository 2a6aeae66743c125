"""The starts of a search. A start is two embeddings, u of x's points and v of y's.

Its first plan is the optimal one for the cost ``(1 - alpha) |u_i - v_j|^2`` plus the problem's
linear cost. GW is not convex, and the usual single start, the product of the weights, often ends in
a poor optimum. Each embedding here holds something that a true match would keep: a description
from ``preparation``, or the distances to anchors, which are a few pairs of points that are taken to
correspond. docs/mathematics.md lists which data each start suits.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.memory import constant, rows_at, upload
from ...support.precision import matmul
from .preparation import N_AXES, Coarse, exponents, on_grid, pooled
from .problem import Network, Problem

ANCHOR_SET_SIZES = range(2, 8)  # pairs in a set that is drawn from a plan
# For local anchors: the distances that describe a point, the pairs that agree best in those, and
# how many of them make a start.
N_NEIGHBOURS, N_CANDIDATES, ANCHORS_PER_SET = 9, 64, 5
# A set of true pairs distorts distances by at most this share of the mean distance to those
# neighbours.
RIGID = 0.3
MAX_GRIDDED = 128  # coordinates; sums of more are not exact anyway


class Start(NamedTuple):
    """S starts for each pair, (B, S, k, n) and (B, S or 1, k, m), each in its own side's units."""

    u: Tensor
    v: Tensor

    def costs(self, problem: Problem) -> Tensor:
        """The linear costs (B, S, n, m) whose optimal plans the starts are."""
        objective, settings = problem.objective, problem.settings
        balance = objective.balance.to(self.u)[:, None, None, None]
        u, v = self.u * balance, self.v / balance
        # Relative to one point, so that entries far from 0 keep their digits.
        u, v = u - u[..., :1], v - (u if settings.is_partial() else v)[..., :1]
        u, v = (on_grid(side) if side.shape[2] <= MAX_GRIDDED else side for side in (u, v))
        norms = u.square().sum(2)[..., None] + v.square().sum(2)[:, :, None]
        costs = norms.sub_(matmul(u.mT, v), alpha=2).to(objective.left.dtype)
        if problem.linear is None:
            return costs
        return costs.mul_(1 - settings.alpha).add_(problem.linear[:, None])


def by_description(u: Tensor, v: Tensor) -> Start:
    return Start(u[:, None], v[:, None])


def _signs(device: torch.device) -> Tensor:
    return upload(list(product((1, -1), repeat=N_AXES)), torch.float64, device)


def _parities(device: torch.device) -> Tensor:
    """(monomials, 8): the sign that each flip gives each monomial."""
    return (_signs(device) ** exponents(device)[:, None]).prod(2)


def by_axes(x: Coarse, y: Coarse, n_flips: int) -> Start:
    """Lay the principal axes on each other, in the directions in which the clouds overlap most."""
    signs = constant(_signs, x.axes.device)
    misfit = -matmul((x.moments * y.moments)[:, 0], constant(_parities, x.axes.device))
    # Flipping an axis that one side lacks would only repeat a start.
    is_lacking = ~(x.axes.any(2) & y.axes.any(2))
    misfit = misfit.masked_fill((is_lacking[:, None] & (signs < 0)).any(2), torch.inf)
    flips = signs[misfit.argsort(dim=1, stable=True)[:, :n_flips]]
    return Start(x.axes[:, None] * flips[..., None], y.axes[:, None])


def basic(x: Coarse, y: Coarse, n_flips: int) -> list[Start]:
    """The starts that every pair gets."""
    return [*map(by_description, x.descriptions, y.descriptions), by_axes(x, y, n_flips)]


def _views(problem: Problem, side: Network) -> list[Tensor]:
    """Matrices (B, n, n) whose row k holds the entries between point k and all points."""
    rows = side.structure.unbind(1)
    return [*rows, *(matrix.mT for matrix in rows if problem.asymmetric)]


def by_anchors(problem: Problem, i: Tensor, j: Tensor, shares: Tensor | None = None) -> Start:
    """The distances to sets (B, S, k) of pairs (i, j), which weigh alike or by ``shares``."""
    member = torch.arange(len(i), device=i.device)[:, None, None]
    scale = i.shape[2] ** -0.5 if shares is None else shares.sqrt()[..., None]
    u, v = (
        torch.cat([view[member, index] * scale for view in _views(problem, side)], 2)
        for side, index in ((problem.x, i), (problem.y, j))
    )
    return Start(u / 2**0.5, v / 2**0.5) if problem.asymmetric else Start(u, v)


def by_gradient(
    problem: Problem,
    plans: Tensor,
    x_pooling: Tensor | None = None,
    y_pooling: Tensor | None = None,
) -> Start:
    """The cost's gradient at plans (B, S, K, L) between cells, or without poolings between points.

    Each cell of x is an anchor, and its partner is the mean of the cells of y that it goes to.
    """
    plans = plans.to(problem.x.structure)
    scale = (plans.sum(3, keepdim=True) * (1 if problem.asymmetric else 2)).sqrt()
    means = plans * (scale / plans.sum(3, keepdim=True)).nan_to_num(0, 0)
    u = [pooled(view, x_pooling, None)[:, None] * scale for view in _views(problem, problem.x)]
    v = [matmul(means, pooled(h, y_pooling, None)[:, None]) for h in _views(problem, problem.y)]
    return Start(torch.cat(u, 2), torch.cat(v, 2))


def by_drawn_anchors(
    problem: Problem, plan: Tensor, count: int, rng: np.random.RandomState
) -> Start:
    """Sets of anchors that are drawn from one plan. If much of it is right, some sets are.

    This is the idea of RANSAC (Fischler and Bolles, 1981).
    """
    cumulative, m, most = plan.flatten().double().cumsum(0), plan.shape[-1], ANCHOR_SET_SIZES[-1]
    sizes = rng.choice(ANCHOR_SET_SIZES, (1, count, 1))
    drawn = np.stack([rng.rand(1, count, most), (np.arange(most) < sizes) / sizes])
    levels, shares = upload(drawn, torch.float64, plan.device)
    places = torch.searchsorted(cumulative, levels * cumulative[-1])
    return by_anchors(problem, places // m, places % m, shares)


def by_eccentricity(side: Network) -> Tensor:
    """An order (B, n) that does not depend on how the points are numbered. Padding stays last."""
    squares = on_grid(side.structure.square().sum((1, 3))[:, None])[:, 0]
    return squares.masked_fill(side.full_weights() == 0, torch.inf).argsort(dim=1, stable=True)


def anchor_pairs(problem: Problem, count: int) -> Tensor:
    """Anchors (B, S, 2): some points of the side with the larger share, each paired with all of the
    other side.
    """
    orders, pairs = (by_eccentricity(problem.x), by_eccentricity(problem.y)), []
    overlap = problem.settings.overlap
    full = [k for k in (0, 1) if overlap[k] == max(overlap)]
    for k in full:
        ranks = [torch.arange(order.shape[1], device=order.device) for order in orders]
        n, share = len(ranks[k]), min(count // len(full), len(ranks[k]))
        ranks[k] = (2 * ranks[k][:share] + 1) * n // (2 * share)
        pairs.append(torch.cartesian_prod(*ranks))
    i, j = torch.cat(pairs).T
    return torch.stack([orders[0][:, i], orders[1][:, j]], 2)


def local_anchors(problem: Problem, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Sets (B, count, k) of points of x and of their likely partners, and which sets are rigid.

    Cropping a space changes a row's large entries, but not its small ones. So points whose nearest
    distances agree are candidates, and a set grows by the one that agrees best with its members.
    """
    g, h = problem.x.structure[:, 0], problem.y.structure[:, 0]
    n, m = g.shape[1], h.shape[1]
    u, v = (on_grid(s.topk(min(N_NEIGHBOURS, n, m), largest=False).values) for s in (g, h))
    norms = u.square().sum(2, True)
    likeness = (norms + v.square().sum(2)[:, None]).baddbmm_(u, v.mT, alpha=-2) / (norms + 1e-300)
    likeness, partners = likeness.min(2)
    i = likeness.argsort(dim=1, stable=True)[:, :N_CANDIDATES]
    j = partners.gather(1, i)
    g, h = (rows_at(s, k).take_along_dim(k[:, None], 2) for s, k in ((g, i), (h, j)))
    errors = (g - h).abs().masked_fill(j[..., None] == j[:, None], torch.inf)
    worst, members = errors, [torch.arange(i.shape[1], device=i.device).expand_as(i)]
    # Every candidate starts a set. The next member is the one whose worst error to the members so
    # far is least.
    error = torch.zeros_like(errors[..., 0])
    for _ in range(min(ANCHORS_PER_SET, n, m) - 1):
        error, member = worst.min(2)  # it never falls, so the last is the set's largest
        worst = torch.maximum(worst, rows_at(errors, member))
        members.append(member)
    error, order = (part[:, :count] for part in error.sort(dim=1, stable=True))
    sets, spacing = rows_at(torch.stack(members, 2), order), (u - u[..., :1]).mean((1, 2))[:, None]
    i, j = (rows_at(points, sets.flatten(1)).view_as(sets) for points in (i, j))
    return i, j, error <= RIGID * spacing
