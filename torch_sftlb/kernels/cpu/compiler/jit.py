"""The decorators that compile a function, and the notice that the user sees meanwhile."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numba
from numba.core import event

from ....support.progress import is_interactive
from .cache import UserCache

# Types inside compiled code, which Numba infers and mypy cannot follow.
Array: TypeAlias = Any
Pointer: TypeAlias = Any
Compiled: TypeAlias = Callable[..., Any]

NOTICE = "torch_sftlb: compiling kernels for this CPU. It can take a minute, and is then cached."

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
