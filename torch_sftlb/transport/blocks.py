"""Transport between two clouds in one space, in time and memory that are about linear.

Small clouds are solved exactly. Large ones are each cut into two halves of equal weight, across the
direction in which they vary most together, and the like halves are solved in the same way. A point
on the cut lies in both halves, so the plan's marginals are exact. Between copies, the cost is 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.rows import product_distances
from ..support.memory import expanded, rows_at
from ..support.precision import equal_weights, matmul
from . import exact
from .plans import Arcs, dot

MAX_EXACT_ARCS = 1024**2  # of a block: larger ones give a better plan, in more time
N_POWER_STEPS = 4


class Cloud(NamedTuple):
    points: Tensor  # (B, n, k)
    weights: Tensor | None  # (B, n) in float64, with a sum of 1. None: equal.


def _main_direction(x: Cloud, y: Cloud) -> Tensor:
    """(B, k, 1), by power steps from the farthest point."""
    both = torch.cat([side.points - side.points.mean(1, keepdim=True) for side in (x, y)], 1)
    direction = rows_at(both, both.square().sum(2).argmax(1, keepdim=True)).mT
    for _ in range(N_POWER_STEPS):
        direction = direction / direction.abs().amax(1, keepdim=True).clamp(min=1e-30)
        direction = matmul(both.mT, matmul(both, direction))
    return direction / direction.abs().amax(1, keepdim=True).clamp(min=1e-30)


def _halves(side: Cloud, direction: Tensor) -> list[tuple[Cloud, Tensor]]:
    """Each half, and the places of its points. Where a batch needs padding, that has no weight."""
    order = matmul(side.points - side.points[:, :1], direction)[..., 0].argsort(dim=1, stable=True)
    weights, halves = equal_weights(side.points) if side.weights is None else side.weights, []
    for own in (order, order.flip(1)):
        sorted_weights = weights.gather(1, own)
        inside = (0.5 - sorted_weights.cumsum(1) + sorted_weights).clamp(min=0)
        inside = torch.minimum(inside, sorted_weights)
        count = int(inside.any(0).nonzero().max()) + 1
        halves.append((Cloud(rows_at(side.points, own[:, :count]), 2 * inside[:, :count]), own))
    return halves


def solve(x: Cloud, y: Cloud, n_cuts: int | None = None) -> tuple[Arcs, Tensor]:
    """The plans, and their squared Euclidean costs (B,). A batch of one broadcasts."""
    x, n_arcs = expanded(x, len(y.points)), x.points.shape[1] * y.points.shape[1]
    if n_arcs <= MAX_EXACT_ARCS or n_cuts == 0:
        centre = x.points[:, :1].double()
        costs = product_distances(x.points - centre, y.points - centre)
        (solution,) = exact.solve([exact.Problem(costs, x.weights, y.weights)])
        return solution.plans, dot(solution.plans, costs)
    # Weights that span many magnitudes could keep one half large for a long time.
    n_cuts = n_arcs.bit_length() if n_cuts is None else n_cuts
    direction, parts, costs_of_halves = _main_direction(x, y), [], []
    for (u, i), (v, j) in zip(_halves(x, direction), _halves(y, direction), strict=True):
        (rows, columns, mass), cost = solve(u, v, n_cuts - 1)
        parts.append((i.gather(1, rows), j.gather(1, columns), mass / 2))
        costs_of_halves.append(cost / 2)
    arcs = Arcs(*(torch.cat(part, 1) for part in zip(*parts, strict=True)))
    return arcs, torch.add(*costs_of_halves)
