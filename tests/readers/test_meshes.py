import io

import networkx as nx
import numpy as np
import pytest
import torch
import trimesh

from helpers import close
from torch_sftlb import Space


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
    space = Space.from_mesh(both.vertices, both.faces, weights="area", n_points=10)
    second = space.indices >= len(mesh.vertices)
    close(space.weights[second].sum(), 0.5)
    apart = second[:, None] != second
    assert space.distances[~apart].max() < space.distances[apart].min() < torch.inf
    assert Space.from_mesh(both.vertices, both.faces, weights="area", n_points=1).weights == 1


def test_bad_meshes(mesh):
    with pytest.raises(ValueError, match="subtract 1"):
        Space.from_mesh(mesh.vertices, mesh.faces + 1)
    with pytest.raises(TypeError, match="swapped"):
        Space.from_mesh(mesh.faces, mesh.vertices)
    with pytest.raises(ValueError, match="n_points must be between 1 and 162"):
        Space.from_mesh(mesh.vertices, mesh.faces, n_points=500)
    with pytest.warns(UserWarning, match="No gradient"):
        Space.from_mesh(torch.tensor(mesh.vertices, requires_grad=True), mesh.faces, n_points=3)
