"""Local search among one-to-one plans: exchange the two partners that gain most, until none do.

On tiny spaces, a dozen random orders that are improved in this way mostly include the optimum. The
gains of all swaps come from two products, as in local search for quadratic assignment. The arrays
are tiny, and NumPy's calls take a fifth of the time of torch's.

Both sides of a pair have the same number of equally weighted points, and then only padding.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...support.memory import download, upload
from ...support.types import Array
from .problem import Problem
from .starts import by_eccentricity

MAX_SWAPPED = 12  # points; above this, random orders seldom beat the other starts
N_ORDERS = 12  # more reach the optimum more often, and take longer
LEAST_GAIN = 1e-12  # of the terms of a cost; less is rounding, and could swap for ever


@cache
def _random_orders() -> Array:
    """For each size, random orders and their inverses, which leave the later points in place."""
    orders = np.tile(np.arange(MAX_SWAPPED), (MAX_SWAPPED + 1, N_ORDERS, 1))
    for n, own in enumerate(orders):
        rng = np.random.RandomState(0)
        drawn = np.array([rng.permutation(n) for _ in range(N_ORDERS // 2)])
        own[:, :n] = np.r_[drawn, drawn.argsort(1)]
    return orders


def _swap_change(matrices: Array) -> Array:
    """How exchanging k and l changes the trace of each matrix."""
    diagonal = matrices.diagonal(0, -2, -1)
    return matrices + matrices.swapaxes(-2, -1) - diagonal[..., None] - diagonal[..., None, :]


class _Swaps:
    def __init__(self, problem: Problem) -> None:
        x, y, self.share = problem.x, problem.y, 2 - 2 * problem.settings.alpha
        parts = [x.structure, y.structure, x.full_weights(), *map(by_eccentricity, (x, y))]
        parts += [] if problem.linear is None else [problem.linear]
        g, h, self.weights, self.x_ranked, self.y_ranked, *linear = download(parts)
        self.sizes = np.count_nonzero(self.weights, axis=1)
        self.n = n = self.sizes.max()
        self.g, self.h = g[..., :n, :n], np.moveaxis(h[..., :n, :n], 1, 3)
        self.linear = linear[0][:, :n, :n] * self.sizes[:, None, None] if linear else None

    def random_orders(self) -> Array:
        """Random orders (B, S, n).

        They go by the points' ranks, so the points' numbering does not matter.
        """
        member, n = np.arange(len(self.g))[:, None, None], self.n
        orders = self.y_ranked[member, _random_orders()[self.sizes, :, :n]]
        return np.take_along_axis(orders, self.x_ranked[:, None, :n].argsort(2), 2)

    def improved(self, given: Array) -> tuple[Array, Array]:
        """From orders (B, S, n) to better ones, and their costs (B, S) up to a constant."""
        (count, n_orders, n), points = given.shape, np.arange(self.n)
        orders, member = given.reshape(-1, n).copy(), np.arange(count).repeat(n_orders)
        may_swap = np.maximum.outer(points, points) < self.sizes[:, None, None]
        terms = np.sqrt(np.square(self.g).sum((1, 2, 3)) * np.square(self.h).sum((1, 2, 3)))
        terms += 0 if self.linear is None else abs(self.linear).max((1, 2))
        active, costs = np.arange(len(orders)), np.zeros(len(orders))
        g_change = _swap_change(self.g)
        for turn in range(2 * n + 1):
            own, now = member[active], orders[active]
            u = self.g[own]
            v = np.moveaxis(self.h[own[:, None, None], now[..., None], now[:, None]], 3, 1)
            products = (u @ v.swapaxes(2, 3) + u.swapaxes(2, 3) @ v).sum(1)
            gains = self.share * (_swap_change(products) + (g_change[own] * _swap_change(v)).sum(1))
            costs[active] = -self.share / 2 * products.trace(0, 1, 2)
            if self.linear is not None:
                linear = self.linear[own[:, None, None], points[:, None], now[:, None]]
                gains -= _swap_change(linear)
                costs[active] += linear.trace(0, 1, 2)
            gains = (gains * may_swap[own]).reshape(len(own), -1)
            gained = gains.max(1) > LEAST_GAIN * terms[own]
            active, (i, j) = active[gained], np.divmod(gains.argmax(1)[gained], n)
            if len(active) == 0 or turn == 2 * n:
                break
            orders[active, i], orders[active, j] = orders[active, j], orders[active, i]
        return orders.reshape(given.shape), costs.reshape(count, n_orders)


def from_random_orders(problem: Problem) -> Tensor:
    """Plans (B, S, n, m), as starts for the descent."""
    swaps, like = _Swaps(problem), problem.x.structure
    orders, _ = swaps.improved(swaps.random_orders())
    plans = np.zeros((*orders.shape[:2], problem.x.n_points(), problem.y.n_points()))
    mass = swaps.weights[:, None, : swaps.n, None]
    np.put_along_axis(plans[:, :, : swaps.n], orders[..., None], mass, 3)
    return upload(plans, torch.float64, like.device)


def best_from(problem: Problem, given: Array) -> Array:
    """The best orders (B, n) from the given ones, and for tiny spaces also from random ones."""
    swaps = _Swaps(problem)
    others = [swaps.random_orders()] if swaps.n <= MAX_SWAPPED else []
    orders, costs = swaps.improved(np.concatenate([given[:, None], *others], 1))
    return orders[np.arange(len(orders)), costs.argmin(1)]
