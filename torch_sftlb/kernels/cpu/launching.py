"""What the launchers share: tensors as arrays, work space, and splitting tasks over threads."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...support.threads import run_tasks
from ...support.types import Array
from .compiler.vectors import SUM_LANES

MIN_CHUNK = 2**14  # entries; on fewer, waking another thread takes longer than the work
MAX_CHUNK = 2**23  # entries, or at most 0.1 s. Only between chunks can Python see Ctrl-C.
CHUNKS_PER_THREAD = 4  # more even out the threads' loads, and each costs a call from Python


def as_array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


def optional_array(tensor: Tensor | None) -> Array | None:
    return None if tensor is None else as_array(tensor)


def transposed(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True).swapaxes(1, 2))


def addresses(batch: Array) -> Array:
    """Of each member of a batch. The caller keeps the array alive."""
    assert batch[0].flags.c_contiguous
    return batch.ctypes.data + batch.strides[0] * np.arange(len(batch))


def aligned_rows(count: int, width: int) -> Array:
    """Zeros in rows of whole vectors. One that straddles two cache lines takes twice as long."""
    width = -(-width // SUM_LANES) * SUM_LANES
    memory = np.zeros(count * width + SUM_LANES)
    first = -memory.ctypes.data // memory.itemsize % SUM_LANES
    return memory[first : first + count * width].reshape(count, width)


def n_turns(n_tasks: int, entries: int) -> int:
    """Into how many parts to cut each of a few long tasks, so that a part fits a chunk."""
    return -(-entries // (n_tasks * MAX_CHUNK))


def in_chunks(
    loop: Callable[..., None],
    n_tasks: int,
    entries: int,
    *args: object,
    memory: Callable[[], Array] | None = None,
) -> None:
    """Call ``loop(start, stop, *args)`` on ranges of tasks, which touch ``entries`` in all.

    With ``memory``, each call gets work space of its own, before the ``args``.
    """
    n_threads = torch.get_num_threads()
    count = min(entries // MIN_CHUNK, CHUNKS_PER_THREAD * n_threads) if n_threads > 1 else 1
    count = min(n_tasks, max(count, -(-entries // MAX_CHUNK)))
    if count <= 1:
        return loop(0, n_tasks, *((memory(), *args) if memory else args))

    def chunk(k: int) -> None:
        span = k * n_tasks // count, (k + 1) * n_tasks // count
        loop(*span, *((memory(), *args) if memory else args))

    run_tasks(chunk, count)
