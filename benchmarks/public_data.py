"""Readers for the public data sets, in their own layouts. docs/paper.md says where to get them.

Without a folder, each gives a few generated stand-ins, so that a quick run needs no download.
"""

import pickle
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import torch
import trimesh
from scipy import sparse
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize

from common import progress
from torch_sftlb import Space


class Labelled(NamedTuple):
    spaces: list[Space]
    labels: Any

    def placed(self, *where: Any) -> "Labelled":
        return Labelled([space.to(*where) for space in self.spaces], self.labels)


class _ArraysOnly(pickle.Unpickler):
    """A pickle can run any code. This one can only build an array."""

    def find_class(self, module: str, name: str) -> Any:
        if module in ("numpy.core.multiarray", "numpy._core.multiarray") and name == "_reconstruct":
            return np.empty(0).__reduce__()[0]
        if (module, name) in (("numpy", "ndarray"), ("numpy", "dtype"), ("_codecs", "encode")):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"{module}.{name} has no place in a file of arrays")


def _stand_ins(weighted: bool) -> Labelled:
    rng, labels = np.random.default_rng(0), np.arange(16) // 8
    clouds = [rng.normal(size=(12, 2)) * (1 + 3 * label) for label in labels]
    weights = [rng.random(12) if weighted else None for _ in clouds]
    return Labelled(
        [Space.from_points(x, None, w) for x, w in zip(clouds, weights, strict=True)], labels
    )


def shapes_2d(root: Path | None) -> Labelled:
    """80 clouds of 50 points: bones, goblets, stars and horseshoes."""
    if root is None:
        return _stand_ins(False)
    with (root / "lgw" / "dithPos.dat").open("rb") as file:
        clouds = _ArraysOnly(file, encoding="latin1").load()
    return Labelled([Space.from_points(cloud) for cloud in clouds], np.arange(4).repeat(20))


def animals(root: Path | None, *, weighted: bool = False) -> Labelled:
    """73 geodesic distance matrices of 50 points, in 7 classes."""
    if root is None:
        return _stand_ins(weighted)
    folder, spaces = root / "lgw" / "3d", []
    for k in range(73):
        weights = np.loadtxt(folder / "heights" / f"height_k=50_i={k}") if weighted else None
        spaces.append(
            Space.from_distances(np.loadtxt(folder / "Ds" / f"D_k=50_i={k}"), None, weights)
        )
    return Labelled(spaces, np.arange(7).repeat([11, 10, 11, 10, 10, 11, 10]))


def surfaces(root: Path | None) -> tuple[list[trimesh.Trimesh], Any]:
    """31 poses of a cat, a horse and a lion."""
    if root is None:
        labels = np.arange(16) // 8
        found = [trimesh.creation.icosphere(1, 1 + 3 * c + k / 50) for k, c in enumerate(labels)]
    else:
        files = sorted((root / "lgw" / "models").glob("*-poses/*.obj"))
        if not files:
            raise FileNotFoundError(f"{root}/lgw/models holds no *-poses/*.obj")
        labels = np.unique([file.parent.name for file in files], return_inverse=True)[1]
        found = [trimesh.load(file, force="mesh", process=False) for file in files]
    return found, labels


def meshes(root: Path | None, n_points: int) -> Labelled:
    found, labels = surfaces(root)
    spaces = [
        Space.from_mesh(s.vertices, s.faces, n_points=n_points) for s in progress(found, "meshes")
    ]
    return Labelled(spaces, labels)


def surface_clouds(root: Path | None, n_points: int, step: int = 1) -> list[torch.Tensor]:
    """Uniform float32 samples of every ``step``-th mesh, centred, at a mean square radius of 1."""
    clouds = []
    for seed, mesh in enumerate(surfaces(root)[0][::step]):
        points = torch.tensor(trimesh.sample.sample_surface(mesh, n_points, seed=seed)[0]).float()
        clouds.append((points - points.mean(0)) / points.var(0, correction=0).sum().sqrt())
    return clouds


