"""``Space``, the one input type."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torch.utils.data._utils.collate import default_collate_fn_map

from ..readers import containers, fields
from ..support import checks, formats
from ..support.precision import floating_type, wide_type
from ..support.types import (
    Array,
    Faces,
    Foreign,
    Graph,
    Mesh,
    Metric,
    Numbers,
    PerItem,
    SparseMatrix,
    SupportsArray,
)
from . import batch, coarsening, stacking

METRICS = get_args(Metric)


class Space:
    """Weighted points with a structure matrix and optional features, or a batch of such spaces.

    Build one with :meth:`from_points`, :meth:`from_distances`, :meth:`from_graph`,
    :meth:`from_mesh` or :meth:`stack`. A space refers to the tensors it was given, without copying
    or changing them.

    Example:
        >>> space = Space.from_points([[0.0, 0.0], [3.0, 4.0]], weights=[1, 3])
        >>> space.distances
        tensor([[0., 5.],
                [5., 0.]])
        >>> space.weights
        tensor([0.2500, 0.7500])
    """

    def __init__(self, *misplaced: object, **state: Any) -> None:
        if misplaced or "data" not in state:
            raise TypeError(
                "Build a Space with Space.from_points, from_distances, from_graph or from_mesh."
            )
        # The caller's tensors, as given: casts and normalisation happen at each use. So a space
        # follows an optimizer's updates, and holds no autograd graph of its own.
        self._data: Tensor = state["data"]
        self._metric: Metric | None = state.get("metric")  # None: data is the structure matrix
        self._features: Tensor | None = state.get("features")
        self._weights: Tensor | None = state.get("weights")
        self._indices: Tensor | None = state.get("indices")
        self._uniform: bool = state.get("uniform", True)
        self._padded: tuple[stacking.Shape, ...] | None = state.get("padded")  # if members differ
        self._columns: tuple[str, ...] | None = state.get("columns")  # the features' names
        # After coarsening: each fine point's cell, and each member's fine size and dimension.
        self._cells: Tensor | None = state.get("cells")
        self._n_fine: tuple[int, ...] | None = state.get("n_fine")
        self._dim: int | None = state.get("dim")

    def _state(self) -> dict[str, object]:
        return {
            "data": self._data, "metric": self._metric, "features": self._features,
            "weights": self._weights, "indices": self._indices, "uniform": self._uniform,
            "padded": self._padded, "columns": self._columns, "cells": self._cells,
            "n_fine": self._n_fine, "dim": self._dim,
        }  # fmt: skip

    def _replaced(self, **changes: object) -> "Space":
        return Space(**{**self._state(), **changes})

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Space":
        state = self._state().items()
        return Space(**{key: function(v) if isinstance(v, Tensor) else v for key, v in state})

    def _indexed(self, index: Tensor | int | slice | None) -> "Space":
        return self._mapped(lambda tensor: tensor[index])

    @classmethod
    def from_points(
        cls,
        points: Numbers | Mesh,
        features: Numbers | None = None,
        weights: Numbers | None = None,
        *,
        metric: Metric = "euclidean",
        validate: bool = True,
    ) -> "Space":
        """A point cloud, whose distance matrix the sliced losses never form.

        Args:
            points: (n, k), or (B, n, k) for a batch; dense or sparse. Also a point cloud or the
                vertices of a mesh, from the libraries that :meth:`from_mesh` reads.
            features: (n,) or (n, d); for a batch, (B, n) or (B, n, d).
            weights: (n,) or (B, n), non-negative. They are normalised for you.
            metric: ``"euclidean"``, ``"sqeuclidean"`` or ``"cosine"``.
            validate: check the values, which waits for the device. Shapes are always checked.
        """
        metric = checks.choice(metric, "metric", METRICS)
        return cls(**fields.read("points", points, metric, features, weights, validate))

    @classmethod
    def from_distances(
        cls,
        distances: Numbers,
        features: Numbers | None = None,
        weights: Numbers | None = None,
        *,
        validate: bool = True,
    ) -> "Space":
        """Any finite matrix (n, n) or (B, n, n). If it is not symmetric, its rows count.

        The other arguments are as in :meth:`from_points`.
        """
        return cls(**fields.read("distances", distances, None, features, weights, validate))

    @classmethod
    def from_graph(
        cls,
        graph: Graph | Numbers,
        features: PerItem | str | None = None,
        weights: PerItem | str | None = None,
        *,
        edge_length: PerItem | str | bool | None = None,
        unreachable: float | Literal["error"] | None = None,
        directed: bool | None = None,
    ) -> "Space":
        """A graph with its shortest-path distances.

        Args:
            graph: a NetworkX graph, a sparse or dense adjacency, or a PyTorch Geometric ``Data``
                or ``Batch``.
            features: an array in node order, a series, frame or dict by node, or an attribute's
                name. PyTorch Geometric's default is ``x``.
            weights: likewise.
            edge_length: None for hops, an attribute's name, an array in edge order, or True for
                an adjacency's values.
            unreachable: the distance where there is no path, or ``"error"``. The default is the
                largest finite distance plus the longest edge, or 2 without edges.
            directed: False lets every edge go both ways. None does as the graph says, and warns
                if it cannot say and is not symmetric.
        """
        from ..readers import graphs  # SciPy's import is slow, and clouds do not need it

        read = graphs.read(graph, features, weights, edge_length, unreachable, directed)
        return cls.stack([cls(**one) for one in read]) if isinstance(read, list) else cls(**read)

    @classmethod
    def from_mesh(
        cls,
        vertices: Numbers | Mesh,
        faces: Faces | None = None,
        features: Numbers | None = None,
        weights: Numbers | Literal["area"] | None = None,
        *,
        n_points: int | None = None,
        geodesics: Literal["edges", "surface"] = "edges",
        separate_parts: bool = False,
    ) -> "Space":
        """A surface with its geodesic distances.

        Args:
            vertices: (V, k), or alone a mesh of trimesh, PyVista, meshio, Open3D or PyTorch
                Geometric. Seams are closed and unused vertices dropped. A volume gives its
                boundary.
            faces: (F, corners) indices from 0, a list of polygons of different sizes, or the
                layouts of VTK and PyTorch Geometric.
            features: per vertex. Each sample keeps its own.
            weights: per vertex, summed onto the nearest sample; or ``"area"``.
            n_points: the number of farthest-point samples. None keeps every vertex.
            geodesics: ``"edges"`` follows the edges, which is some percent too long.
                ``"surface"`` crosses the faces, and needs the extra of that name.
            separate_parts: True says that the placement of unconnected parts may be lost, which
                otherwise gets a warning.
        """
        from ..readers import meshes

        return cls(
            **meshes.read(vertices, faces, features, weights, n_points, geodesics, separate_parts)
        )

    @classmethod
    def stack(cls, spaces: "Spaces") -> "Space":
        """A batch of spaces or clouds of any sizes, padded with points of zero weight."""
        return cls(**stacking.stack(members_of(spaces, "spaces"))._state())

    @property
    def points(self) -> Tensor | None:
        """The coordinates, or None if the space was given as a matrix."""
        return None if self._metric is None else self._data.to(self.dtype)

    @property
    def distances(self) -> Tensor:
        """The structure matrix. For points it is computed at each access."""
        return batch.matrix_of(self, self.dtype)

    @property
    def features(self) -> Tensor | None:
        """(n, d) or (B, n, d), or None."""
        return None if self._features is None else self._features.to(self.dtype)

    @property
    def weights(self) -> Tensor:
        """(n,) or (B, n), summing to 1 in each space."""
        dtype = torch.promote_types(self.dtype, torch.float32)
        if self._weights is None:
            return self._data.new_full(self._data.shape[:-1], 1 / self.size, dtype=dtype)
        weights = self._weights.to(wide_type(self.device))
        return (weights / weights.sum(-1, keepdim=True)).to(dtype)

    @property
    def indices(self) -> Tensor | None:
        """For a mesh, the vertex that each point is (-1 for padding); otherwise None."""
        return self._indices

    @property
    def cells(self) -> Tensor | None:
        """After :meth:`coarsened`, each original point's cell (-1 for padding); otherwise None."""
        return self._cells

    @property
    def metric(self) -> Metric | None:
        """How the points' distances are measured, or None for a matrix."""
        return self._metric

    @property
    def is_batch(self) -> bool:
        return self._data.ndim == 3

    @property
    def count(self) -> int:
        """The number of members: 1 for a single space."""
        return self._data.shape[0] if self.is_batch else 1

    @property
    def size(self) -> int:
        """The number of points, with padding."""
        return self._data.shape[-2]

    @property
    def n_features(self) -> int:
        return 0 if self._features is None else self._features.shape[-1]

    @property
    def dtype(self) -> torch.dtype:
        """The floating type that the space's tensors promote to."""
        return floating_type(self._data, self._features, self._weights)

    @property
    def device(self) -> torch.device:
        """Where the space's tensors are."""
        return self._data.device

    def to(self, *args: Any, **kwargs: Any) -> "Space":
        """The space on another device or in another floating type, as ``Tensor.to``."""
        probe = self._data.new_empty(0, dtype=torch.bool).to(*args, **kwargs)
        if probe.dtype != torch.bool and not probe.is_floating_point():
            raise TypeError(f"dtype must be a floating type such as float32, got {probe.dtype}.")
        values = stacking.without_origins(self)._mapped(lambda tensor: tensor.to(*args, **kwargs))
        indices, cells = (
            t if t is None else t.to(probe.device) for t in (self._indices, self._cells)
        )
        return values._replaced(indices=indices, cells=cells)

    def pin_memory(self) -> "Space":
        """What ``DataLoader(pin_memory=True)`` calls."""
        return self._mapped(lambda tensor: tensor.contiguous().pin_memory())

    def normalized(self) -> "Space":
        """Divide the structure by its largest magnitude between points of positive weight.

        This is differentiable. A structure that is all zero stays as it is.
        """
        return batch.normalized(self)

    def coarsened(self, n_points: int) -> "Space":
        """An approximation by at most ``n_points`` cells, as a matrix space.

        A cell has its points' total weight and mean features. Between two cells lies the root mean
        square of their points' distances. Gradients reach every point, feature and weight. A space
        that is small enough stays as it is. ``values[coarse.cells]`` takes per-cell values back.
        """
        return coarsening.coarsened(self, checks.integer(n_points, "n_points"))

    def __len__(self) -> int:
        if not self.is_batch:
            raise TypeError("This is a single space, not a batch. Its number of points is .size.")
        return self.count

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Space"]:
        return (stacking.take(self, k) for k in range(len(self)))

    def __getitem__(self, index: stacking.Index) -> "Space":
        """One member without its padding; or for a slice, indices or a mask, a batch."""
        return stacking.select(self, index)

    def __repr__(self) -> str:
        shapes = stacking.distinct_shapes(self)
        sizes = sorted({shape.size for shape in shapes})
        facts = [
            f"batch={self.count}" if self.is_batch else "",
            f"n={sizes[0]}" + (f"..{sizes[-1]}" if len(sizes) > 1 else ""),
            f"dim={self._data.shape[-1]}, metric={self._metric!r}" if self._metric else "matrix",
            f"features={self.n_features}" if self.n_features else "",
            "" if all(shape.uniform for shape in shapes) else "weighted",
            f"dtype={self.dtype}, device='{self.device}'",
        ]
        return f"Space({', '.join(filter(None, facts))})"

    def __getstate__(self) -> dict[str, object]:
        # Only tensors and plain values, so that private classes are free to change.
        padded = self._padded and [tuple(shape) for shape in self._padded]
        return {**self._state(), "padded": padded, "format": formats.FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        formats.require_known_format(state["format"], "Space")
        padded = state["padded"] and tuple(stacking.Shape(*shape) for shape in state["padded"])
        Space.__init__(self, **{**state, "padded": padded})


SpaceLike: TypeAlias = Space | Graph | Tensor | Array | SupportsArray | SparseMatrix
Spaces: TypeAlias = SpaceLike | Iterable[SpaceLike] | Dataset


def as_space(value: Foreign, name: str) -> Space:
    """A bare tensor or array means points, and a bare graph its hops."""
    if isinstance(value, Space):
        return value
    if not containers.is_graph(value):
        return Space(**fields.read_bare(value, name))
    from ..readers import graphs

    graphs.require_edges(value, name)
    return Space.from_graph(value)


def is_placed(value: object, space: Space) -> bool:
    """Arrays and NetworkX graphs have no device of their own, and join the rest."""
    return isinstance(value, (Space, Tensor)) or space.device.type != "cpu"


def members_of(values: Foreign, name: str, keep_features: bool = True) -> list[Space]:
    """A collection as single spaces that can be stacked."""
    values = containers.items_of(values, name)
    members = [as_space(value, f"{name}[{k}]") for k, value in enumerate(values)]
    placed = [is_placed(value, space) for value, space in zip(values, members, strict=True)]
    device = members[placed.index(True)].device if any(placed) else None
    for k, space in enumerate(members):
        if space.is_batch:
            raise ValueError(
                f"{name}[{k}] is itself a batch. List single spaces; [*a, *b] joins two batches."
            )
        if not placed[k] and device is not None:
            members[k] = space = space.to(device)
        if not keep_features:
            members[k] = stacking.without_features(space)
    return stacking.made_alike(members, name)


# The table that torch.utils.data.default_collate documents as its extension point.
default_collate_fn_map[Space] = lambda spaces, collate_fn_map=None: Space.stack(spaces)
formats.storable(Space, __package__)
