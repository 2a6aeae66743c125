"""Read the graph types that users hold. NetworkX and PyTorch Geometric are never imported."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..support import checks
from ..support.memory import require_memory
from ..support.types import Foreign
from . import arrays, geodesics, validation


class Graph(NamedTuple):
    """Directed edges, with the user's per-node arguments resolved to arrays."""

    n_nodes: int
    sources: Foreign
    targets: Foreign
    lengths: Foreign  # None: hops
    features: Foreign
    weights: Foreign
    device: torch.device | None = None
    boundaries: list[int] | None = None  # of the members of a PyTorch Geometric batch


def warn_if_tracked(value: Foreign, name: str) -> None:
    if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        warnings.warn(
            f"No gradient flows through shortest paths to {name}. Pass {name}.detach(), or use "
            "Space.from_points or Space.from_distances to train them.",
            stacklevel=4,
        )


def _lengths(values: Foreign, n_edges: int) -> Foreign:
    if values is None:
        return None
    warn_if_tracked(values, "edge_length")
    lengths = arrays.as_array(values, "edge_length")
    if lengths.shape not in ((n_edges,), (n_edges, 1)):
        raise ValueError(
            f"edge_length has shape {lengths.shape}, but the graph has {n_edges} edges. "
            "Give one length per edge, in the graph's order."
        )
    if not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise ValueError("edge_length has negative, NaN or infinite entries. Replace or drop them.")
    return lengths.ravel()


def _collect(
    items: Sequence[tuple[Foreign, Mapping]], key: Foreign, name: str, kind: str
) -> Foreign:
    for item, attributes in items:
        if key not in attributes:
            raise ValueError(
                f"{name}={key!r}, but {kind} {item!r} has no such attribute, only "
                f"{list(attributes)}. Set it on every {kind}, or pass an array."
            )
    values = [attributes[key] for _, attributes in items]
    return values if values and isinstance(values[0], Tensor) else arrays.as_array(values, name)


def _from_networkx(
    graph: Foreign, features: Foreign, weights: Foreign, edge_length: Foreign
) -> Graph:
    def per_node(value: Foreign, name: str) -> Foreign:
        if isinstance(value, Mapping):
            items = [(node, {name: value[node]} if node in value else {}) for node in graph]
            return _collect(items, name, name, "node")
        is_name = isinstance(value, str)
        return _collect(list(graph.nodes(data=True)), value, name, "node") if is_name else value

    edges = [((u, v), attributes) for u, v, attributes in graph.edges(data=True)]
    position = {node: k for k, node in enumerate(graph)}
    i, j = np.array([[position[u], position[v]] for (u, v), _ in edges], int).reshape(-1, 2).T
    if edge_length is True or isinstance(edge_length, str):
        key = "weight" if edge_length is True else edge_length
        edge_length = _collect(edges, key, "edge_length", "edge")
    lengths = _lengths(edge_length, len(edges))
    if not graph.is_directed():
        i, j, lengths = np.r_[i, j], np.r_[j, i], None if lengths is None else np.tile(lengths, 2)
    features, weights = per_node(features, "features"), per_node(weights, "weights")
    return Graph(len(position), i, j, lengths, features, weights)


def _from_geometric(
    data: Foreign, features: Foreign, weights: Foreign, edge_length: Foreign
) -> Graph:
    def resolve(value: Foreign, name: str) -> Foreign:
        if isinstance(value, str) and getattr(data, value, None) is None:
            raise ValueError(f"{name}={value!r}, but the graph has only {sorted(data.keys())}.")
        return getattr(data, value) if isinstance(value, str) else value

    n, edges = data.num_nodes or 0, data.edge_index
    if edges is None and "adj_t" in data:
        raise ValueError("graph has adj_t but no edge_index. Pass it before ToSparseTensor.")
    i, j = (
        np.empty((2, 0), int) if edges is None else arrays.as_array(edges, "edge_index").astype(int)
    )
    if len(i) and not (min(i.min(), j.min()) >= 0 and max(i.max(), j.max()) < n):
        raise ValueError(f"graph.edge_index names nodes outside 0 to {n - 1}. Check num_nodes.")
    lengths = resolve("edge_weight" if edge_length is True else edge_length, "edge_length")
    features = data.x if features is None else resolve(features, "features")
    device, boundaries = None if edges is None else edges.device, getattr(data, "ptr", None)
    return Graph(
        n, i, j, _lengths(lengths, len(i)), features, resolve(weights, "weights"), device,
        None if boundaries is None else boundaries.tolist(),
    )  # fmt: skip


