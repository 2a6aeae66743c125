"""Does GW find the true match? Wholes, parts and shapes in clutter, each with a known answer."""

from collections.abc import Callable, Iterator
from itertools import permutations, product
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import ot
import torch
import trimesh
from scipy.linalg import orthogonal_procrustes
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree
from scipy.stats import special_ortho_group

import public_data
from common import duration, options, progress, table, timed
from torch_sftlb import FGW, GW, Space

N_FOR_POT = 6  # of the cases, since it takes many seconds for each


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


class Case(NamedTuple):
    x: Space
    y: Space
    overlap: Any
    error: Callable[[Any], float]  # of a dense plan


def mirror_images(poses: list[trimesh.Trimesh]) -> Any:
    """Each vertex's twin on the other side, from the pose that is most symmetric in x."""
    flipped = (pose.vertices * [-1, 1, 1] + [pose.bounds[:, 0].sum(), 0, 0] for pose in poses)
    found = [KDTree(pose.vertices).query(twin) for pose, twin in zip(poses, flipped, strict=True)]
    return min(found, key=lambda query: query[0].mean())[1]


def edge_graph(mesh: trimesh.Trimesh) -> Any:
    ends = tuple(mesh.edges_unique.T.astype(np.int32))
    return csr_array((mesh.edges_unique_length, ends), (len(mesh.vertices),) * 2)


def part_of_a_pose(poses: list[trimesh.Trimesh], rng: Any, sizes: tuple[int, int]) -> Case:
    """One pose is cut by a plane, and its largest piece kept."""
    source, whole = (poses[k] for k in rng.choice(len(poses), 2, replace=False))
    while True:
        side = source.triangles_center @ rng.normal(size=3)
        faces = source.faces[side < np.quantile(side, rng.uniform(0.4, 0.9))]
        pieces = connected_components(
            edge_graph(trimesh.Trimesh(source.vertices, faces, process=False)), False
        )[1]
        part = trimesh.Trimesh(
            source.vertices,
            faces[pieces[faces[:, 0]] == np.bincount(pieces).argmax()],
            process=False,
        )
        if 0.45 <= part.area / source.area <= 0.75:
            break
    x, y = (Space.from_mesh(mesh, n_points=n) for mesh, n in zip((part, whole), sizes, strict=True))
    geodesics = dijkstra(edge_graph(whole), False, y.indices.numpy()) / whole.area**0.5
    truths = x.indices.numpy(), mirror_images(poses)[x.indices]
    return Case(
        x, y, (1, 0.35), lambda plan: min(geodesics[plan.argmax(1), t].mean() for t in truths)
    )


def clouds(mesh: trimesh.Trimesh, rng: Any, sizes: tuple[int, int], clutter: bool) -> Case:
    """Two samples of one mesh: each with clutter in its box, or the first from one side."""

    def sample(n: int) -> Any:
        points = trimesh.sample.sample_surface(mesh, n, seed=int(rng.integers(2**31)))[0]
        return points - mesh.centroid

    x, y = sample(sizes[0] if clutter else 5 * sizes[0] // 3), sample(sizes[1])
    x = x[np.argsort(x @ rng.normal(size=3))[: sizes[0]]]
    real, radius = x, y.var(0).sum() ** 0.5
    if clutter:
        x, y = (np.vstack([c, rng.uniform(c.min(0), c.max(0), (len(c) // 4, 3))]) for c in (x, y))
    turn = special_ortho_group.rvs(3, random_state=rng)

    def error(plan: Any) -> float:
        """Of the best rigid motion along the plan, as ``Match.motion`` gives it."""
        u, v = plan.sum(1) @ x / plan.sum(), plan.sum(0) @ (y @ turn) / plan.sum()
        matrix = orthogonal_procrustes(x - u, plan @ (y @ turn - v))[0]
        return float(
            np.sqrt(np.square((real - u) @ matrix + v - real @ turn).sum(1).mean()) / radius
        )

    return Case(
        Space.from_points(x), Space.from_points(y @ turn), 0.75 if clutter else (1, 0.5), error
    )


def solvers(case: Case, args: Any) -> dict[str, Callable[[], Any]]:
    x, y = case.x.to(args.device), case.y.to(args.device)
    g, h = case.x.distances.numpy(), case.y.distances.numpy()
    s, t = np.broadcast_to(case.overlap, 2)
    # The same limits on the plan, in POT's terms: mass t of weights that sum to at most 1.
    a, b = ot.unif(len(g)) * t / s, ot.unif(len(h))
    return {
        "`GW().plan`": lambda: GW().plan(x, y).cpu().numpy(),
        "POT, partial": lambda: ot.gromov.partial_gromov_wasserstein(
            g, h, a, b, t * (1 - 1e-9), numItermax=10**6
        ),
        "POT, semi-relaxed": lambda: ot.gromov.semirelaxed_gromov_wasserstein(g, h),
        "`plan`": lambda: GW(overlap=case.overlap).plan(x, y).cpu().numpy(),
        "`match`": lambda: GW(overlap=case.overlap).match(x, y).plan.to_dense().cpu().numpy(),
    }


def cases(args: Any, count: int) -> dict[str, list[Case]]:
    (meshes, labels), rng = public_data.surfaces(args.data), np.random.default_rng(0)
    animals = [[m for m, own in zip(meshes, labels, strict=True) if own == k] for k in set(labels)]
    shrink = 20 if args.quick else 1
    sizes = [(n // shrink, m // shrink) for n, m in ((200, 400), (300, 500), (300, 300))]
    posed = [meshes[k] for k in np.linspace(0, len(meshes) - 1, count).astype(int)]
    return {
        "a part of a mesh, in another pose": [
            part_of_a_pose(animals[k % len(animals)], rng, sizes[0]) for k in range(count)
        ],
        "one side of a cloud": [clouds(mesh, rng, sizes[1], False) for mesh in posed],
        "clouds in clutter": [clouds(mesh, rng, sizes[2], True) for mesh in posed],
    }


def part_rows(args: Any) -> Iterator[list[str]]:
    for name, some in cases(args, 1 if args.quick else 18).items():
        results: dict[str, list[tuple[float, float]]] = {}
        for k, case in enumerate(progress(some, name)):
            for solver, solve in solvers(case, args).items():
                if k < N_FOR_POT or not solver.startswith("POT"):
                    seconds, plan = timed(solve, args.device)
                    results.setdefault(solver, []).append((case.error(plan), seconds))
        medians = (np.median(runs, 0) for runs in results.values())
        yield [name, *(f"{error:.2f}, {duration(seconds)}" for error, seconds in medians)]


def main() -> None:
    args = options(__doc__, parts=["planted", "partners", "parts"], data=True)
    if "planted" in args.only:
        title = "The loss comes within 5 % of the true plan's cost"
        table(title, ["pairs", "number", "found"], planted_rows(args))
    if "partners" in args.only:
        table("True partners", ["data", "points", "POT", "plan", "match"], partner_rows(args))
    if "parts" in args.only:
        header = [
            "work",
            "without overlap",
            "POT, partial",
            "POT, semi-relaxed",
            "`plan`",
            "`match`",
        ]
        table("Median error and time", header, part_rows(args))


if __name__ == "__main__":
    main()
