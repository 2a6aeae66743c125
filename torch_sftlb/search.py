"""Nearest neighbours that solve a costly problem only where no lower bound rules it out.

This is optimal multi-step search (Seidl and Kriegel, 1998), with two filters. Every candidate gets
a certified sliced bound. Candidates with small bounds are solved first, under FTLB and then under
FGW, until the next bound exceeds the k-th best distance.
"""

from __future__ import annotations

import heapq
import math
from bisect import insort
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .bounds import Bounder, HostSpace
from .losses import FTLB, SFTLB, STLB, TLB, Loss
from .space import Record, Space, Spaces, reading
from .space.record import converted, rows_of
from .space.stacking import singles, stack
from .support import checks
from .support.checks import progress_bar
from .support.precision import require_float64

N_QUANTILES = 16  # of the sliced bound: more prune more, but make every bound slower
MIN_DIRECTIONS = 64  # more directions also prune more, and are slower
MAX_BOUNDS = 2**25  # held at once: more take memory, and fewer encode the database more often
MAX_KEPT_ENTRIES = 2**25  # of the candidates' matrices, which later queries may need again
BYTES_PER_KEPT_ENTRY = 40
MAX_BATCH_ENTRIES = 2**19  # of the matrices on each side of one call of FTLB
# For more neighbours than this share of the database, small spaces are all solved, which is faster.
MAX_PRUNED_SHARE, MAX_SMALL_SIZE = 1 / 6, 128
# Under FTLB: the queries that are searched together, and the factor by which their candidates grow
# in each round.
QUERIES_AT_ONCE, GROWTH = 64, 3
MARGIN = 1e-6  # of the inputs' magnitude; far above the rounding of any bound


class Neighbours(NamedTuple):
    """What :func:`nearest` returns.

    Attributes:
        distances: (Q, k), increasing along each row.
        indices: (Q, k), into the database.
        n_solved: the number of pairs that reached the last stage.
    """

    distances: Tensor
    indices: Tensor
    n_solved: int


checks.storable(Neighbours)


def _certified(alpha: float, n_features: int, n_channels: int) -> Loss:
    """The sliced loss that is always a lower bound of FTLB: whole bases, the mean rule and
    rescaling.
    """
    options: dict[str, Any] = {"quadrature": "mean", "rescale": True, "seed": 0}
    count = max(MIN_DIRECTIONS, n_channels * N_QUANTILES + n_features)
    if n_features:
        return SFTLB(alpha, N_QUANTILES, count, **options)
    return STLB(N_QUANTILES, count, **options)


def _reach(kth_best: Tensor | float, magnitude: Tensor | float) -> Any:
    """A candidate whose bound is above this cannot be among the k nearest."""
    return kth_best * (1 + MARGIN) + MARGIN * magnitude


def _magnitude(space: Record) -> float:
    """The size of a space's entries. For points, the distances from the first one show it."""
    rows = rows_of(space, torch.float64)
    entries = rows.reader()(rows.data.new_zeros(1, 1).long(), None) if rows.points else rows.data
    parts = entries, space.features, space.edge_features
    return max(float(part.abs().max()) for part in parts if part is not None)


def _stacked(spaces: list[Record]) -> Space:
    if any(one.metric != spaces[0].metric for one in spaces):  # then stacking forms the matrices
        spaces = [converted(one, torch.float64) for one in spaces]
    return Space(converted(stack(spaces), torch.float64))


