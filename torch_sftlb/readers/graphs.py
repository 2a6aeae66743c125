"""A graph as the matrix of its shortest paths, or as its adjacency; and its edge features.

NetworkX graphs, PyTorch Geometric data and adjacency matrices are each read into an ``EdgeList``,
with the user's data in the order of the nodes. SciPy's Dijkstra (1959) then runs from every node.
Pairs without a path get a finite distance, just beyond all others, where the textbook has infinity.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from torch import Tensor

from ..support import checks
from ..support.checks import warn
from ..support.memory import HOST, require_memory, upload
from ..support.types import Array, Foreign
from . import arrays, fields, geometric, labels
from .arrays import as_array, as_tensor, densified
from .labels import labelled
from .validation import warn_if_tracked

MAX_SCANNED = 2**22  # nodes and edges in one call of SciPy, which cannot see Ctrl-C
ROUNDING = 1e-5  # by which the two lengths of an undirected edge may differ
UNUSED = object()  # as the features: the loss ignores them, so even a default is not read
BYTES_PER_ENTRY = 16  # SciPy's float64, and the copies on the way to the result's type


class EdgeList(NamedTuple):
    """Directed edges, with the user's per-node arguments in node order."""

    n_nodes: int
    sources: Array
    targets: Array
    lengths: Array | None  # None: hops
    features: Foreign
    weights: Foreign
    directed: bool | None = None  # None: the container cannot say
    device: torch.device | None = None
    layout: geometric.Nodes | None = None  # of PyTorch Geometric data, which may be a batch
    nodes: labels.Labels | None = None  # their names
    edge_features: Foreign = None  # in the order of the edges


def _placed(edges: Foreign, lengths: Foreign) -> torch.device | None:
    """Where the distances belong. Lengths on the host, like arrays, follow the other arguments."""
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
    position = {node: k for k, node in enumerate(graph)}
    i, j = np.array([[position[u], position[v]] for (u, v), _ in edges], int).reshape(-1, 2).T

    def per_edge(value: Foreign, name: str) -> Foreign:
        if value is True or isinstance(value, str):
            return _collect(edges, "weight" if value is True else value, name, "edge")
        return (
            None
            if value is None
            else _by_edge(value, [*graph.edges], not graph.is_directed(), name)
        )

    edge_length = per_edge(edge_length, "edge_length")
    lengths = _lengths(edge_length, len(edges))
    features, weights = per_node(features, "features"), per_node(weights, "weights")
    found = EdgeList(len(position), i, j, lengths, features, weights, graph.is_directed())
    found = found._replace(edge_features=per_edge(edge_features, "edge_features"))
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
    return EdgeList(n, i, j, lengths, features, weights, None, device, nodes, None, edge_features)


def _stored_entries(adjacency: Foreign) -> sparse.coo_array:
    """In row-major order. A sparse matrix keeps the zeros that it stores on purpose."""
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
    return EdgeList(n, i, j, lengths, features, weights, None, device, None, known, edge_features)


def _read_edges(
    graph: Foreign, features: Foreign, weights: Foreign, *per_edge: Foreign
) -> EdgeList:
    edge_length, edge_features = (None if value is False else value for value in per_edge)
    given = graph, features, weights, edge_length, edge_features
    if arrays.is_networkx(graph):
        return _from_networkx(*given)
    return _from_geometric(*given) if arrays.is_geometric(graph) else _from_adjacency(*given)


def _counting(n: int, sources: Array, targets: Array, lengths: Array) -> Array:
    """The places of the edges that count: no self-loop, and of parallel edges the shortest."""
    keep = np.flatnonzero(sources != targets)
    keep = keep[np.argsort(lengths[keep], kind="stable")]
    _, first = np.unique(sources[keep].astype(np.int64) * n + targets[keep], return_index=True)
    return keep[first]


def _edge_matrix(n: int, sources: Array, targets: Array, lengths: Array) -> csr_array:
    keep = _counting(n, sources, targets, lengths)
    ends = sources[keep].astype(np.int32), targets[keep].astype(np.int32)  # as csgraph needs
    return csr_array((lengths[keep].astype(float), ends), (n, n))


def components(n: int, sources: Array, targets: Array) -> Array:
    """Each node's connected component, from 0 on."""
    return connected_components(_edge_matrix(n, sources, targets, np.ones(len(sources))), False)[1]


def unreachable_distance(largest_distance: float, edges: csr_array) -> float:
    # Without edges the answer is 2, not 1, which would be the complete graph.
    return largest_distance + edges.data.max() if edges.data.any() else 2.0