def _from_adjacency(
    adjacency: Foreign, features: Foreign, weights: Foreign, edge_length: Foreign
) -> Graph:
    for name, value in (("features", features), ("weights", weights), ("edge_length", edge_length)):
        if isinstance(value, str):
            raise ValueError(f"{name}={value!r}, but a matrix has no attributes. Pass arrays.")
    device = None
    if isinstance(adjacency, Tensor):
        warn_if_tracked(adjacency, "graph")
        device, adjacency = adjacency.device, adjacency.to_dense()
    if not sparse.issparse(adjacency):
        try:
            adjacency = arrays.as_array(adjacency, "graph")
        except TypeError:
            raise TypeError(
                "graph must be a NetworkX graph, a PyTorch Geometric Data or Batch, or an "
                f"adjacency, got {type(adjacency).__name__}. For several graphs, use Space.stack."
            ) from None
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise ValueError(f"graph must be a square adjacency matrix, got shape {adjacency.shape}.")
    if adjacency.dtype == np.float16:  # which SciPy does not take
        adjacency = adjacency.astype(np.float32)
    matrix = sparse.csr_matrix(adjacency, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    edges = matrix.tocoo()
    if not np.isfinite(edges.data).all():
        raise ValueError("graph contains NaN or infinity. In an adjacency, 0 means no edge.")
    if edge_length is True:
        edge_length = edges.data
    elif sparse.issparse(edge_length):
        edge_length = edge_length.toarray()
    if getattr(edge_length, "shape", None) == matrix.shape:
        edge_length = arrays.as_array(edge_length, "edge_length")[edges.row, edges.col]
    lengths = _lengths(edge_length, edges.nnz)
    return Graph(matrix.shape[0], edges.row, edges.col, lengths, features, weights, device)


def read(graph: Foreign, features: Foreign, weights: Foreign, edge_length: Foreign) -> Graph:
    libraries = {kind.__module__.partition(".")[0] for kind in type(graph).__mro__}
    reader: Callable[..., Graph] = _from_adjacency
    if "networkx" in libraries:
        reader = _from_networkx
    elif "torch_geometric" in libraries and not hasattr(graph, "node_types"):
        reader = _from_geometric
    elif "torch_geometric" in libraries:
        raise TypeError("graph is heterogeneous. Convert it with graph.to_homogeneous().")
    return reader(graph, features, weights, None if edge_length is False else edge_length)


def _distances(
    graph: Graph, start: int, stop: int, edges: Foreign, unreachable: Foreign
) -> Foreign:
    n = stop - start
    if n == 0:
        raise ValueError("graph is empty. A space needs at least one node.")
    job, remedy = "The distance matrix of {} nodes", "Coarsen the graph, or take a subgraph."
    require_memory(16 * n * n, torch.device("cpu"), job, (n,), remedy)
    matrix = geodesics.graph_distances(edges[start:stop, start:stop], unreachable)
    if graph.lengths is not None and graph.lengths.dtype.kind == "f":
        return matrix.astype(np.promote_types(graph.lengths.dtype, np.float32))
    # Hops stay integers, so that they take the floating type of whatever they meet.
    whole = np.abs(matrix).max() < 2**31 and (matrix == matrix.round()).all()
    return matrix.astype(np.int32) if whole else matrix


def members(graph: Graph, unreachable: Foreign) -> list[tuple[Foreign, Foreign, Foreign]]:
    """The distances, features and weights of the graph, or of each graph in a batch."""
    if isinstance(unreachable, str):
        checks.choice(unreachable, "unreachable", ["error"])
    elif unreachable is not None:
        unreachable = checks.number(unreachable, "unreachable", 0)
    lengths = np.ones(len(graph.sources)) if graph.lengths is None else graph.lengths
    edges = geodesics.edge_matrix(graph.n_nodes, graph.sources, graph.targets, lengths)

    def part(values: Foreign, name: str, start: int, stop: int) -> Foreign:
        if values is None or graph.boundaries is None:
            return values
        values = arrays.as_tensor(values, name)
        return validation.per_point(values, name, (graph.n_nodes,), name == "features")[start:stop]

    result = []
    for start, stop in pairwise(graph.boundaries or [0, graph.n_nodes]):
        matrix = _distances(graph, start, stop, edges, unreachable)
        features = part(graph.features, "features", start, stop)
        weights = part(graph.weights, "weights", start, stop)
        if graph.device is not None:
            matrix = torch.from_numpy(matrix).to(graph.device)
        result.append((matrix, features, weights))
    return result
