"""The target of ``GraphCrossEntropy``, as padded classes in which 0 means absent.

``parts_of`` only collects the target's tensors, so that they can come to the host together with the
logits. ``padded`` then checks them there.
"""

import numpy as np
from torch import Tensor

from ..support.types import Array, Foreign
from .arrays import as_tensor, is_geometric


def parts_of(nodes: Foreign, edges: Foreign) -> dict[str, Tensor]:
    if not is_geometric(nodes):
        if edges is None:
            raise TypeError(
                "edges is missing. Pass the classes of the nodes (B, M) and of the edges "
                "(B, M, M), or a PyTorch Geometric batch in place of both."
            )
        return {"nodes": as_tensor(nodes, "nodes"), "edges": as_tensor(edges, "edges")}
    if edges is not None:
        raise TypeError("nodes is a PyTorch Geometric batch, which has its edges. Leave edges out.")
    if getattr(nodes, "edge_index", None) is None:
        raise ValueError(
            "nodes has no edge_index. For dense graphs, pass their classes as tensors."
        )
    parts = {key: getattr(nodes, key, None) for key in ("x", "edge_index", "edge_attr", "batch")}
    if parts["batch"] is None:
        parts["batch"] = nodes.edge_index.new_zeros(nodes.num_nodes)
    return {key: as_tensor(part, key) for key, part in parts.items() if part is not None}


def _checked(values: Array, name: str, logits: str, n_classes: int, first: int = 0) -> Array:
    """``first`` is the class that the value 0 becomes."""
    if not (values == np.round(values)).all():
        raise ValueError(f"{name} must hold whole numbers, which are classes. For shares, use FGW.")
    if values.size and not 0 <= values.min() <= values.max() < n_classes - first:
        raise ValueError(
            f"{name} has classes from {values.min():.0f} to {values.max():.0f}, but {logits} has "
            f"{n_classes} logits, of which the first means absent. So the classes must lie "
            f"between 0 and {n_classes - 1 - first}."
        )
    return values.astype(np.int64) + first


def _listed(values: Array | None, count: int, name: str, logits: str, n_classes: int) -> Array:
    """The classes of a batch's nodes or edges, from 1 on. Without labels, all have class 1."""
    if values is None or values.size == 0:
        return _checked(np.zeros(count), name, logits, n_classes, 1)
    if len(values) != count or values.ndim > 2:
        raise ValueError(f"{name} has shape {values.shape}, but must have {count} rows.")
    rows = values.reshape(count, -1)
    is_one_hot = np.isin(rows, (0, 1)).all() and (rows.sum(1) == 1).all()
    if rows.shape[1] > 1 and not is_one_hot:
        raise ValueError(
            f"{name} has {rows.shape[1]} columns, but is not one-hot. Pass one column of classes."
        )
    # One column of ones is one-hot only if the logits leave room for no other class.
    is_one_hot &= rows.shape[1] > 1 or n_classes == 2
    return _checked(rows.argmax(1) if is_one_hot else rows[:, 0], name, logits, n_classes, 1)


def _require_fit(count: int, most: int, wanted: int, size: int) -> None:
    if count != wanted:
        raise ValueError(f"nodes holds {count} graphs, but node_logits holds {wanted}.")
    if most > size:
        raise ValueError(
            f"nodes has a graph of {most} nodes, but node_logits has room for M = {size}. Let the "
            "network predict as many nodes as the largest target has."
        )


def padded(parts: dict[str, Array], count: int, size: int, d: int, k: int) -> tuple[Array, Array]:
    """Classes (B, M) and (B, M, M), for logits of d classes of node and k classes of edge."""
    nodes, edges = np.zeros((count, size), np.int64), np.zeros((count, size, size), np.int64)
    if "nodes" in parts:
        own, between = parts["nodes"], parts["edges"]
        if own.ndim != 2 or between.shape != (*own.shape, own.shape[1]):
            raise ValueError(
                f"nodes and edges must be classes (B, M) and (B, M, M), got {own.shape} and "
                f"{between.shape}. For one-hot labels, pass their argmax(-1)."
            )
        _require_fit(len(own), n := own.shape[1], count, size)
        nodes[:, :n] = _checked(own, "nodes", "node_logits", d)
        edges[:, :n, :n] = _checked(between, "edges", "edge_logits", k)
        return nodes, edges
    owners, (i, j) = parts["batch"].astype(int), parts["edge_index"].astype(int).reshape(2, -1)
    sizes = np.bincount(owners, minlength=1)
    _require_fit(len(sizes), sizes.max(), count, size)
    if (owners[i] != owners[j]).any():
        raise ValueError("nodes has edges between different members of its batch. Remove them.")
    places = owners.argsort(kind="stable").argsort() - (sizes.cumsum() - sizes)[owners]
    nodes[owners, places] = _listed(parts.get("x"), len(owners), "nodes.x", "node_logits", d)
    kinds = _listed(parts.get("edge_attr"), len(i), "nodes.edge_attr", "edge_logits", k)
    edges[owners[i], places[i], places[j]] = kinds
    return nodes, edges
