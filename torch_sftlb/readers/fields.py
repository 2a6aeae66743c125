"""Read the arguments of one space together."""

from typing import TypedDict

import torch
from torch import Tensor

from ..support.tracing import has_values
from ..support.types import Foreign, Metric
from . import arrays, labels, mesh_formats, validation
from .labels import Origin, labelled


class Fields(TypedDict, total=False):
    """What a ``Space`` is built from."""

    data: Tensor
    metric: Metric | None
    features: Tensor | None
    weights: Tensor | None
    indices: Tensor
    uniform: bool
    columns: tuple[str, ...] | None
    origins: tuple[Origin] | None


def _checked(values: Tensor, name: str, may_shift: bool) -> Tensor:
    validation.finite(values, name)
    return arrays.as_exact_tensor(values, name, may_shift, True)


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
    elif not isinstance(data, Tensor) or arrays.is_sparse(data):
        data = arrays.densified(mesh_formats.points_of(data, name, bare=False))
    columns = labels.of_columns(features)
    features, weights = labels.per_point(name, data, features, weights)
    names = labels.of_points(data, features, weights)
    given = {name: data, "features": features, "weights": weights}
    may_shift = metric in ("euclidean", "sqeuclidean")
    data, features, weights = arrays.as_tensors(given, may_shift=may_shift, may_wait=False)
    validation.structure_shape(data, name, square=metric is None)
    shape = tuple(data.shape[:-1])
    if features is not None:
        features = validation.per_point(features, "features", shape, vectors=True)
    if weights is not None:
        weights = validation.per_point(weights, "weights", shape, vectors=False)
    uniform = weights is None
    if validate and has_values(data):
        tensors = [data] if features is None else [data, features]
        is_ordinary, extremes = validation.screen(tensors, weights)
        if not is_ordinary:
            data = _checked(data, name, may_shift)
            features = None if features is None else _checked(features, "features", False)
        if weights is not None:
            are_equal = validation.weights_are_equal(weights, "weights", extremes)
            uniform = are_equal and not weights.requires_grad  # learned ones will not stay so
    return {
        "data": data,
        "metric": metric,
        "features": features,
        "weights": weights,
        "uniform": uniform,
        "columns": columns,
        "origins": labelled(names) if data.ndim == 2 else None,
    }


def read_bare(points: Foreign, name: str) -> Tensor:
    """Points that came without a constructor. Their values are left to ``checked_clouds``."""
    if arrays.is_sparse(points):
        if points.shape[-1:] == points.shape[-2:-1]:
            raise TypeError(
                f"{name} is a square sparse matrix. For an adjacency, pass "
                f"Space.from_graph({name}); if its rows are points, pass Space.from_points({name})."
            )
        points = arrays.densified(points)
    elif points is None:
        raise TypeError(f"{name} is None. Pass a tensor or an array.")
    if isinstance(points, Tensor):
        points = arrays.as_exact_tensor(points, name, True, False)
    else:
        cloud = {name: mesh_formats.points_of(points, name, bare=True)}
        (points,) = arrays.as_tensors(cloud, may_shift=True, may_wait=False)
    validation.structure_shape(points, name, square=False)
    validation.warn_if_channels_first(points, name)
    return points


def checked_clouds(clouds: dict[str, Tensor]) -> dict[str, Tensor]:
    """What ``read_bare`` gave, by name, with one wait for each device."""
    on_device: dict[torch.device, list[Tensor]] = {}
    for points in clouds.values():
        on_device.setdefault(points.device, []).append(points)
    for tensors in on_device.values():
        if has_values(tensors[0]) and not validation.screen(tensors, are_bare=True)[0]:
            clouds = {name: _checked(points, name, True) for name, points in clouds.items()}
            for name, points in clouds.items():
                validation.not_a_distance_matrix(points, name)
    return clouds
