"""Find the vertices of a mesh that are one point, exactly or but for rounding."""

import numpy as np
from scipy.spatial import KDTree

from ..support.types import Array
from .geodesics import components

SEAM_WIDTH = 1e-6  # of the mesh's extent: a few float32 roundings, or six printed digits
MAX_EDGE_SHARE = 1e-2  # of the longest edge at a vertex, so that fine detail is never a seam


def identical_rows(rows: Array) -> Array:
    """For each row, the index of the first that equals it."""
    order = np.lexsort(rows.T)  # stable, so each run starts with its first index
    is_new = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(1)]
    first = np.empty_like(order)
    first[order] = order[is_new][is_new.cumsum() - 1]
    return first


def _seam_width(vertices: Array) -> float:
    """Far from the origin, the coordinates' own rounding is larger."""
    with np.errstate(over="ignore"):
        was_float32 = (vertices.astype(np.float32) == vertices).all()
    rounding = np.finfo(np.float32 if was_float32 else np.float64).eps * np.abs(vertices).max()
    return max(SEAM_WIDTH * np.ptp(vertices, axis=0).max(), 4 * rounding)


def _seam_pairs(vertices: Array, used: Array, polygons: list[Array]) -> tuple[Array, Array]:
    """Close vertices of which one is on an open edge. A closed wall, however thin, has none."""
    n = len(vertices)
    sides = [np.stack([faces, np.roll(faces, 1, 1)], 2).reshape(-1, 2) for faces in polygons]
    i, j = np.concatenate(sides).T
    keys, counts = np.unique(np.minimum(i, j) * n + np.maximum(i, j), return_counts=True)
    ends = np.stack(np.divmod(keys, n))
    border = np.unique(ends[:, (counts == 1) & (ends[0] != ends[1])])
    if len(border) == 0:
        return border, border
    longest = np.zeros(n)
    lengths = np.linalg.norm(vertices[ends[0]] - vertices[ends[1]], axis=1)
    np.maximum.at(longest, ends.ravel(), np.tile(lengths, 2))
    width = min(_seam_width(vertices[used]), MAX_EDGE_SHARE * longest.max())
    trees = (KDTree(vertices[some], balanced_tree=False) for some in (border, used))
    near = KDTree.sparse_distance_matrix(*trees, width, output_type="ndarray")
    i, j = border[near["i"]], used[near["j"]]
    is_edge = np.isin(np.minimum(i, j) * n + np.maximum(i, j), keys)  # a thin face, and no gap
    is_seam = (
        (i != j) & ~is_edge & (near["v"] <= MAX_EDGE_SHARE * np.maximum(longest[i], longest[j]))
    )
    return i[is_seam], j[is_seam]


def representatives(vertices: Array, polygons: list[Array]) -> Array:
    """For each vertex, the first that is the same point; -1 if no polygon uses it."""
    n = len(vertices)
    used = np.flatnonzero(np.bincount(np.concatenate([faces.ravel() for faces in polygons])))
    first = np.full(n, -1)
    first[used] = used[identical_rows(vertices[used])]
    distinct = used[first[used] == used]
    i, j = _seam_pairs(vertices.astype(float), distinct, [first[faces] for faces in polygons])
    if len(i):
        groups = components(n, i, j)
        first[used] = np.unique(groups, return_index=True)[1][groups[first[used]]]
    return first
