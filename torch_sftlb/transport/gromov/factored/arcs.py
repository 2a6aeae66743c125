"""The true cost of a sparse plan between two large spaces, in tiles, and an estimate of it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....kernels.rows import Rows
from ....support.gradients import Gradients, Wanted, hand_written
from ....support.memory import upload
from ....support.tiles import recomputed, tile_size
from ....support.types import Array
from .factors import Unformed

MAX_COMPILED_DIM = 96  # above this, products are faster
MIN_SAMPLED, GROUP = 2**15, 512  # arcs in an estimate, and how many of them are compared at once


class Arcs(NamedTuple):
    """A plan's entries that are not zero, each part (A,). The mass is in float64."""

    rows: Tensor
    columns: Tensor
    mass: Tensor

    def dense(self, n: int, m: int, dtype: torch.dtype) -> Tensor:
        plan = self.mass.new_zeros(n, m, dtype=dtype)
        return plan.index_put_((self.rows, self.columns), self.mass.to(dtype), accumulate=True)


class Hints(NamedTuple):
    """What the user knows beforehand, about all points."""

    plan: Arcs | None = None
    pairs: Tensor | None = None  # (k, 2)
    keeps_handedness: bool = False


def arcs_of(plan: Tensor) -> Arcs:
    rows, columns = plan.nonzero().T
    return Arcs(rows, columns, plan[rows, columns].double())


def uploaded(arcs: Array, device: torch.device) -> Arcs:
    """From rows, columns and integer mass (3, A)."""
    rows, columns, mass = upload(arcs, torch.int64, device)
    return Arcs(rows, columns, mass.double() / float(arcs[2].sum()))


class _Job(NamedTuple):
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

    def is_compiled(self) -> bool:
        return all(s.points and s.data.is_cpu and not s.exceeds(MAX_COMPILED_DIM) for s in self[:2])

    def for_kernel(self, u: Tensor, v: Tensor) -> tuple[tuple[bool, bool], Tensor, Tensor, Tensor]:
        return (self.x.squared, self.y.squared), u[0][self.i], v[0][self.j], self.mass


def _definition(job: _Job, u: Tensor, v: Tensor) -> Tensor:
    return torch.stack([recomputed(job.cost_of_tile, some, u, v) for some in job.tiles()]).sum(0)


# These two keep nothing from tile to tile. Even small tensors between the freed large ones
# fragment the host's heap, until it has the size of the matrices.
def _forward(job: _Job, wanted: Wanted, u: Tensor, v: Tensor) -> tuple[Tensor]:
    if job.is_compiled():
        from ....kernels.cpu.rows import distortion

        return (distortion.distortion(*job.for_kernel(u, v)),)
    total = u.new_zeros(len(job.i), dtype=torch.float64)
    for some in job.tiles():
        total += job.cost_of_tile(some, u, v)
    return (total.to(u.dtype),)


def _backward(job: _Job, wanted: Wanted, grad: Tensor, u: Tensor, v: Tensor) -> Gradients:
    """There is one group."""
    if job.is_compiled():
        from ....kernels.cpu.rows import distortion

        pulls = zip((u, v), job[2:4], distortion.gradients(*job.for_kernel(u, v)), strict=True)
        return [grad * torch.zeros_like(t).index_add_(1, k[0], pull) for t, k, pull in pulls]
    leaves = [t.detach().requires_grad_(own) for t, own in zip((u, v), wanted, strict=True)]
    with torch.enable_grad():
        for some in job.tiles():
            job.cost_of_tile(some, *leaves).backward(grad)
    return [leaf.grad for leaf in leaves]


_by_hand = hand_written(_definition, _forward, _backward)


def _distortion(x: Unformed, y: Unformed, i: Tensor, j: Tensor, mass: Tensor) -> Tensor:
    first, second = x.rows(), y.rows()
    return _by_hand(_Job(first, second, i, j, mass.to(first.data.dtype)), first.data, second.data)


def _with_features(structure: Tensor, x: Unformed, y: Unformed, arcs: Arcs, alpha: float) -> Tensor:
    if x.features is None or y.features is None:
        return structure
    gaps = (x.features[0][arcs.rows] - y.features[0][arcs.columns]).square().sum(1)
    return (1 - alpha) * structure + alpha * (gaps * arcs.mass.to(gaps.dtype)).sum()


def true_cost(x: Unformed, y: Unformed, arcs: Arcs, alpha: float) -> Tensor:
    """(1,), differentiable in the structures and features. Its time grows with A squared."""
    return _with_features(_distortion(x, y, *(part[None] for part in arcs)), x, y, arcs, alpha)


def estimated_cost(x: Unformed, y: Unformed, arcs: Arcs, alpha: float) -> Tensor:
    """From arcs drawn evenly by mass, in random groups. Each arc is both a row and a column."""
    count = -(-max(len(arcs.mass), MIN_SAMPLED) // GROUP) * GROUP
    levels = (np.random.RandomState(0).permutation(count).reshape(-1, GROUP) + 0.5) / count
    drawn = torch.searchsorted(arcs.mass.cumsum(0), upload(levels, torch.float64, arcs.mass.device))
    mass = torch.full_like(drawn, (GROUP * (GROUP - 1)) ** -0.5, dtype=torch.float64)
    structure = _distortion(x, y, arcs.rows[drawn], arcs.columns[drawn], mass)
    return _with_features(structure.mean(0, keepdim=True), x, y, arcs, alpha)
