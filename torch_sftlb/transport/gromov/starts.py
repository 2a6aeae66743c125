"""Linear costs whose optimal plans are good starts: profiles, principal axes, and anchors."""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from ...kernels.products import product_distances
from ...support.memory import upload
from ...support.precision import matmul
from ...support.types import Backend
from .. import line
from .costs import Network, Objective
from .steps import Iterates, Request, Search

MAX_AXES = 3
MIN_AXIS_SHARE = 1e-6  # of the first axis's variance
N_PARTNERS = 4  # that are tried together for one anchor
MAX_BACKTRACKS = 30


def profile_costs(objective: Objective, backend: Backend) -> Tensor:
    """The ground cost (1, n, m) of the third lower bound."""
    x, y = (
        line.sort(side.matrix[None], None if side.weights is None else side.weights[None], backend)
        for side in (objective.x, objective.y)
    )
    costs = (1 - objective.alpha) * line.cost_matrix(x.unsqueeze(2), y.unsqueeze(2), 2, backend)
    costs = costs.to(objective.a.dtype)
    return costs if objective.linear is None else costs + objective.linear


def _principal_coordinates(side: Network, weights: Tensor, count: int) -> Tensor:
    """Classical scaling with weights, (n, count). For a cloud these are its principal axes."""
    gram = -(side.matrix + side.matrix.T).square() / 8
    means = matmul(gram, weights)
    gram = (gram - means - means[:, None] + means @ weights) * weights.sqrt()
    values, vectors = torch.linalg.eigh((weights.sqrt()[:, None] * gram).nan_to_num())
    values, vectors = values[-count:], vectors[:, -count:]
    scales = torch.where(values > MIN_AXIS_SHARE * values[-1].abs(), values.rsqrt(), 0)
    return matmul(gram, vectors) * scales


def axis_costs(objective: Objective) -> Tensor:
    """Squared distances (S, n, m), for each way to lay principal axes on principal axes."""
    count = min(MAX_AXES, *objective.offset.shape)
    u = _principal_coordinates(objective.x, objective.a, count)
    v = _principal_coordinates(objective.y, objective.b, count)
    signs = upload(list(product((1, -1), repeat=count)), u.dtype, u.device)
    squares = u.square().sum(1)[:, None] + v.square().sum(1) - 2 * matmul(u * signs[:, None], v.T)
    costs = (1 - objective.alpha) * squares
    return costs if objective.linear is None else costs + objective.linear


def _class_gaps(objective: Objective, free: Tensor) -> Tensor:
    """How differently two points see each class of interchangeable points: colour refinement."""
    pairs, x, y = free.double(), objective.x, objective.y
    classes = (pairs @ pairs.T > 0) * x.full_weights(), pairs * y.full_weights()
    own, other = (one / one.sum(1, keepdim=True).clamp(min=1e-300) for one in classes)
    u, v = (
        torch.cat([side.matrix.double() @ means.T, side.matrix.double().T @ means.T], 1)
        for side, means in ((x, own), (y, other))
    )
    gaps = product_distances((u - u[0])[None], (v - u[0])[None])[0]
    return (1 - objective.alpha) * gaps.to(x.matrix.dtype)


def _refined(objective: Objective, cost: Tensor, zero: float) -> Search[Tensor]:
    """Rule out partners until the classes are stable."""
    while True:
        free = cost <= zero
        cost = torch.maximum(cost, _class_gaps(objective, free))
        left = cost <= zero
        changing = (left != free).any() & left.any(1).all()
        if not (yield Request(changing[None])).readings[0]:
            return cost


def anchored(objective: Objective, costs: Tensor, zero: float) -> Search[Iterates | None]:
    """Look for a perfect match, where symmetries leave the (1, n, m) profile ``costs`` tied.

    Fix the partner of the most ambiguous point, add the distances to both as a feature, and
    repeat. A partner after which no plan is free is wrong, and the search backs up.
    """
    g, h = objective.x.matrix, objective.y.matrix
    # Each entry is a cost with the anchors so far, and the rank of the partner to try next.
    stack, backtracks = [(costs[0], 0)], 0
    while stack and backtracks <= MAX_BACKTRACKS:
        cost, first = stack.pop()
        if first == 0:
            cost = yield from _refined(objective, cost, zero)
        n_free, i = (cost <= zero).sum(1).max(0, keepdim=True)
        j = (cost[i][0] > zero).byte().argsort(stable=True)[first : first + N_PARTNERS]
        outward, inward = g[i][..., None] - h[j][:, None], g.T[i][..., None] - h.T[j][:, None]
        trials = cost + (1 - objective.alpha) * (outward.square() + inward.square())
        # Neither point has another partner now, not even a twin of this one.
        is_i = (torch.arange(len(g), device=g.device) == i)[:, None]
        is_j = torch.arange(len(h), device=h.device) == j[:, None, None]
        trials = torch.where(is_i != is_j, trials + 4 * zero, trials)
        reply = yield Request(n_free, trials, objective)
        found = Iterates(reply.plans, objective.gradient(reply.plans))
        true_costs = (yield Request(objective.costs(*found))).readings
        if true_costs.min() <= zero:
            return found
        if first + N_PARTNERS < reply.readings[0]:
            stack.append((cost, first + N_PARTNERS))
        viable = np.flatnonzero(reply.optima[: max(int(reply.readings[0]) - first, 0)] <= zero)
        viable = viable if reply.readings[0] > 1 else viable[:0]
        stack += [(trials[k], 0) for k in viable[::-1]]
        backtracks += len(viable) == 0
    return None
