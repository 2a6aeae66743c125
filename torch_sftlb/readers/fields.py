"""Read the arguments of one space together."""

from typing import TypedDict

from torch import Tensor

from ..support.tracing import has_values
from ..support.types import Foreign, Metric
from . import arrays, containers, geometry, labels, validation


class Fields(TypedDict, total=False):
    """What a ``Space`` is built from."""

    data: Tensor
    metric: Metric | None
    features: Tensor | None
    weights: Tensor | None
    indices: Tensor
    uniform: bool
    columns: tuple[str, ...] | None


def read(
    name: str,
    data: Foreign,
    metric: Metric | None,
    features: Foreign,
    weights: Foreign,
    validate: bool,
) -> Fields:
    """Points under a ``metric``, or without one a matrix."""
    if data is None:
        raise TypeError(f"{name} is None. Pass a tensor or an array.")
    if metric is None:
        data = labels.square_in_order(data, name)
    elif not isinstance(data, Tensor) or containers.is_sparse(data):
        data = arrays.densified(geometry.points_of(data, name, bare=False))
    columns = labels.of_columns(features)
    features, weights = labels.per_point(name, data, features, weights)
    data, features, weights = arrays.as_tensors(
        {name: data, "features": features, "weights": weights},
        may_shift=metric in ("euclidean", "sqeuclidean"),
        may_wait=validate,
    )
    validation.structure_shape(data, name, square=metric is None)
    shape = tuple(data.shape[:-1])
    if features is not None:
        features = validation.per_point(features, "features", shape, vectors=True)
    if weights is not None:
        weights = validation.per_point(weights, "weights", shape, vectors=False)
    uniform = weights is None
    if validate and has_values(data):
        validation.finite(data, name)
        if features is not None:
            validation.finite(features, "features")
        if weights is not None:
            # Weights that are learned will not stay equal.
            uniform = validation.weights_are_equal(weights) and not weights.requires_grad
    return {
        "data": data,
        "metric": metric,
        "features": features,
        "weights": weights,
        "uniform": uniform,
        "columns": columns,
    }


def read_bare(points: Foreign, name: str) -> Fields:
    """A tensor or array that came without a constructor, and so might be something else."""
    if containers.is_sparse(points) and points.shape[-1:] == points.shape[-2:-1]:
        raise TypeError(
            f"{name} is a square sparse matrix. For an adjacency, pass Space.from_graph({name}); "
            f"if its rows are points, pass Space.from_points({name})."
        )
    if not isinstance(points, Tensor):
        points = geometry.points_of(points, name, bare=True)
    found = read(name, points, "euclidean", None, None, True)
    validation.not_a_distance_matrix(found["data"], name)
    validation.warn_if_channels_first(found["data"], name)
    return found
