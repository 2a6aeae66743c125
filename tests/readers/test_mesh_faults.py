"""Meshes as real libraries and files deliver them: typed cells, seams, long bands, parts."""

from types import SimpleNamespace

import meshio
import numpy as np
import pytest
import pyvista as pv
import torch
import trimesh
from scipy import sparse

from helpers import close
from torch_sftlb import GW, TLB, Space
from torch_sftlb.readers import mesh_formats, meshes

CUBE = pv.ImageData(dimensions=(4, 4, 4))
BOX = trimesh.creation.box()
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def diameter(*args, **options):
    return float(Space.from_mesh(*args, **options).distances.max())


def band(centres, height):
    vertices = np.array([(*centre, h) for centre in centres for h in (0, height)])
    return vertices, 2 * np.arange(len(centres) - 1)[:, None] + [0, 2, 3, 1]


def test_triangle_strips():
    prism = pv.Polygon(n_sides=8).extrude((0, 0, 10), capping=True)
    assert prism.n_strips and 10.2 < diameter(prism) < 12.4
    strips = pv.Sphere(theta_resolution=9, phi_resolution=8).strip()
    close(*(Space.from_mesh(mesh).distances for mesh in (strips, strips.triangulate())))


@pytest.mark.parametrize(
    "volume",
    [
        CUBE,
        CUBE.cast_to_structured_grid(),
        CUBE.triangulate(),
        CUBE.explode(0),
        pv.MultiBlock([CUBE.extract_cells(range(9)), CUBE.extract_cells(range(9, 27))]),
        pv.to_meshio(CUBE.cast_to_unstructured_grid()),
    ],
    ids=["voxels", "hexahedra", "tetrahedra", "unjoined", "blocks", "meshio"],
)
def test_a_volume_gives_its_boundary(volume):
    space = Space.from_mesh(volume)
    assert space.size == 4**3 - 2**3 and 3 * 5**0.5 <= space.distances.max() <= 9


@pytest.mark.parametrize(
    "name", ["Tetrahedron", "Pyramid", "Wedge", "Hexahedron", "Voxel", "Pixel", "Quadrilateral"]
)
def test_each_cell_has_its_own_area(name):
    cell = getattr(pv.examples.cells, name)()
    vertices, blocks = mesh_formats.unpacked(cell)
    area = (
        meshes.weld(vertices, mesh_formats.read_faces(blocks, len(vertices))).vertex_areas().sum()
    )
    close(area, cell.extract_surface(algorithm=None).area, 1e-6)


def test_a_patch_beside_tetrahedra_and_curved_cells():
    grid = CUBE.triangulate()
    points, tetrahedra = np.array(grid.points), grid.cells_dict[pv.CellType.TETRA]
    extras = [("triangle", tetrahedra[:9, :3]), ("line", [[0, 63]]), ("vertex", [[21]])]
    whole = Space.from_mesh(meshio.Mesh(points, [("tetra", tetrahedra)]), weights="area")
    patched = Space.from_mesh(meshio.Mesh(points, [*extras, ("tetra", tetrahedra)]), weights="area")
    close(patched.distances, whole.distances)
    close(patched.weights, whole.weights)
    curved = np.hstack([BOX.faces, 8 + BOX.faces_unique_edges])
    points = np.vstack([BOX.vertices, BOX.vertices[BOX.edges_unique].mean(1)])
    mesh = meshio.Mesh(points, [("triangle", BOX.faces[:2]), ("triangle6", curved[2:])])
    for given in (mesh, pv.from_meshio(mesh)):
        close(Space.from_mesh(given).distances, Space.from_mesh(BOX).distances)
    with pytest.raises(ValueError, match="extract_surface"):
        Space.from_mesh(pv.examples.cells.Polyhedron())


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_seams_close_in_any_units(unit):
    angles = np.linspace(0, 2 * np.pi, 25)
    vertices, faces = band(np.c_[np.cos(angles), np.sin(angles)], 0.2)
    close(diameter(unit * vertices, faces) / unit, 3.2, 2e-3)
    sphere = trimesh.creation.icosphere(2)
    soup = sphere.triangles.reshape(-1, 3)
    soup = soup + 1e-7 * np.random.default_rng(0).normal(size=soup.shape)
    found = Space.from_mesh(unit * soup, np.arange(len(soup)).reshape(-1, 3))
    assert found.size == len(sphere.vertices)
    close(found.distances.max() / unit, diameter(sphere), 1e-5)


