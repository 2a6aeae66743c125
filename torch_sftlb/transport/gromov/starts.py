"""Starts for a batch of pairs: plans, or linear costs whose optimal plans are the starts.

GW is not convex, and the usual single start, the product of the weights, often ends in a poor
optimum. Each start here compares two points by something that a true match would keep: their
profiles, as the third lower bound does (Mémoli, 2011); their principal coordinates; or their
distances to anchors, which are a few pairs that are taken to correspond. docs/mathematics.md lists
which data each start suits.
"""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from ...support.memory import constant, rows_at, upload
from ...support.precision import matmul
from ...support.tracing import has_values
from .costs import Network, Objective, Problem, feature_costs
from .preparation import N_AXES, Prepared, on_grid

N_ORDERS = 12  # random starts: more reach the optimum more often, and take longer
ANCHOR_SET_SIZES = range(2, 8)  # pairs in a set that is drawn from a plan
# For local anchors: the distances that describe a point, the pairs that agree best in those, and
# how many of them make a start.
N_NEIGHBOURS, N_CANDIDATES, ANCHORS_PER_SET = 9, 64, 5
RIGID = 0.3  # of the mean distance to those neighbours: the most that a set of true pairs distorts
LEAST_SWAP_GAIN = 1e-12  # of the matrices' norms; less is rounding, and could swap for ever


def _squared_distances(u: Tensor, v: Tensor) -> Tensor:
    norms = u.square().sum(2)[..., None] + v.square().sum(2)[:, None]
    return norms.baddbmm_(u, v.mT, alpha=-2)


def with_features(problem: Problem, costs: Tensor) -> Tensor:
    """Costs (B, S, n, m) of the structure, joined with those of the features."""
    costs, linear = costs.to(problem.objective.left.dtype), problem.objective.linear
    return costs if linear is None else costs.mul_(1 - problem.settings.alpha).add_(linear[:, None])


def product_plan(objective: Objective) -> Tensor:
    return (objective.a[:, None, :, None] * objective.b[:, None, None]).to(objective.left.dtype)


def _balanced(u: Tensor, v: Tensor, objective: Objective) -> tuple[Tensor, Tensor]:
    """Lengths (B, ., .) of the two sides, in common units."""
    balance = objective.balance.to(u.device)
    return on_grid(u * balance), on_grid(v / balance)


def profile_costs(problem: Problem, u: Tensor, v: Tensor) -> Tensor:
    """The ground cost of the third lower bound, (B, 1, n, m)."""
    return with_features(problem, _squared_distances(*_balanced(u, v, problem.objective))[:, None])


def _signs(device: torch.device) -> Tensor:
    return upload(list(product((1, -1), repeat=N_AXES)), torch.float64, device)[:, None]


def axis_costs(problem: Problem, u: Tensor, v: Tensor) -> Tensor:
    """Squared distances (B, 8, n, m), for each way to lay principal axes on each other."""
    u, v = _balanced(u, v, problem.objective)
    turned = u.mT[:, None] * constant(_signs, u.device)
    costs = _squared_distances(turned.flatten(1, 2), v.mT).unflatten(1, turned.shape[1:3])
    return with_features(problem, costs)


def nearest_costs(costs: Tensor, objective: Objective) -> Tensor:
    """The mean cost (B, S) to the nearest partner, both ways: a cheap score for a start."""
    from_x = (costs.amin(3) * objective.a[:, None]).sum(2)
    return from_x + (costs.amin(2) * objective.b[:, None]).sum(2)


def _by_eccentricity(side: Network) -> Tensor:
    """An order (B, n) of the points that does not depend on how they are numbered."""
    return side.matrix.square().sum(2).argsort(dim=1, stable=True)


