"""Compile a loop, cache its machine code, and run it on torch's threads.

A loop takes the tasks ``start`` to ``stop``. ``in_chunks`` gives each thread a few such ranges,
which are short enough for Python to see Ctrl-C between them.

Numba's own cache writes into the package, where its files outlive an uninstall, and it notices
changes only in a function's own file. Ours lies in the user's cache folder, under a hash of all
that the loops are built from.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numba
import numpy as np
import torch
from numba.core import caching, config, event
from numba.misc.appdirs import AppDirs
from torch import Tensor

from ...support.checks import is_interactive
from ...support.threads import run_tasks

# Types inside compiled code, which Numba infers and mypy cannot follow.
Array: TypeAlias = Any
Pointer: TypeAlias = Any
Compiled: TypeAlias = Callable[..., Any]

NOTICE = "torch_sftlb: compiling kernels for this CPU. It can take a minute, and is then cached."

SUM_LANES = 16  # float64 terms that one instruction takes

MIN_CHUNK = 2**14  # entries; on fewer, waking another thread takes longer than the work
MAX_CHUNK = 2**23  # entries, or at most 0.1 s. Only between chunks can Python see Ctrl-C.
CHUNKS_PER_THREAD = 4  # more even out the threads' loads, and each costs a call from Python


@cache
def _fingerprint() -> str:
    folder = Path(__file__).parent
    # The kernels are compiled with the constants of portable.py, so that file counts too.
    sources = [*sorted(folder.glob("*.py")), folder.parent / "portable.py"]
    digest = hashlib.sha256(b"\0".join(file.read_bytes() for file in sources)).hexdigest()[:20]
    return f"{digest}-numba-{numba.__version__}"  # Numba discards what another version has cached


class _Locator(caching._CacheLocator):
    def __init__(self, function: Callable[..., object], file: str) -> None:
        self._py_file, self._line = file, function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        if config.CACHE_DIR:
            return str(Path(config.CACHE_DIR, "torch_sftlb", _fingerprint()))
        return str(Path(AppDirs("torch_sftlb", appauthor=False).user_cache_dir, _fingerprint()))

    def get_source_stamp(self) -> str:
        return _fingerprint()

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Callable[..., object], file: str) -> "_Locator":
        return cls(function, file)  # Numba's own would refuse a folder that is read-only


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes: ClassVar = [_Locator]


class UserCache(caching.FunctionCache):
    """A cache only saves time, so any fault in it counts as a miss."""

    _impl_class = _Storage

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            self._remove_files()
            return None

    def save_overload(self, sig: object, data: object) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            self._remove_files()

    def _remove_files(self) -> None:
        """The index and its entries go together, or a new index could name an old entry."""
        with suppress(OSError):
            for file in Path(self.cache_path).glob(f"{self._impl.filename_base}.*nb[ic]"):
                file.unlink()


if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")


class _Notice(event.Listener):
    """Numba sends its event only for code that is not in the cache."""

    is_due = True

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if self.is_due and module.startswith(__name__.partition(".")[0] + "."):
            self.is_due = False
            if is_interactive():
                print(NOTICE, file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def entry_point(function: Compiled) -> Compiled:
    """Compile a function that Python calls, and cache it where that is possible."""
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(OSError, RuntimeError):
        compiled._cache = UserCache(function)
    return compiled


def inner(function: Compiled, **options: object) -> Compiled:
    """Compile a helper that allocates nothing, so it needs no reference counts or wrappers."""
    options.update(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return numba.njit(error_model="numpy", **options)(function)


def inner_sum(function: Compiled) -> Compiled:
    """Like ``inner``, for a helper whose sums may be split over vector lanes."""
    return inner(function, fastmath={"reassoc"})


def as_array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


def optional_array(tensor: Tensor | None) -> Array | None:
    return None if tensor is None else as_array(tensor)


def transposed(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True).swapaxes(1, 2))


def addresses(batch: Array) -> Array:
    """The address of each member of a batch. The caller must keep the array alive."""
    assert batch[0].flags.c_contiguous
    return batch.ctypes.data + batch.strides[0] * np.arange(len(batch))


def aligned_rows(count: int, width: int) -> Array:
    """Zeros, in rows that are aligned to whole vectors.

    A vector across two cache lines is twice as slow.
    """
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
