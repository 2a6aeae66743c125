"""The true cost of a sparse plan between two large spaces, without their matrices.

It is GW's own sum over all pairs of arcs (Mémoli, 2011), a tile at a time, and owes nothing to the
factors. The usual two matrix products would need the matrices, and lose a close match's digits. For
a very large match, random groups of arcs give an estimate in linear time.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.rows import Rows
from ...support.memory import recomputed, tile_size, upload
from ...support.tracing import Gradients, Wanted, hand_written
from ..plans import Arcs
from .factors import LazyNetwork
from .problem import feature_cost

MAX_COMPILED_DIM = 96  # above this, products are faster
MIN_SAMPLED, GROUP = 2**15, 512  # arcs in an estimate, and how many of them are compared at once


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
        sides = self.x, self.y
        return all(s.points and s.data.is_cpu and not s.exceeds(MAX_COMPILED_DIM) for s in sides)

    def for_kernel(self, u: Tensor, v: Tensor) -> tuple[tuple[bool, bool], Tensor, Tensor, Tensor]:
        return (self.x.squared, self.y.squared), u[0][self.i], v[0][self.j], self.mass


def _definition(groups: _ArcGroups, u: Tensor, v: Tensor) -> Tensor:
    costs = [recomputed(groups.cost_of_tile, some, u, v) for some in groups.tiles()]
    return torch.stack(costs).sum(0)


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
    """The gradients in both sides' data. The arcs form a single group here."""
    if groups.uses_numba():
        from ...kernels.cpu import distortion

        pulls = distortion.gradients(*groups.for_kernel(u, v))
        sides = zip((u, v), (groups.i, groups.j), pulls, strict=True)
        return [grad * torch.zeros_like(t).index_add_(1, k[0], pull) for t, k, pull in sides]
    leaves = [t.detach().requires_grad_(own) for t, own in zip((u, v), wanted, strict=True)]
    with torch.enable_grad():
        for some in groups.tiles():
            groups.cost_of_tile(some, *leaves).backward(grad)
    return [leaf.grad for leaf in leaves]


_by_hand = hand_written(_definition, _forward, _backward)


def _distortion(x: LazyNetwork, y: LazyNetwork, i: Tensor, j: Tensor, mass: Tensor) -> Tensor:
    groups = _ArcGroups(x.rows(), y.rows(), i, j, mass.to(x.data().dtype))
    return _by_hand(groups, x.data(), y.data())


def _with_features(
    structure: Tensor, x: LazyNetwork, y: LazyNetwork, arcs: Arcs, alpha: float
) -> Tensor:
    if x.features is None or y.features is None:
        return structure
    features = feature_cost(x.features, y.features, Arcs(*(part[None] for part in arcs)))
    weight = alpha if x.alpha is None else x.alpha
    return (1 - weight) * structure + weight * features


def true_cost(x: LazyNetwork, y: LazyNetwork, arcs: Arcs, alpha: float) -> Tensor:
    """(1,), differentiable in the structures and features. Its time grows with A squared."""
    return _with_features(_distortion(x, y, *(part[None] for part in arcs)), x, y, arcs, alpha)


def estimated_cost(x: LazyNetwork, y: LazyNetwork, arcs: Arcs, alpha: float) -> Tensor:
    """Estimate the cost from random groups of arcs, drawn by mass.

    Each arc is compared with all of its group.
    """
    count = -(-max(len(arcs.mass), MIN_SAMPLED) // GROUP) * GROUP
    levels = (np.random.RandomState(0).permutation(count).reshape(-1, GROUP) + 0.5) / count
    drawn = torch.searchsorted(arcs.mass.cumsum(0), upload(levels, torch.float64, arcs.mass.device))
    mass = torch.full_like(drawn, (GROUP * (GROUP - 1)) ** -0.5, dtype=torch.float64)
    structure = _distortion(x, y, arcs.rows[drawn], arcs.columns[drawn], mass)
    return _with_features(structure.mean(0, keepdim=True), x, y, arcs, alpha)
