import io
import sys
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
import torch
import trimesh
from torch_geometric.data import Data

from helpers import close
from torch_sftlb import TLB, Space
from torch_sftlb.kernels import cpu


@pytest.fixture
def mesh():
    sphere = trimesh.creation.icosphere(2)
    radii = np.random.default_rng(0).uniform(1, 1.1, (len(sphere.vertices), 1))
    return trimesh.Trimesh(sphere.vertices * radii, sphere.faces)


def geodesics(mesh):
    graph = nx.empty_graph(len(mesh.vertices))
    graph.add_weighted_edges_from(zip(*mesh.edges_unique.T, mesh.edges_unique_length, strict=True))
    return nx.floyd_warshall_numpy(graph)


def test_farthest_point_samples_and_their_data(mesh):
    full, masses = geodesics(mesh), np.arange(len(mesh.vertices)) + 1.0
    space = Space.from_mesh(mesh.vertices, mesh.faces, mesh.vertices[:, 2], masses, n_points=12)
    samples = space.indices.numpy()
    assert samples[0] == np.linalg.norm(mesh.vertices - mesh.vertices.mean(0), axis=1).argmax()
    assert all(samples[k] == full[samples[:k]].min(0).argmax() for k in range(1, 12))
    close(space.distances, full[np.ix_(samples, samples)])
    close(space.features, mesh.vertices[samples, 2:])
    close(space.weights, np.bincount(full[samples].argmin(0), masses) / masses.sum())
    assert space.points is None


def test_all_vertices_and_their_areas(mesh):
    space = Space.from_mesh(mesh.vertices, mesh.faces, weights="area")
    close(space.distances, geodesics(mesh))
    close(space.weights, mesh.faces_sparse @ mesh.area_faces / 3 / mesh.area)


def test_stl_with_repeated_and_unused_vertices(mesh):
    soup = trimesh.load(io.BytesIO(mesh.export(file_type="stl")), "stl", process=False)
    vertices = np.vstack([[[50, 50, 50]], soup.vertices])
    loose = Space.from_mesh(vertices, soup.faces + 1, weights="area", n_points=20)
    tidy = Space.from_mesh(mesh.vertices, mesh.faces, weights="area", n_points=20)
    close(loose.distances, tidy.distances, 1e-6)
    close(loose.weights, tidy.weights, 1e-6)
    close(vertices[loose.indices], mesh.vertices[tidy.indices], 1e-6)


def test_quads_and_mixed_polygons():
    vertices = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0.0]])
    square = Space.from_mesh(vertices, np.array([[0, 1, 2, 3]]))
    close(square.distances, np.linalg.norm(vertices[:4, None] - vertices[:4], axis=2))
    assert Space.from_mesh(vertices, [[0, 1, 2, 3], [1, 4, 2]]).distances[0, 4] == 2


def test_several_parts(mesh):
    both = trimesh.util.concatenate([mesh, mesh.copy().apply_translation([9, 0, 0])])
    space = Space.from_mesh(
        both.vertices, both.faces, weights="area", n_points=10, separate_parts=True
    )
    second = space.indices >= len(mesh.vertices)
    close(space.weights[second].sum(), 0.5)
    apart = second[:, None] != second
    assert space.distances[~apart].max() < space.distances[apart].min() < torch.inf
    assert Space.from_mesh(both, weights="area", n_points=1, separate_parts=True).weights == 1


def test_bad_meshes(mesh):
    with pytest.raises(ValueError, match="subtract 1"):
        Space.from_mesh(mesh.vertices, mesh.faces + 1)
    with pytest.raises(TypeError, match="swapped"):
        Space.from_mesh(mesh.faces, mesh.vertices)
    with pytest.raises(ValueError, match="n_points must be between 1 and 162"):
        Space.from_mesh(mesh.vertices, mesh.faces, n_points=500)
    with pytest.warns(UserWarning, match="No gradient"):
        Space.from_mesh(torch.tensor(mesh.vertices, requires_grad=True), mesh.faces, n_points=3)


