"""Read a mesh as files deliver it, and carry its per-vertex data over to the samples."""

import numpy as np
import torch
from torch import Tensor

from ..support import checks
from ..support.memory import require_memory
from ..support.precision import floating_type, wide_type
from ..support.types import Array, Foreign
from . import arrays, fields, geodesics, labels, validation
from . import faces as face_layouts


def read(
    vertices: Foreign, faces: Foreign, features: Foreign, weights: Foreign, n_points: int | None
) -> fields.Fields:
    """The samples' distances, features, weights and vertex indices."""
    by_area = isinstance(weights, str) and bool(checks.choice(weights, "weights", ["area"]))
    validation.warn_if_tracked(vertices, "vertices")
    columns = labels.of_columns(features)
    features, weights = labels.per_point("vertices", vertices, features, weights)
    vertices, features, weights = arrays.as_tensors(
        {"vertices": vertices, "features": features, "weights": None if by_area else weights},
        may_shift=True,
    )
    vertices = vertices[0] if vertices.ndim == 3 and len(vertices) == 1 else vertices
    if vertices.ndim != 2 or 0 in vertices.shape:
        raise ValueError(f"vertices must have shape (V, k), got {tuple(vertices.shape)}.")
    validation.finite(vertices, "vertices")
    shape, device = (len(vertices),), vertices.device
    dtype = torch.promote_types(floating_type(vertices, features, weights), torch.float32)
    if features is not None:
        features = validation.per_point(features, "features", shape, vectors=True)
    if weights is not None:
        weights = validation.per_point(weights, "weights", shape, vectors=False)
        validation.weights_are_equal(weights)

    surface = geodesics.weld(
        arrays.as_array(vertices, "vertices"), face_layouts.read(faces, len(vertices))
    )
    count = len(surface.vertices)
    if n_points is not None:
        count = n_points = checks.integer(n_points, "n_points", 1, count)
    job = "The distance matrix of {} vertices"
    remedy = "Pass n_points=1000, or for straight distances use Space.from_points(...).coarsened."
    require_memory(16 * count**2, torch.device("cpu"), job, (count,), remedy)
    samples, distances, nearest = geodesics.farthest_point_samples(surface, n_points)

    def placed(array: Array) -> Tensor:
        tensor = torch.from_numpy(array)
        return (tensor.to(dtype) if tensor.is_floating_point() else tensor).to(device)

    if by_area:
        weights = placed(np.bincount(nearest, surface.vertex_areas(), count))
    elif weights is not None:
        used = np.flatnonzero(surface.welded >= 0)
        totals = torch.zeros(count, dtype=wide_type(device), device=device)
        owners = placed(nearest[surface.welded[used]])
        weights = totals.index_add(0, owners, weights[placed(used)].to(totals.dtype)).to(dtype)
    indices = placed(surface.original[samples])
    features = None if features is None else features[indices]
    found = fields.read("distances", placed(distances), None, features, weights, True)
    return {**found, "indices": indices, "columns": columns}
