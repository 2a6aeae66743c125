"""Reading meshes: speed against SciPy's Dijkstra, the error on a sphere, and dust."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import trimesh
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import public_data
from common import duration, options, race, table
from torch_sftlb import TLB, Space


def speed_rows(meshes: list[trimesh.Trimesh], args: Any) -> Iterator[list[str]]:
    for mesh in meshes[::11]:
        n, count = len(mesh.vertices), 10 if args.quick else 500
        edges = csr_array((mesh.edges_unique_length, tuple(mesh.edges_unique.T)), (n, n))
        read = partial(Space.from_mesh, mesh, n_points=count)
        calls = [partial(dijkstra, edges + edges.T, indices=np.arange(count)), read]
        read()
        scipy, ours, surface = race([*calls, partial(read, geodesics="surface")], args, 0)
        yield [f"{n:,}", duration(scipy), duration(ours), f"{scipy / ours:.1f}", duration(surface)]


def sphere_rows(args: Any) -> Iterator[list[str]]:
    sphere = trimesh.creation.icosphere(1 if args.quick else 4)
    for method in ("edges", "surface"):
        space = Space.from_mesh(sphere, n_points=10 if args.quick else 300, geodesics=method)
        points, pairs = sphere.vertices[space.indices], np.triu_indices(space.size, 1)
        arcs = np.arccos((points @ points.T).clip(-1, 1))[pairs]
        errors = abs(space.distances.numpy()[pairs] / arcs - 1)
        yield [method, f"{errors.mean():.1%}", f"{errors.max():.1%}"]


def dust_row(mesh: trimesh.Trimesh) -> list[str]:
    places = np.random.default_rng(0).uniform(*mesh.bounds, (100, 3))
    specks = [trimesh.creation.icosphere(1, mesh.scale / 1000).apply_translation(p) for p in places]
    count = min(100, len(mesh.vertices))
    dusty, clean = (
        Space.from_mesh(m, weights="area", n_points=count)
        for m in (trimesh.util.concatenate([mesh, *specks]), mesh)
    )
    on_dust = int((dusty.indices >= len(mesh.vertices)).sum())
    return [f"{on_dust}", f"{TLB()(dusty, clean) / clean.distances.max():.4f}"]


def main() -> None:
    args = options(__doc__, data=True)
    meshes, _ = public_data.surfaces(args.data)
    header = ["vertices", "SciPy", "`from_mesh`", "times faster", 'with `"surface"`']
    table("500 samples", header, speed_rows(meshes, args))
    table("Against great circles", ["geodesics", "mean error", "worst"], sphere_rows(args))
    table("A hundred specks", ["samples on them", "TLB over the diameter"], [dust_row(meshes[0])])


if __name__ == "__main__":
    main()
