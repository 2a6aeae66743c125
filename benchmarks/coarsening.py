"""Coarsening: a million points and more, and its error beside that of a random subsample."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from torch import Tensor

import public_data
import recipes
from common import duration, options, table, timed
from scaling import peak_bytes
from torch_sftlb import FTLB, STLB, Space


def step(n: int, n_cells: int | None, device: torch.device) -> tuple[float, int]:
    """Seconds for a forward and backward pass, and the whole process's peak memory."""

    def run(size: int) -> None:
        sides = [
            Space.from_points(torch.randn(size, 3, device=device, requires_grad=True))
            for _ in range(2)
        ]
        STLB()(*(side.coarsened(n_cells) if n_cells else side for side in sides)).backward()

    run(min(n, 2000))
    seconds = min(timed(lambda: run(n), device)[0] for _ in range(1 if n > 10**6 else 2))
    return seconds, peak_bytes(device)


def size_rows(args: Any) -> Iterator[list[str]]:
    cases = [(20_000, None), (10**6, 1024), (10**7, 1024)]
    if args.quick:
        results = [step(n // 1000, cells and 16, args.device) for n, cells in cases]
    else:
        spawn = multiprocessing.get_context("spawn")
        results = []
        for case in cases:
            with ProcessPoolExecutor(1, spawn) as pool:
                results.append(pool.submit(step, *case, args.device).result())
    for (n, cells), (seconds, peak) in zip(cases, results, strict=True):
        ratio = f"{seconds / results[0][0]:.1f}"
        yield [f"{n:,}", f"{cells or 'none'}", duration(seconds), ratio, f"{peak / 1e9:.1f} GB"]


def mixture(n: int, dim: int) -> Tensor:
    which = torch.randint(5, (n,))
    return 2 * torch.randn(5, dim)[which] + (0.5 + torch.rand(5, dim))[which] * torch.randn(n, dim)


def errors(
    spaces: list[Space], n_cells: int, distances: Callable[[list[Space]], Tensor]
) -> list[str]:
    """Through cells, and through a subsample. The points are in random order already."""
    full = distances(spaces)
    coarse = [space.coarsened(n_cells) for space in spaces]
    sampled = [
        Space.from_points(s.points[:n_cells], None if s.features is None else s.features[:n_cells])
        for s in spaces
    ]
    return [f"{(distances(small) - full).norm() / full.norm():.1%}" for small in (coarse, sampled)]


def error_rows(args: Any) -> Iterator[list[str]]:
    n, n_cells = (100, 16) if args.quick else (12_000, 1024)
    sets = {"surface samples": public_data.surface_clouds(args.data, n, 3)}
    sets |= {f"mixtures, {dim} dimensions": [mixture(n, dim) for _ in range(5)] for dim in (10, 50)}
    for name, clouds in sets.items():
        spaces = [Space.from_points(cloud.to(args.device)) for cloud in clouds]
        yield [name, *errors(spaces, n_cells, STLB(quadrature="mean", seed=0).pairwise)]


def exact_rows(args: Any) -> Iterator[list[str]]:
    n = 60 if args.quick else 4000
    clouds = [cloud.to(args.device) for cloud in public_data.surface_clouds(args.data, n, 11)]
    spaces = [Space.from_points(cloud, cloud[:, 1]) for cloud in clouds]
    lifts = (recipes.lift(s.distances, s.features, None) for s in spaces[:2])
    recipe, _ = timed(lambda: recipes.exact(*lifts), args.device)
    known = FTLB().pairwise(spaces)
    for n_cells in (8, 16) if args.quick else (128, 256, 512):

        def coarse(n_cells: int = n_cells) -> Tensor:
            return FTLB()(*(space.coarsened(n_cells) for space in spaces[:2]))

        ours = min(timed(coarse, args.device)[0] for _ in range(3))
        found = errors(spaces, n_cells, lambda s: known if s is spaces else FTLB().pairwise(s))
        yield [f"{n_cells}", duration(recipe), duration(ours), f"{recipe / ours:.0f}", *found]


def main() -> None:
    args = options(__doc__, parts=["size", "error", "exact"], data=True)
    if "size" in args.only:
        header = ["points", "cells", "time", "over the first row", "whole process"]
        table("Two 3D clouds, STLB, forward and backward", header, size_rows(args))
    if "error" in args.only:
        table("Error of STLB, mean rule", ["clouds", "cells", "subsample"], error_rows(args))
    if "exact" in args.only:
        header = ["cells", "recipe", "ours", "times faster", "error", "error of a subsample"]
        table("Exact FTLB at 4,000 points", header, exact_rows(args))


if __name__ == "__main__":
    main()
