"""Split polygons into triangles that stay inside them.

A convex polygon is a fan. Any other loses one ear after another, the one with the shortest
diagonal first (Meisters, 1975). All polygons with one number of corners are clipped together.
"""

import numpy as np

from ..support.types import Array

STRAIGHT = 1e-9  # a turn within this share of a polygon's area is rounding


def _in_own_plane(corners: Array) -> Array:
    """Polygons (F, corners, k) as complex numbers that run counterclockwise."""
    offsets = corners - corners[:, :1]
    offsets /= np.abs(offsets).max((1, 2), keepdims=True).clip(min=1e-300)
    # The area as a bivector, which in any dimension turns a vector by a right angle in the plane.
    area = offsets.swapaxes(1, 2) @ np.roll(offsets, -1, 1)
    area = area.swapaxes(1, 2) - area
    first = area[np.arange(len(area)), np.square(area).sum(2).argmax(1), :, None]
    axes = np.concatenate([first, area @ first], 2)
    flat = offsets @ (axes / np.linalg.norm(axes, axis=1, keepdims=True).clip(min=1e-300))
    return flat[..., 0] + 1j * flat[..., 1]


def _turn(a: Array, b: Array, c: Array) -> Array:
    """Twice the signed area of each triangle."""
    return ((b - a).conj() * (c - a)).imag


def _ears(flat: Array, slack: Array) -> Array:
    """For each polygon, a convex corner whose triangle holds no other corner."""
    before, after = np.roll(flat, 1, 1), np.roll(flat, -1, 1)
    lengths = np.where(_turn(before, flat, after) > slack, abs(after - before), np.inf)
    ranking = lengths.argsort(1, kind="stable")
    ears, waiting = ranking[:, 0].copy(), np.arange(len(flat))  # one that crosses itself has none
    for corners in ranking.T:
        tried, others = corners[waiting], flat[waiting]
        a, b, c = (ends[waiting, tried, None] for ends in (before, flat, after))
        sides = [_turn(u, v, others) for u, v in ((a, b), (b, c), (c, a))]
        inside = (np.min(sides, 0) >= -slack[waiting]) & (others != a) & (others != b)
        is_ear = ~(inside & (others != c)).any(1) & (lengths[waiting, tried] < np.inf)
        ears[waiting[is_ear]], waiting = tried[is_ear], waiting[~is_ear]
        if len(waiting) == 0:
            break
    return ears


def _clipped(faces: Array, flat: Array, slack: Array) -> list[Array]:
    triangles = []
    for size in range(faces.shape[1], 3, -1):
        ears = _ears(flat, slack)[:, None]
        triangles.append(np.take_along_axis(faces, (ears + np.arange(-1, 2)) % size, 1))
        faces, flat = (
            part[np.arange(size) != ears].reshape(-1, size - 1) for part in (faces, flat)
        )
    return [*triangles, faces]


def triangulated(vertices: Array, faces: Array) -> tuple[Array, Array]:
    """The triangles (T, 3) of faces (F, corners), and further edges (E, 2) that lie inside.

    A convex quad gets its other diagonal, so that it does not matter at which corner it starts.
    """
    size = faces.shape[1]
    if size == 3:
        return faces, faces[:0, :2]
    flat = _in_own_plane(vertices[faces])
    slack = STRAIGHT * _turn(0 * flat, flat, np.roll(flat, -1, 1)).sum(1, keepdims=True)
    # A repeated corner has no turn, and could hide one that is not convex.
    turns = _turn(np.roll(flat, 1, 1), flat, np.roll(flat, -1, 1))
    is_convex = ((turns >= -slack) & ((flat != np.roll(flat, 1, 1)) | (size == 4))).all(1)
    convex, rest = faces[is_convex], ~is_convex
    triangles = [convex[:, [0, k, k + 1]] for k in range(1, size - 1)]
    triangles += _clipped(faces[rest], flat[rest], slack[rest]) if rest.any() else []
    return np.concatenate(triangles), convex[:, [1, 3]] if size == 4 else faces[:0, :2]
