"""NetworkX graphs, PyTorch Geometric data and adjacency matrices, each read as a list of edges.

The user's values for nodes and edges are put in the order of that list. ``graphs`` makes matrices
of it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..support.checks import warn
from ..support.types import Array, Foreign
from . import arrays, geometric, labels
from .arrays import as_array, as_tensor, densified
from .validation import warn_if_tracked

# Stands for features that the loss ignores, so that not even the default ones are read.
UNUSED = object()


class EdgeList(NamedTuple):
    """Directed edges, with the user's per-node arguments in node order."""

    n_nodes: int
    sources: Array
    targets: Array
    lengths: Array | None  # None: hops
    features: Foreign
    weights: Foreign
    edge_features: Foreign  # in the order of the edges
    directed: bool | None = None  # None: the container cannot say
    device: torch.device | None = None
    layout: geometric.Nodes | None = None  # of PyTorch Geometric data, which may be a batch
    nodes: labels.Labels | None = None  # their names


def _placed(edges: Foreign, lengths: Foreign) -> torch.device | None:
    """The device for the distances, or None.

    Lengths on the host, like arrays, follow the other arguments.
    """
    if isinstance(edges, Tensor):
        return edges.device
    first = lengths[0] if isinstance(lengths, (list, tuple)) and lengths else lengths
    return first.device if isinstance(first, Tensor) and not first.is_cpu else None


def _lengths(values: Foreign, n_edges: int) -> Array | None:
    if values is None:
        return None
    if isinstance(values, (list, tuple)) and _placed(None, values) is not None:
        values = as_tensor(values, "edge_length")
    warn_if_tracked(values, "edge_length")
    lengths = as_array(values, "edge_length")
    if lengths.shape not in ((n_edges,), (n_edges, 1)):
        raise ValueError(
            f"edge_length has shape {lengths.shape}, but the graph has {n_edges} edges. "
            "Give one length per edge, in the graph's order."
        )
    if not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise ValueError("edge_length has negative, NaN or infinite entries. Replace or drop them.")
    return lengths.ravel()


def _packed(values: list[Foreign], name: str) -> Foreign:
    if values and isinstance(values[0], Tensor):
        return values
    if values and arrays.is_labelled(values[0]):  # a series for each node, matched by name
        return type(values[0].to_frame())(values).reset_index(drop=True)
    return as_array(values, name)


def _collect(items: Sequence[tuple[object, Mapping]], key: str, name: str, kind: str) -> Foreign:
    for item, attributes in items:
        if key not in attributes:
            raise ValueError(
                f"{name}={key!r}, but {kind} {item!r} has no such attribute, only "
                f"{list(attributes)}. Set it on every {kind}, or pass an array."
            )
    return _packed([attributes[key] for _, attributes in items], name)


def _by_node(value: Foreign, nodes: labels.Labels, name: str) -> Foreign:
    ordered = labels.rows_in_order(value, nodes, name, "the graph's nodes")
    if isinstance(value, Mapping):
        return _packed(ordered, name)
    return ordered.reset_index(drop=True) if arrays.is_labelled(ordered) else ordered


def _by_edge(value: Foreign, edges: list[tuple], either_way: bool, name: str) -> Foreign:
    """Values that are labelled by (source, target), in the order of the edges."""
    named = set(labels.of_rows(value) or ())
    if either_way:
        edges = [edge if edge in named else (edge[1], edge[0], *edge[2:]) for edge in edges]
    ordered = labels.rows_in_order(value, edges, name, "the graph's edges")
    return (
        _packed(ordered, name) if isinstance(value, Mapping) and name != "edge_length" else ordered
    )


