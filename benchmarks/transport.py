"""Transport between profiles: the simplex against POT's, exact FTLB, and entropic FTLB."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import Any

import networkx as nx
import ot
import torch
from geomloss import SamplesLoss

import public_data
import recipes
import speed
from common import duration, options, race, table
from torch_sftlb import FTLB, STLB, TLB, Space
from torch_sftlb.transport import exact

EPSILON = 1e-3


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
    sizes = (30, 25) if args.quick else (3000, 2500)
    surfaces = zip(public_data.surface_clouds(args.data, sizes[0], 14), sizes, strict=False)
    matrices = [Space.from_points(x[:k].to(args.device)).distances for x, k in surfaces]
    masses = [torch.rand_like(matrix[0]) for matrix in matrices]

    def on_surfaces(weighted: bool) -> torch.Tensor:
        pair = zip(matrices, masses if weighted else [None] * 2, strict=True)
        return TLB()(*(Space.from_distances(g, None, w) for g, w in pair))

    cases = {
        f"`TLB` on surface samples, {sizes[0]:,} against {sizes[1]:,}": on_surfaces,
        f"`TLB` on {n:,} Gaussian points": forward,
        "the same with backward": lambda w: forward(w, clouds.clone().requires_grad_()).backward(),
        "`STLB().pairwise` on Animals": lambda w: STLB().pairwise(animals[w].spaces),
    }
    for name, run in cases.items():
        plain, weighted = race([lambda run=run, w=w: run(w) for w in (False, True)], args)
        yield [name, duration(plain), duration(weighted), f"{weighted / plain:.1f}"]


def entropic_rows(n: int, args: Any) -> Iterator[list[str]]:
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


def large_rows(args: Any) -> Iterator[list[str]]:
    """Forward, on float32 matrices, with the recipe's costs and plan in float64."""
    large, n = (30, 30) if args.quick else (4000, 1500)
    graphs = nx.barabasi_albert_graph(n, 2, 0), nx.connected_watts_strogatz_graph(n, 4, 0.1, seed=0)
    cases = {
        "surface samples of two meshes": public_data.surface_clouds(args.data, large, 14)[:2],
        "hops of two unlike graphs": graphs,
        "Gaussians in 50 against 3 dimensions": (torch.randn(n, 50), torch.randn(n, 3)),
    }
    for name, pair in cases.items():
        read = Space.from_graph if pair is graphs else Space.from_points
        g, h = (read(side).distances.to(args.device, torch.float32) for side in pair)
        calls = [
            lambda g=g, h=h: recipes.exact(*(recipes.lift(k, None, None).double() for k in (g, h))),
            lambda g=g, h=h: TLB()(Space.from_distances(g), Space.from_distances(h)),
        ]
        torch.testing.assert_close(calls[0]().float(), calls[1]())
        yield speed.row(name, len(g), calls, args)


def main() -> None:
    args = options(__doc__, parts=["solver", "losses", "large", "weights", "entropic"], data=True)
    if "solver" in args.only:
        table("On FTLB's costs", speed.HEADER, solver_rows(args))
    if "losses" in args.only:
        table("Against `torch.sort`, `ot.dist` and `ot.emd2`", speed.HEADER, loss_rows(args))
    if "large" in args.only:
        table("Exact TLB between large matrices", speed.HEADER, large_rows(args))
    if "weights" in args.only:
        table("Weights", ["case", "equal", "random", "ratio"], weight_rows(args))
    if "entropic" in args.only:
        n = 20 if args.quick else 1000
        header = ["solver", "time", "error"]
        table(f"{n:,} points, epsilon = {EPSILON}", header, entropic_rows(n, args))


if __name__ == "__main__":
    main()
