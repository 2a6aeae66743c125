"""Run work that releases the GIL on as many threads as torch uses."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_FIRST_PROCESS = os.getpid()
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _openmp() -> Any:
    """The entry to a parallel region in the OpenMP runtime that torch links, if it has one."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = _Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process: a forked child inherits a pool, but none of its threads."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 8), thread_name_prefix="torch_sftlb")


def _on_threads(work: Callable[[Any], None], n_threads: int) -> None:
    # Torch's OpenMP threads spin for milliseconds after each operation, so threads of our own
    # would fight them for the cores. We borrow them instead, except after a fork, which they do
    # not survive.
    if _openmp() is not None and os.getpid() == _FIRST_PROCESS:
        _openmp()(_Callback(work), None, n_threads, 0)
        return
    helpers = [_pool(os.getpid()).submit(work, None) for _ in range(n_threads - 1)]
    work(None)
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def run_tasks(task: Callable[[int], object], count: int, *, parallel: bool = True) -> None:
    """Call ``task(0)`` to ``task(count - 1)``, in any order."""
    pending = iter(range(count))
    errors: list[BaseException] = []

    def work(_: Any) -> None:
        try:
            for index in pending:
                if errors:
                    break
                task(index)
        except BaseException as error:  # Ctrl-C too: nothing may unwind through OpenMP
            errors.append(error)

    if parallel and count > 1 and torch.get_num_threads() > 1:
        _on_threads(work, torch.get_num_threads())
    else:
        work(None)
    if errors:
        raise errors[0]
