"""Entries that dwarf all others: those of a far point, or a stand-in for infinity.

They take up the digits of every cost, and the slack of every threshold. So the dense search also
runs with such entries cut down to the size of the rest, and the cheapest plan wins.
"""

import torch
from torch import Tensor

from .problem import Network

# Entries count as far if no entry lies between these two shares of the largest, and many lie below.
GAP, MIN_NEAR_PER_POINT = (1 / 18, 1 / 6), 3
FEW = 4  # rows, and an eighth of all
CUT = 2  # times the largest of the other entries


def near_limit(structure: Tensor, n_present: Tensor | int) -> Tensor:
    """(B,): the largest entry of (B, C, rows, n) that is not far, or 0 if none is far.

    The edges of a slightly noisy adjacency are not far. Many of its rows have a few, while a far
    point has a row that is mostly far, and stray entries spoil only a few rows.
    """
    sizes = structure.abs().flatten(1, 2)
    largest = sizes.amax((1, 2), keepdim=True)
    is_near = sizes.clone().lt_(GAP[1] * largest)  # on a CPU, masks are much slower
    n_far = sizes.shape[2] - is_near.sum(2)
    near = is_near.mul_(sizes)
    limit, count = near.amax((1, 2)), near.sign_().sum((1, 2))
    is_like_edges = (2 * n_far.amax(1) < n_present) & (n_far.sign().sum(1) > FEW + n_present / 8)
    has_gap = (limit < GAP[0] * largest[:, 0, 0]) & (count >= MIN_NEAR_PER_POINT * n_present)
    return limit * (has_gap & ~is_like_edges)


def cut_down(x: Network, y: Network, is_partial: bool) -> list[Network]:
    """Cut the far entries down.

    A partial plan compares the sides' entries directly, so both get one limit.
    """
    limits = []
    for side in (x, y):
        limit = near_limit(side.structure, (side.full_weights() > 0).sum(1))
        limits.append(torch.where(limit > 0, limit, side.structure.abs().amax((1, 2, 3))))
    limits = [torch.maximum(*limits)] * 2 if is_partial else limits
    cuts = zip((x, y), (CUT * limit[:, None, None, None] for limit in limits), strict=True)
    return [side._replace(structure=side.structure.clamp(-cut, cut)) for side, cut in cuts]
