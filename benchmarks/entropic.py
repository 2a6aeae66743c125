"""The entropic solver against GeomLoss, on the lifts of two 3D clouds with one feature."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from geomloss import SamplesLoss

import recipes
from common import duration, options, race, table
from torch_sftlb import FTLB, Space

EPSILON = 1e-3


def rows(n: int, args: Any) -> Iterator[list[str]]:
    sides = [[torch.randn(n, k, device=args.device) for k in (3, 1)] for _ in range(2)]

    def ours(tolerance: float | None) -> torch.Tensor:
        loss = FTLB(0.5, 10, epsilon=EPSILON, tolerance=tolerance, squared=True)
        return loss(*(Space.from_points(*side) for side in sides))

    def geomloss(scaling: float) -> torch.Tensor:
        # Its cost is half the squared distance.
        loss = SamplesLoss(blur=(EPSILON / 2) ** 0.5, scaling=scaling, backend="tensorized")
        return 2 * loss(*(recipes.lift(torch.cdist(x, x), z) for x, z in sides))

    calls = {f"`tolerance={t}`": partial(ours, t) for t in (None, 1e-3, 1e-2, 3e-2)}
    calls |= {f"GeomLoss, `scaling={s}`": partial(geomloss, s) for s in (0.5, 0.7, 0.9)}
    converged = ours(None)
    for (name, call), seconds in zip(calls.items(), race([*calls.values()], args, 0), strict=True):
        yield [name, duration(seconds), f"{abs(call() / converged - 1):.1e}"]


def main() -> None:
    args = options(__doc__)
    n = 20 if args.quick else 1000
    table(f"{n:,} points, epsilon = {EPSILON}", ["solver", "time", "error"], rows(n, args))


if __name__ == "__main__":
    main()
