"""Launch the compiled search on batches of small pairs, of any sizes, in float64 on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..support.types import Array
from .loading import aligned_rows, as_array, compiled, in_chunks
from .simplex import WORK_PER_ARC, addresses

ARCS_PER_ROUND = 2**20  # of plans. Between rounds, Python can see Ctrl-C.


class Job(NamedTuple):
    """A side is matrices, weights, features, profiles and axes, each for B spaces or None."""

    x: Sequence[Tensor | None]
    y: Sequence[Tensor | None]
    skewed: bool
    plans: Array  # (B, S, n, m), written in place


def _table(job: Job, kept_alive: list[Array]) -> Array:
    count, n_starts, *sizes = job.plans.shape
    table = np.zeros((count, n_starts, 15), np.int64)
    for first, side, size in zip((0, 6), (job.x, job.y), sizes, strict=True):
        table[..., first] = size
        for column, tensor in enumerate(side, first + 1):
            if tensor is not None:
                kept_alive.append(as_array(tensor))
                table[..., column] = addresses(kept_alive[-1])[:, None]
    table[..., 12], table[..., 13] = 0 if job.x[2] is None else job.x[2].shape[2], 1 + job.skewed
    table[..., 14] = addresses(job.plans.reshape(-1, *sizes)).reshape(count, n_starts)
    return table.reshape(-1, 15)


def search(jobs: Sequence[Job], **options: Any) -> list[Array]:
    """Write each job's plans, and return their costs (B, S). ``options`` are the loop's."""
    loops, arrays = compiled("gromov"), list[Array]()
    table = np.concatenate([_table(job, arrays) for job in jobs])
    costs, side = np.empty(len(table)), int(table[:, [0, 6]].max()) + 16
    settings, step = loops.Options(**options), max(ARCS_PER_ROUND // side**2, 1)
    for first in range(0, len(table), step):

        def some(start: int, stop: int, first: int = first) -> None:
            memory = aligned_rows(loops.N_BUFFERS, side**2)
            loops.search(first + start, first + stop, memory, table, settings, costs)

        count = min(step, len(table) - first)
        in_chunks(some, count, count * side**2 * WORK_PER_ARC)
    parts = np.split(costs, np.cumsum([job.plans[:, :, 0, 0].size for job in jobs[:-1]], dtype=int))
    return [part.reshape(job.plans.shape[:2]) for part, job in zip(parts, jobs, strict=True)]
