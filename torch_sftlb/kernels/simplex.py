"""Launch the compiled simplex on batches of host arrays."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..support.types import Array
from .loading import compiled, in_chunks

# Arcs that one call may price, in about 50 ms. Between calls, Python can see Ctrl-C.
BUDGET = 2**25
WORK_PER_ARC = 8  # of a whole solve, in the units of ``in_chunks``


def empty_bases(count: int, n_nodes: int) -> Array:
    """Room for ``count`` bases. A solve makes each, and the next solve goes on from it."""
    return np.zeros((count, compiled("simplex").basis_length(n_nodes)), np.int64)


def addresses(batch: Array) -> Array:
    """Of each member of a batch. The caller keeps the array alive."""
    assert batch[0].flags.c_contiguous and batch.itemsize == 8
    return batch.ctypes.data + batch.strides[0] * np.arange(len(batch))


def solve(problems: Sequence[tuple[Array, Array, Array, Array]], negligible: float) -> None:
    """Each problem is costs (B, n, m), weights (B, n + m), bases, and the output (B, 4, n + m)."""
    loops, tables = compiled("transport"), []
    for arrays in problems:
        count, n, m = arrays[0].shape
        tables.append(
            np.column_stack([np.tile([loops.NEW, n, m], (count, 1)), *map(addresses, arrays)])
        )
    table = np.concatenate(tables)
    while len(table):
        work = WORK_PER_ARC * int(table[:, 1] @ table[:, 2])
        in_chunks(
            partial(loops.solve, table=table, negligible=negligible, budget=BUDGET),
            len(table),
            work,
        )
        table = table[table[:, 0] != loops.SOLVED]
