"""The vertices and polygons of a mesh, in the layouts of the usual libraries.

``unpacked`` takes an object of trimesh, PyVista, meshio, Open3D or PyTorch Geometric apart. Typed
elements, which VTK and meshio call cells, give their polygons by a table. Bare arrays do not say
their layout, so ``read_faces`` tells it from the indices: faces in rows or columns, padded with -1,
or after a count of corners. Where two readings are plausible, it warns.
"""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..support.checks import warn
from ..support.types import Array, Foreign
from . import geometric
from .arrays import as_array, is_geometric, is_instance

# Each element's polygons, by corner. Curved elements list their corners first, and count by those.
SURFACES = {"triangle": [[0, 1, 2]], "quad": [[0, 1, 2, 3]], "pixel": [[0, 1, 3, 2]]}
_BOX = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
SOLIDS = {
    "tetra": [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]],
    "pyramid": [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": _BOX,
    "voxel": [[(0, 1, 3, 2, 4, 5, 7, 6)[corner] for corner in side] for side in _BOX],
}
WITHOUT_AREA = ("empty", "vertex", "line", "curve")
VTK_NUMBERS = {
    "line": (0, 1, 2, 3, 4, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "strip": (6,),
    "polygon": (7,),
    "pixel": (8,),
    "quad": (9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "voxel": (11,),
    "hexahedron": (12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}

MAX_CORNERS = 12  # a face with more, or a vertex in more faces, is a sign of another layout


def unpacked(mesh: Foreign, name: str = "vertices") -> tuple[Foreign, Foreign] | None:
    """The vertices, and the faces or None for a cloud. None if this is neither."""
    found = _parts(mesh)
    if found is None:
        return None
    vertices, faces = found
    if len(vertices) == 0:
        raise ValueError(
            f"{name} is an empty {type(mesh).__name__}, without any points. Check the file or the "
            "filter that it came from."
        )
    return vertices, None if faces is None or len(faces) == 0 else faces


def _parts(mesh: Foreign) -> tuple[Foreign, Foreign] | None:
    if is_instance(mesh, "pyvista", "MultiBlock"):
        mesh = mesh.combine()
    if is_instance(mesh, "pyvista", "DataSet"):
        if mesh.n_points == 0:
            return (), None
        grid = mesh.cast_to_unstructured_grid()
        elements = grid.GetCells()
        parts = grid.celltypes, elements.GetOffsetsArray(), elements.GetConnectivityArray()
        blocks = _vtk_blocks(*map(np.asarray, parts)) if grid.n_cells else []
        return np.array(grid.points), [block for block in blocks if _has_area(*block)]
    if is_geometric(mesh):
        if geometric.is_batch(mesh):
            raise ValueError("The mesh is a Batch. Stack a space for each of its to_data_list().")
        has_faces = getattr(mesh, "face", None) is not None
        return None if mesh.pos is None else (mesh.pos, mesh.face.T if has_faces else None)
    if hasattr(mesh, "vertex") and hasattr(mesh, "triangle"):  # Open3D's tensor geometry
        return mesh.vertex.positions, mesh.triangle.indices
    if is_instance(mesh, "open3d", "PointCloud"):
        return mesh.point.positions if hasattr(mesh, "point") else np.asarray(mesh.points), None
    if is_instance(mesh, "trimesh", "PointCloud"):
        return np.asarray(mesh.vertices), None
    if hasattr(mesh, "vertices") and hasattr(mesh, "tetras"):  # Open3D
        return np.asarray(mesh.vertices), [("tetra", np.asarray(mesh.tetras))]
    for points, polygons in (("vertices", "faces"), ("vertices", "triangles"), ("points", "faces")):
        if hasattr(mesh, points) and hasattr(mesh, polygons):
            return np.asarray(getattr(mesh, points)), np.asarray(getattr(mesh, polygons))
    if hasattr(mesh, "points") and isinstance(getattr(mesh, "cells", None), list):  # meshio
        typed = (b if isinstance(b, tuple) else (b.type, b.data) for b in mesh.cells)
        return mesh.points, [block for block in typed if _has_area(*block)]
    return None


def points_of(value: Foreign, name: str, *, bare: bool) -> Foreign:
    """A cloud's or a mesh's vertices; anything else as it is. A ``bare`` mesh is ambiguous."""
    found = unpacked(value, name)
    if found is None:
        return value
    if bare and found[1] is not None:
        raise TypeError(
            f"{name} is a mesh, which has two kinds of distance. Pass Space.from_mesh({name}, "
            f"n_points=500) for those along its surface, or Space.from_points({name}) for the "
            "straight ones between its vertices."
        )
    return found[0]


class Polygons(NamedTuple):
    """Arrays (F, corners) of vertex indices."""

    surface: list[Array]
    of_solids: list[Array]  # all sides of the volume elements, also the inner ones


def _shape_of(kind: str) -> str:
    """``"triangle6"`` and ``"VTK_LAGRANGE_TRIANGLE"`` are both a ``"triangle"``."""
    name = re.sub(r"\d+$", "", kind.lower()).rpartition("_")[2]
    return {"quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name)


def _has_area(kind: str, elements: Foreign) -> bool:
    return _shape_of(kind) not in WITHOUT_AREA and len(elements) > 0


def _strip_triangles(strips: Array) -> Array:
    triangles = np.lib.stride_tricks.sliding_window_view(strips, 3, axis=1).copy()
    triangles[:, 1::2] = triangles[:, 1::2, ::-1]
    return triangles.reshape(-1, 3)


def _polygons_of(blocks: Iterable[tuple[str, Foreign]]) -> Polygons:
    """From (type, elements) pairs. Points and lines have no area, and are left out."""
    found = Polygons([], [])
    for kind, listed in blocks:
        shape = _shape_of(kind)
        if not _has_area(kind, listed):
            continue
        if shape not in (*SURFACES, *SOLIDS, "polygon", "strip"):
            raise ValueError(
                f"The mesh has elements of type {kind!r}, whose sides are unknown here. Pass its "
                "surface: pyvista.wrap(mesh).extract_surface().triangulate()."
            )
        for size in sorted({len(element) for element in listed} if shape == "polygon" else {0}):
            elements = np.asarray([one for one in listed if len(one) == size] if size else listed)
            if shape in SOLIDS:
                found.of_solids.extend(elements[:, side] for side in SOLIDS[shape])
            elif shape in SURFACES:
                found.surface.extend(elements[:, side] for side in SURFACES[shape])
            else:
                found.surface.append(elements if shape == "polygon" else _strip_triangles(elements))
    return found


def _vtk_blocks(numbers: Array, offsets: Array, corners: Array) -> list[tuple[str, Array]]:
    """The (type, elements) pairs of an unstructured grid."""
    names = {number: name for name, known in VTK_NUMBERS.items() for number in known}
    sizes, blocks = np.diff(offsets), []
    for number in np.unique(numbers):
        for size in np.unique(sizes[numbers == number]):
            starts = offsets[:-1][(numbers == number) & (sizes == size)]
            elements = corners[starts[:, None] + np.arange(size)]
            blocks.append((names.get(number, f"VTK {number}"), elements))
    return blocks


def _typed_elements(faces: Foreign) -> list[tuple[str, Foreign]] | None:
    """meshio's elements, or a dict or list of (type, elements)."""
    faces = list(faces.items()) if isinstance(faces, Mapping) else faces
    if not isinstance(faces, (list, tuple)) or not faces:
        return None
    if isinstance(getattr(faces[0], "type", None), str):
        return [(block.type, block.data) for block in faces]
    is_pair = isinstance(faces[0], (list, tuple)) and len(faces[0]) == 2
    return list(faces) if is_pair and isinstance(faces[0][0], str) else None


def _blocks(faces: Foreign) -> list[Foreign]:
    """Arrays of faces, from one array or a list of polygons."""
    if isinstance(faces, np.ndarray) and faces.dtype == object:
        faces = list(faces)
    if not isinstance(faces, (list, tuple)) or not faces or not hasattr(faces[0], "__len__"):
        return [faces]
    if as_array(faces[0], "faces").ndim == 2:
        return list(faces)
    return [[f for f in faces if len(f) == k] for k in sorted({len(f) for f in faces})]


def _from_stream(stream: Array) -> list[Array]:
    """VTK's flat layout: a count of corners, then those corners, and so on."""
    width = int(stream[0]) + 1
    if width > 3 and len(stream) % width == 0 and (stream[::width] == width - 1).all():
        return [stream.reshape(-1, width)[:, 1:]]
    numbers, start = stream.tolist(), 0
    by_size: dict[int, list[list[int]]] = {}
    while start < len(numbers):
        count = numbers[start]
        face, start = numbers[start + 1 : start + 1 + count], start + 1 + count
        if count < 3 or len(set(face)) < count:
            raise ValueError(
                "faces is flat, but not in VTK's layout, where a count precedes each face's "
                "corners. For plain triangles, pass faces.reshape(-1, 3)."
            )
        by_size.setdefault(count, []).append(face)
    return [np.array(group) for group in by_size.values()]


def _unpadded(block: Array) -> list[Array]:
    """Trailing -1s pad a face with fewer corners, or a list with fewer faces."""
    corners = (block != -1).sum(1)
    trailing = (block == -1) == (np.arange(block.shape[1]) >= corners[:, None])
    if not (trailing.all() and corners.any() and ((corners == 0) | (corners >= 3)).all()):
        return [block]
    return [block[corners == k, :k] for k in np.unique(corners) if k]


def _repeating_share(block: Array) -> float:
    """The share of faces that name a vertex twice, which suggests a wrong layout."""
    return float((np.diff(np.sort(block, axis=1), axis=1) == 0).any(1).mean())


def edges_of(block: Array) -> Array:
    """(F * corners, 2): the ends of each face's sides, the lower first."""
    return np.sort(np.stack([block, np.roll(block, 1, 1)], 2).reshape(-1, 2), axis=1)


def _n_shared_edges(block: Array) -> int:
    edges = edges_of(block)
    return len(edges) - len(np.unique(edges, axis=0))


def _with_faces_as_rows(block: Array) -> Array:
    """PyTorch Geometric holds one face in each column."""
    n_rows, n_columns = block.shape
    if n_rows not in (3, 4):
        return block
    if n_columns < 3:
        return block.T
    # In the wrong reading, faces repeat a vertex, have very many corners, or share no edges.
    as_given, transposed = _repeating_share(block), _repeating_share(block.T)
    if as_given != transposed:
        return block.T if transposed < min(as_given, 0.5) else block
    if n_columns > MAX_CORNERS:
        return block.T
    joined, joined_if_transposed = _n_shared_edges(block), _n_shared_edges(block.T)
    if joined_if_transposed > joined or (n_columns > 4 and (joined_if_transposed or not joined)):
        warn(
            f"faces has shape {block.shape}, and is read as {n_rows} polygons. If its "
            "columns are the faces, pass faces.T; if its rows are, pass them as a list."
        )
    return block


def _without_corner_counts(blocks: list[Array], n_vertices: int) -> list[Array]:
    """VTK puts each face's number of corners before them."""
    if not all(b.shape[1] > 3 and (b[:, 0] == b.shape[1] - 1).all() for b in blocks):
        return blocks
    counts = [block.shape[1] - 1 for block in blocks]
    corners = np.concatenate([block[:, 1:].ravel() for block in blocks])
    # A vertex at that index would not exist, or would be a corner of too many faces.
    is_count = max(counts) >= n_vertices or sum(map(len, blocks)) > MAX_CORNERS
    if is_count or np.isin(counts, corners).all():
        return [block[:, 1:] for block in blocks]
    warn(
        f"Every row of faces starts with {counts[0]}, which is read as a vertex. If it counts the "
        "corners, as in VTK, pass faces[:, 1:]; if it is a vertex, pass np.roll(faces, 1, axis=1)."
    )
    return blocks


def _integers(block: Foreign) -> Array:
    array = as_array(block, "faces")
    if (array != np.floor(array)).any():
        raise TypeError("faces must hold integer indices. Are vertices and faces swapped?")
    if array.ndim == 3 and len(array) != 1:
        raise ValueError(
            f"faces is a batch of {len(array)}. Build one space for each mesh, and stack those."
        )
    return (array[0] if array.ndim == 3 else array).astype(np.int64)


def _untyped(faces: Foreign, n_vertices: int) -> list[Array]:
    """One (F, corners) array for each number of corners."""
    blocks = [_integers(block) for block in _blocks(faces)]
    if len(blocks) == 1 and blocks[0].ndim == 1 and len(blocks[0]):
        blocks = _from_stream(blocks[0])
    elif all(block.ndim == 2 and block.size for block in blocks):
        blocks = [part for block in blocks for part in _unpadded(block)]
        blocks = _without_corner_counts(blocks, n_vertices)
        listed = isinstance(faces, (list, tuple)) and _repeating_share(blocks[0]) == 0
        blocks = [_with_faces_as_rows(blocks[0])] if len(blocks) == 1 and not listed else blocks
    return blocks


def read_faces(faces: Foreign, n_vertices: int) -> Polygons:
    elements = _typed_elements(faces)
    if elements is None:
        polygons = Polygons(_untyped(faces, n_vertices), [])
    else:
        polygons = Polygons(*([*map(_integers, part)] for part in _polygons_of(elements)))
    blocks = [*polygons.surface, *polygons.of_solids]
    for block in blocks or [np.empty(0)]:
        if block.ndim != 2 or len(block) == 0 or block.shape[1] < 3:
            raise ValueError(
                f"faces must list at least one polygon of 3 or more corners, got shape "
                f"{block.shape}. For points without faces, use Space.from_points."
            )
    low, high = min(b.min() for b in blocks), max(b.max() for b in blocks)
    if low < 0 or high >= n_vertices:
        remedy = "Check that they belong to these vertices."
        if low >= 1 and high == n_vertices:
            remedy = "OBJ files count from 1: subtract 1."
        elif n_vertices <= 3:
            remedy = "If vertices has one vertex in each column, pass vertices.T."
        raise ValueError(
            f"faces must index vertices 0 to {n_vertices - 1}, got {low} to {high}. {remedy}"
        )
    return polygons
