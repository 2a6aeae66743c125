"""Time and peak memory as a job grows. Each case runs in a process of its own."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from common import duration, options, peak_bytes, table, timed
from torch_sftlb import STLB, TLB

# name: (loss, dimension, a usual size, the power of the size that the work grows with)
PAIRS = {
    "STLB": (STLB(10, 50), 3, 5000, 2),
    "STLB, mean rule": (STLB(10, 50, quadrature="mean"), 3, 2000, 2),
    "STLB, 768 dimensions": (STLB(10, 50), 768, 500, 2),
    "STLB, portable kernel": (STLB(10, 50, backend="torch"), 3, 1000, 2),
    "TLB": (TLB(), 3, 300, 3),
}
USUAL = {name: case[2:] for name, case in PAIRS.items()} | {"batch": (32, 1), "pairwise": (1000, 2)}


def job(name: str, size: int, device: torch.device) -> Callable[[], Any]:
    if name == "pairwise":
        clouds = torch.randn(size, 50, 3, device=device)
        return lambda: STLB().pairwise(clouds)
    loss, shape = (
        (STLB(), (size, 512, 3)) if name == "batch" else (PAIRS[name][0], (size, PAIRS[name][1]))
    )
    x, y = (torch.randn(shape, device=device, requires_grad=True) for _ in range(2))
    return lambda: loss(x, y).backward()


def measure(name: str, size: int, device: torch.device) -> tuple[float, int]:
    """The faster of two runs, and bytes beyond the imports and a tiny job of the same kind."""
    job(name, 4 if name == "batch" else 100, device)()
    checkpoint(torch.sin, torch.zeros(1), use_reentrant=False)  # torch imports its compiler here
    before = peak_bytes(device)
    seconds = min(timed(job(name, size, device), device)[0] for _ in range(2))
    return seconds, peak_bytes(device) - before


def isolated(name: str, size: int, device: torch.device) -> tuple[float, int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, name, size, device).result()


def row(name: str, args: Any) -> list[str]:
    usual, power = USUAL[name]
    sizes = (usual // 30, usual // 3) if args.quick else (usual, 10 * usual)
    results = [(measure if args.quick else isolated)(name, size, args.device) for size in sizes]
    cells = [
        f"{n:,}: {duration(s)}, {b / 1e6:,.0f} MB" for n, (s, b) in zip(sizes, results, strict=True)
    ]
    return [name, *cells, f"{results[1][0] / results[0][0]:.0f}", f"{10**power}"]


def main() -> None:
    args = options(__doc__)
    header = ["job", "usual size", "ten times", "growth of time", "growth of the work"]
    table(
        "Forward and backward; pairwise is forward only",
        header,
        (row(name, args) for name in USUAL),
    )


if __name__ == "__main__":
    main()
