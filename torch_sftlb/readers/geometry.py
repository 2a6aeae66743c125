"""The vertices and faces of other libraries' meshes and point clouds."""

import numpy as np

from ..support.types import Foreign
from .cell_types import vtk_blocks
from .containers import is_geometric, is_instance


def unpacked(mesh: Foreign) -> tuple[Foreign, Foreign] | None:
    """The vertices, and the faces or None for a cloud. None if this is neither."""
    if is_instance(mesh, "pyvista", "MultiBlock"):
        mesh = mesh.combine()
    if is_instance(mesh, "pyvista", "DataSet"):
        grid = mesh.cast_to_unstructured_grid()
        cells = grid.GetCells()
        parts = grid.celltypes, cells.GetOffsetsArray(), cells.GetConnectivityArray()
        blocks = vtk_blocks(*map(np.asarray, parts)) if grid.n_cells else []
        is_cloud = all(kind == "line" for kind, _ in blocks)
        return np.array(grid.points), None if is_cloud else blocks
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
        return mesh.points, mesh.cells or None
    return None


def points_of(value: Foreign, name: str, *, bare: bool) -> Foreign:
    """A cloud's or a mesh's vertices; anything else as it is. A ``bare`` mesh is ambiguous."""
    found = unpacked(value)
    if found is None:
        return value
    if bare and found[1] is not None:
        raise TypeError(
            f"{name} is a mesh, which has two kinds of distance. Pass Space.from_mesh({name}, "
            f"n_points=500) for those along its surface, or Space.from_points({name}) for the "
            "straight ones between its vertices."
        )
    return found[0]
