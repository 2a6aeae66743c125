"""GW as a loss: where descent arrives, its speed and cost against POT, copies, and an alignment."""

from collections.abc import Callable, Iterator
from itertools import pairwise, permutations, product
from typing import Any

import networkx as nx
import numpy as np
import ot
import torch
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import KDTree
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import public_data
from common import duration, options, progress, race, table, timed
from torch_sftlb import FGW, GW, STLB, TLB, Space, fgw_bounds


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


class CallCounter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return function(*args, **(kwargs or {}))


def against_pot(name: str, pairs: list[Any], ours: Any, args: Any) -> list[str]:
    """``ours`` gives the costs of these pairs of spaces, and perhaps more, and how many in all."""
    matrices = [[s.to("cpu", torch.float64).distances.numpy() for s in pair] for pair in pairs]
    results: list[Any] = [None, None]

    def pot() -> None:
        results[0] = [ot.gromov.gromov_wasserstein2(g, h) for g, h in matrices]

    def own() -> None:
        results[1] = ours()

    own()  # compile
    theirs, seconds = race([pot, own], args)
    costs, count = results[1]
    theirs, seconds = theirs / len(pairs), seconds / count
    ratios = f"{theirs / seconds:.1f}", f"{float(costs.detach().mean()) / np.mean(results[0]):.3f}"
    return [name, duration(theirs), duration(seconds), *ratios]


def speed_rows(args: Any) -> Iterator[list[str]]:
    loss = GW(squared=True, reduction="none")
    for name, (spaces, _) in {
        "2D shapes": public_data.shapes_2d(args.data).placed(args.device),
        "MUTAG": public_data.molecules(args.data, "MUTAG").placed(args.device),
    }.items():
        every = np.transpose(np.triu_indices(len(spaces), 1))
        some = np.random.default_rng(0).permutation(every)[: 3 if args.quick else 400]
        yield against_pot(
            f"`pairwise` on {name}",
            [(spaces[i], spaces[j]) for i, j in some],
            lambda s=spaces, k=some, e=every: (
                loss.pairwise(s, progress=False)[tuple(k.T)],
                len(e),
            ),
            args,
        )
    for n, step in [(20, 8)] if args.quick else [(256, 2), (1024, 6)]:
        clouds = public_data.surface_clouds(args.data, n, step)
        pairs = list(pairwise(Space.from_points(x.to(args.device)) for x in clouds))
        yield against_pot(
            f"one pair of {n:,} points",
            pairs,
            lambda pairs=pairs: (torch.stack([loss(*pair) for pair in pairs]), len(pairs)),
            args,
        )
    clouds = torch.stack(public_data.surface_clouds(args.data, 20 if args.quick else 256))
    x, y = (clouds[(torch.arange(32) + k) % len(clouds)].to(args.device) for k in (0, 2))

    def step() -> tuple[Tensor, int]:
        costs = loss(x.clone().requires_grad_(), y)
        costs.mean().backward()
        return costs, len(costs)

    with CallCounter() as calls:
        step()
    name = f"32 pairs of {x.shape[1]}, with backward, in {calls.count:,} torch calls"
    yield against_pot(name, list(zip(*map(Space.from_points, (x, y)), strict=True)), step, args)


def molecule_rows(args: Any) -> Iterator[list[str]]:
    """Each molecule against a shuffled copy with noise, as a decoder would give it."""
    bonds, atoms, mask = (t.to(args.device) for t in public_data.padded_molecules(args.data, 64))
    order = torch.rand(mask.shape).argsort(1).to(args.device)

    def shuffled(values: Tensor) -> Tensor:
        return values.take_along_dim(order[..., None], 1)

    def step(noise: float, is_masked: bool) -> Callable[[], None]:
        errors = noise * torch.randn_like(bonds) / 2**0.5
        matrices = (shuffled(shuffled(bonds).mT) + errors + errors.mT).requires_grad_()
        features = (shuffled(atoms) + noise * torch.randn_like(atoms)).requires_grad_()
        weights = (mask.gather(1, order), mask) if is_masked else (None, None)
        x = Space.from_distances(matrices, features, weights[0])
        y = Space.from_distances(bonds, atoms, weights[1])
        return lambda: FGW(squared=True)(x, y).backward()

    noises = 0.3, 0.002, 0
    steps = [step(noise, is_masked) for noise in noises for is_masked in (False, True)]
    times = np.reshape(race(steps, args, 3), (-1, 2))
    for noise, own in zip(noises, times, strict=True):
        ratios = (f"{ratio:.2f}" for ratio in (own[1] / own[0], *(own / times[0])))
        yield [f"{noise:g}", *map(duration, own), *ratios]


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
        "`GW().match`": lambda: GW().match(x, y).plan.to_dense(),
        "`fgw_bounds`": lambda: fgw_bounds(x, y).plan,
        "POT, cold": lambda: torch.tensor(ot.gromov.gromov_wasserstein(g, h)),
    }
    for name, method in methods.items():
        seconds, plan = timed(method, args.device)
        yield [name, duration(seconds), f"{foscttm(plan, cells[1]):.3f}"]


def main() -> None:
    args = options(__doc__, parts=["flow", "speed", "molecules", "copies", "alignment"], data=True)
    if "flow" in args.only:
        header = ["loss", "best", "median", "worst"]
        table("Misfit after 300 Adam steps from a Gaussian cloud", header, flow_rows(args))
    if "speed" in args.only:
        header = ["work", "POT", "GW", "times faster", "mean cost over POT's"]
        table("Time for each pair", header, speed_rows(args))
    if "molecules" in args.only:
        header = ["noise", "padded", "masked", "masked over padded"]
        header += ["padded, over noise of 0.3", "masked, over noise of 0.3"]
        table("`FGW` with backward on 64 molecules", header, molecule_rows(args))
    if "copies" in args.only:
        table("Relabelled copies", ["graphs", "number", "upper bound 0"], copy_rows(args))
    if "alignment" in args.only:
        table("SNARE-seq, untuned", ["plan", "time", "FOSCTTM"], alignment_rows(args))


if __name__ == "__main__":
    main()