def test_float32_seams_far_from_the_origin():
    soup = (BOX.triangles.reshape(-1, 3) + 1000).astype(np.float32)
    soup[::2] = np.nextafter(soup[::2], np.inf)
    assert Space.from_mesh(soup, np.arange(36).reshape(-1, 3)).size == 8


def test_thin_walls_stay_apart():
    assert Space.from_mesh(trimesh.creation.box((1, 1, 1e-8)).vertices, BOX.faces).size == 8
    assert Space.from_mesh(*band([(0, 0), (1, 0), (2, 0)], 1e-8)).size == 6
    hairpin = [(x, 0) for x in range(6)] + [(x, 2e-5) for x in range(5, -1, -1)]
    assert diameter(*band(hairpin, 0.1)) > 10


@pytest.mark.parametrize(("count", "height"), [(1000, 0.005), (6000, 0.001), (1000, 0.05)])
def test_heat_reaches_the_end_of_a_long_band(count, height):
    line = np.linspace(0, 5, count)
    vertices, faces = band(np.c_[line, 0 * line], height)
    close(diameter(vertices, faces, n_points=20, geodesics="surface"), 5, 2e-3)
    # Along an arc, the chord is no help.
    vertices, faces = band(np.c_[np.cos(line), np.sin(line)], height)
    close(diameter(vertices, faces, n_points=20, geodesics="surface"), 5, 1e-2)


@pytest.mark.parametrize("options", [{}, {"weights": "area"}, {"n_points": 6}])
def test_solid_parts_get_a_warning(options):
    both = trimesh.util.concatenate([BOX, trimesh.creation.box((3, 0.5, 0.5))])
    with pytest.warns(UserWarning, match="2 separate parts.*from_points.*separate_parts=True"):
        warned = Space.from_mesh(both, **options)
    close(Space.from_mesh(both, **options, separate_parts=True).distances, warned.distances)


def test_what_has_a_plain_meaning_is_read():
    x = np.random.default_rng(0).normal(size=(12, 3)) * (np.arange(36).reshape(12, 3) % 5 > 0)
    held = SimpleNamespace(numpy=lambda: x)
    open3d = type("Tensor", (), {"__module__": "open3d.cpu.pybind.core", "cpu": lambda _: held})
    for given in (
        pv.PolyData(x),
        trimesh.PointCloud(x),
        open3d(),
        sparse.csr_matrix(x),
        sparse.coo_array(x),
        torch.tensor(x).to_sparse(),
    ):
        close(Space.from_points(given).points, x)
        close(TLB()(given, 2 * x), TLB()(x, 2 * x))
        close(TLB().pairwise([given, 2 * x])[0, 1], TLB()(x, 2 * x))
    close(Space.from_points(BOX).points, BOX.vertices)


def test_what_has_two_meanings_is_refused_with_both():
    for mesh in (pv.Sphere(), CUBE, BOX, meshio.Mesh(BOX.vertices, [("triangle", BOX.faces)])):
        for call in (GW(), lambda *sides: GW().pairwise(list(sides))):
            with pytest.raises(TypeError, match=r"Space\.from_mesh.*Space\.from_points"):
                call(mesh, BOX.vertices)
    with pytest.raises(TypeError, match=r"Space\.from_graph.*Space\.from_points"):
        GW()(sparse.csr_array(np.eye(4)), BOX.vertices)


L_SHAPE = [(2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)]
U_SHAPE = [(2, 10), (3, 10), (3, 0), (0, 0), (0, 10), (1, 10), (1, 1), (2, 1)]
FRAME = [(0, 0), (3, 0), (3, 3), (0, 3), (0, 0), (1, 1), (1, 2), (2, 2), (2, 1), (1, 1)]
DART = [(0, 0), (1, 3), (2, 0), (1, 2)]


@pytest.mark.parametrize(("corners", "area"), [(L_SHAPE, 3), (U_SHAPE, 21), (FRAME, 8), (DART, 1)])
def test_a_polygon_that_is_not_convex_keeps_its_area(corners, area):
    points = np.pad(corners, ((0, 0), (0, 1))) @ np.linalg.qr(np.eye(3) + np.arange(3))[0]
    ring = np.arange(len(points))
    for face in (np.roll(order, k) for order in (ring, ring[::-1]) for k in ring):
        surface = meshes.weld(points, mesh_formats.read_faces([("polygon", [face])], len(points)))
        close(surface.vertex_areas().sum(), area)


def test_no_path_crosses_a_notch():
    assert Space.from_mesh(U_SHAPE, [list(range(8))]).distances[0, 5] == 19
    close(Space.from_mesh(DART, [[0, 1, 2, 3]]).distances[0, 2], 2 * 5**0.5, 1e-6)