def _from_networkx(
    graph: Foreign,
    features: Foreign,
    weights: Foreign,
    edge_length: Foreign,
    edge_features: Foreign,
) -> EdgeList:
    def per_node(value: Foreign, name: str) -> Foreign:
        if isinstance(value, str):
            return _collect(list(graph.nodes(data=True)), value, name, "node")
        if value is not None and value is not UNUSED and labels.of_rows(value) is None:
            labels.warn_if_renumbered(list(graph), name, "graph")
        return _by_node(value, list(graph), name)

    edges = [((u, v), attributes) for u, v, attributes in graph.edges(data=True)]
    position, is_directed = {node: k for k, node in enumerate(graph)}, graph.is_directed()
    i, j = np.array([[position[u], position[v]] for (u, v), _ in edges], int).reshape(-1, 2).T

    def per_edge(value: Foreign, name: str) -> Foreign:
        if value is True or isinstance(value, str):
            return _collect(edges, "weight" if value is True else value, name, "edge")
        return None if value is None else _by_edge(value, [*graph.edges], not is_directed, name)

    edge_length = per_edge(edge_length, "edge_length")
    lengths = _lengths(edge_length, len(edges))
    features, weights = per_node(features, "features"), per_node(weights, "weights")
    edge_features = per_edge(edge_features, "edge_features")
    found = EdgeList(len(position), i, j, lengths, features, weights, edge_features, is_directed)
    return found._replace(device=_placed(None, edge_length), nodes=list(graph))


def _from_geometric(
    data: Foreign, features: Foreign, weights: Foreign, edge_length: Foreign, edge_features: Foreign
) -> EdgeList:
    def resolve(value: Foreign, name: str) -> Foreign:
        if isinstance(value, str) and getattr(data, value, None) is None:
            raise ValueError(f"{name}={value!r}, but the graph has only {sorted(data.keys())}.")
        return getattr(data, value) if isinstance(value, str) else value

    nodes = geometric.nodes_of(data)
    edges, n = geometric.edges_of(data, nodes), nodes.total()
    i, j = edges.sources, edges.targets

    def per_edge(value: Foreign, name: str, default: str) -> Foreign:
        if value is True:
            value = default if edges.values is None else edges.values
        value = geometric.at_edges(resolve(value, name), edges, nodes)
        if labels.of_rows(value) is None:
            return value
        return _by_edge(value, list(zip(i.tolist(), j.tolist(), strict=True)), True, name)

    lengths = per_edge(edge_length, "edge_length", "edge_weight")
    edge_features = per_edge(edge_features, "edge_features", "edge_attr")
    features = geometric.features_of(data) if features is None else resolve(features, "features")
    device, lengths = _placed(edges.given, lengths), _lengths(lengths, len(i))
    features = _by_node(features, range(n), "features")
    weights = _by_node(resolve(weights, "weights"), range(n), "weights")
    found = EdgeList(n, i, j, lengths, features, weights, edge_features)
    return found._replace(device=device, layout=nodes)


def _stored_entries(adjacency: Foreign) -> sparse.coo_array:
    """The entries of an adjacency in row-major order.

    A sparse matrix keeps the zeros that it stores.
    """
    layouts = torch.sparse_coo, torch.sparse_csr, torch.sparse_csc
    if isinstance(adjacency, Tensor) and adjacency.layout in layouts:
        listed = adjacency.detach().to_sparse_coo().coalesce()
        if listed.sparse_dim() == listed.ndim == 2:
            values = as_array(listed.values(), "graph")
            values = values.astype(np.float32) if values.dtype == np.float16 else values
            adjacency = sparse.coo_array((values, listed.indices().cpu().numpy()), listed.shape)
    if not sparse.issparse(adjacency):
        try:
            adjacency = as_array(densified(adjacency), "graph")
        except TypeError:
            raise TypeError(
                "graph must be a NetworkX graph, a PyTorch Geometric Data or Batch, or an "
                f"adjacency, got {type(adjacency).__name__}. For several graphs, use Space.stack."
            ) from None
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise ValueError(f"graph must be a square adjacency matrix, got shape {adjacency.shape}.")
    if adjacency.dtype == np.float16:  # which SciPy does not take
        adjacency = adjacency.astype(np.float32)
    matrix = sparse.csr_array(adjacency, copy=True)
    matrix.sum_duplicates()
    if matrix.dtype == bool or getattr(adjacency, "format", None) in ("bsr", "dia"):
        matrix.eliminate_zeros()  # False is no length, and those formats pad with zeros
    if not np.isfinite(matrix.data).all():
        raise ValueError("graph contains NaN or infinity. In an adjacency, 0 means no edge.")
    return matrix.tocoo()


