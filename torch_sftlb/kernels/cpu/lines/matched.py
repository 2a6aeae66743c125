"""W_2^2 between the sorted rows that a sparse plan matches, and its gradient."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..compiler.jit import Array, entry_point
from ..compiler.pointers import at
from ..launching import as_array, in_chunks
from .merge import merged_squares


@entry_point
def matched_costs(
    start: int,
    stop: int,
    x: Array,
    y: Array,
    plan: Array,
    negligible: float,
    scales: Array,
    out: Array,
) -> None:
    """A side is sorted rows (B, n, r), their cdfs, and their gradient. A task is one plan entry.

    Equal weights have one cdf (1, 1, r) for all rows. ``scales`` (B, K) is the gradient of each
    entry's cost: where it is 0, the sides' gradients are not touched.
    """
    (_, n, r), (_, m, s), (rows, columns, mass) = x[0].shape, y[0].shape, plan
    x_step, y_step = r * (x[1].size > r), s * (y[1].size > s)
    for task in range(start, stop):
        b, scale, cost = task // mass.shape[1], at(scales, 0)[task], 0.0
        i, j = b * n + at(rows, 0)[task], b * m + at(columns, 0)[task]
        u, v, grads = at(x[0], i * r), at(y[0], j * s), (at(x[2], i * r), at(y[2], j * s))
        if at(mass, 0)[task] > 0:
            first, second = (u, at(x[1], i * x_step), r), (v, at(y[1], j * y_step), s)
            cost = merged_squares(first, second, negligible, scale, grads)
        at(out, 0)[task] = cost * at(mass, 0)[task]


def costs(
    rows: Sequence[Tensor],
    cdfs: Sequence[Tensor | None],
    plan: Sequence[Tensor],
    negligible: float,
    backward: tuple[Tensor, Sequence[Tensor]] | None = None,
) -> Tensor:
    """The cost (B,) of a sparse plan between two sides' sorted rows (B, n, r), under W_2^2.

    ``backward`` is the cost's gradient, and for each side a tensor to which the rows' is added.
    """
    entries, sides = tuple(map(as_array, plan)), []
    for own, cdf, gradient in zip(rows, cdfs, backward[1] if backward else rows, strict=True):
        r = own.shape[2]
        levels = np.arange(1, r + 1)[None, None] / r if cdf is None else as_array(cdf)
        sides.append((as_array(own), levels, as_array(gradient)))
    out = np.empty((plan[2].shape[0], plan[2].shape[1]))
    scales = as_array(backward[0])[:, None] * entries[2] if backward else np.zeros(out.shape)
    # Entries of one plan can share a row's gradient, so backward a thread takes whole members.
    step = out.shape[1] if backward else 1

    def some(start: int, stop: int) -> None:
        matched_costs(start * step, stop * step, *sides, entries, negligible, scales, out)

    in_chunks(some, out.size // step, rows[0].numel() // 4)
    return torch.from_numpy(out.sum(1))
