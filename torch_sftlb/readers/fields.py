"""Read the arguments of one space together."""

from collections.abc import Callable
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from ..support.memory import to_device
from ..support.tracing import has_values
from ..support.types import Array, Foreign, Metric
from . import arrays, geometric, labels, mesh_formats, validation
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
    rare_shares: tuple[float, ...] | None
    edge_features: Tensor | None
    n_channels: int


class Split(NamedTuple):
    """Spaces whose points are rows of the same tensors, as in a PyTorch Geometric batch."""

    members: list[Fields]
    rows: list[Array]  # of each member
    joined: dict[str, Tensor]  # those tensors, by the name of their field
    is_batch: bool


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
    may_be_sparse: bool = False,
    edges: Foreign = None,
) -> Fields:
    """Read points under a ``metric``, or a matrix if there is no metric."""
    if data is None:
        raise TypeError(f"{name} is None. Pass a tensor or an array.")
    if metric is None:
        data = labels.square_in_order(data, name)
    elif not isinstance(data, Tensor) or arrays.is_sparse(data):
        data = arrays.densified(mesh_formats.points_of(data, name, bare=False))
    columns = labels.of_columns(features)
    features, weights = labels.per_point(name, data, features, weights)
    names = labels.of_points(data, features, weights)
    given = {name: data, "features": features, "weights": weights, "edge_features": edges}
    may_shift = metric in ("euclidean", "sqeuclidean")
    data, features, weights, edges = arrays.as_tensors(given, may_shift=may_shift, may_wait=False)
    validation.structure_shape(data, name, square=metric is None)
    shape = tuple(data.shape[:-1])
    if features is not None:
        features = validation.per_point(features, "features", shape, vectors=True)
    if weights is not None:
        weights = validation.per_point(weights, "weights", shape, vectors=False)
    if edges is not None:
        edges = validation.per_pair(edges, tuple(data.shape))
    uniform, rare_shares = weights is None, None
    if validate and has_values(data):
        tensors = [tensor for tensor in (data, features, edges) if tensor is not None]
        sample = validation.sampled_rows(data if may_be_sparse else None, edges, weights)
        is_ordinary, extremes, sample = validation.screen(tensors, weights, also=sample)
        rare_shares = validation.rare_shares(*sample) if sample and is_ordinary else None
        if not is_ordinary:
            data = _checked(data, name, may_shift)
            features = None if features is None else _checked(features, "features", False)
            edges = None if edges is None else _checked(edges, "edge_features", False)
        if weights is not None:
            are_equal = validation.weights_are_equal(weights, "weights", extremes)
            # Learned weights that are equal now will not stay equal.
            uniform = are_equal and not weights.requires_grad
    return {
        "data": data,
        "metric": metric,
        "features": features,
        "weights": weights,
        "uniform": uniform,
        "columns": columns,
        "origins": labelled(names) if data.ndim == 2 else None,
        "rare_shares": rare_shares,
        "edge_features": edges,
        "n_channels": 1 if edges is None else 1 + edges.shape[-1],
    }


def split(
    nodes: geometric.Nodes,
    given: dict[str, Foreign],
    device: torch.device | None,
    read_member: Callable[..., Fields],
) -> Split:
    """``read_member`` takes a member's nodes, and its own rows of each of the ``given`` values."""
    assert nodes.members is not None
    joined = {}
    for name, values in given.items():
        if values is not None:
            is_placed, values = isinstance(values, Tensor), arrays.densified(values)
            values = nodes.flattened(arrays.as_tensor(values, name))
            values = values if is_placed or device is None else to_device(values, device)
            joined[name] = validation.per_point(values, name, (nodes.total(),), name != "weights")
    members = []
    for rows in nodes.members:
        is_run = len(rows) > 0 and rows[-1] - rows[0] + 1 == len(rows)
        index = slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows
        own = {name: joined[name][index] if name in joined else None for name in given}
        members.append(read_member(index, *own.values()))
    columns = labels.of_columns(given["features"])
    return Split(
        [{**m, "columns": columns} for m in members], nodes.members, joined, nodes.is_batch
    )


def read_points(
    points: Foreign, metric: Metric, features: Foreign, weights: Foreign, validate: bool
) -> Fields | Split:
    """As ``read``, and a PyTorch Geometric batch as its clouds."""
    has_points = arrays.is_geometric(points) and getattr(points, "pos", None) is not None
    if not has_points or (nodes := geometric.nodes_of(points)).members is None:
        return read("points", points, metric, features, weights, validate)

    def member(_: object, own: Tensor, *rest: Foreign) -> Fields:
        return read("points", own, metric, rest[0], rest[1], validate)

    given = {"data": points.pos, "features": features, "weights": weights}
    return split(nodes, given, getattr(points.pos, "device", None), member)


def read_bare(points: Foreign, name: str) -> Tensor:
    """Read points that came without a constructor. ``checked_clouds`` checks their values later."""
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
    """Check the values of the clouds that ``read_bare`` gave, with one wait for each device."""
    on_device: dict[torch.device, list[Tensor]] = {}
    for points in clouds.values():
        on_device.setdefault(points.device, []).append(points)
    for tensors in on_device.values():
        if has_values(tensors[0]) and not validation.screen(tensors, are_bare=True)[0]:
            clouds = {name: _checked(points, name, True) for name, points in clouds.items()}
            for name, points in clouds.items():
                validation.not_a_matrix(points, name)
    return clouds
