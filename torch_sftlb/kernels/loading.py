"""Load the Numba loops on first use, and run them on threads."""

import importlib
from collections.abc import Callable
from functools import cache
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from ..support.checks import warn
from ..support.threads import run_tasks
from ..support.tracing import constant_when_compiled
from ..support.types import Array

MIN_CHUNK = 2**14  # entries that are worth waking another thread for
CHUNKS_PER_THREAD = 4


@cache
def compiled(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.compiled.{name}")


@cache
def _loads() -> bool:
    try:
        compiled("loops")
    except Exception as error:  # a broken Numba fails in many ways, not only with ImportError
        warn(
            f"Numba could not be loaded ({error!r}), so torch_sftlb uses its portable kernel, "
            "which is much slower on a CPU. Reinstall numba, or pass backend='torch'.",
            RuntimeWarning,
        )
        return False
    return True


@constant_when_compiled
def available() -> bool:
    return _loads()


def as_array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


def transposed(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True).swapaxes(1, 2))


def aligned_rows(count: int, width: int) -> Array:
    """Zeros in rows of whole vectors. One that straddles two cache lines takes twice as long."""
    lanes = compiled("primitives").SUM_LANES
    width = -(-width // lanes) * lanes
    memory = np.zeros(count * width + lanes)
    first = -memory.ctypes.data // memory.itemsize % lanes
    return memory[first : first + count * width].reshape(count, width)


def in_chunks(loop: Callable[[int, int], None], n_tasks: int, entries: int) -> None:
    n_threads = torch.get_num_threads()
    count = min(n_tasks, entries // MIN_CHUNK, CHUNKS_PER_THREAD * n_threads)
    if count <= 1 or n_threads == 1:
        loop(0, n_tasks)
    else:
        run_tasks(lambda k: loop(k * n_tasks // count, (k + 1) * n_tasks // count), count)


def over_rows(
    loop: Callable[..., None], n_tasks: int, n_rows: int, like: Array, *args: object
) -> None:
    """Run a loop that takes work space, over ``n_rows`` rows as long as those of ``like``."""
    allocate, n = compiled("ordering").allocate, like.shape[-1]

    def chunk(start: int, stop: int) -> None:
        loop(start, stop, allocate(n, like.dtype), *args)

    in_chunks(chunk, n_tasks, n_rows * n)
