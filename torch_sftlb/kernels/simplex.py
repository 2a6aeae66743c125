"""Launch the compiled simplex on batches of host arrays."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from ..support.types import Array
from .loading import compiled, in_chunks

# Arcs that one call may price, in about 50 ms. Between calls, Python can see Ctrl-C.
BUDGET = 2**25
WIDENED_ARCS = 2**20
WORK_PER_ARC = 8  # of a whole solve, in the units of ``in_chunks``


def empty_bases(count: int, n_nodes: int) -> Array:
    """Room for ``count`` bases. A solve makes each, and the next solve goes on from it."""
    return np.zeros((count, compiled("simplex").basis_length(n_nodes)), np.int64)


def addresses(batch: Array) -> Array:
    """Of each member of a batch. The caller keeps the array alive."""
    assert batch[0].flags.c_contiguous and batch.itemsize == 8
    return batch.ctypes.data + batch.strides[0] * np.arange(len(batch))


def _run(problems: Sequence[Sequence[Array]], negligible: float) -> None:
    loops, tables = compiled("transport"), []
    for arrays in problems:
        count, n, m = arrays[0].shape
        tables.append(np.empty((count, 7), np.int64))
        tables[-1][:, :3], tables[-1].T[3:] = (loops.NEW, n, m), [*map(addresses, arrays)]
    table = np.concatenate(tables)
    while len(table):
        work = WORK_PER_ARC * int(table[:, 1] @ table[:, 2])
        loop = partial(loops.solve, table=table, negligible=negligible, budget=BUDGET)
        in_chunks(loop, len(table), work)
        table = table[table[:, 0] != loops.SOLVED]


def solve(problems: Sequence[Sequence[Array]], negligible: float) -> None:
    """Each problem is costs (B, n, m), weights (B, n + m), bases, and the output (B, 4, n + m)."""
    if wide := [arrays for arrays in problems if arrays[0].dtype == np.float64]:
        _run(wide, negligible)
    # Float32 costs are widened a few at a time, into memory that is still in the cache.
    for costs, *rest in (arrays for arrays in problems if arrays[0].dtype != np.float64):
        step = max(WIDENED_ARCS // costs[0].size, torch.get_num_threads())
        for start in range(0, len(costs), step):
            some = slice(start, start + step)
            _run([(costs[some].astype(np.float64), *(part[some] for part in rest))], negligible)
