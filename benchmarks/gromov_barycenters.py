"""Barycenters judged by GW itself, with costs from POT; and barycenters of graphs."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import networkx as nx
import numpy as np
import ot
import torch

import public_data
from barycenters import upsampled
from common import duration, options, progress, table, timed
from torch_sftlb import GW, TLB, Space, barycenter


def judged(x: Space, y: Space) -> float:
    """GW²: POT's best from its own start, the plans of TLB and ``match``, and the axes' signs.

    Any plan gives an upper bound, so more starts make the judge more exact, for the inputs too.
    """
    x, y = (space.to("cpu", torch.float64) for space in (x, y))
    starts = [None, TLB().plan(x, y).numpy(), GW().match(x, y).plan.to_dense().numpy()]
    if x.points is not None and y.points is not None:
        u, v = ((p - p.mean(0)).numpy() for p in (x.points, y.points))
        u, v = (p @ np.linalg.eigh(p.T @ p)[1] for p in (u, v))
        starts += [ot.emd([], [], ot.dist(u * signs, v)) for signs in product((1, -1), repeat=2)]
    g, h = x.distances.numpy(), y.distances.numpy()
    return min(ot.gromov_wasserstein2(g, h, G0=start) for start in starts)


def mean_cost(x: Space, others: list[Space]) -> float:
    return float(np.mean([judged(x, y) for y in others]))


def quality_rows(args: Any) -> Iterator[list[str]]:
    spaces, _ = public_data.shapes_2d(args.data).placed(args.device)
    settings = {"seed": 0, "steps": 2 if args.quick else 1000}
    ratios: dict[str, list[float]] = {}
    for first in progress(range(0, 1 if args.quick else len(spaces), 10), "means"):
        xs = spaces[first : first + 5]
        best = min(mean_cost(x, xs) for x in xs)
        mean = barycenter(xs, loss=GW(), **settings).space
        ratios.setdefault("five shapes of a class: mean GW² over the best input's", []).append(
            mean_cost(mean, xs) / best
        )
    firsts = range(0, len(spaces), len(spaces) // (1 if args.quick else 4))
    for i, j in progress([(i, j + 1) for i in firsts for j in firsts if i <= j], "midpoints"):
        xs = [spaces[i], spaces[j]]
        mean = barycenter(xs, loss=GW(), **settings).space
        ratios.setdefault("midway: mean GW² over a quarter of the two shapes'", []).append(
            4 * mean_cost(mean, xs) / judged(*xs)
        )
    for first in progress(range(0, 1 if args.quick else 12, 3), "graphs"):
        xs = [
            Space.from_graph(nx.gnp_random_graph(30, 0.2, first + k)).to(args.device)
            for k in range(3)
        ]
        mean, loss = barycenter(xs, support="matrix", **settings).space, TLB(squared=True)
        ratios.setdefault(
            "three random graphs, default loss: mean TLB² over the best input's", []
        ).append(float(loss(mean, xs) / loss.pairwise(xs).mean(1).min()))
    for name, found in ratios.items():
        yield [name, f"{len(found)}", f"{np.mean(found):.2f}", f"{max(found):.2f}"]


def speed_rows(args: Any) -> Iterator[list[str]]:
    n = 24 if args.quick else 500
    shapes = public_data.shapes_2d(args.data).placed(args.device).spaces
    xs = [Space.from_points(upsampled(s.points, n)) for s in shapes[len(shapes) // 4 :][:5]]
    matrices = [x.distances.cpu().numpy() for x in xs]
    barycenter(shapes[:2], loss=GW(), support="matrix", steps=1)  # load the kernels
    methods = {
        "POT, 20 iterations": lambda: Space.from_distances(
            ot.gromov.gromov_barycenters(n, matrices, max_iter=20, random_state=0)
        ),
        "`barycenter`": lambda: barycenter(xs, loss=GW(), support="matrix", seed=0).space,
    }
    for name, method in methods.items():
        seconds, mean = timed(method, args.device)
        yield [name, duration(seconds), f"{mean_cost(mean, xs):.3g}"]


def main() -> None:
    args = options(__doc__, parts=["quality", "speed"], data=True)
    if "quality" in args.only:
        table("Quality", ["case", "sets", "mean", "worst"], quality_rows(args))
    if "speed" in args.only:
        header = ["method", "time", "mean GW²"]
        table("Five goblets of 500 points, as a matrix", header, speed_rows(args))


if __name__ == "__main__":
    main()
