"""GW as a loss: where descent arrives, its speed and cost against POT, copies, and an alignment."""

from collections.abc import Iterator
from itertools import pairwise, permutations, product
from typing import Any

import networkx as nx
import numpy as np
import ot
import torch
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import KDTree
from torch import Tensor

import public_data
from common import duration, options, progress, table, timed
from torch_sftlb import GW, STLB, TLB, Space, fgw_bounds


def misfit(cloud: Tensor, target: Tensor) -> float:
    """The root mean square distance to the nearest point, both ways, over the target's radius.

    The best rigid motion or mirror is sought by closest points, from every match of the axes.
    """
    x, y = ((c - c.mean(0)).detach().cpu().double().numpy() for c in (cloud, target))
    x, y = (c @ np.linalg.eigh(c.T @ c)[1] for c in (x, y))
    tree, k, results = KDTree(y), x.shape[1], []
    for order, signs in product(permutations(range(k)), product((1, -1), repeat=k)):
        moved = x[:, order] * signs
        for _ in range(12):
            near = y[tree.query(moved)[1]]
            moved = moved - moved.mean(0)
            moved = moved @ orthogonal_procrustes(moved, near - near.mean(0))[0] + near.mean(0)
        results.append(np.mean(tree.query(moved)[0] ** 2) + np.mean(KDTree(moved).query(y)[0] ** 2))
    return float(np.sqrt(min(results) / 2 / y.var(0).sum()))


def flow(loss: Any, target: Tensor, steps: int) -> Tensor:
    points = (torch.randn_like(target) / 3**0.5).requires_grad_()
    optimizer = torch.optim.Adam([points], 0.03)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(points, target).backward()
        optimizer.step()
    return points


def flow_rows(args: Any) -> Iterator[list[str]]:
    n, steps = (20, 2) if args.quick else (256, 300)
    targets = [
        x.to(args.device) for x in public_data.surface_clouds(args.data, n, 15 if args.quick else 5)
    ]
    for loss in (STLB(rescale=True, squared=True), GW(squared=True)):
        misfits = [misfit(flow(loss, y, steps), y) for y in progress(targets, "flows")]
        yield [type(loss).__name__, *(f"{f(misfits):.3f}" for f in (min, np.median, max))]


def speed_rows(args: Any) -> Iterator[list[str]]:
    loss = GW(squared=True)
    for n, step in [(20, 8)] if args.quick else [(256, 2), (1024, 6)]:
        clouds = public_data.surface_clouds(args.data, n, step)
        loss(*clouds[:2])
        times, costs = [], []
        for x, y in progress(list(pairwise(clouds)), f"{n} points"):
            g, h = (Space.from_points(c.double()).distances.numpy() for c in (x, y))
            runs = [
                timed(lambda g=g, h=h: ot.gromov.gromov_wasserstein2(g, h), args.device),
                timed(lambda x=x, y=y: loss(x.to(args.device), y.to(args.device)), args.device),
            ]
            times.append([seconds for seconds, _ in runs])
            costs.append([float(cost) for _, cost in runs])
        (pot, ours), (pot_cost, our_cost) = np.mean(times, 0), np.mean(costs, 0)
        ratios = f"{pot / ours:.1f}", f"{our_cost / pot_cost:.3f}"
        yield [f"{n:,}", f"{len(times)}", duration(pot), duration(ours), *ratios]


def copy_rows(args: Any) -> Iterator[list[str]]:
    atlas = [g for g in nx.graph_atlas_g()[1 : 20 if args.quick else None] if nx.is_connected(g)]
    sizes = range(3, 5 if args.quick else 13)
    regular = [nx.grid_2d_graph(n, m) for n in sizes for m in sizes if n <= m]
    regular += [*(nx.cycle_graph(n * n) for n in sizes), nx.petersen_graph()]
    molecules = [g.adjacency for g in public_data.tu_graphs(args.data, "MUTAG")[0]]
    rng = np.random.default_rng(0)
    for name, graphs in {
        "atlas": atlas,
        "grids, cycles, Petersen": regular,
        "MUTAG": molecules,
    }.items():
        found = []
        for graph in progress(graphs, name):
            hops = Space.from_graph(graph).distances.to(args.device)
            order = rng.permutation(len(hops))
            pair = map(Space.from_distances, (hops, hops[order][:, order]))
            found.append(float(fgw_bounds(*pair).upper) == 0)
        yield [name, f"{len(found)}", f"{np.mean(found):.1%}"]


def foscttm(plan: Tensor, y: Any) -> float:
    """The mean share of cells that lie nearer than a cell's true partner, once mapped onto y."""
    weights = plan.cpu().double().numpy()
    gaps = ot.dist(weights @ y / weights.sum(1, keepdims=True), y)
    return float(((gaps < gaps.diagonal()).mean() + (gaps.diagonal() > gaps.T).mean()) / 2)


def alignment_rows(args: Any) -> Iterator[list[str]]:
    spaces, cells = public_data.snare(args.data)
    x, y = (space.to(args.device) for space in spaces)
    g, h = (space.distances.numpy() for space in spaces)
    methods = {
        "`TLB().plan`": lambda: TLB().plan(x, y),
        "`GW().plan`": lambda: GW().plan(x, y),
        "`fgw_bounds`": lambda: fgw_bounds(x, y).plan,
        "POT, cold": lambda: torch.tensor(ot.gromov.gromov_wasserstein(g, h)),
    }
    for name, method in methods.items():
        seconds, plan = timed(method, args.device)
        yield [name, duration(seconds), f"{foscttm(plan, cells[1]):.3f}"]


def main() -> None:
    args = options(__doc__, parts=["flow", "speed", "copies", "alignment"], data=True)
    if "flow" in args.only:
        header = ["loss", "best", "median", "worst"]
        table("Misfit after 300 Adam steps from a Gaussian cloud", header, flow_rows(args))
    if "speed" in args.only:
        header = ["points", "pairs", "POT", "GW", "times faster", "mean cost over POT's"]
        table("One pair of surface clouds", header, speed_rows(args))
    if "copies" in args.only:
        table("Relabelled copies", ["graphs", "number", "upper bound 0"], copy_rows(args))
    if "alignment" in args.only:
        table("SNARE-seq, untuned", ["plan", "time", "FOSCTTM"], alignment_rows(args))


if __name__ == "__main__":
    main()
