"""A part in a whole, and shapes in clutter: GW with ``overlap``, beside POT's solvers for that."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ot
import trimesh
from scipy.linalg import orthogonal_procrustes
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree
from scipy.stats import special_ortho_group

import public_data
from common import duration, options, progress, table, timed
from torch_sftlb import GW, Space

N_FOR_POT = 6  # of the cases, since it takes many seconds for each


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


def rows(args: Any) -> Iterator[list[str]]:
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
    header = ["work", "without overlap", "POT, partial", "POT, semi-relaxed", "`plan`", "`match`"]
    table("Median error and time", header, rows(options(__doc__, data=True)))


if __name__ == "__main__":
    main()
