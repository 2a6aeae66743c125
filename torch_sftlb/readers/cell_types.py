"""The polygons of typed cells, as meshio and VTK list them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..support.types import Array, Foreign

# Each cell's polygons, by corner. Curved cells list their corners first, and count by those.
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


class Polygons(NamedTuple):
    """Arrays (F, corners) of vertex indices."""

    surface: list[Array]
    of_solids: list[Array]  # all sides of the volume cells, also the inner ones


def _shape_of(kind: str) -> str:
    """``"triangle6"`` and ``"VTK_LAGRANGE_TRIANGLE"`` are both a ``"triangle"``."""
    name = re.sub(r"\d+$", "", kind.lower()).rpartition("_")[2]
    return {"quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name)


def has_area(kind: str, cells: Foreign) -> bool:
    return _shape_of(kind) not in WITHOUT_AREA and len(cells) > 0


def _strip_triangles(strips: Array) -> Array:
    triangles = np.lib.stride_tricks.sliding_window_view(strips, 3, axis=1).copy()
    triangles[:, 1::2] = triangles[:, 1::2, ::-1]
    return triangles.reshape(-1, 3)


def polygons_of(blocks: Iterable[tuple[str, Foreign]]) -> Polygons:
    """From (type, cells) pairs. Points and lines have no area, and are left out."""
    found = Polygons([], [])
    for kind, listed in blocks:
        shape = _shape_of(kind)
        if not has_area(kind, listed):
            continue
        if shape not in (*SURFACES, *SOLIDS, "polygon", "strip"):
            raise ValueError(
                f"The mesh has cells of type {kind!r}, whose sides are unknown here. Pass its "
                "surface: pyvista.wrap(mesh).extract_surface().triangulate()."
            )
        for size in sorted({len(cell) for cell in listed} if shape == "polygon" else {0}):
            cells = np.asarray([cell for cell in listed if len(cell) == size] if size else listed)
            if shape in SOLIDS:
                found.of_solids.extend(cells[:, side] for side in SOLIDS[shape])
            elif shape in SURFACES:
                found.surface.extend(cells[:, side] for side in SURFACES[shape])
            else:
                found.surface.append(cells if shape == "polygon" else _strip_triangles(cells))
    return found


def vtk_blocks(numbers: Array, offsets: Array, corners: Array) -> list[tuple[str, Array]]:
    """The (type, cells) pairs of an unstructured grid."""
    names = {number: name for name, known in VTK_NUMBERS.items() for number in known}
    sizes, blocks = np.diff(offsets), []
    for number in np.unique(numbers):
        for size in np.unique(sizes[numbers == number]):
            starts = offsets[:-1][(numbers == number) & (sizes == size)]
            cells = corners[starts[:, None] + np.arange(size)]
            blocks.append((names.get(number, f"VTK {number}"), cells))
    return blocks