def _shortest_paths(edges: csr_array, unreachable: float | str | None) -> Array:
    n = edges.shape[0]
    distances, step = np.empty((n, n)), max(1, MAX_SCANNED // (n + edges.nnz))
    for first in range(0, n, step):
        sources = np.arange(first, min(first + step, n))
        distances[sources] = dijkstra(edges, indices=sources)
    missing = np.isinf(distances)
    if missing.any():
        if unreachable == "error":
            i, j = np.argwhere(missing)[0]
            raise ValueError(
                f"graph is disconnected: no path leads from node number {i} to number {j}. "
                "Pass unreachable=None or a distance for such pairs, or take one component."
            )
        if unreachable is None:
            unreachable = unreachable_distance(distances[~missing].max(), edges)
        distances[missing] = unreachable
    return distances


def _is_symmetric(matrix: csr_array) -> bool:
    n = np.int64(matrix.shape[0])
    i, j = np.arange(n).repeat(np.diff(matrix.indptr)), matrix.indices
    forward, backward = (i * n + j).argsort(), (j * n + i).argsort()
    if (i[forward] != j[backward]).any() or (j[forward] != i[backward]).any():
        return False
    there, back = matrix.data[forward], matrix.data[backward]
    return bool((abs(there - back) <= ROUNDING * there).all())


def _arrows(graph: EdgeList, directed: bool | None) -> tuple[Array, Array, Array]:
    """Sources, targets and lengths. An undirected graph's edges come again, turned round."""
    i, j = graph.sources, graph.targets
    lengths = np.ones(len(i)) if graph.lengths is None else graph.lengths
    if directed is False or graph.directed is False:
        return np.r_[i, j], np.r_[j, i], np.tile(lengths, 2)
    return i, j, lengths


def _edge_table(graph: EdgeList, directed: bool | None) -> tuple[csr_array, Tensor]:
    """For each pair of nodes a row of the edge features, whose first row holds zeros."""
    values, n_edges = graph.edge_features, len(graph.sources)
    values = arrays.as_exact_tensor(densified(values), "edge_features", False, False)
    if values.ndim not in (1, 2) or len(values) != n_edges or 0 in values.shape[1:]:
        raise ValueError(
            f"edge_features has shape {tuple(values.shape)}, but the graph has {n_edges} edges. "
            "Give one number or vector for each edge, in the graph's order."
        )
    i, j, lengths = _arrows(graph, directed)
    keep, n = _counting(graph.n_nodes, i, j, lengths), graph.n_nodes
    rows = csr_array((1 + keep % max(n_edges, 1), (i[keep], j[keep])), (n, n))
    return rows, torch.nn.functional.pad(
        values if values.ndim == 2 else values[:, None], (0, 0, 1, 0)
    )


def _adjacency(graph: EdgeList, directed: bool | None) -> csr_array:
    matrix = _edge_matrix(graph.n_nodes, *_arrows(graph, directed))
    if directed is None and graph.directed is None and not _is_symmetric(matrix):
        warn(
            "graph is not symmetric, so its edges are followed one way only. If they go both ways, "
            "as in a neighbour graph or a list that names each edge once, pass directed=False to "
            "Space.from_graph. If one way is meant, pass directed=True."
        )
    return matrix


def _distances(
    matrix: csr_array, lengths: Array | None, unreachable: float | str | None, by_paths: bool
) -> Array:
    n = matrix.shape[0]
    if n == 0:
        raise ValueError("graph is empty. A space needs at least one node.")
    job = "The distance matrix of {} nodes"
    remedy = "Take a subgraph. If the nodes have positions, use Space.from_points(...).coarsened."
    require_memory(BYTES_PER_ENTRY * n * n, HOST, job, (n,), remedy)
    distances = _shortest_paths(matrix, unreachable) if by_paths else matrix.toarray()
    if lengths is not None and lengths.dtype.kind == "f":
        return distances.astype(np.promote_types(lengths.dtype, np.float32))
    # Hops stay integers, so that they take the floating type of the other inputs.
    whole = np.abs(distances).max() < 2**31 and (distances == distances.round()).all()
    return distances.astype(np.int32) if whole else distances


def read(
    source: Foreign,
    features: Foreign = None,
    weights: Foreign = None,
    edge_length: Foreign = None,
    unreachable: float | str | None = None,
    directed: bool | None = None,
    validate: bool = True,
    edge_features: Foreign = None,
    structure: str = "paths",
) -> fields.Fields | fields.Split:
    """One graph, or the members of a PyTorch Geometric batch."""
    if isinstance(unreachable, str):
        checks.choice(unreachable, "unreachable", ["error"])
    elif unreachable is not None:
        unreachable = checks.number(unreachable, "unreachable", 0)
    directed = None if directed is None else checks.flag(directed, "directed")
    by_paths = checks.choice(structure, "structure", ["paths", "adjacency"]) == "paths"
    if unreachable is not None and not by_paths:
        raise ValueError(
            "unreachable is for structure='paths'. An adjacency has 0 without an edge."
        )
    graph = _read_edges(source, features, weights, edge_length, edge_features)
    matrix = _adjacency(graph, directed)
    table = None if graph.edge_features is None else _edge_table(graph, directed)

    def member(rows: slice | Array | None, features: Foreign, weights: Foreign) -> fields.Fields:
        own = matrix if rows is None else matrix[rows][:, rows]
        distances: Foreign = _distances(own, graph.lengths, unreachable, by_paths)
        if graph.device is not None:
            distances = torch.from_numpy(distances).to(graph.device)
        edges: Foreign = None
        if table is not None:
            places, values = table[0] if rows is None else table[0][rows][:, rows], table[1]
            edges = values[upload(places.toarray(), torch.int64, values.device)]
            is_array = values.is_cpu and not (
                isinstance(graph.edge_features, Tensor) or values.requires_grad
            )
            edges = edges.numpy() if is_array else edges  # which then joins the others' device
        options = validate, not by_paths, edges
        return fields.read("distances", distances, None, features, weights, *options)

    given = {"features": None if graph.features is UNUSED else graph.features}
    given["weights"] = graph.weights
    if graph.layout is not None and graph.layout.members is not None:
        return fields.split(graph.layout, given, graph.device, member)
    origins = labelled(graph.nodes, arrays.is_networkx(source))
    return {**member(None, *given.values()), "origins": origins}
