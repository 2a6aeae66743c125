"""A shared pool of threads for work that releases the GIL."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 8), thread_name_prefix="torch_sftlb")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_tasks(task: Callable[[int], object], count: int, *, parallel: bool = True) -> None:
    """Call ``task(0)`` to ``task(count - 1)`` on ``torch.get_num_threads()`` threads, ours included."""
    pending = iter(range(count))

    def work() -> None:
        try:
            for index in pending:
                task(index)
        finally:
            for _ in pending:  # after an error or Ctrl-C, leave nothing for the other threads
                pass

    n_helpers = min(torch.get_num_threads(), count) - 1 if parallel else 0
    helpers = [_pool().submit(work) for _ in range(n_helpers)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