def test_without_numba_the_samples_are_the_same(mesh, monkeypatch):
    both = trimesh.util.concatenate(
        [mesh, mesh.copy().apply_scale(0.6).apply_translation([9, 0, 0])]
    )
    compiled = Space.from_mesh(both, weights="area", n_points=30, separate_parts=True)
    monkeypatch.setattr(cpu, "available", lambda: False)
    plain = Space.from_mesh(both, weights="area", n_points=30, separate_parts=True)
    for field in ("indices", "distances", "weights"):
        close(getattr(compiled, field), getattr(plain, field), 1e-12)


def test_edges_of_very_different_lengths(mesh):
    stretched = trimesh.Trimesh(np.exp(6 * mesh.vertices), mesh.faces, process=False)
    close(Space.from_mesh(stretched).distances, geodesics(stretched), 1e-12)


@pytest.mark.parametrize("weights", [None, "area"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_dust_takes_no_samples_and_a_limb_keeps_its_own(mesh, weights):
    specks = [trimesh.creation.icosphere(0, 0.002).apply_translation([2, k, 0]) for k in range(50)]
    dusty, clean = (
        Space.from_mesh(m, weights=weights, n_points=40)
        for m in (trimesh.util.concatenate([mesh, *specks]), mesh)
    )
    assert torch.equal(dusty.indices, clean.indices) and TLB()(dusty, clean) < 0.02
    limb = trimesh.creation.icosphere(1, 0.35).apply_translation([5, 0, 0])
    both = trimesh.util.concatenate([mesh, limb])
    whole = Space.from_mesh(both, weights=weights, n_points=40, separate_parts=True)
    assert (whole.indices >= len(mesh.vertices)).sum() == round(
        40 * limb.area / (limb.area + mesh.area)
    )


def test_mesh_objects(mesh):
    v, f = np.array(mesh.vertices), np.array(mesh.faces)
    expected = Space.from_mesh(v, f, n_points=9).distances
    for given in (
        mesh,
        Data(pos=torch.tensor(v), face=torch.tensor(f.T)),
        SimpleNamespace(vertices=v, triangles=f),
        SimpleNamespace(points=v, faces=np.c_[np.full(len(f), 3), f].ravel()),
        SimpleNamespace(points=v, cells=[("triangle", f)]),
    ):
        close(Space.from_mesh(given, n_points=9).distances, expected)
    for given in (v, trimesh.Scene([mesh]), Data(pos=torch.tensor(v))):
        with pytest.raises(TypeError, match="faces is missing"):
            Space.from_mesh(given)


def test_surface_geodesics_are_great_circles():
    sphere = trimesh.creation.icosphere(4)
    space = Space.from_mesh(sphere, n_points=40, geodesics="surface")
    points, found = sphere.vertices[space.indices], space.distances.numpy()
    arcs, apart = np.arccos((points @ points.T).clip(-1, 1)), ~np.eye(40, dtype=bool)
    assert np.abs(found[apart] / arcs[apart] - 1).mean() < 0.02
    assert (found == found.T).all() and not found.diagonal().any()


def test_surface_geodesics_on_an_untidy_mesh():
    """An open sheet of quads, with a fin, a sliver, a collapsed face, and a separate triangle."""
    sheet = np.stack(np.meshgrid(range(15), range(15), [0], indexing="ij"), -1).reshape(-1, 3)
    quads = np.arange(225).reshape(15, 15)[:14, :14].reshape(-1, 1) + np.array([0, 1, 16, 15])
    vertices = np.vstack(
        [sheet, [[7, 7.5, 1], [0, 0.5, 1e-12], [50, 0, 0], [51, 0, 0], [50, 1, 0]]]
    )
    faces = [*quads.tolist(), [112, 113, 225], [0, 1, 226], [3, 3, 4], [227, 228, 229]]
    found, paths = (
        Space.from_mesh(vertices, faces, geodesics=g).distances for g in ("surface", "edges")
    )
    straight = torch.cdist(*[torch.tensor(sheet).double()] * 2)
    assert found.isfinite().all() and (found <= paths).all() and found[0, 227] == found.max()
    assert (found[:225, :225] - straight).mean() < 0.5 * (paths[:225, :225] - straight).mean()


def test_a_missing_extra_is_named(mesh, monkeypatch):
    monkeypatch.setitem(sys.modules, "potpourri3d", None)
    with pytest.raises(ImportError, match=r"torch-sftlb\[surface\]"):
        Space.from_mesh(mesh, geodesics="surface")
