"""The CPU kernel for all pairs of weighted measures on the line."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .cpu import argsort
from .loading import aligned_rows, as_array, compiled, in_chunks
from .operators import operator

MAX_ROWS, MAX_GROUP = 64, 256  # measures on each side whose sums stay in the cache
MAX_GROUP_JUMPS = 2**19  # sorted at once
MIN_GROUP = 6  # with fewer, sorting the jumps costs more than merging each pair


def _jumps(values: Tensor, cdf: Tensor, largest: int, negligible: float) -> Any:
    """One side of the sweep, in groups of at most ``largest`` members."""
    loops, (_, count, _, n) = compiled("sweep"), cdf.shape
    n_groups = -(-count // largest)
    size = -(-count // n_groups)
    members = torch.arange(n_groups * size, device=cdf.device).clamp(max=count - 1)
    order = argsort(
        cdf[:, members].unflatten(1, (n_groups, size)).transpose(2, 3).flatten(3)
    ).numpy()
    lists = np.empty(order.shape, np.uint8), np.empty((*order.shape, 2))
    side = loops.Jumps(
        as_array(values), as_array(cdf), *lists, np.empty((*order.shape[:3], 3, size))
    )

    def fill(start: int, stop: int) -> None:
        cursors = np.empty(size, np.int64), np.empty(size)
        loops.list_jumps(start, stop, side, order, *cursors, negligible)

    in_chunks(fill, order.size // (size * n), order.size)
    return side


def _costs_like(x: Tensor, x_cdf: Tensor, y: Tensor, *_: object) -> Tensor:
    return x.new_empty((x.shape[0], x.shape[1], y.shape[1]))


@operator(
    "line_costs(Tensor x, Tensor x_cdf, Tensor y, Tensor y_cdf, float p, float negligible)"
    " -> Tensor",
    _costs_like,
)
def costs(
    x: Tensor, x_cdf: Tensor, y: Tensor, y_cdf: Tensor, p: float, negligible: float
) -> Tensor:
    """W_p^p for all pairs of (G, N, L, n) and (G, M, L, m) sorted measures, averaged over L."""
    out = _costs_like(x, x_cdf, y)
    entries = out.numel() * x.shape[2] * (x.shape[3] + y.shape[3])
    group = min(MAX_GROUP, MAX_GROUP_JUMPS // max(x.shape[3], y.shape[3]))
    # The sweep follows each cdf up to its last entry, which must be 1.
    if p != 2 or min(group, *out.shape[1:]) < MIN_GROUP or not _are_proper(x_cdf, y_cdf):
        loop, arrays = compiled("merge").merge_costs, [*map(as_array, (x, x_cdf, y, y_cdf))]
        in_chunks(
            lambda *span: loop(*span, *arrays, p, negligible, out.numpy()), out.numel(), entries
        )
        return out

    first, second = (
        _jumps(x, x_cdf, min(group, MAX_ROWS), negligible),
        _jumps(y, y_cdf, group, negligible),
    )

    def sweep(start: int, stop: int) -> None:
        work = aligned_rows(first.moments.shape[4] + 2, second.moments.shape[4])
        compiled("sweep").sweep_costs(start, stop, first, second, work, negligible, out.numpy())

    in_chunks(sweep, len(x) * first.jumps.shape[1] * second.jumps.shape[1], entries // 16)
    return out


def _are_proper(*cdfs: Tensor) -> bool:
    return all(bool((cdf[..., -1] == 1).all()) for cdf in cdfs)
