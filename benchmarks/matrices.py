"""Collections: distance matrices against a loop over the recipe, and search against brute force."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ot
import torch

import public_data
import recipes
from common import duration, options, progress, race, table, timed
from torch_sftlb import FTLB, SFTLB, STLB, Space, fgw_bounds, nearest

HEADER = ["data", "pairs", "recipe", "pairwise", "times faster", "ours per pair", "GW per pair"]


def row(name: str, spaces: list[Space], args: Any, *, weighted: bool = False) -> list[str]:
    loss = STLB() if spaces[0].features is None else SFTLB()
    n_pairs = len(spaces) * (len(spaces) - 1) // 2
    rng = np.random.default_rng(0)
    sample = [rng.choice(len(spaces), 2, replace=False) for _ in range(2 if args.quick else 100)]
    stored = [(s.distances, s.features, s.weights if weighted else None) for s in spaces]

    def recipe() -> None:
        for pair in sample:
            (g, z, a), (h, y, b) = (stored[k] for k in pair)
            recipes.sliced(recipes.lift(g, z, weights=a), recipes.lift(h, y, weights=b), 100, a, b)

    def gromov() -> None:
        for pair in sample:
            (g, _, a), (h, _, b) = (
                [t if t is None else t.cpu().double().numpy() for t in stored[k]] for k in pair
            )
            a, b = (w if w is None else w / w.sum() for w in (a, b))
            ot.gromov_wasserstein2(g, h, a, b)

    looped, ours, gw = race([recipe, lambda: loss.pairwise(spaces), gromov], args)
    looped *= n_pairs / len(sample)
    times = duration(looped), duration(ours), f"{looped / ours:,.0f}"
    return [
        name,
        f"{n_pairs:,}",
        *times,
        f"{ours / n_pairs * 1e6:.1f} µs",
        duration(gw / len(sample)),
    ]


def ratio_rows(args: Any) -> Iterator[list[str]]:
    where = args.device, torch.float32
    yield row("2D shapes", public_data.shapes_2d(args.data).placed(*where).spaces, args)
    yield row("MUTAG", public_data.molecules(args.data, "MUTAG").placed(*where).spaces, args)
    yield row("ENZYMES", public_data.molecules(args.data, "ENZYMES").placed(*where).spaces, args)
    animals = public_data.animals(args.data, weighted=True).placed(*where).spaces
    yield row("Animals, weighted", animals, args, weighted=True)


def large_row(args: Any) -> list[str]:
    count = 50 if args.quick else 10_000
    clouds = torch.randn(count, 50, 3, device=args.device)
    vectors = torch.randn(count, 50 * 100, device=args.device)
    product, ours = race([lambda: vectors @ vectors.T, lambda: STLB().pairwise(clouds)], args)
    return [f"{count:,}", duration(product), duration(ours), f"{ours / product:.2f}"]


def file_rows(args: Any) -> Iterator[list[str]]:
    for name in ("MUTAG", "BZR", "ENZYMES", "meshes"):

        def read(name: str = name) -> list[Space]:
            if name == "meshes":
                return public_data.meshes(args.data, 20 if args.quick else 500).spaces
            return public_data.molecules(args.data, name).spaces

        reading, spaces = timed(read, args.device)
        spaces = [space.to(args.device, torch.float32) for space in spaces]
        loss = STLB() if name == "meshes" else SFTLB()
        comparing, matrix = timed(
            lambda loss=loss, spaces=spaces: loss.pairwise(spaces), args.device
        )
        yield [name, f"{len(matrix)}", duration(reading), duration(comparing)]


def search_row(queries: list[Space], database: list[Space], distance: str, args: Any) -> list[str]:
    def brute_force() -> torch.Tensor:
        if distance == "ftlb":
            return FTLB().pairwise(queries, database)
        return torch.stack(
            [fgw_bounds(x, database).upper for x in progress(queries, "brute force")]
        )

    nearest(queries[:2], database[:20], 3, distance=distance)  # load the kernels and POT
    seconds, found = timed(lambda: nearest(queries, database, 3, distance=distance), args.device)
    baseline, matrix = timed(brute_force, args.device)
    torch.testing.assert_close(found.distances, matrix.sort().values[:, :3], rtol=0, atol=1e-9)
    share = found.n_solved / matrix.numel()
    return [
        distance,
        f"{share:.1%}",
        duration(baseline),
        duration(seconds),
        f"{baseline / seconds:.1f}",
    ]


def search_rows(args: Any) -> Iterator[list[str]]:
    for name, features in (("MUTAG", "labels"), ("BZR", "labels"), ("BZR", "attributes")):
        spaces, _ = public_data.molecules(
            args.data, name, attributes=features == "attributes"
        ).placed(args.device)
        step = len(spaces) // (1 if args.quick else 3 if args.few_queries else 15)
        database = [space for k, space in enumerate(spaces) if k % step]
        for distance in ("ftlb", "fgw"):
            yield [f"{name}, {features}", *search_row(spaces[::step], database, distance, args)]


def main() -> None:
    flags = {"--few-queries": "search with 3 or 4 in place of about 16, as brute force is slow"}
    args = options(__doc__, parts=["ratios", "large", "files", "search"], data=True, flags=flags)
    if "ratios" in args.only:
        table("A sample of pairs stands for the loop", HEADER, ratio_rows(args))
    if "large" in args.only:
        header = ["clouds of 50 points", "bare product", "pairwise", "time over the product's"]
        table("Many small clouds", header, [large_row(args)])
    if "files" in args.only:
        table("From files to a matrix", ["data", "spaces", "reading", "pairwise"], file_rows(args))
    if "search" in args.only:
        header = ["data", "distance", "pairs solved", "brute force", "nearest", "times faster"]
        table("The 3 nearest; both give the same distances", header, search_rows(args))


if __name__ == "__main__":
    main()
