"""Run time against n, r and L, on Euclidean distance matrices with one Gaussian feature."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import baselines
from common import duration, options, progress, table, timed
from speed import matrices
from torch_sftlb import FTLB, SFTLB, Space

Methods = dict[str, tuple[Callable[[Space, Space], Any], int]]  # with the largest n to try


def rows(methods: Methods, sizes: list[int], args: Any) -> Iterator[list[str]]:
    def seconds(method: Callable[[Space, Space], Any], n: int) -> float:
        x, y = (Space.from_distances(*side) for side in matrices(n, args))
        return timed(lambda: method(x, y), args.device)[0]

    for name, (method, largest) in methods.items():
        seconds(method, 20)  # load the kernels
        cells = []
        for n in progress(sizes, name):
            times = [seconds(method, n)] if n <= largest or args.all_sizes else []
            while 0 < len(times) < 5 and sum(times) < 10 and not args.quick:
                times.append(seconds(method, n))
            cells.append(duration(np.mean(times)) if times else "not run")
        yield [name, *cells]


def main() -> None:
    flags = {"--all-sizes": "also run the cases that take many minutes each"}
    args = options(__doc__, flags=flags)
    main_table: Methods = {
        "FGW (POT)": (lambda x, y: baselines.gromov(x, y, True), 1000),
        "FTLB": (FTLB(), 10_000),
        "SFTLB": (SFTLB(0.5, 10, 50), 10_000),
    }
    appendix: Methods = {
        f"FTLB, ε = {e}": (FTLB(epsilon=e), 5000 if e > 0.01 else 500) for e in (0.1, 0.001)
    }
    for r, count in ((10, 50), (10, 1000), (100, 50), (100, 1000)):
        appendix[f"SFTLB, r = {r}, L = {count}"] = (SFTLB(0.5, r, count), 5000)
    for methods, sizes in ((main_table, [100, 1000, 10_000]), (appendix, [50, 500, 5000])):
        sizes = [20] if args.quick else sizes
        header = ["n", *(f"{n:,}" for n in sizes)]
        table("Mean of 5 instances, or as many as fit 10 s", header, rows(methods, sizes, args))


if __name__ == "__main__":
    main()