def snare(root: Path | None) -> tuple[list[Space], list[Any]]:
    """Chromatin and expression of 1,047 cells: hops on 110-neighbour graphs, and the unit rows."""
    spaces, rows = [], []
    for kind in ("atac", "rna"):
        if root is None:
            cells = np.random.default_rng(0).normal(size=(40, 6))
        else:
            cells = np.load(root / "scot" / "SNARE" / f"SNAREseq_{kind}_feat.npy")
        k = min(110, len(cells) // 4)
        graph = kneighbors_graph(normalize(cells), k, metric="correlation", include_self=True)
        spaces.append(Space.from_graph(graph, directed=False).to(torch.float64).normalized())
        rows.append(normalize(cells))
    return spaces, rows


class Graph(NamedTuple):
    adjacency: Any
    node_labels: Any  # integers from 0
    attributes: Any


def tu_graphs(root: Path | None, name: str) -> tuple[list[Graph], Any]:
    """A data set in the TUDataset text format: its graphs and their classes."""
    if root is None:
        graphs = [nx.cycle_graph(6 + k % 3) if k < 8 else nx.path_graph(k) for k in range(16)]
        matrices = [nx.to_scipy_sparse_array(graph) for graph in graphs]
        return [Graph(a, np.arange(a.shape[0]) % 2, None) for a in matrices], np.arange(16) // 8

    def read(part: str, dtype: type = int) -> Any:
        file = root / "tu" / name / f"{name}_{part}.txt"
        return np.loadtxt(file, dtype, delimiter=",", encoding="utf-8-sig")

    owners, edges = read("graph_indicator"), read("A") - 1
    labels = np.unique(read("node_labels"), return_inverse=True)[1]
    has_attributes = (root / "tu" / name / f"{name}_node_attributes.txt").exists()
    attributes = read("node_attributes", float) if has_attributes else None
    adjacency = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (len(owners),) * 2)
    members = [np.flatnonzero(owners == owner) for owner in np.unique(owners)]
    graphs = [
        Graph(adjacency[k][:, k], labels[k], None if attributes is None else attributes[k])
        for k in members
    ]
    return graphs, read("graph_labels")


def molecules(root: Path | None, name: str, *, attributes: bool = False) -> Labelled:
    """Hop distances, with one-hot node labels as features, or if asked any attributes."""
    graphs, labels = tu_graphs(root, name)
    one_hot = np.eye(1 + max(graph.node_labels.max() for graph in graphs))
    attributes = attributes and graphs[0].attributes is not None
    features = [graph.attributes if attributes else one_hot[graph.node_labels] for graph in graphs]
    return Labelled(
        [Space.from_graph(g.adjacency, z) for g, z in zip(graphs, features, strict=True)], labels
    )


def padded_molecules(root: Path | None, count: int) -> tuple[torch.Tensor, ...]:
    """The first molecules of MUTAG, padded to one size: adjacencies, one-hot atoms, and a mask."""
    graphs = tu_graphs(root, "MUTAG")[0][:count]
    size = max(len(graph.node_labels) for graph in graphs)
    width = 1 + max(graph.node_labels.max() for graph in graphs)
    bonds, atoms = torch.zeros(len(graphs), size, size), torch.zeros(len(graphs), size, width)
    for k, (adjacency, labels, _) in enumerate(graphs):
        bonds[k, : len(labels), : len(labels)] = torch.tensor(adjacency.toarray())
        atoms[k, np.arange(len(labels)), labels] = 1
    return bonds, atoms, atoms.sum(2)


def bonded_molecules(root: Path | None) -> tuple[torch.Tensor, torch.Tensor]:
    """MUTAG as padded classes of atoms (B, M) and of bonds (B, M, M), in which 0 means absent."""
    if root is None:
        bonds, atoms, mask = padded_molecules(None, 4)
        return (atoms.argmax(2) + mask).long(), bonds.long()
    owners, labels, edges, kinds = (
        np.loadtxt(root / f"tu-bonds/MUTAG/MUTAG_{part}.txt", int, delimiter=",")
        for part in ("graph_indicator", "node_labels", "A", "edge_labels")
    )
    places, (i, j) = np.arange(len(owners)) - np.searchsorted(owners, owners), edges.T - 1
    count, size = owners.max(), places.max() + 1
    atoms, bonds = np.zeros((count, size), np.int64), np.zeros((count, size, size), np.int64)
    atoms[owners - 1, places], bonds[owners[i] - 1, places[i], places[j]] = labels + 1, kinds + 1
    return torch.from_numpy(atoms), torch.from_numpy(bonds)


def network(root: Path | None, name: str) -> Any:
    """The adjacency of ``yeast0``, ``yeast5``, ``yeast25``, ``school100`` or ``school80``."""
    if root is None:
        return nx.to_numpy_array(nx.gnp_random_graph(20, 0.3, seed=0))
    file = f"{name}_Y2H1.txt"
    if name.startswith("school"):
        file = f"contacts-prox-high-school-2013_{name.removeprefix('school')}.txt"
    i, j = np.loadtxt(root / "networks" / file, int).T
    adjacency = np.zeros((1004 if name.startswith("yeast") else 327,) * 2)
    adjacency[i, j] = adjacency[j, i] = 1
    return adjacency


def embeddings(root: Path | None, name: str) -> list[Any]:
    """The two sides of ``THINGS`` or ``AllenBrain``, whose rows correspond."""
    if root is None:
        return [np.random.default_rng(0).normal(size=(20, 5))] * 2
    arrays = [np.load(file) for file in sorted((root / "gwtune" / name).glob("*.npy"))]
    return [array.reshape(array.shape[-2:]) for array in arrays]
