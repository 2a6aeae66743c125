"""The forms that a PyTorch Geometric ``Data`` takes, as one flat list of nodes and edges.

Edges stand in ``edge_index``, in the sparse ``adj_t`` of ``ToSparseTensor``, or in the dense
``adj`` of ``ToDense``. The vector ``batch`` says which member each node belongs to. ``ptr`` is only
a fallback, since ``subgraph`` leaves it outdated and poolings drop it. A ``DenseDataLoader``
stacks the members on a first axis instead. Nodes that a mask marks as padding belong to no member.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..support.checks import warn
from ..support.types import Array, Foreign
from .arrays import as_array, densified, is_instance, is_sparse


class Nodes(NamedTuple):
    """How the flat list of nodes divides into members."""

    shape: tuple[int, ...]  # of a tensor with one number for each node: (N,), or stacked (B, n)
    members: list[Array] | None  # the nodes of each. None: one graph, without padding.
    is_batch: bool

    def total(self) -> int:
        return int(np.prod(self.shape))

    def flattened(self, values: Foreign) -> Foreign:
        """Values for the nodes, with one row for each entry of the flat list."""
        if self.members is None or not isinstance(values, (Tensor, np.ndarray)):
            return values
        if len(self.shape) == 2 and values.shape[:2] == self.shape:
            return values.reshape(self.total(), *values.shape[2:])
        real = np.sort(np.concatenate(self.members))
        if values.shape[:1] == real.shape and len(real) < self.total():  # given without padding
            return values[real.searchsorted(np.arange(self.total())).clip(max=len(real) - 1)]
        return values


class Edges(NamedTuple):
    sources: Array
    targets: Array
    given: Foreign = None  # the tensor that they were read from
    values: Foreign = None  # an adjacency's own entries


def _get(data: Foreign, key: str) -> Foreign:
    return getattr(data, key, None)


def has_edges(data: Foreign) -> bool:
    """Whether the data lists its edges in any form, even if the list is empty."""
    return any(_get(data, key) is not None for key in ("edge_index", "adj", "adj_t"))


def is_mesh(data: Foreign) -> bool:
    return _get(data, "pos") is not None and _get(data, "face") is not None


def is_cloud(data: Foreign) -> bool:
    return _get(data, "pos") is not None and not is_mesh(data) and not has_edges(data)


def features_of(data: Foreign) -> Foreign:
    """``x``, unless it has no columns, as in the data sets that have no node labels."""
    x = _get(data, "x")
    return None if 0 in getattr(x, "shape", ())[1:] else x


def _is_collated(data: Foreign) -> bool:
    return is_instance(data, "torch_geometric", "Batch")


def is_batch(data: Foreign) -> bool:
    return _is_collated(data) or _get(data, "batch") is not None


def mesh_constructor(data: Foreign) -> str:
    if is_batch(data):
        return "[Space.from_mesh(one) for one in data.to_data_list()]"
    return "Space.from_mesh(data)"


def _dense_adjacency(data: Foreign) -> Foreign:
    """``adj`` as (n, n) or (B, n, n), and then an axis for the edges' attributes; or None."""
    adjacency = _get(data, "adj")
    if adjacency is None or _get(data, "edge_index") is not None or _is_sparse(adjacency):
        return None
    shape = tuple(adjacency.shape)
    if _get(data, "batch") is not None and len(shape) > 1:
        n = shape[1]  # an ordinary DataLoader puts the members' matrices one below the other
        is_stacked = shape[0] % n == 0 and (shape[0] > n or not data.batch.any())
        shape = (shape[0] // n, n, *shape[1:]) if is_stacked else shape
    elif _get(data, "mask") is not None:
        is_stacked = data.mask.ndim == 2
    else:
        has_stacked_x = getattr(_get(data, "x"), "ndim", 0) == 3
        is_stacked = _is_collated(data) or has_stacked_x or len(shape) == 4
        is_stacked |= len(shape) == 3 and shape[0] != shape[1]
    square, attributes = shape[is_stacked:][:2], shape[is_stacked + 2 :]
    if len(square) != 2 or square[0] != square[1] or len(attributes) > 1:
        raise ValueError(
            f"graph.adj has shape {tuple(adjacency.shape)}, but must be (n, n), or (B, n, n) with "
            "a mask (B, n). Collate padded graphs of one size, as ToDense(num_nodes) makes them."
        )
    return adjacency.reshape(shape if attributes else (*shape, 1))


def _is_sparse(adjacency: Foreign) -> bool:
    return is_sparse(adjacency) or hasattr(adjacency, "coo")  # the latter is of torch_sparse


def _owners(data: Foreign, n: int) -> Array | None:
    """For each node, the number of its member."""
    if _get(data, "batch") is None:
        ends = None if _get(data, "ptr") is None else as_array(data.ptr, "ptr")
        owners = None if ends is None else np.arange(len(ends) - 1).repeat(np.diff(ends))
    else:
        owners = as_array(data.batch, "graph.batch")
    if owners is not None and (owners.shape != (n,) or owners.dtype.kind not in "iu"):
        raise ValueError(
            f"graph.batch has shape {owners.shape} and type {owners.dtype}, but must name a member "
            f"for each of the {n} nodes. Update it, or delete batch and ptr for a single graph."
        )
    return owners


def nodes_of(data: Foreign) -> Nodes:
    if hasattr(data, "node_types"):
        raise TypeError("graph is heterogeneous. Convert it with graph.to_homogeneous().")
    adjacency, points = _dense_adjacency(data), _get(data, "pos")
    mask = _get(data, "pad_node_mask" if adjacency is None else "mask")
    if adjacency is not None:
        shape = tuple(adjacency.shape[:-2])
    elif is_cloud(data):
        shape = tuple(points.shape[:-1])
    else:
        shape = (data.num_nodes or 0,)
    total, count = int(np.prod(shape)), shape[0]
    owners = np.arange(count).repeat(shape[1]) if len(shape) == 2 else _owners(data, total)
    if owners is None and mask is None:
        return Nodes(shape, None, False)
    is_real = np.ones(total, bool) if mask is None else as_array(mask, "mask").ravel() != 0
    if len(is_real) != total:
        raise ValueError(f"graph has a mask of {len(is_real)} entries for {total} nodes. Fix it.")
    real = np.flatnonzero(is_real)
    if owners is None:
        return Nodes(shape, [real], False)
    if len(shape) == 1:
        count = data.num_graphs if _is_collated(data) else 1
    sizes = np.bincount(owners[real], minlength=count)
    if not sizes.all():
        raise ValueError(
            f"Member {sizes.argmin()} of the batch has no nodes, but a space needs at least one. "
            "Keep one of its nodes, or leave that member out on both sides."
        )
    in_order = real[owners[real].argsort(kind="stable")]
    return Nodes(shape, np.split(in_order, sizes.cumsum()[:-1]), True)


def _sparse_edges(adjacency: Foreign) -> Edges:
    if hasattr(adjacency, "coo"):
        i, j, values = adjacency.coo()
    elif isinstance(adjacency, Tensor):
        entries = adjacency.to_sparse_coo().coalesce()
        (i, j), values = entries.indices(), entries.values()
    else:
        entries = adjacency.tocoo()
        i, j, values = entries.row, entries.col, entries.data
    return Edges(as_array(i, "adj"), as_array(j, "adj"), i, values)


def _listed_edges(edge_index: Foreign) -> Edges:
    listed = as_array(edge_index, "edge_index").astype(int)
    if listed.size and (listed.ndim != 2 or len(listed) != 2):
        raise ValueError(
            f"graph.edge_index has shape {listed.shape}, but must be (2, E), with one edge in each "
            "column. For a list of pairs, pass its transpose, edge_index.T."
        )
    i, j = listed.reshape(2, listed.size // 2)
    return Edges(i, j, edge_index)


def edges_of(data: Foreign, nodes: Nodes) -> Edges:
    if _get(data, "edge_index") is not None:
        edges = _listed_edges(data.edge_index)
    elif (adjacency := _dense_adjacency(data)) is not None:
        rows = adjacency.reshape(nodes.total(), *adjacency.shape[-2:])
        entries = as_array(rows, "graph.adj")
        if not np.isfinite(entries).all():
            raise ValueError("graph.adj contains NaN or infinity. In it, 0 means no edge.")
        i, j = np.nonzero(entries.any(2))
        edges = Edges(i, i - i % rows.shape[1] + j, adjacency, rows[i, j])
    elif _get(data, "adj") is not None:
        edges = _sparse_edges(data.adj)
    elif (transposed := _get(data, "adj_t")) is not None:
        is_dense = not _is_sparse(transposed)
        j, i, *rest = _sparse_edges(transposed.to_sparse() if is_dense else transposed)
        edges = Edges(i, j, *rest)
    else:
        _warn_of_missing_edges(data, nodes)
        edges = _listed_edges([])
    ends, n = np.r_[edges.sources, edges.targets], nodes.total()
    if len(ends) and not (ends.min() >= 0 and ends.max() < n):
        raise ValueError(f"graph.edge_index names nodes outside 0 to {n - 1}. Check num_nodes.")
    _warn_of_crossing_edges(edges, nodes)
    return edges


def at_edges(values: Foreign, edges: Edges, nodes: Nodes) -> Foreign:
    """Values that stand in a matrix like ``adj``, in the order of the edges."""
    n, n_axes, shape = nodes.shape[-1], len(nodes.shape) + 1, tuple(getattr(values, "shape", ()))
    if edges.values is None or shape[:n_axes] != (*nodes.shape, n):
        return values
    return densified(values).reshape(-1, n, *shape[n_axes:])[edges.sources, edges.targets % n]


def _warn_of_missing_edges(data: Foreign, nodes: Nodes) -> None:
    if nodes.total() <= len(nodes.members or [None]):  # single nodes have no edges
        return
    cause, meant = "has positions but no edge_index", "Space.from_points(data)"
    if is_mesh(data):
        meant = mesh_constructor(data)
    elif not is_cloud(data):
        cause, meant = "has neither edge_index nor adj", "Space.from_points(data.x)"
        if nodes.is_batch:
            meant = "Space.from_points(Data(pos=data.x, batch=data.batch))"
    warn(
        f"graph {cause}, so all its nodes are equally far apart. You may mean {meant}. For a "
        "graph without edges, give it an empty edge_index."
    )


def _warn_of_crossing_edges(edges: Edges, nodes: Nodes) -> None:
    if nodes.members is None or not nodes.is_batch:
        return
    owners, sizes = np.full(nodes.total(), -1), [*map(len, nodes.members)]
    owners[np.concatenate(nodes.members)] = np.arange(len(sizes)).repeat(sizes)
    own, other = owners[edges.sources], owners[edges.targets]
    if ((own != other) & (own >= 0) & (other >= 0)).any():
        warn(
            "graph has edges between different members of its batch, which are ignored. Build "
            "them within each member, as knn_graph(x, k, batch) does. If all nodes are one graph, "
            "pass Data(x=graph.x, edge_index=graph.edge_index)."
        )
