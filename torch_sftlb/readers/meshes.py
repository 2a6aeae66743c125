"""Read a mesh as files and libraries deliver it, and carry its per-vertex data to the samples."""

import numpy as np
import torch
from torch import Tensor

from ..support import checks
from ..support.memory import HOST, require_memory
from ..support.precision import floating_type, wide_type
from ..support.types import Array, Foreign
from . import arrays, faces, fields, geodesics, geometry, heat, labels, sampling, validation
from .origins import Origin
from .surfaces import Surface, weld

MAX_DETACHED = 0.02  # the share of the weight that may lie off the main part without a warning


def _unpacked(mesh: Foreign) -> tuple[Foreign, Foreign]:
    vertices, polygons = geometry.unpacked(mesh) or (None, None)
    if vertices is not None and polygons is None:
        raise TypeError(
            f"faces is missing, and vertices, a {type(mesh).__name__}, has only points or lines. "
            "For points without faces, use Space.from_points."
        )
    if polygons is None:
        raise TypeError(
            f"faces is missing, and vertices, a {type(mesh).__name__}, is no surface mesh of "
            "trimesh, PyVista, meshio, Open3D or PyTorch Geometric. Pass faces; load a scene with "
            "force='mesh'; or for points without faces, use Space.from_points."
        )
    return vertices, polygons


def _warn_of_parts(surface: Surface, mass: Array) -> None:
    totals = np.bincount(surface.parts, mass if mass.any() else None)
    outside = 1 - totals.max() / totals.sum()
    if outside > MAX_DETACHED:
        checks.warn(
            f"The mesh has {len(totals):,} separate parts, and {outside:.0%} of its weight lies "
            "off the largest. No path joins them, so their placement is lost. To keep it, pass "
            "samples of the surface to Space.from_points, or unite the parts first. If only each "
            "part's own shape should count, pass separate_parts=True."
        )


def _distances(surface: Surface, samples: Array, across_faces: bool) -> Array:
    distances, largest = sampling.along_edges(surface, samples)
    if across_faces:
        distances = heat.across_faces(surface, samples, distances)
    distances[np.isinf(distances)] = geodesics.beyond_reach(largest, surface.edges)
    return distances


def _read_arrays(vertices: Foreign, features: Foreign, weights: Foreign) -> list[Foreign]:
    validation.warn_if_tracked(vertices, "vertices")
    features, weights = labels.per_point("vertices", vertices, features, weights)
    vertices, features, weights = arrays.as_tensors(
        {"vertices": vertices, "features": features, "weights": weights}, may_shift=True
    )
    vertices = vertices[0] if vertices.ndim == 3 and len(vertices) == 1 else vertices
    if vertices.ndim != 2 or 0 in vertices.shape:
        raise ValueError(f"vertices must have shape (V, k), got {tuple(vertices.shape)}.")
    validation.finite(vertices, "vertices")
    if features is not None:
        features = validation.per_point(features, "features", (len(vertices),), vectors=True)
    if weights is not None:
        weights = validation.per_point(weights, "weights", (len(vertices),), vectors=False)
        validation.weights_are_equal(weights)
    return [vertices, features, weights]


def read(
    vertices: Foreign,
    polygons: Foreign,
    features: Foreign,
    weights: Foreign,
    n_points: int | None,
    method: str,
    separate_parts: bool,
) -> fields.Fields:
    """The samples' distances, features, weights and vertex indices."""
    across_faces = checks.choice(method, "geodesics", ["edges", "surface"]) == "surface"
    by_area = isinstance(weights, str) and bool(checks.choice(weights, "weights", ["area"]))
    vertices, polygons = _unpacked(vertices) if polygons is None else (vertices, polygons)
    columns, names = labels.of_columns(features), labels.of_points(vertices, features, weights)
    are_arrays = not any(isinstance(given, Tensor) for given in (vertices, features, weights))
    vertices, features, weights = _read_arrays(vertices, features, None if by_area else weights)
    if are_arrays and isinstance(polygons, Tensor):  # they join the one tensor's device
        tensors = vertices, features, weights
        vertices, features, weights = (t if t is None else t.to(polygons.device) for t in tensors)
    if across_faces:
        heat.library(vertices.shape[1])
    dtype = torch.promote_types(floating_type(vertices, features, weights), torch.float32)

    surface = weld(arrays.as_array(vertices, "vertices"), faces.read(polygons, len(vertices)))
    n, used = len(surface.vertices), np.flatnonzero(surface.welded >= 0)
    count = n if n_points is None else checks.integer(n_points, "n_points", 1, n)
    remedy = "Pass n_points=1000, or for straight distances use Space.from_points(...).coarsened."
    require_memory(24 * count**2, HOST, "The distance matrix of {} vertices", (count,), remedy)
    if weights is None:
        mass = surface.vertex_areas()
    else:
        mass = np.bincount(surface.welded[used], arrays.as_array(weights, "weights")[used])
    if not checks.flag(separate_parts, "separate_parts"):
        counts_vertices = weights is None and not by_area and n_points is None
        _warn_of_parts(surface, np.ones(n) if counts_vertices else mass)
    samples = nearest = np.arange(n)
    if n_points is not None:
        samples, nearest = sampling.farthest_points(surface, mass, count)

    def placed(array: Array) -> Tensor:
        tensor = torch.from_numpy(array)
        return (tensor.to(dtype) if tensor.is_floating_point() else tensor).to(vertices.device)

    if by_area:
        weights = placed(np.bincount(nearest, mass, count))
    elif weights is not None:
        totals = weights.new_zeros(count, dtype=wide_type(weights.device))
        owners = placed(nearest[surface.welded[used]])
        weights = totals.index_add(0, owners, weights[placed(used)].to(totals.dtype)).to(dtype)
    indices = placed(surface.original[samples])
    features = None if features is None else features[indices]
    distances = placed(_distances(surface, samples, across_faces))
    found = fields.read("distances", distances, None, features, weights, True)
    kept = surface.original[samples]
    names = None if names is None else tuple(names[k] for k in kept)
    origin = Origin(names, torch.from_numpy(kept), len(vertices))
    return {**found, "indices": indices, "columns": columns, "origins": (origin,)}
