"""Exact transport: the solver against POT's, exact FTLB and TLB, and the price of weights."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import ot
import torch

import public_data
import recipes
import speed
from common import duration, options, race, table
from torch_sftlb import FTLB, STLB, TLB, Space
from torch_sftlb.transport import exact


def solver_rows(args: Any) -> Iterator[list[str]]:
    for n in [30] if args.quick else [256, 1024, 3000]:
        cost = ot.dist(
            *(recipes.lift(g, z, None).cpu().double() for g, z in speed.matrices(n, args))
        )
        for name, draw in (("equal", torch.ones), ("random", torch.rand)):
            a, b = (w / w.sum() for w in draw(2, n, dtype=torch.float64))
            arrays, problem = (
                [t.numpy() for t in (a, b, cost)],
                exact.Problem(cost[None], a[None], b[None]),
            )
            calls = [lambda p=arrays: ot.emd(*p, 10**9), lambda p=problem: exact.solve([p])]
            yield speed.row(f"the solver, {name} weights, against `ot.emd`", n, calls, args)


def loss_rows(args: Any) -> Iterator[list[str]]:
    for n in [30] if args.quick else [1000, 3000]:
        sides = speed.clouds((n,), args)

        def recipe(sides: Any = sides) -> None:
            pair = [(x.clone().requires_grad_(), z) for x, z in sides]
            recipes.exact(*(recipes.lift(torch.cdist(x, x), z, None) for x, z in pair)).backward()

        def ours(sides: Any = sides) -> None:
            FTLB()(*(Space.from_points(x.clone().requires_grad_(), z) for x, z in sides)).backward()

        yield speed.row("`FTLB` on points, with backward", n, [recipe, ours], args)
        yield speed.row("`FTLB` on matrices, forward", n, speed.exact(n, args), args)
    shapes = public_data.shapes_2d(args.data).placed(args.device).spaces
    rows = [recipes.lift(space.distances, None, None).cpu().numpy() for space in shapes]
    weights = ot.unif(shapes[0].size)
    calls = [
        lambda: [ot.emd2(weights, weights, ot.dist(u, v)) for u, v in combinations(rows, 2)],
        lambda: TLB().pairwise(shapes, progress=False),
    ]
    yield speed.row("`TLB().pairwise` on the 2D shapes", shapes[0].size, calls, args)


def weight_rows(args: Any) -> Iterator[list[str]]:
    n = 30 if args.quick else 1000
    clouds, weights = torch.randn(2, n, 3, device=args.device), torch.rand(2, n, device=args.device)

    def forward(weighted: bool, clouds: torch.Tensor = clouds) -> torch.Tensor:
        pair = zip(clouds, weights if weighted else [None] * 2, strict=True)
        return TLB()(*(Space.from_points(x, None, w) for x, w in pair))

    animals = [
        public_data.animals(args.data, weighted=w).placed(args.device, torch.float32)
        for w in (False, True)
    ]
    cases = {
        f"`TLB` on {n:,} points": forward,
        "the same with backward": lambda w: forward(w, clouds.clone().requires_grad_()).backward(),
        "`STLB().pairwise` on Animals": lambda w: STLB().pairwise(animals[w].spaces),
    }
    for name, run in cases.items():
        plain, weighted = race([lambda run=run, w=w: run(w) for w in (False, True)], args)
        yield [name, duration(plain), duration(weighted), f"{weighted / plain:.1f}"]


def main() -> None:
    args = options(__doc__, parts=["solver", "losses", "weights"], data=True)
    if "solver" in args.only:
        table("On FTLB's costs", speed.HEADER, solver_rows(args))
    if "losses" in args.only:
        table("Against `torch.sort`, `ot.dist` and `ot.emd2`", speed.HEADER, loss_rows(args))
    if "weights" in args.only:
        table("Weights", ["case", "equal", "random", "ratio"], weight_rows(args))


if __name__ == "__main__":
    main()
