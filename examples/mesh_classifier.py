"""From a folder of mesh files to a cross-validated accuracy, and a map of the collection."""

import tempfile
from pathlib import Path

import numpy as np
import trimesh
from sklearn.decomposition import PCA
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from drawing import options, panels, save
from torch_sftlb import Space
from torch_sftlb.sklearn import SpaceKernel, SpaceVectors

SUFFIXES = ".obj", ".off", ".ply", ".stl"


def write_stand_ins(folder: Path, count: int) -> Path:
    """Pills, rings and cones of random proportions."""
    makers = {
        "pill": lambda s: trimesh.creation.capsule(1.2 * s, 0.5, [12, 12]),
        "ring": lambda s: trimesh.creation.torus(0.7, 0.25 * s, 24, 12),
        "cone": lambda s: trimesh.creation.cone(0.8, 1.6 * s, 12).subdivide().subdivide(),
    }
    rng = np.random.default_rng(0)
    for name, make in makers.items():
        (folder / name).mkdir()
        for k in range(count):
            mesh = make(rng.uniform(0.8, 1.2)).apply_scale(rng.uniform(0.9, 1.1, 3))
            mesh.export(folder / name / f"{k}.ply")
    return folder


def main() -> None:
    args = options(__doc__, "one subfolder of meshes per class; by default, generated ones")
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.folder or write_stand_ins(Path(scratch), 5 if args.quick else 15)
        files = sorted(file for file in folder.glob("*/*") if file.suffix.lower() in SUFFIXES)
        if not files:
            raise SystemExit(f"{folder} has no subfolders with {', '.join(SUFFIXES)} files.")
        meshes = (trimesh.load(file, force="mesh") for file in files)
        spaces = [Space.from_mesh(mesh, weights="area", n_points=100) for mesh in meshes]
    labels = np.array([file.parent.name for file in files])

    scores = cross_val_score(
        make_pipeline(SpaceKernel(), SVC(kernel="precomputed")), spaces, labels
    )
    title = f"{len(files)} meshes, cross-validated accuracy {scores.mean():.0%}"
    print(title)

    places, axes = (
        make_pipeline(SpaceVectors(), PCA(2)).fit_transform(spaces),
        panels(1, 1, 4)[0, 0],
    )
    for name in np.unique(labels):
        axes.scatter(*places[labels == name].T, label=name)
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=9)
    axes.legend()
    save(args, "mesh_classifier")


if __name__ == "__main__":
    main()
