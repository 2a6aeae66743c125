"""How the number of directions L and of quantiles r change the value, on the 2D shapes."""

from collections.abc import Iterator
from typing import Any

import torch

import public_data
from common import options, progress, table
from torch_sftlb import STLB, TLB, Space


def values(loss: Any, spaces: Space) -> torch.Tensor:
    matrix = loss.pairwise(spaces)
    return matrix[torch.ones_like(matrix).triu(1) > 0]


def direction_rows(spaces: Space, args: Any) -> Iterator[list[str]]:
    truth = values(STLB(10, 500 if args.quick else 20_000, seed=1000, squared=True), spaces)
    for count in progress([10, 30, 100, 300, 1000], "L"):
        cells = []
        for kind in ("orthogonal", "iid"):
            losses = (
                STLB(10, count, projections=kind, seed=s, squared=True)
                for s in range(2 if args.quick else 20)
            )
            errors = torch.cat([values(loss, spaces) / truth - 1 for loss in losses])
            cells.append(f"{errors.square().mean().sqrt():.1%}")
        yield [f"{count}", *cells]


def quantile_rows(spaces: Space) -> Iterator[list[str]]:
    exact = values(TLB(), spaces)
    settings = [{}, {"rescale": True}, {"rescale": True, "quadrature": "mean"}]
    for r in progress([2, 5, 10, 25, 50, 100], "r"):
        ratios = [values(STLB(r, 1000, seed=0, **options), spaces) / exact for options in settings]
        spans = [f"{v.median():.2f} ({v.min():.2f} to {v.max():.2f})" for v in ratios]
        yield [f"{r}", *spans]


def main() -> None:
    args = options(__doc__, data=True)
    spaces = Space.stack(public_data.shapes_2d(args.data).spaces).to(args.device, torch.float32)
    title = "Root mean square error of STLB², r = 10, against 20,000 directions"
    table(title, ["L", "orthogonal", "independent"], direction_rows(spaces, args))
    header = ["r", "plain", "`rescale=True`", "`rescale=True`, mean rule"]
    table("STLB over exact TLB: median (range) over all pairs", header, quantile_rows(spaces))


if __name__ == "__main__":
    main()