def _exact_distances(loss: Loss, xs: list[Record], ys: list[Record]) -> Tensor:
    """The distances between the members at the same places of two lists, in float64 on the host."""
    sizes = np.array([[x.size, y.size] for x, y in zip(xs, ys, strict=True)])
    found, order = torch.empty(len(xs), dtype=torch.float64, device="cpu"), sizes.max(1).argsort()
    step = max(1, MAX_BATCH_ENTRIES // int(sizes.max()) ** 2)
    for start in range(0, len(xs), step):  # pairs of similar sizes need little padding
        some = order[start : start + step].tolist()
        x, y = (_stacked([side[k] for k in some]) for side in (xs, ys))
        found[some] = loss(x, y).cpu()
    return found


def _all_distances(loss: Loss, xs: list[Record], ys: list[Record]) -> Tensor:
    wide = [Space(query).to(torch.float64) for query in xs]
    return loss.pairwise(wide, [*map(Space, ys)], progress=False).cpu()


def _by_ftlb(loss: Loss, xs: list[Record], ys: list[Record], bounds: Tensor, k: int) -> Tensor:
    """The distances (Q, N), with infinity where a pair has been ruled out.

    One pair alone would be mostly the cost of its call. So all queries take their next candidates
    together, and more of them in each round.
    """
    magnitudes = bounds.new_tensor([*map(_magnitude, xs)])[:, None]
    (bounds, order), found = bounds.sort(stable=True), torch.full_like(bounds, torch.inf)
    start, stop = 0, k
    while start < len(ys):
        reach = _reach(found.topk(k, largest=False).values[:, -1:], magnitudes)
        i, rank = (bounds[:, start:stop] <= reach).nonzero().T
        if len(i) == 0:
            break
        j = order[i, start + rank]
        found[i, j] = _exact_distances(
            loss, [xs[q] for q in i.tolist()], [ys[c] for c in j.tolist()]
        )
        start, stop = stop, GROWTH * stop
    return found


class _ByFGW(NamedTuple):
    """Searches best first: it always tightens the smallest bound that is left."""

    bounder: Bounder
    candidate: Callable[[int], HostSpace]
    k: int

    def search(self, member: Record, bounds: Tensor) -> Tensor:
        """The distances (N,), with infinity where a candidate has been ruled out."""
        query, magnitude = self.bounder.encode(member), _magnitude(member)
        queue = [(b, j, False) for j, b in enumerate(bounds.tolist())]
        heapq.heapify(queue)
        found, least = torch.full_like(bounds, torch.inf), [math.inf] * self.k
        while queue and queue[0][0] <= _reach(least[self.k - 1], magnitude):
            bound, j, is_exact = heapq.heappop(queue)
            if is_exact:
                found[j] = value = self.bounder.upper(query, self.candidate(j), bound)[0]
                insort(least, value)
            else:
                heapq.heappush(queue, (self.bounder.lower(query, self.candidate(j)), j, True))
        return found


def _fgw_search(xs: list[Record], ys: list[Record], k: int, alpha: float) -> _ByFGW:
    entries = sorted((y.n_channels * y.size**2 for y in ys), reverse=True)
    n_kept = max(1, MAX_KEPT_ENTRIES // entries[0])
    bounder = Bounder(xs, ys, alpha, BYTES_PER_KEPT_ENTRY * sum(entries[:n_kept]))
    return _ByFGW(bounder, lru_cache(n_kept)(lambda j: bounder.encode(ys[j])), k)


@torch.no_grad()
def nearest(
    queries: Spaces,
    database: Spaces,
    k: int = 1,
    *,
    alpha: float = 0.5,
    distance: Literal["sftlb", "ftlb", "fgw"] = "ftlb",
    progress: bool | None = None,
) -> Neighbours:
    """The k nearest spaces of a database, as brute force under ``distance`` finds them.

    Candidates are ordered by a certified sliced bound, then by FTLB, and dropped once a bound
    exceeds the k-th best distance. Ties go to the lower index. Without features on either side,
    the structure counts alone and ``alpha`` plays no part.

    Args:
        queries: a space, a list or a batch.
        database: likewise.
        k: neighbours per query.
        alpha: the weight of the features.
        distance: ``"ftlb"`` is exact :class:`FTLB`; ``"fgw"`` is ``fgw_bounds(...).upper``,
            which searches longer than :class:`FGW`, and so can rank differently; ``"sftlb"`` is
            ``SFTLB(alpha, 16, max(64, 16 + d), quadrature="mean", rescale=True, seed=0)``.
        progress: show a bar. None shows one on long work, in a terminal or notebook.

    Example:
        >>> cloud = torch.randn(20, 2)
        >>> nearest(2 * cloud, [cloud, 5 * cloud, 2.1 * cloud], k=2).indices
        tensor([[2, 0]])
    """
    alpha = checks.number(alpha, "alpha", 0, 1)
    distance = checks.choice(distance, "distance", ("sftlb", "ftlb", "fgw"))
    read = reading.read_sides({"queries": queries, "database": database}, None)
    xs, ys = (singles(side.spaces) for side in read)
    k = checks.integer(k, "k", 1, len(ys))
    dtype, device = reading.working_type(xs + ys), xs[0].device

    require_float64(device, "nearest")
    by_fgw = _fgw_search(xs, ys, k, alpha) if distance == "fgw" else None
    exact = FTLB(alpha, reduction="none") if xs[0].n_features else TLB(reduction="none")
    is_small = max(one.size for one in xs + ys) <= MAX_SMALL_SIZE
    fits = sum(one.n_channels * one.size**2 for one in xs + ys) <= MAX_KEPT_ENTRIES
    solves_all = distance == "ftlb" and k > MAX_PRUNED_SHARE * len(ys) and is_small and fits
    first_loss = exact if solves_all else _certified(alpha, xs[0].n_features, xs[0].n_channels)
    at_once = QUERIES_AT_ONCE if is_small and by_fgw is None else 1
    parts, n_solved, step = [], 0, max(1, MAX_BOUNDS // len(ys))
    with progress_bar(progress, len(xs), "nearest", "query") as bar:
        for start in range(0, len(xs), step):
            block = xs[start : start + step]
            bounds = _all_distances(first_loss, block, ys)
            if not bounds.isfinite().all():
                raise ValueError(f"In queries or database: {checks.NOT_FINITE}")
            for first in range(0, len(block), at_once):
                some = slice(first, first + at_once)
                if by_fgw is not None:
                    found = by_fgw.search(block[first], bounds[first])[None]
                elif distance == "ftlb" and not solves_all:
                    found = _by_ftlb(exact, block[some], ys, bounds[some], k)
                else:
                    found = bounds[some]
                # Rank by the values that are returned, so that their ties go to the lower index.
                parts.append([part[:, :k].clone() for part in found.to(dtype).sort(stable=True)])
                n_solved += int((found < torch.inf).sum())
                bar.update(len(found))
    distances, indices = (torch.cat(part).to(device) for part in zip(*parts, strict=True))
    return Neighbours(distances, indices, n_solved)
