"""Entries that dwarf all others, and sides whose units seem to differ.

One far point, or a stand-in for infinity, takes up the digits of every cost and the slack of every
threshold. So such a pair is also searched with those entries cut down to the size of the rest.
"""

import torch
from torch import Tensor

from ...support.checks import warn
from .costs import Network

# Entries are far if none lies between these shares of the largest, and many lie below.
GAP, MIN_NEAR_PER_POINT = (1 / 18, 1 / 6), 3
CUT = 2  # times the largest of the other entries
UNLIKE_SCALES = 5  # the ratio from which a partial plan's sides are suspect


def near_limit(matrix: Tensor) -> Tensor:
    """(B,): the largest entry that is not far, or 0 if none is far."""
    sizes = matrix.abs()
    largest = sizes.amax((1, 2), keepdim=True)
    near = sizes.masked_fill_(sizes >= GAP[1] * largest, 0)
    limit, count = near.amax((1, 2)), near.sign_().sum((1, 2))
    has_gap = limit < GAP[0] * largest[:, 0, 0]
    return limit * (has_gap & (count >= MIN_NEAR_PER_POINT * matrix.shape[1]))


def cut_down(x: Network, y: Network, is_partial: bool) -> list[Network]:
    """A partial plan compares the sides' entries themselves, so they get one limit."""
    limits = []
    for side in (x, y):
        limit = near_limit(side.matrix)
        limits.append(torch.where(limit > 0, limit, side.matrix.abs().amax((1, 2))))
    limits = [torch.maximum(*limits)] * 2 if is_partial else limits
    cuts = (CUT * limit[:, None, None] for limit in limits)
    return [s._replace(matrix=s.matrix.clamp(-c, c)) for s, c in zip((x, y), cuts, strict=True)]


def _quantile(values: Tensor, weights: Tensor, level: float) -> Tensor:
    """Along the last axis."""
    values, order = values.sort(-1)
    below = weights.expand_as(values).gather(-1, order).cumsum(-1) < level
    return values.gather(-1, below.sum(-1, keepdim=True))[..., 0]


def warn_of_units(x: Network, y: Network, overlap: tuple[float, float]) -> None:
    """Compare the size of each side's densest part of its share, which clutter does not change."""
    sizes = []
    for side, share in zip((x, y), overlap, strict=True):
        weights = side.full_weights()
        radii = _quantile(side.matrix.abs(), weights[:, None], share / 2)
        sizes.append(_quantile(radii, weights, share / 2))
    ratios = (sizes[1] / sizes[0]).nan_to_num(1, 1)
    ratios = ratios.masked_fill(ratios == 0, 1)
    ratio = float(ratios[ratios.log().abs().argmax()])
    if not 1 / UNLIKE_SCALES < ratio < UNLIKE_SCALES:
        warn(
            f"With overlap, the units matter, but {'y' if ratio > 1 else 'x'} is at least "
            f"{UNLIKE_SCALES} times as large as the other side. Bring both to the same units. If "
            "they have those, check which share belongs to which side."
        )
