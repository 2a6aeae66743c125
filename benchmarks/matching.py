"""Does GW find the true match? Data of several kinds with a known answer, one side shuffled."""

from collections.abc import Callable, Iterator
from itertools import permutations, product
from typing import Any

import networkx as nx
import numpy as np
import ot
import torch

import public_data
from common import duration, options, progress, table, timed
from torch_sftlb import FGW, GW, Space


def shuffled(space: Space, seed: int = 0) -> tuple[Space, Any]:
    """A relabelled space, and the new number of each point."""
    order = np.random.default_rng(seed).permutation(space.size)
    features = None if space.features is None else space.features[order]
    return Space.from_distances(space.distances[order][:, order], features), order.argsort()


def true_cost(x: Space, y: Space, alpha: float) -> float:
    """Of the plan that matches point k with point k."""
    cost = (1 - alpha) * (x.distances - y.distances).square().mean()
    return float(cost + alpha * (x.features - y.features).square().sum(1).mean() if alpha else cost)


def planted(quick: bool) -> Iterator[tuple[Space, Space, float]]:
    rng = np.random.default_rng(0)
    sizes = [20] if quick else [100, 300]
    for n, dim, metric, alpha, noise in product(
        sizes, (3, 10, 64), ("euclidean", "cosine"), (0, 0.1), (0.01, 0.05)
    ):
        x, z = rng.normal(size=(n, dim)), np.eye(3)[rng.integers(3, size=n)]
        y, w = x + noise * rng.normal(size=x.shape), z + 0.1 * rng.normal(size=z.shape)
        yield Space.from_points(x, z, metric=metric), Space.from_points(y, w, metric=metric), alpha


def slices(quick: bool) -> Iterator[tuple[Space, Space, float]]:
    """Round grids, which only their bands of noisy labels can orient."""
    for seed, radius in product(range(1 if quick else 4), [3] if quick else [4, 6, 9]):
        grid = np.array([*product(range(-radius, radius + 1), repeat=2)], float)
        x = grid[np.linalg.norm(grid, axis=1) <= radius]
        z = np.eye(3)[np.digitize(x[:, 0], [-radius / 3, radius / 3])]
        w = z + 0.1 * np.random.default_rng(seed).normal(size=z.shape)
        yield Space.from_points(x, z), Space.from_points(x, w), 0.1


def edited_graphs(quick: bool, hops: bool) -> Iterator[tuple[Space, Space, float]]:
    for seed, degree in product(range(1 if quick else 5), (4, 10, 30)):
        graphs = [nx.gnp_random_graph(40 if quick else 200, degree / 200, seed) for _ in range(2)]
        graphs[1].remove_edge(*[*graphs[1].edges][seed])
        x, y = (
            Space.from_graph(g).to(torch.float64)
            if hops
            else Space.from_distances(nx.to_numpy_array(g))
            for g in graphs
        )
        yield x, y, 0


def planted_rows(args: Any) -> Iterator[list[str]]:
    for name, cases in {
        "noisy copies of Gaussian clouds": planted(args.quick),
        "round slices with noisy labels": slices(args.quick),
        "random graphs less one edge, as hops": edited_graphs(args.quick, True),
        "the same as adjacencies": edited_graphs(args.quick, False),
    }.items():
        found = []
        for x, y, alpha in progress(list(cases), name):
            value = (FGW(alpha) if alpha else GW())(
                x.to(args.device), shuffled(y)[0].to(args.device)
            )
            found.append(float(value) ** 2 <= 1.05 * true_cost(x, y, alpha))
        yield [name, f"{len(found)}", f"{np.mean(found):.0%}"]
    clouds = torch.randn(2, 10 if args.quick else 200, 7, 3, dtype=torch.float64)
    orders = torch.tensor([*permutations(range(7))])
    optima = [
        (torch.cdist(x, x) - torch.cdist(y, y)[orders[..., None], orders[:, None]])
        .square()
        .mean((1, 2))
        .min()
        for x, y in zip(*clouds, strict=True)
    ]
    found = (
        GW(squared=True, reduction="none")(*clouds.to(args.device)).cpu()
        <= torch.stack(optima) + 1e-9
    )
    yield [
        "7 points, at the optimum of brute force",
        f"{len(found)}",
        f"{found.double().mean():.0%}",
    ]


def real_pairs(args: Any) -> dict[str, Callable[[], list[Space]]]:
    def adjacencies(*names: str) -> list[Space]:
        return [Space.from_distances(public_data.network(args.data, name)) for name in names]

    def clouds(name: str, metric: Any) -> list[Space]:
        return [
            Space.from_points(x, metric=metric) for x in public_data.embeddings(args.data, name)
        ]

    x, noise = np.random.default_rng(0).normal(size=(2, 20 if args.quick else 300, 50))
    return {
        "THINGS": lambda: clouds("THINGS", "euclidean"),
        "AllenBrain": lambda: clouds("AllenBrain", "cosine"),
        "school contacts, as hops": lambda: [
            Space.from_graph(s.distances) for s in adjacencies("school100", "school80")
        ],
        "yeast, 5 % more edges": lambda: adjacencies("yeast0", "yeast5"),
        "yeast, 25 % more edges": lambda: adjacencies("yeast0", "yeast25"),
        "Gaussian points, noise 0.2": lambda: [Space.from_points(c) for c in (x, x + 0.2 * noise)],
    }


def partner_rows(args: Any) -> Iterator[list[str]]:
    for dtype in (torch.float32, torch.float64):  # compile
        GW()(*torch.randn(2, 70, 3, dtype=dtype))
    for name, load in real_pairs(args).items():
        x, y = (space.to(args.device) for space in load())
        y, truth = shuffled(y)
        g, h = (space.distances.cpu().double().numpy() for space in (x, y))
        methods = [
            lambda g=g, h=h: ot.gromov.gromov_wasserstein(g, h).argmax(1),
            lambda x=x, y=y: GW().plan(x, y).argmax(1).cpu().numpy(),
            lambda x=x, y=y: GW().match(x, y).partners.cpu().numpy(),
        ]
        is_too_slow = x.size > 1500  # for POT
        runs = [timed(method, args.device) for method in methods[is_too_slow:]]
        cells = [f"{np.mean(found == truth):.0%}, {duration(seconds)}" for seconds, found in runs]
        yield [name, f"{x.size:,}", *["not run"] * is_too_slow, *cells]


def main() -> None:
    args = options(__doc__, parts=["planted", "partners"], data=True)
    if "planted" in args.only:
        title = "The loss comes within 5 % of the true plan's cost"
        table(title, ["pairs", "number", "found"], planted_rows(args))
    if "partners" in args.only:
        table("True partners", ["data", "points", "POT", "plan", "match"], partner_rows(args))


if __name__ == "__main__":
    main()
