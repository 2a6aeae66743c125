"""Barycenters: how near to their inputs, how sharp and how fast, beside the paper's recipe and POT.

With --draw, the part "surfaces" saves every group beside its means, as surfaces.png.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import networkx as nx
import numpy as np
import ot
import torch
import trimesh
from torch import Tensor

import public_data
import recipes
from common import duration, options, peak_bytes, progress, race, table, timed
from torch_sftlb import FGW, GW, STLB, TLB, Space, barycenter
from torch_sftlb.barycenter.starts import classical_scaling

CLASSES = ["bone", "goblet", "star", "horseshoe"]
N_NEIGHBOURS = 12


def shape_rows(args: Any) -> Iterator[list[str]]:
    spaces, labels = public_data.shapes_2d(args.data).placed(args.device)
    rng, exact = np.random.default_rng(0), TLB(squared=True)
    for label in np.unique(labels):
        members, ratios = np.flatnonzero(labels == label), []
        sets = [
            *members[:20].reshape(-1, 5 - args.quick),
            *(rng.permutation(members)[:5] for _ in range(6)),
        ]
        for chosen in progress(sets[:1] if args.quick else sets, CLASSES[label]):
            xs = [spaces[k] for k in chosen]
            result = barycenter(xs, seed=0, steps=5 if args.quick else 1000)
            ratios.append(float(exact(result.space, xs) / exact.pairwise(xs).mean(1).min()))
        yield [CLASSES[label], f"{len(ratios)}", f"{np.median(ratios):.3f}", f"{max(ratios):.3f}"]


def upsampled(cloud: Tensor, n: int) -> Tensor:
    """Copies of each point, spread over about half the gap to its neighbour."""
    gap = torch.cdist(cloud, cloud).sort().values[:, 1].mean()
    copies = cloud[torch.arange(n, device=cloud.device) % len(cloud)]
    return copies + gap / 2 * torch.randn_like(copies)


def recipe_objective(points: Tensor, xs: list[Tensor]) -> Tensor:
    n = len(points)
    pairs = ([recipes.lift(torch.cdist(c, c), r=None) for c in (points, x)] for x in xs)
    return sum(n * recipes.sliced(u, v, n) ** 2 for u, v in pairs) / len(xs)


def descend(objective: Any, xs: list[Tensor], steps: int) -> list[Tensor]:
    """Plain descent with step 0.1 from three random starts.

    The objective is rescaled by r and its gradient multiplied by n, as for a Wasserstein flow.
    Without that, this step would hardly move the points.
    """
    results = []
    for _ in range(3):
        points = (xs[0].std() * torch.randn_like(xs[0])).requires_grad_()
        for _ in progress(range(steps), "recipe"):
            (gradient,) = torch.autograd.grad(objective(points, xs), points)
            points.data -= 0.1 * len(points) * gradient
        results.append(points.detach())
    return results


def recipe(xs: list[Tensor], steps: int, args: Any) -> tuple[float, list[Tensor]]:
    """The whole recipe takes most of an hour on a CPU, and all its steps cost the same.

    So by default a sample of steps gives its time, and the same descent on our own implementation
    of the same random objective gives its result.
    """
    timed_steps = steps if args.whole_recipe or args.quick else 10
    seconds, clouds = timed(lambda: descend(recipe_objective, xs, timed_steps), args.device)
    if timed_steps < steps:
        n = len(xs[0])
        clouds = descend(STLB(n, n, projections="iid", rescale=True, squared=True), xs, steps)
    return seconds * steps / timed_steps, clouds


def matrices_of(xs: list[Tensor]) -> list[Any]:
    return [Space.from_points(x.cpu().double()).distances.numpy() for x in xs]


def pot(xs: list[Tensor]) -> list[Tensor]:
    matrix = ot.gromov.gromov_barycenters(len(xs[0]), matrices_of(xs), max_iter=20, random_state=0)
    return [classical_scaling(torch.from_numpy(matrix), 2).to(xs[0])]


def recipe_rows(args: Any) -> Iterator[list[str]]:
    n, steps = (24, 3) if args.quick else (500, 1000)
    shapes = public_data.shapes_2d(args.data).placed(args.device, torch.float32).spaces
    xs = [upsampled(space.points, n) for space in shapes[len(shapes) // 4 :][:5]]  # goblets
    judge = STLB(n, 4 * n, rescale=True, squared=True, seed=1)

    def ours(loss: STLB | None) -> list[Tensor]:
        return [barycenter(xs, loss=loss, steps=steps, seed=0).points]

    methods = {
        "best input": lambda: xs,
        "`barycenter`, r = L = n": lambda: ours(STLB(n, n, rescale=True)),
        "`barycenter`, defaults": lambda: ours(None),
        "POT's GW, 20 iterations, classical scaling": lambda: pot(xs),
    }
    barycenter(xs, steps=1, loss=STLB(n, n)), barycenter(xs, steps=1)  # load the kernels
    runs = {name: partial(timed, method, args.device) for name, method in methods.items()}
    runs["the paper's recipe"] = partial(recipe, xs, steps, args)
    for name, run in runs.items():
        seconds, clouds = run()
        best = min(clouds, key=lambda cloud: float(judge(cloud, xs)))
        own, *others = matrices_of([best, *xs])
        gw = np.mean([ot.gromov_wasserstein2(own, other) for other in others])
        values = judge(best, xs), TLB(squared=True)(best, xs), gw
        yield [name, duration(seconds), *(f"{value:.3g}" for value in values)]


def _box(low: list[float], high: list[float]) -> trimesh.Trimesh:
    return trimesh.creation.box(bounds=np.array([low, high], float))


def furniture(kind: str, rng: np.random.Generator) -> trimesh.Trimesh:
    """A table or a chair of thin boards and legs, in random proportions."""
    width, depth, height, back = rng.uniform(0.7, 1.3, 4) * [1 + (kind == "tables"), 1, 1, 1]
    parts = [_box([0, 0, height], [width, depth, height + 0.02])]
    for x in 0, width - 0.08:
        parts += [_box([x, y, 0], [x + 0.08, y + 0.08, height]) for y in (0, depth - 0.08)]
    if kind == "chairs":
        parts.append(_box([0, 0, height], [0.02, depth, height + back]))
    return trimesh.util.concatenate(parts)


def sampled(meshes: list[trimesh.Trimesh], n: int) -> list[Tensor]:
    """Centred, at a mean square radius of 1."""
    samples = (trimesh.sample.sample_surface(mesh, n, seed=k)[0] for k, mesh in enumerate(meshes))
    clouds = [torch.tensor(points - points.mean(0)).float() for points in samples]
    return [cloud / cloud.square().sum(1).mean().sqrt() for cloud in clouds]


def groups(args: Any) -> dict[str, list[trimesh.Trimesh]]:
    (meshes, labels), rng = public_data.surfaces(args.data), np.random.default_rng(0)
    found = {
        name: [meshes[k] for k in np.flatnonzero(labels == label)[:5]]
        for label, name in zip(np.unique(labels), ["cats", "horses", "lions"], strict=False)
    }
    return found | {kind: [furniture(kind, rng) for _ in range(5)] for kind in ("tables", "chairs")}


def thickness(points: Tensor) -> float:
    """The median root of the smallest eigenvalue's share, among each point's neighbours."""
    near = points[torch.cdist(points, points).topk(N_NEIGHBOURS, largest=False).indices].double()
    centred = near - near.mean(1, keepdim=True)
    values = torch.linalg.eigvalsh(centred.mT @ centred).clamp(min=0)
    return float((values[:, 0] / values.sum(1)).sqrt().median())


def true_gw(x: Tensor, xs: list[Tensor]) -> float:
    """The mean of GW² as ``match`` finds it."""
    return float(np.mean([float(GW(squared=True).match(x, y).distance) for y in xs]))


def recipe_step(xs: list[Tensor]) -> Any:
    points = xs[0].clone().requires_grad_()
    return torch.autograd.grad(recipe_objective(points, xs), points)


def draw(rows: dict[str, list[Tensor]]) -> None:
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(len(rows), 7, figsize=(17, 2.4 * len(rows)), layout="constrained")
    for panels, (name, clouds) in zip(axes, rows.items(), strict=True):
        view = torch.tensor([[0.85, -0.2], [0.53, 0.32], [0, 0.93]])
        view = view if name in ("tables", "chairs") else torch.eye(3)[:, [2, 1]]
        for panel, title, cloud in zip(panels, [name] * 5 + ["default", "GW"], clouds, strict=True):
            panel.scatter(*(cloud.cpu() @ view).T, s=4, linewidths=0)
            panel.set(title=title, aspect="equal", xticks=[], yticks=[])
    plt.savefig("surfaces.png", dpi=80)


def surface_rows(args: Any) -> Iterator[list[str]]:
    n, settings, drawn = *((20, {"steps": 2}) if args.quick else (400, {"seed": 0})), {}
    judge = STLB(min(n, 128), 2048, quadrature="mean", rescale=True, squared=True, seed=1)
    for name, meshes in groups(args).items():
        xs = [cloud.to(args.device) for cloud in sampled(meshes, n)]
        methods = [partial(barycenter, xs, loss=loss, **settings) for loss in (None, GW())]
        drawn[name] = [*xs, *(method().points for method in methods)]
        ours, under_gw, step = race([*methods, partial(recipe_step, xs)], args)
        sliced, mean = judge.pairwise(xs).mean(1), drawn[name][5]
        yield [
            name,
            f"{thickness(mean) - thickness(xs[sliced.argmin()]):.3f}",
            f"{judge(mean, xs) / sliced.min():.2f}",
            f"{true_gw(mean, xs) / min(true_gw(x, xs) for x in xs):.2f}",
            duration(ours),
            f"{ours / step:.1f}",
            f"{ours / under_gw:.2f}",
        ]
    if args.draw:
        draw(drawn)


def size_rows(args: Any) -> Iterator[list[str]]:
    poses, rng = groups(args)["horses"], np.random.default_rng(0)
    many, n, steps = (8, 20, 2) if args.quick else (300, 100, 1000)
    xs = [x.to(args.device) for x in sampled([furniture("chairs", rng) for _ in range(many)], n)]
    calls = [partial(barycenter, some, steps=steps, seed=0) for some in (xs[:5], xs)]
    for count, seconds in zip((5, many), race(calls, args, 3), strict=True):
        yield [f"{count} chairs of {n} points", duration(seconds), ""]
    scans = [x.to(args.device) for x in sampled(poses, 30 if args.quick else 20_000)]
    seconds, _ = timed(partial(barycenter, scans, steps=steps, seed=0), args.device)
    peak = f"{peak_bytes(args.device) / 1e9:.1f} GB"
    yield [f"5 horses of {len(scans[0]):,} points", duration(seconds), peak]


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


def judged_rows(args: Any) -> Iterator[list[str]]:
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


def matrix_rows(args: Any) -> Iterator[list[str]]:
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


def large_gw_rows(args: Any) -> Iterator[list[str]]:
    """Each time is of one run. The peak is that of the process so far."""
    loss, steps = GW(squared=True), 1 if args.quick else 1000
    poses = {name: own for name, own in groups(args).items() if name not in ("tables", "chairs")}
    barycenter(sampled(poses["cats"][:2], 20 if args.quick else 800), loss=loss, steps=2)  # kernels
    for n, name in product([20] if args.quick else [1500, 10_000], poses):
        xs = [x.to(args.device) for x in sampled(poses[name], n)]
        seconds, mean = timed(partial(barycenter, xs, loss=loss, steps=steps, seed=0), args.device)
        peak = peak_bytes(args.device)
        between, matrix = timed(partial(loss.pairwise, xs), args.device)
        means = mean.space, barycenter(xs, steps=steps, seed=0).space
        ratios = [f"{loss(space, xs) / matrix.mean(1).min():.2f}" for space in means]
        yield [
            f"{name}, {n:,}",
            duration(seconds),
            f"{seconds / between:.1f}",
            f"{peak / 1e9:.1f} GB",
            *ratios,
        ]


def tissue(n: int, n_genes: int, args: Any) -> list[Space]:
    """Four round slices, each turned at random, whose genes are smooth waves with as much noise."""
    waves, genes, slices = 3 * torch.randn(2, 8), torch.randn(8, n_genes) / 2, []
    for _ in range(4):
        spots = torch.view_as_real(torch.polar(torch.rand(n).sqrt(), 2 * np.pi * torch.rand(n)))
        counts = (spots @ waves + 1).sin() @ genes + torch.randn(n, n_genes)
        turned = spots @ torch.linalg.qr(torch.randn(2, 2))[0]
        slices.append(Space.from_points(turned, counts).to(args.device))
    return slices


def feature_rows(args: Any) -> Iterator[list[str]]:
    n, widths, steps = (20, [4, 40], 1) if args.quick else (250, [30, 800, 6400], 1000)
    for d in widths:
        xs, loss = tissue(n, d, args), FGW(squared=True)
        zs, gs = (
            [t.cpu().double().numpy() for t in own]
            for own in zip(*((x.features, x.distances) for x in xs), strict=True)
        )
        by_pot = partial(
            ot.gromov.fgw_barycenters, n, zs, gs, fixed_structure=True, init_C=gs[0], random_state=0
        )
        kept = [
            partial(barycenter, xs, loss=loss, init=xs[0], keep="structure"),
            by_pot,
            partial(by_pot, stop_criterion="loss"),
        ]
        times = race([partial(barycenter, xs, steps=steps), *kept], args)
        means = [
            kept[0]().space,
            *(Space.from_points(xs[0].points, f()[0].astype("f")) for f in kept[1:]),
        ]
        ours, *theirs = (float(loss(mean, xs)) for mean in means)
        cells = (
            f"{duration(t)}, {cost / ours:.2f}" for t, cost in zip(times[2:], theirs, strict=True)
        )
        yield [f"{d:,}", *map(duration, times[:2]), *cells]


PARTS = {
    "large": (
        "Five poses under GW; values are over the best input's",
        ["inputs", "time", "over `pairwise`", "peak", "GW²", "that of the default"],
        large_gw_rows,
    ),
    "size": ("Many inputs, and large ones", ["inputs", "time", "peak of the process"], size_rows),
    "surfaces": (
        "Groups of five; values are over the best input's",
        ["group", "added thickness", "STLB²", "GW²", "time", "in recipe steps", "over GW's"],
        surface_rows,
    ),
    "features": (
        "Four slices; POT keeps the structure too, and has its FGW² over ours",
        ["genes", "default", "structure kept", "POT", "POT, until its loss converges"],
        feature_rows,
    ),
    "shapes": (
        "Mean exact TLB² over the best input's",
        ["class", "sets of five", "median", "worst"],
        shape_rows,
    ),
    "judged": ("Judged by POT's GW, or by TLB", ["case", "sets", "mean", "worst"], judged_rows),
    "matrix": (
        "Five goblets of 500 points, as a matrix",
        ["method", "time", "mean GW²"],
        matrix_rows,
    ),
    "recipe": (
        "Five goblets of n = 500 points",
        ["method", "time", "mean STLB²", "mean TLB²", "mean GW²"],
        recipe_rows,
    ),
}


def main() -> None:
    flags = {
        "--draw": "save a picture of the surfaces and their means",
        "--whole-recipe": "run every step of the recipe with torch.sort and POT",
    }
    args = options(__doc__, parts=[*PARTS], data=True, flags=flags)
    for title, header, rows in map(PARTS.get, args.only):
        table(title, header, rows(args))


if __name__ == "__main__":
    main()
