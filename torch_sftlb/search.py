"""Nearest neighbours that solve a costly problem only where no lower bound rules it out.

This is optimal multi-step search (Seidl and Kriegel, 1998), with two filters. Every candidate gets
a certified sliced bound. The smallest bound is always tightened next, to FTLB and then to the
distance itself, until it exceeds the k-th best distance.
"""

from __future__ import annotations

import heapq
from bisect import insort
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .bounds import Bounder, HostSpace
from .losses import SFTLB, STLB, Loss
from .space import Record, Space, Spaces, reading
from .space.stacking import singles
from .support import checks
from .support.checks import progress_bar
from .support.precision import require_float64

N_QUANTILES = 16  # of the sliced bound: more prune more, but make every bound slower
MIN_DIRECTIONS = 64  # likewise
MAX_BOUNDS = 2**25  # held at once: more take memory, and fewer encode the database more often
MAX_KEPT_ENTRIES = 2**25  # of the candidates' matrices, which later queries may need again
BYTES_PER_KEPT_ENTRY = {"ftlb": 22, "fgw": 40}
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
    """Whole bases, the mean rule and the rescaling make this a lower bound of FTLB."""
    options: dict[str, Any] = {"quadrature": "mean", "rescale": True, "seed": 0}
    count = max(MIN_DIRECTIONS, n_channels * N_QUANTILES + n_features)
    if n_features:
        return SFTLB(alpha, N_QUANTILES, count, **options)
    return STLB(N_QUANTILES, count, **options)


def _magnitude(space: HostSpace) -> float:
    structure, features, _ = space.network
    return max(float(part.abs().max()) for part in (structure, features) if part is not None)


class _Refiner(NamedTuple):
    """Searches best first: it always tightens the smallest bound that is left."""

    bounder: Bounder
    candidate: Callable[[int], HostSpace]
    k: int
    to_fgw: bool
    dtype: torch.dtype

    def search(self, member: Record, bounds: Tensor) -> tuple[list[tuple[float, int]], int]:
        query = self.bounder.encode(member)
        queue = [(b, j, False) for j, b in enumerate(bounds.tolist())]
        heapq.heapify(queue)
        found: list[tuple[float, int]] = []
        slack = MARGIN * _magnitude(query)
        while queue:
            bound, j, is_exact = heapq.heappop(queue)
            if len(found) >= self.k and bound > found[self.k - 1][0] * (1 + MARGIN) + slack:
                break
            if is_exact:
                value, _ = self.bounder.upper(query, self.candidate(j), bound)
            else:
                value = self.bounder.lower(query, self.candidate(j))
                if self.to_fgw:
                    heapq.heappush(queue, (value, j, True))
                    continue
            # Rank by the value that is returned, so that its ties go to the lower index.
            insort(found, (float(torch.tensor(value, dtype=self.dtype, device="cpu")), j))
        return found[: self.k], len(found)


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
    refiner = None
    if distance != "sftlb":
        entries = sorted((y.n_channels * y.size**2 for y in ys), reverse=True)
        n_kept = max(1, MAX_KEPT_ENTRIES // entries[0])
        held = BYTES_PER_KEPT_ENTRY[distance] * sum(entries[:n_kept])
        bounder = Bounder(xs, ys, alpha, distance == "fgw", held)
        candidate = lru_cache(n_kept)(lambda j: bounder.encode(ys[j]))
        refiner = _Refiner(bounder, candidate, k, distance == "fgw", dtype)
    sliced, members = _certified(alpha, xs[0].n_features, xs[0].n_channels), [Space(y) for y in ys]
    rows, n_solved, step = [], 0, max(1, MAX_BOUNDS // len(ys))
    with progress_bar(progress, len(xs), "nearest", "query") as bar:
        for start in range(0, len(xs), step):
            block = xs[start : start + step]
            wide = [Space(query).to(torch.float64) for query in block]
            bounds = sliced.pairwise(wide, members, progress=False).cpu()
            if not bounds.isfinite().all():
                raise ValueError(f"In queries or database: {checks.NOT_FINITE}")
            for member, row in zip(block, bounds, strict=True):
                if refiner is None:
                    values, indices = row.to(dtype).sort(stable=True)
                    found = list(zip(values[:k].tolist(), indices[:k].tolist(), strict=True))
                    solved = len(ys)
                else:
                    found, solved = refiner.search(member, row)
                rows.append(found)
                n_solved += solved
                bar.update()
    table = torch.tensor(rows, dtype=torch.float64, device=device)
    return Neighbours(table[..., 0].to(dtype).contiguous(), table[..., 1].long(), n_solved)
