"""Ordinary input that is easy to misread is read rightly, or gets a warning."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
import trimesh
from scipy import sparse
from sklearn.neighbors import kneighbors_graph
from torch_geometric.data import Batch, Data

from helpers import close, every_loss
from torch_sftlb import (
    FTLB,
    GW,
    STLB,
    TLB,
    Space,
    barycenter,
    fgw_bounds,
    maybe_isomorphic,
    nearest,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
ZEROS = sparse.csr_matrix(([0.0, 0, 1, 1], ([0, 1, 1, 2], [1, 0, 2, 1])))
STAR = nx.Graph([("b", "a"), ("b", "c")])
TRIANGLE = np.array([[0, 0], [3, 4], [9, 1]])
SPHERE = trimesh.creation.icosphere(1)


def as_torch(matrix):
    entries = matrix.tocoo()
    return torch.sparse_coo_tensor(
        np.array([entries.row, entries.col]), entries.data, check_invariants=True
    )


@pytest.mark.parametrize(
    "convert", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, as_torch]
)
def test_a_stored_zero_is_an_edge_of_length_zero(convert):
    for lengths in (True, convert(ZEROS), [0.0, 0, 1, 1]):
        close(Space.from_graph(convert(ZEROS), edge_length=lengths).distances[0], [0, 0, 1])
    with pytest.warns(UserWarning, match="stores zeros.*edge_length=True"):
        close(Space.from_graph(convert(ZEROS)).distances[0], [0, 2, 2])


def test_the_padding_of_a_block_matrix_is_no_edge():
    path = nx.to_numpy_array(nx.path_graph(4))
    blocks = sparse.bsr_matrix(path, blocksize=(2, 2))
    close(Space.from_graph(blocks, edge_length=True).distances[0], [0, 1, 2, 3])


def test_a_neighbour_graph_goes_one_way_only_with_a_warning():
    graph = kneighbors_graph(RNG.normal(size=(60, 30)), 5, mode="distance")
    both = Space.from_graph(graph, edge_length=True, directed=False).distances
    close(both, sparse.csgraph.dijkstra(graph, directed=False))
    one_way = Space.from_graph(graph, edge_length=True, directed=True).distances
    edges = torch.tensor(np.array(graph.nonzero())).long()
    for doubtful in (
        graph,
        graph.toarray(),
        Data(edge_index=edges, edge_weight=graph.data, num_nodes=60),
    ):
        with pytest.warns(UserWarning, match="directed=False"):
            close(Space.from_graph(doubtful, edge_length=True).distances, one_way)
    chain = nx.DiGraph([(0, 1), (1, 2)])
    assert Space.from_graph(chain).distances[2, 0] == 3
    assert Space.from_graph(chain, directed=False).distances[2, 0] == 2


def test_geometric_data_without_edges_points_to_its_constructor():
    pos, face = torch.tensor(SPHERE.vertices), torch.tensor(SPHERE.faces.T)
    for data, meant in ((Data(pos=pos, face=face), "from_mesh"), (Data(pos=pos), "from_points")):
        with pytest.warns(UserWarning, match=meant):
            Space.from_graph(data)
    with pytest.raises(ValueError, match="from_mesh"):
        STLB()(Data(pos=pos, face=face), pos)


def test_nodes_are_matched_by_label():
    by_label = pd.Series({"a": 1, "b": 8, "c": 1, "elsewhere": 5})
    space = Space.from_graph(STAR, by_label.to_frame(), by_label)
    close(space.weights, [0.8, 0.1, 0.1], 1e-6)
    close(space.features, [[8], [1], [1]])
    close(Space.from_graph(STAR, pd.Series([1, 2, 3])).features[:, 0], [1, 2, 3])
    close(
        Space.from_graph(nx.Graph([(2, 0), (0, 1)]), pd.Series([1, 2, 3])).features[:, 0], [3, 1, 2]
    )
    with pytest.warns(UserWarning, match="no entry for 'b'.*to_numpy"):
        Space.from_graph(STAR, pd.Series([1, 2, 3], list("xyz")))
    for lengths in (pd.Series({("c", "b"): 2.0, ("b", "a"): 5.0}), {("c", "b"): 2, ("a", "b"): 5}):
        close(Space.from_graph(STAR, edge_length=lengths).distances[0], [0, 5, 2])


def test_the_rows_and_columns_of_frames_are_matched_by_label():
    points = pd.DataFrame(TRIANGLE, list("pqr"))
    mass, expected = pd.Series({"r": 3.0, "p": 1, "q": 2}), np.array([1, 2, 3]) / 6
    matrix = pd.DataFrame(Space.from_points(points).distances.numpy(), points.index, points.index)
    shuffled = matrix[["q", "r", "p"]]
    for space in (
        Space.from_points(points, mass, mass),
        Space.from_distances(shuffled, mass, mass),
        Space.from_graph(shuffled, mass, mass, edge_length=True),
        Space.from_graph(matrix > 0, mass, mass, edge_length=shuffled.loc[["r", "q", "p"]]),
        Space.from_mesh(points, [[0, 1, 2]], mass, mass),
    ):
        close(space.weights, expected)
        close(space.features[:, 0], 6 * expected)
        close(space.distances, matrix.to_numpy(), 1e-6)
    with pytest.warns(UserWarning, match="different orders"):
        close(Space.from_points(TRIANGLE, mass.sort_index(), mass).weights, expected)


def test_feature_columns_are_matched_by_name():
    cloud, frame = (
        RNG.normal(size=(9, 2)),
        pd.DataFrame(RNG.normal(size=(9, 3)), columns=list("uvw")),
    )
    x, y = (Space.from_points(cloud, f) for f in (frame, frame[["w", "u", "v"]]))
    file = io.BytesIO()
    torch.save(Space.stack([y, x]), file)
    stored = torch.load(io.BytesIO(file.getvalue()))
    assert FTLB()(x, y) == FTLB()(x, stored) == FTLB().pairwise([x, y]).max() == 0
    assert fgw_bounds(x, y).upper == nearest(x, [y]).distances == 0 and maybe_isomorphic(x, y)
    assert FTLB()(y, barycenter([x, y], init=y, steps=1).space) < 1e-6
    with pytest.warns(UserWarning, match="columns of y.*differ"):
        FTLB()(x, Space.from_points(cloud, frame.rename(columns={"u": "t"})))


def test_lambdas_are_matched_by_label():
    shapes = {"small": TRIANGLE, "large": 3 * TRIANGLE}
    for lambdas in (pd.Series({"large": 1, "small": 0}), {"large": 1, "small": 0}):
        assert TLB()(barycenter(shapes, lambdas=lambdas, steps=1).space, shapes["large"]) < 1e-4


@pytest.mark.parametrize(
    "shifted",
    [
        TRIANGLE + 500_000_000,
        torch.tensor(TRIANGLE + 500_000_000, dtype=torch.int32),
        (TRIANGLE + 500_000_000).tolist(),
        (TRIANGLE + 500_000_000.5).tolist(),
        (TRIANGLE + 30_000.1).tolist(),
        pd.DataFrame(TRIANGLE + 2**60),
        torch.tensor(TRIANGLE - 2**60),
        TRIANGLE.astype(np.uint64) + np.uint64(2**63),
        (TRIANGLE.astype(object) + 2**63).tolist(),
    ],
)
def test_our_casts_lose_no_difference(shifted):
    half = torch.zeros(3, dtype=torch.float16)
    for space in (
        Space.from_points(shifted, half),
        Space.from_points(shifted, validate=False),
        Space.stack([Space.from_points(shifted), half[:, None]])[0],
        Space.from_mesh(shifted, [[0, 1, 2]]),
    ):
        close(space.distances[0, 1], 5, 1e-6)


def test_large_integers_as_features_and_distances():
    x, y = (Space.from_points(TRIANGLE, np.full(3, 10**9 + k)) for k in (0, 1))
    close(FTLB(1)(x, y), 1)
    close(TLB()(*(Space.from_distances([[10**9 + k]]) for k in (0, 1))), 1)
    assert Space.from_distances([[2049]], torch.zeros(1).half()).distances == 2049
    assert Space.from_points([[0.1, 0.2], [0.3, 0.7]]).dtype == torch.float32
    for stamps in (np.arange(3) + 2**60, [10**20, 10**20 + 1, 0]):
        with pytest.warns(UserWarning, match="offset"):
            Space.from_points(TRIANGLE, stamps)


def test_channels_first():
    x = torch.randn(4, 256, 3)
    for pair in ((x.mT, x), (x.mT, x.mT), ([*x.mT], x), (torch.randn(16, 256), x)):
        with pytest.warns(UserWarning, match=r"transpose .*\.mT") as caught:
            STLB()(*pair)
        assert caught[0].filename == __file__
    assert STLB()(Space.from_points(x.mT), x) > 0 and STLB()(torch.randn(32, 768), x) > 0


def counted(faces):
    return np.c_[np.full(len(faces), faces.shape[1]), faces]


@pytest.mark.parametrize(
    "layout",
    [
        np.transpose,
        counted,
        lambda f: counted(f).ravel(),
        lambda f: counted(f).tolist(),
        lambda f: torch.tensor(f)[None],
        lambda f: np.pad(f, ((0, 2), (0, 1)), constant_values=-1),
        lambda f: {"line": f[:, :2], "polygon": f},
        lambda f: [f[:2], f[2:]],
    ],
)
@pytest.mark.parametrize("quads", [False, True])
def test_face_layouts(layout, quads):
    vertices, faces = SPHERE.vertices, SPHERE.faces
    if quads:
        vertices = RNG.normal(size=(25, 3))
        faces = np.arange(25).reshape(5, 5)[:4, :4].reshape(-1, 1) + np.array([0, 1, 6, 5])
    found, expected = (Space.from_mesh(vertices, f) for f in (layout(faces), faces))
    close(found.distances, expected.distances)


def test_small_and_doubtful_face_layouts():
    corners, tetrahedron = (
        RNG.normal(size=(5, 3)),
        np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]),
    )
    for faces in (tetrahedron[:1], tetrahedron[:2], tetrahedron):
        found, expected = (Space.from_mesh(corners, f).distances for f in (faces.T, faces))
        close(found, expected)
    assert Space.from_mesh(corners, [4, 0, 1, 2, 3, 3, 1, 4, 2]).size == 5
    with pytest.warns(UserWarning, match="VTK"):
        Space.from_mesh(corners, [[3, 0, 1, 2]])
    with pytest.raises(ValueError, match=r"reshape\(-1, 3\)"):
        Space.from_mesh(corners, tetrahedron.ravel())
    with pytest.raises(ValueError, match=r"vertices\.T"):
        Space.from_mesh(SPHERE.vertices.T, SPHERE.faces)


def test_padding_does_not_count_in_a_barycenter():
    clouds, mask = torch.randn(2, 40, 2).double(), torch.arange(40) < 25
    padded = barycenter(Space.from_points(clouds, weights=mask), steps=3, seed=0)
    close(padded.points, barycenter(clouds[:, :25], steps=3, seed=0).points)


def test_sparse_features():
    for features in (sparse.eye(3, format="csr"), torch.eye(3).to_sparse()):
        close(Space.from_points(TRIANGLE, features).features, np.eye(3))
        close(Space.from_graph(STAR, features).features, np.eye(3))


def test_bare_graphs_and_containers():
    graphs = [nx.path_graph(4), nx.cycle_graph(5)]
    spaces, loss = [Space.from_graph(graph) for graph in graphs], TLB(reduction="none")
    data = [
        Data(edge_index=torch.tensor([*g.to_directed().edges]).T, num_nodes=len(g)) for g in graphs
    ]
    objects, expected = np.empty(2, object), loss(spaces, TRIANGLE)
    objects[0], objects[1] = graphs[0], spaces[1]
    for side in (
        graphs,
        data,
        Batch.from_data_list(data),
        objects,
        pd.Series(objects),
        dict(enumerate(spaces)),
    ):
        close(loss(side, TRIANGLE), expected)
        close(loss.pairwise(side, TRIANGLE)[:, 0], expected)
    assert maybe_isomorphic(graphs[0], data[0]) and nearest(graphs[1], graphs).indices == 1
    assert barycenter(graphs, steps=1).points.shape == (4, 2) and len(Space.stack(objects)) == 2


@every_loss
def test_torch_load_opens_losses_and_results(make_loss):
    x = Space.from_points(TRIANGLE, TRIANGLE)
    y = Space.from_points(2 * TRIANGLE, TRIANGLE)
    saved = [make_loss(), barycenter([x], steps=0), fgw_bounds(x, y), nearest(x, [y])]
    file = io.BytesIO()
    torch.save(saved, file)
    loss, mean, bounds, found = torch.load(io.BytesIO(file.getvalue()))
    assert loss(x, y) == saved[0](x, y) and torch.equal(mean.points, saved[1].points)
    assert bounds.upper == saved[2].upper and found.distances == saved[3].distances


def test_images_that_were_not_flattened():
    latent = torch.randn(16, 2)
    for images in (torch.randn(16, 8, 8), np.random.default_rng(0).normal(size=(16, 8, 8))):
        with pytest.warns(UserWarning, match=r"flatten them: y.reshape\(16, -1\)"):
            STLB()(latent, images)
    with pytest.raises(ValueError, match="flatten"):
        STLB()(torch.randn(16, 1, 8, 8), latent)


@pytest.mark.parametrize("points", [[[0, 0], [1, 2]], [0.5, 1], [np.ones(2), np.zeros(2)]])
def test_a_list_of_rows_is_no_collection(points):
    with pytest.raises(ValueError, match=r"x is a list.*Space.from_points\(x\)"):
        STLB()(points, torch.randn(5, 2))


def test_mesh_objects_without_faces():
    meshio, pyvista = pytest.importorskip("meshio"), pytest.importorskip("pyvista")
    points = np.random.default_rng(0).normal(size=(5, 3))
    cloud = meshio.Mesh(points, [("vertex", np.arange(5)[:, None])])
    assert STLB()(cloud, points) == 0
    with pytest.raises(TypeError, match=r"only points or lines.*from_points"):
        Space.from_mesh(cloud)
    for read in (Space.from_mesh, Space.from_points, lambda empty: STLB()(empty, points)):
        with pytest.raises(ValueError, match="empty PolyData"):
            read(pyvista.PolyData())


RING = torch.tensor(nx.to_numpy_array(nx.cycle_graph(41)))


@pytest.mark.parametrize("matrix", [RING, 1 - RING, RING.bool(), RING - RING.roll(5, 0)])
@pytest.mark.parametrize("loss", [STLB(), TLB(10)], ids=repr)
def test_midpoints_that_miss_a_sparse_matrix_get_a_warning(matrix, loss):
    sparse, flat = Space.from_distances(matrix), Space.from_distances(0 * RING)
    for call in (lambda: loss(sparse, flat), lambda: loss.pairwise(Space.stack([flat, sparse]))):
        with pytest.warns(UserWarning, match="quadrature='mean'"):
            call()
    for sighted in (STLB(quadrature="mean"), STLB(41), STLB(None), TLB()):
        assert sighted(sparse, flat) > 0
    loss(Space.from_distances(matrix, validate=False), Space.stack([flat, sparse])[0])


def test_ordinary_matrices_with_ties_get_no_warning():
    padded, mask = torch.zeros(60, 60), torch.arange(60) < 4
    padded[:4, :4] = Space.from_graph(nx.path_graph(4)).distances
    spaces = [Space.from_distances(m) for m in (1 - torch.eye(50), RING[:9, :9], torch.ones(1, 1))]
    spaces += [Space.from_distances(padded, weights=mask), Space.from_graph(nx.star_graph(60))]
    assert STLB().pairwise(spaces).isfinite().all()


@pytest.mark.parametrize("shape", [(4, 6, 6), (6, 6), (2, 40, 40)])
def test_a_bare_symmetric_matrix_gets_a_warning(shape):
    logits, y = torch.randn(shape), torch.randn(5, 2)
    soft = (logits + logits.mT).sigmoid()
    for given in (soft, soft.bfloat16(), soft.numpy()):
        with pytest.warns(UserWarning, match="like an adjacency"):
            STLB()(given, y)
    for points in (Space.from_points(soft), logits, logits + 100, torch.eye(3)):
        assert STLB()(points, y) > 0


def test_an_array_beside_renumbered_nodes_gets_a_warning():
    graph, values = nx.Graph([(3, 1), (1, 0), (0, 2)]), np.array([1.0, 2, 3, 4])
    match = GW().match(graph, graph)
    for call in (
        lambda: Space.from_graph(graph, values),
        lambda: Space.from_graph(graph, weights=values.tolist()),
        lambda: match.carry(values),
    ):
        with pytest.warns(UserWarning, match="order of their insertion"):
            call()
    close(Space.from_graph(graph, dict(enumerate(values))).features[:, 0], [4, 2, 1, 3])
    close(Space.from_graph(graph, dict(zip(graph, values, strict=True))).features[:, 0], values)
    for ordinary in (nx.path_graph(4), nx.path_graph("dcba"), nx.path_graph([7, 3, 5, 1])):
        close(Space.from_graph(ordinary, values).features[:, 0], values)


def scan(repeated):
    """A bumpy sphere. One face has its own copy of a vertex, and that copy is listed first."""
    vertices = SPHERE.vertices * np.random.default_rng(1).uniform(0.8, 1.2, (42, 1))
    faces = SPHERE.faces + 1
    faces[tuple(np.argwhere(faces == repeated + 1)[0])] = 0
    return np.vstack([vertices[repeated], vertices]), faces


def test_vertex_partners_of_scans_with_a_repeated_vertex():
    (u, u_faces), (v, v_faces) = scan(5), scan(20)
    match = GW().match(Space.from_mesh(u, u_faces), Space.from_mesh(v, v_faces))
    torch.save(match, file := io.BytesIO())
    for same in (match, torch.load(io.BytesIO(file.getvalue()))):
        close(v[same.vertex_partners], u)
    close(u[match.reversed().vertex_partners], v)
    with pytest.warns(UserWarning, match="vertex_partners"):
        assert len(match.partners) == 42


def test_vertex_partners_of_samples_cells_and_clouds():
    vertices, faces = scan(5)
    vertices = np.vstack([vertices, [9, 9, 9]])  # no face uses it
    sampled = Space.from_mesh(vertices, faces, n_points=20)
    for space in (sampled, sampled.coarsened(15)):
        match = GW().match(space, space)
        assert match.partners.tolist() == list(range(space.size))
        partners = match.vertex_partners
        assert partners[-1] == -1 and set(partners[:-1].tolist()) <= set(sampled.indices.tolist())
        assert np.linalg.norm(vertices[partners] - vertices, axis=1)[:-1].mean() < 0.6
    match = GW().match(vertices[1:], vertices[:0:-1])
    assert torch.equal(match.vertex_partners, match.partners)
