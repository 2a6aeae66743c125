"""A graph as the matrix of its shortest paths, or as its adjacency; and its edge features.

``edge_lists`` reads the graph, and SciPy's Dijkstra (1959) then runs from every node.
Pairs without a path get a finite distance, just beyond all others, where the textbook has infinity.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from torch import Tensor
from torch.nn.functional import pad

from ..support import checks
from ..support.checks import warn
from ..support.memory import HOST, require_memory, upload
from ..support.types import Array, Foreign
from . import arrays, fields
from .arrays import densified
from .edge_lists import UNUSED, EdgeList, read_edges
from .labels import labelled

MAX_SCANNED = 2**22  # nodes and edges in one call of SciPy, which cannot see Ctrl-C
ROUNDING = 1e-5  # by which the two lengths of an undirected edge may differ
BYTES_PER_ENTRY = 16  # SciPy's float64, and the copies on the way to the result's type


class _Arrows(NamedTuple):
    """The directed edges that count, and the place of each in the graph's ``EdgeList``."""

    sources: Array
    targets: Array
    lengths: Array
    places: Array


def _edge_matrix(n: int, sources: Array, targets: Array, values: Array) -> csr_array:
    ends = sources.astype(np.int32), targets.astype(np.int32)  # as csgraph needs
    return csr_array((values, ends), (n, n))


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


def _arrows(graph: EdgeList, directed: bool | None) -> _Arrows:
    """Undirected edges go both ways. Loops are dropped, and the shortest parallel edge counts."""
    i, j, places = graph.sources, graph.targets, np.arange(len(graph.sources))
    if directed is False or graph.directed is False:
        i, j, places = np.r_[i, j], np.r_[j, i], np.tile(places, 2)
    lengths = np.ones(len(i)) if graph.lengths is None else graph.lengths[places]
    keep = np.flatnonzero(i != j)
    keep = keep[np.argsort(lengths[keep], kind="stable")]
    keep = keep[np.unique(i[keep].astype(np.int64) * graph.n_nodes + j[keep], True)[1]]
    return _Arrows(i[keep], j[keep], lengths[keep].astype(float), places[keep])


def _edge_table(graph: EdgeList, arrows: _Arrows) -> tuple[csr_array, Tensor]:
    """For each pair of nodes a row of the edge features, whose first row holds zeros."""
    values, n_edges = graph.edge_features, len(graph.sources)
    values = arrays.as_exact_tensor(densified(values), "edge_features", False, False)
    if values.ndim not in (1, 2) or len(values) != n_edges or 0 in values.shape[1:]:
        raise ValueError(
            f"edge_features has shape {tuple(values.shape)}, but the graph has {n_edges} edges. "
            "Give one number or vector for each edge, in the graph's order."
        )
    rows = _edge_matrix(graph.n_nodes, arrows.sources, arrows.targets, 1 + arrows.places)
    return rows, pad(values if values.ndim == 2 else values[:, None], (0, 0, 1, 0))


def _adjacency(graph: EdgeList, arrows: _Arrows, directed: bool | None) -> csr_array:
    matrix = _edge_matrix(graph.n_nodes, arrows.sources, arrows.targets, arrows.lengths)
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
    graph = read_edges(source, features, weights, edge_length, edge_features)
    arrows = _arrows(graph, directed)
    matrix = _adjacency(graph, arrows, directed)
    table = None if graph.edge_features is None else _edge_table(graph, arrows)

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