def _are_edges(entries: sparse.coo_array, edge_length: Foreign) -> Array:
    """Stored zeros are edges of length zero, if the lengths say so."""
    nonzero = entries.data != 0
    stored_zeros = ~nonzero & (entries.row != entries.col)
    if not stored_zeros.any():
        return nonzero
    if edge_length is True:
        return nonzero | stored_zeros
    if densified(edge_length) is not edge_length:
        other, n = _stored_entries(edge_length), np.int64(entries.shape[0])
        return nonzero | np.isin(entries.row * n + entries.col, other.row * n + other.col)
    if edge_length is not None and np.shape(edge_length) != entries.shape:  # one for each edge
        return nonzero | (len(edge_length) == entries.nnz)
    warn(
        "graph stores zeros, which are read as missing edges. If they are edges of length zero, "
        "pass edge_length=True, or for hops set graph.data[:] = 1. If they are missing, call "
        "graph.eliminate_zeros()."
    )
    return nonzero


def _from_adjacency(
    adjacency: Foreign,
    features: Foreign,
    weights: Foreign,
    edge_length: Foreign,
    edge_features: Foreign,
) -> EdgeList:
    per_edge_values = {"edge_length": edge_length, "edge_features": edge_features}
    for name, value in {"features": features, "weights": weights, **per_edge_values}.items():
        if isinstance(value, str):
            raise ValueError(f"{name}={value!r}, but a matrix has no attributes. Pass arrays.")
    warn_if_tracked(adjacency, "graph")
    entries = _stored_entries(labels.square_in_order(adjacency, "graph"))
    n, kept = entries.shape[0], _are_edges(entries, edge_length)
    i, j = entries.row[kept], entries.col[kept]
    names, device = labels.of_rows(adjacency), _placed(adjacency, edge_length)

    def per_edge(value: Foreign, name: str) -> Foreign:
        if arrays.is_labelled(value) and value.shape == entries.shape:
            ordered = labels.rows_in_order(value, names, name, "the graph's nodes")
            value = labels.square_in_order(ordered, name)
        value = entries.data[kept] if value is True else densified(value)
        if tuple(getattr(value, "shape", ())[:2]) == entries.shape:
            return (value if isinstance(value, Tensor) else as_array(value, name))[i, j]
        if labels.of_rows(value) is None:
            return value
        nodes = names or range(n)
        return _by_edge(
            value, [(nodes[u], nodes[v]) for u, v in zip(i, j, strict=True)], True, name
        )

    def per_node(value: Foreign, name: str) -> Foreign:
        unnamed = names is None and not isinstance(value, Mapping)
        return value if unnamed else _by_node(value, names or range(n), name)

    edge_length, edge_features = (per_edge(value, name) for name, value in per_edge_values.items())
    lengths, known = _lengths(edge_length, len(i)), labels.of_points(adjacency, features, weights)
    features, weights = per_node(features, "features"), per_node(weights, "weights")
    return EdgeList(n, i, j, lengths, features, weights, edge_features, device=device, nodes=known)


def read_edges(graph: Foreign, features: Foreign, weights: Foreign, *per_edge: Foreign) -> EdgeList:
    edge_length, edge_features = (None if value is False else value for value in per_edge)
    given = graph, features, weights, edge_length, edge_features
    if arrays.is_networkx(graph):
        return _from_networkx(*given)
    return _from_geometric(*given) if arrays.is_geometric(graph) else _from_adjacency(*given)
