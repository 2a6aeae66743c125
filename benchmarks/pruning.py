"""3-nearest search with ``nearest``, against brute force, for queries spread through each set."""

from collections.abc import Iterator
from typing import Any

import torch

import public_data
from common import duration, options, progress, table, timed
from torch_sftlb import FTLB, Space, fgw_bounds, nearest


def row(queries: list[Space], database: list[Space], distance: str, args: Any) -> list[str]:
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


def rows(args: Any) -> Iterator[list[str]]:
    for name, features in (("MUTAG", "labels"), ("BZR", "labels"), ("BZR", "attributes")):
        spaces, _ = public_data.molecules(
            args.data, name, attributes=features == "attributes"
        ).placed(args.device)
        step = len(spaces) // (1 if args.quick else 3 if args.few_queries else 15)
        database = [space for k, space in enumerate(spaces) if k % step]
        for distance in ("ftlb", "fgw"):
            yield [f"{name}, {features}", *row(spaces[::step], database, distance, args)]


def main() -> None:
    flags = {"--few-queries": "3 or 4 in place of about 16, as brute force is slow"}
    header = ["data", "distance", "pairs solved", "brute force", "nearest", "times faster"]
    table("Both give the same distances", header, rows(options(__doc__, data=True, flags=flags)))


if __name__ == "__main__":
    main()