def anchor_pairs(problem: Problem, count: int) -> Tensor:
    """(B, S, 2): some points of the side that takes part more fully, each with all of the other."""
    orders, pairs = (_by_eccentricity(problem.x), _by_eccentricity(problem.y)), []
    overlap = problem.settings.overlap
    full = [k for k in (0, 1) if overlap[k] == max(overlap)]
    for k in full:
        ranks = [torch.arange(order.shape[1], device=order.device) for order in orders]
        n, share = len(ranks[k]), min(count // len(full), len(ranks[k]))
        ranks[k] = (2 * ranks[k][:share] + 1) * n // (2 * share)
        pairs.append(torch.cartesian_prod(*ranks))
    i, j = torch.cat(pairs).T
    return torch.stack([orders[0][:, i], orders[1][:, j]], 2)


def anchor_costs(problem: Problem, i: Tensor, j: Tensor) -> Tensor:
    """Compare two points by their distances to anchors: sets (B, S, k) of matched pairs."""
    member = torch.arange(len(i), device=i.device)[:, None, None]
    u, v = (
        torch.cat([side.matrix[member, index], side.matrix.mT[member, index]], 2).mT.flatten(0, 1)
        for side, index in ((problem.x, i), (problem.y, j))
    )
    balance = problem.objective.balance.repeat_interleave(i.shape[1], 0)
    u, v = u * balance, v / balance
    # Relative to one point, so that entries far from 0 keep their digits.
    costs = _squared_distances(on_grid(u - u[:, :1]), on_grid(v - u[:, :1])) / u.shape[2]
    return with_features(problem, costs.unflatten(0, i.shape[:2]))


def drawn_costs(problem: Problem, plan: Tensor, count: int, rng: np.random.RandomState) -> Tensor:
    """From sets of anchors that are drawn from one plan. If much of it is right, some sets are."""
    cumulative, sizes = plan.flatten().double().cumsum(0), rng.choice(ANCHOR_SET_SIZES, count)
    costs, m = [], plan.shape[-1]
    for size in np.unique(sizes):
        levels = upload(rng.rand(1, np.sum(sizes == size), size), torch.float64, plan.device)
        places = torch.searchsorted(cumulative, levels * cumulative[-1])
        costs.append(anchor_costs(problem, places // m, places % m))
    return torch.cat(costs, 1)


def _neighbourhoods(side: Network, count: int) -> Tensor:
    return on_grid(side.matrix.topk(count, largest=False).values)


def _local_anchors(x: Network, y: Network, count: int) -> list[Tensor]:
    """Sets (B, count, k) of points of x and of their likely partners, and which sets are rigid.

    Cropping a space changes a row's large entries, but not its small ones. So points whose nearest
    distances agree are candidates, and a set grows by the one that agrees best with its members.
    """
    n, m = x.matrix.shape[1], y.matrix.shape[1]
    u, v = (_neighbourhoods(side, min(N_NEIGHBOURS, n, m)) for side in (x, y))
    likeness = _squared_distances(u, v) / (u.square().sum(2, True) + 1e-300)
    likeness, partners = likeness.min(2)
    i = likeness.argsort(dim=1, stable=True)[:, :N_CANDIDATES]
    j = partners.gather(1, i)
    g, h = (rows_at(s.matrix, k).take_along_dim(k[:, None], 2) for s, k in ((x, i), (y, j)))
    errors = (g - h).abs().masked_fill(j[..., None] == j[:, None], torch.inf)
    worst, members = errors, [torch.arange(i.shape[1], device=i.device).expand_as(i)]
    # Every candidate starts a set. Its next member has the least worst error to those so far.
    error = torch.zeros_like(errors[..., 0])
    for _ in range(min(ANCHORS_PER_SET, n, m) - 1):
        error, member = worst.min(2)  # it never falls, so the last is the set's largest
        worst = torch.maximum(worst, rows_at(errors, member))
        members.append(member)
    error, order = (part[:, :count] for part in error.sort(dim=1, stable=True))
    sets, spacing = rows_at(torch.stack(members, 2), order), (u - u[..., :1]).mean((1, 2))[:, None]
    ends = [rows_at(points, sets.flatten(1)).view_as(sets) for points in (i, j)]
    return [*ends, error <= RIGID * spacing]


def local_costs(problem: Problem, count: int, spare: Tensor | None = None) -> Tensor:
    """From ``count`` sets of local anchors. Given ``spare`` costs, only from the rigid sets.

    Those spare costs then stand in where only other members of the batch have such a set.
    """
    i, j, is_rigid = _local_anchors(problem.x, problem.y, count)
    if spare is None:
        return anchor_costs(problem, i, j)
    count = int(is_rigid.sum(1).max()) if has_values(is_rigid) else count
    if count == 0:
        return spare[:, :0]
    costs = anchor_costs(problem, i[:, :count], j[:, :count])
    return torch.where(is_rigid[:, :count, None, None], costs, spare[:, :1])


def _orders(device: torch.device, n: int) -> Tensor:
    """With their inverses, so that exchanging the sides changes nothing."""
    rng = np.random.RandomState(0)
    orders = np.array([rng.permutation(n) for _ in range(N_ORDERS // 2)])
    return upload(np.r_[orders, orders.argsort(1)], torch.int64, device)


def swapped_orders(x: Network, y: Network, alpha: float) -> Tensor:
    """Random one-to-one plans, each improved by the best swap of two partners until none gains."""
    count, n, _ = x.matrix.shape
    order = _by_eccentricity(y)[:, constant(_orders, x.matrix.device, n)]
    order = order.take_along_dim(_by_eccentricity(x).argsort(1)[:, None], 2)
    member = torch.arange(count, device=order.device)[:, None, None, None]

    def swap_change(matrix: Tensor) -> Tensor:
        diagonal = matrix.diagonal(dim1=2, dim2=3)
        return matrix + matrix.mT - diagonal[..., None] - diagonal[..., None, :]

    sizes = x.matrix.norm(dim=(1, 2)) * y.matrix.norm(dim=(1, 2))
    g, least = x.matrix[:, None], LEAST_SWAP_GAIN * sizes[:, None]
    g_change, linear = swap_change(g), feature_costs(x, y, alpha)
    for _ in range(2 * n):
        h = y.matrix[member, order[..., None], order[..., None, :]]
        # The gain of every swap at once, as in local search for quadratic assignment.
        gains = (swap_change(g @ h.mT + g.mT @ h) + g_change * swap_change(h)) * (2 - 2 * alpha)
        if linear is not None:
            gains -= n * swap_change(linear[:, None].take_along_dim(order[:, :, None], 3))
        gain, place = gains.flatten(2).max(2)
        pair = torch.stack([place // n, place % n], 2) * (gain > least)[..., None]
        if has_values(pair) and not pair.any():
            break
        order.scatter_(2, pair, order.gather(2, pair.flip(2)))
    return g.new_zeros(*order.shape, n).scatter_(3, order[..., None], 1 / n)


def _spreading(side: Prepared) -> Tensor:
    """The matrices (B, n, K) that spread each cell over its points."""
    matrix, n_cells = side.network.matrix, side.coarse.axes.shape[2]
    if side.cells is None or side.shares is None:
        return torch.eye(n_cells, dtype=matrix.dtype, device=matrix.device).expand_as(matrix)
    spread = matrix.new_zeros(*side.cells.shape, n_cells)
    return spread.scatter_(2, side.cells[..., None], side.shares[..., None])


def gradients_from_cells(plans: Tensor, x: Prepared, y: Prepared, objective: Objective) -> Tensor:
    """At plans (B, S, K, L) between the coarse spaces, once they are spread over the points."""
    u, v = (_spreading(side).to(objective.left) for side in (x, y))
    halves = [matmul(u, plan) for plan in plans.to(u).unbind(1)]
    return torch.stack([objective.gradient_of_factors(half, v) for half in halves], 1)
