"""The vertices and faces of other libraries' meshes and point clouds."""

import numpy as np

from ..support.types import Foreign
from .cell_types import has_area, vtk_blocks
from .containers import is_geometric, is_instance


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
        cells = grid.GetCells()
        parts = grid.celltypes, cells.GetOffsetsArray(), cells.GetConnectivityArray()
        blocks = vtk_blocks(*map(np.asarray, parts)) if grid.n_cells else []
        return np.array(grid.points), [block for block in blocks if has_area(*block)]
    if is_geometric(mesh):
        if getattr(mesh, "ptr", None) is not None:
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
        return mesh.points, [block for block in typed if has_area(*block)]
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
