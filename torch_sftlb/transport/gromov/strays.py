"""The few far points of a large space, which scans often have.

One of them would take up the factors' digits, and make its cell unlike all others. So the search
sees them pulled in to the rim of the rest. Afterwards the dense search places them anew, with their
true distances. It also takes both sides' outermost points, which are a stray's best partners.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.memory import expanded, upload
from ..plans import Arcs, arcs_of, dot
from . import search
from .factors import LazyNetwork, probes
from .pairs import paired
from .preparation import prepare
from .problem import Network, Settings, cost_of, linear_cost

# The rim lies at the second number times the radius that holds the first share of the points.
BULK, RIM = 0.9, 3
MAX_STRAYS = 256  # of one side; more are a part of its shape
N_OUTERMOST = 24  # further points of each side that may become a stray's partner
N_ANCHORS = 1024  # arcs that stand for the rest of the plan


class Tamed(NamedTuple):
    side: LazyNetwork  # with its strays pulled in
    radii: Tensor  # (n,): how far out each point lay
    n_strays: int


def _quantile(values: Tensor, level: float) -> Tensor:
    """A quantile along the first axis, from an even sample."""
    sample = values[:: 1 + len(values) // 2**14]
    return sample.sort(0).values[int(level * (len(sample) - 1))]


def tamed(side: LazyNetwork) -> Tamed:
    """One space without gradients, with its stray points pulled in to the rim."""
    (data,), mass = side.data(), side.masses()
    if side.matrix is not None:
        radii = _quantile(data[probes(mass)].abs(), 0.5)
    else:
        # The first guess of the centre is a median, which does not turn with a cloud. The mean of
        # the bulk does.
        offsets = data - _quantile(data, 0.5)
        radii = offsets.norm(dim=1)
        is_near = radii <= RIM * _quantile(radii, BULK)
        offsets = offsets - (offsets * is_near[:, None]).sum(0) / is_near.sum()
        radii = offsets.norm(dim=1)
    rim = RIM * _quantile(radii, BULK)
    count = int(((radii > rim) & (rim > 0)).sum())
    if not 0 < count <= MAX_STRAYS:
        return Tamed(side, radii, 0)
    if side.matrix is not None:
        return Tamed(side._replace(matrix=side.matrix.clamp(-rim, rim)), radii, count)
    points = (offsets * (rim / radii).clamp(max=1)[:, None])[None]
    is_squared = side.points is None
    pulled = side._replace(squared_points=points) if is_squared else side._replace(points=points)
    return Tamed(pulled, radii, count)


def _searched(x: LazyNetwork, y: LazyNetwork, block: Arcs, rest: Arcs, alpha: float) -> Arcs:
    """The dense search between the ends of a block's arcs, while the ``rest`` of the plan stays."""
    total, settings, sides, views = block.mass.sum(), Settings(alpha), [], []
    for side, ends, others in zip((x, y), block[:2], rest[:2], strict=True):
        read = side.rows().reader()
        features = None if side.features is None else side.features[:, ends].double()
        matrix = read(ends[None], ends[None])[None].double()
        sides.append(Network(matrix, features, block.mass[None] / total))
        views.append(read(ends[None], others[None]).double() * rest.mass.sqrt())
    # What the block's arcs cost together with the fixed ones is linear in them.
    gaps = torch.cdist(views[0], views[1], compute_mode="donot_use_mm_for_euclid_dist")
    own = linear_cost(sides[0], sides[1], alpha)
    linear = (2 * (1 - alpha) * gaps.square() + (0 if own is None else own)) / total
    u, v = (side._replace(features=None) for side in sides)
    (found,) = search.solve([paired(prepare(u, settings), prepare(v, settings), linear)], settings)
    plans = torch.cat([found.to(linear), block.mass.diag()[None] / total])
    new, old = (1 - alpha) * cost_of(expanded(u, 2), expanded(v, 2), plans, 0) + dot(plans, linear)
    if not new < old:
        return block
    i, j, shares = arcs_of(plans[0])
    return Arcs(block.rows[i], block.columns[j], shares * total)


def repaired(x: LazyNetwork, y: LazyNetwork, both: list[Tamed], arcs: Arcs, alpha: float) -> Arcs:
    """A plan between the tamed spaces, with better partners for the strays of x and y."""
    count, device = max(side.n_strays for side in both), arcs.mass.device
    if count == 0:
        return arcs
    is_outer = torch.zeros_like(arcs.rows, dtype=torch.bool)
    for side, ends in zip(both, arcs[:2], strict=True):
        radii = side.radii[ends]
        is_outer[radii.topk(min(count + N_OUTERMOST, len(radii))).indices] = True
    block, rest = (Arcs(*(part[own] for part in arcs)) for own in (is_outer, ~is_outer))
    drawn = upload(
        np.random.RandomState(0).permutation(len(rest.mass))[:N_ANCHORS], torch.int64, device
    )
    anchors = Arcs(*(part[drawn] for part in rest))
    anchors = anchors._replace(mass=anchors.mass * rest.mass.sum() / anchors.mass.sum())
    block = _searched(x, y, block, anchors, alpha)
    return Arcs(*(torch.cat(parts) for parts in zip(block, rest, strict=True)))
