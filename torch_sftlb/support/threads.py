"""Run work that releases the GIL on as many threads as torch uses."""

import ctypes
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from itertools import repeat

import torch

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_SOFT_PAUSE = 1


@cache
def _openmp(name: str) -> Callable[..., int] | None:
    """A function of the OpenMP runtime that torch links, if it has one."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (AttributeError, OSError):
        return None


class _Fork:
    """A child that inherits OpenMP's pool waits for ever for threads that a fork does not copy."""

    is_safe = True

    @classmethod
    def release_pool(cls) -> None:
        """The parent and the child each start a new one when they next need it."""
        pause = _openmp("omp_pause_resource_all")
        cls.is_safe = pause is not None and pause(_SOFT_PAUSE) == 0

    @classmethod
    def enter_child(cls) -> None:
        if not cls.is_safe:
            torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_Fork.release_pool, after_in_child=_Fork.enter_child)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process: a forked child inherits a pool, but none of its threads."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 8), thread_name_prefix="torch_sftlb")


def _on_threads(work: Callable[[None], None], n_threads: int) -> None:
    # Torch's OpenMP threads spin for milliseconds after each operation, so threads of our own
    # would compete with them for the cores. We run on torch's instead.
    parallel = _openmp("GOMP_parallel")
    if parallel is not None:
        parallel(_Callback(work), None, n_threads, 0)
        return
    helpers = [_pool(os.getpid()).submit(work, None) for _ in range(n_threads - 1)]
    work(None)
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Keep torch's operations on the calling thread. The setting is that thread's alone."""
    limit, before = _openmp("omp_set_num_threads"), torch.get_num_threads()
    if limit is None:
        yield
        return
    try:
        limit(1)
        yield
    finally:
        limit(before)


def run_tasks(task: Callable[[int], object], count: int, *, parallel: bool = True) -> None:
    """Call ``task(0)`` to ``task(count - 1)``, in any order."""
    n_threads = torch.get_num_threads() if parallel and count > 1 else 1
    if n_threads == 1:
        for index in range(count):
            task(index)
        return
    pending = iter(range(count))
    errors: list[BaseException] = []

    def worker() -> Iterator[None]:
        try:
            yield
            for index in pending:
                if errors:
                    break
                task(index)
        except BaseException as error:
            errors.append(error)

    # ctypes drops whatever a callback raises, and Ctrl-C can arrive before its "try".
    # So the callback is built-ins alone, and resumes a generator that is already inside its "try".
    workers = [worker() for _ in range(n_threads)]
    for started in workers:
        next(started)
    _on_threads(partial(next, map(next, workers, repeat(None))), n_threads)
    if errors:
        raise min(errors, key=lambda error: isinstance(error, Exception))  # interrupts first
