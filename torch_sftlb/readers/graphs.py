"""A graph as the matrix of its shortest paths."""

from itertools import pairwise

import numpy as np
import torch
from scipy.sparse import csr_array

from ..support import checks
from ..support.memory import HOST, require_memory
from ..support.types import Array, Foreign
from . import arrays, containers, edges, fields, geodesics, labels, validation
from .edges import EdgeList
from .origins import labelled

ROUNDING = 1e-5  # by which the two lengths of an undirected edge may differ


def _is_symmetric(matrix: csr_array) -> bool:
    n = np.int64(matrix.shape[0])
    i, j = np.arange(n).repeat(np.diff(matrix.indptr)), matrix.indices
    forward, backward = (i * n + j).argsort(), (j * n + i).argsort()
    if (i[forward] != j[backward]).any() or (j[forward] != i[backward]).any():
        return False
    return bool(
        (abs(matrix.data[forward] - matrix.data[backward]) <= ROUNDING * matrix.data[forward]).all()
    )


def _edge_matrix(graph: EdgeList, directed: bool | None) -> csr_array:
    i, j = graph.sources, graph.targets
    lengths = np.ones(len(i)) if graph.lengths is None else graph.lengths
    if directed is False or graph.directed is False:
        i, j, lengths = np.r_[i, j], np.r_[j, i], np.tile(lengths, 2)
    matrix = geodesics.edge_matrix(graph.n_nodes, i, j, lengths)
    if directed is None and graph.directed is None and not _is_symmetric(matrix):
        checks.warn(
            "graph is not symmetric, so its edges are followed one way only. If they go both ways, "
            "as in a neighbour graph or a list that names each edge once, pass directed=False to "
            "Space.from_graph. If one way is meant, pass directed=True."
        )
    return matrix


def _distances(matrix: csr_array, lengths: Array | None, unreachable: float | str | None) -> Array:
    n = matrix.shape[0]
    if n == 0:
        raise ValueError("graph is empty. A space needs at least one node.")
    job = "The distance matrix of {} nodes"
    remedy = "Take a subgraph. If the nodes have positions, use Space.from_points(...).coarsened."
    require_memory(16 * n * n, HOST, job, (n,), remedy)
    distances = geodesics.graph_distances(matrix, unreachable)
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
) -> fields.Fields | list[fields.Fields]:
    """One graph, or a list for a PyTorch Geometric batch."""
    if isinstance(unreachable, str):
        checks.choice(unreachable, "unreachable", ["error"])
    elif unreachable is not None:
        unreachable = checks.number(unreachable, "unreachable", 0)
    directed = None if directed is None else checks.flag(directed, "directed")
    graph = edges.read(source, features, weights, edge_length)
    matrix = _edge_matrix(graph, directed)

    def part(values: Foreign, name: str, span: slice) -> Foreign:
        if values is None or graph.boundaries is None:
            return values
        values = arrays.as_tensor(arrays.densified(values), name)
        return validation.per_point(values, name, (graph.n_nodes,), name == "features")[span]

    def member(span: slice) -> fields.Fields:
        own = matrix if graph.boundaries is None else matrix[span, span]
        distances: Foreign = _distances(own, graph.lengths, unreachable)
        if graph.device is not None:
            distances = torch.from_numpy(distances).to(graph.device)
        data = part(graph.features, "features", span), part(graph.weights, "weights", span)
        found = fields.read("distances", distances, None, *data, True)
        columns = labels.of_columns(graph.features)
        return {**found, "columns": columns, "origins": labelled(graph.nodes)}

    members = [member(slice(*ends)) for ends in pairwise(graph.boundaries or [0, graph.n_nodes])]
    return members[0] if graph.boundaries is None else members


def require_edges(graph: Foreign, name: str) -> None:
    """A graph that came without a constructor must not be a mesh or a cloud."""
    if containers.is_geometric(graph) and (meant := edges.geometric_constructor(graph)):
        raise ValueError(
            f"{name} has positions but no edge_index, so it is no graph. Pass {meant}."
        )
