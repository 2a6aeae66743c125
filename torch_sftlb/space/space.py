"""``Space``, the one input type."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal, TypeAlias, get_args

from torch import Tensor
from torch.utils.data import Dataset
from torch.utils.data._utils.collate import default_collate_fn_map

from ..readers import fields
from ..support import checks
from ..support.types import Dense, Faces, Graph, Mesh, Metric, Numbers, PerItem, SparseMatrix
from . import batch, coarsening, reading, record
from .base import BaseSpace, Source, held_by, learned_among, record_of, watching, with_source
from .record import Record, distinct_shapes, matrix_of

METRICS = get_args(Metric)


class Space(BaseSpace):
    """Weighted points with a structure matrix and optional features, or a batch of such spaces.

    Build one with :meth:`from_points`, :meth:`from_distances`, :meth:`from_graph`,
    :meth:`from_mesh` or :meth:`stack`. A space never changes the tensors it was given, and follows
    an optimizer's updates of them. A batch has a ``len``, and takes indices, slices and masks.

    Example:
        >>> space = Space.from_points([[0.0, 0.0], [3.0, 4.0]], weights=[1, 3])
        >>> space.distances
        tensor([[0., 5.],
                [5., 0.]])
        >>> space.weights
        tensor([0.2500, 0.7500])
    """

    def __init__(self, record: object = None, *misplaced: object, **named: object) -> None:
        if not isinstance(record, Record):
            raise TypeError(
                "Build a Space with Space.from_points, from_distances, from_graph or from_mesh."
            )
        self._record = record

    def _with(self, record: Record) -> Space:
        return Space(record)

    @classmethod
    def _built(cls, built: tuple[Record, Source | None], maker: str, *given: object) -> Space:
        """A constructor may have copied learned tensors, as when it stacks a list of rows."""
        space, source = built
        listed = [v for value in given if isinstance(value, (list, tuple)) for v in value[:1]]
        if learned := learned_among([*given, *listed]):
            held = set(map(id, held_by(space) if source is None else source.learned))
            copied = [tensor for tensor in learned if id(tensor) not in held]
            source = watching(copied, space, maker, source) or source
        return with_source(cls(space), source)

    def _snapshot(self, space: Record, maker: str) -> Space:
        pairs = (
            (getattr(self._record, k), getattr(space, k))
            for k in ("data", "features", "weights", "edge_features")
        )
        changed = learned_among([old for old, new in pairs if old is not new])
        copied = changed if self._source is None else self._source.learned
        return with_source(Space(space), watching(copied, space, maker))

    @classmethod
    def from_points(
        cls,
        points: Numbers | Mesh,
        features: Numbers | None = None,
        weights: Numbers | None = None,
        *,
        metric: Metric = "euclidean",
        validate: bool = True,
    ) -> Space:
        """A point cloud, whose distance matrix the sliced losses never form.

        Args:
            points: (n, k), or (B, n, k) for a batch; dense or sparse. Also a point cloud or the
                vertices of a mesh, from the libraries that :meth:`from_mesh` reads. A PyTorch
                Geometric ``Batch`` gives a batch, with one row of features for each of its nodes.
            features: (n,) or (n, d); for a batch, (B, n) or (B, n, d).
            weights: (n,) or (B, n), non-negative. They are normalised for you.
            metric: ``"euclidean"``, ``"sqeuclidean"`` or ``"cosine"``.
            validate: check the values, which waits for the device. Shapes are always checked.
        """
        metric = checks.choice(metric, "metric", METRICS)
        built = reading.read_points(points, metric, features, weights, validate)
        return cls._built(built, "from_points", points, features, weights)

    @classmethod
    def from_distances(
        cls,
        distances: Numbers,
        features: Numbers | None = None,
        weights: Numbers | None = None,
        *,
        edge_features: Numbers | None = None,
        validate: bool = True,
    ) -> Space:
        """Any finite matrix (n, n) or (B, n, n). If it is not symmetric, its rows count.

        ``edge_features`` is (n, n, k), or for a batch (B, n, n, k). Each of the k channels counts
        as one more matrix, in its own units. The other arguments are as in :meth:`from_points`.
        """
        read = fields.read(
            "distances", distances, None, features, weights, validate, True, edge_features
        )
        return cls._built(
            (Record(**read), None), "from_distances", distances, features, weights, edge_features
        )

    @classmethod
    def from_graph(
        cls,
        graph: Graph | Numbers,
        features: PerItem | str | None = None,
        weights: PerItem | str | None = None,
        *,
        edge_length: PerItem | str | bool | None = None,
        edge_features: PerItem | str | bool | None = None,
        structure: Literal["paths", "adjacency"] = "paths",
        unreachable: float | Literal["error"] | None = None,
        directed: bool | None = None,
        validate: bool = True,
    ) -> Space:
        """A graph with its shortest-path distances, or with its adjacency.

        Args:
            graph: a NetworkX graph, a sparse or dense adjacency, or a PyTorch Geometric ``Data``
                or ``Batch``.
            features: an array in node order, a series, frame or dict by node, or an attribute's
                name. PyTorch Geometric's default is ``x``.
            weights: likewise.
            edge_length: None for hops, an attribute's name, an array in edge order, or True for
                an adjacency's values.
            edge_features: one number or vector for each edge, given as ``edge_length`` is. True
                takes PyTorch Geometric's ``edge_attr``. Pairs without an edge get zeros.
            structure: ``"paths"``, or ``"adjacency"`` for the edges' lengths, and 0 without one.
            unreachable: the distance where there is no path, or ``"error"``. The default is the
                largest finite distance plus the longest edge, or 2 without edges.
            directed: False lets every edge go both ways. None does as the graph says, and warns
                if it cannot say and is not symmetric.
            validate: check the values of the features and weights.
        """
        options = edge_length, unreachable, directed, validate, edge_features, structure
        read = reading.read_graph(graph, features, weights, *options)
        return cls._built(read, "from_graph", features, weights, edge_features)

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
        validate: bool = True,
    ) -> Space:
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
            validate: check the values of the features.
        """
        from ..readers import meshes

        options = n_points, geodesics, separate_parts, validate
        read = meshes.read(vertices, faces, features, weights, *options)
        return cls._built((Record(**read), None), "from_mesh", features, weights)

    @classmethod
    def stack(cls, spaces: Spaces) -> Space:
        """A batch of spaces or clouds of any sizes, padded with points of zero weight."""
        return cls._built(reading.read_stacked(spaces, "spaces"), "stack")

    @property
    def points(self) -> Tensor | None:
        """The coordinates, or None if the space was given as a matrix."""
        return None if self._record.metric is None else record_of(self).data.to(self.dtype)

    @property
    def distances(self) -> Tensor:
        """The structure matrix. For points it is computed at each access."""
        return matrix_of(record_of(self), self.dtype)

    @property
    def features(self) -> Tensor | None:
        """(n, d) or (B, n, d), or None."""
        features = record_of(self).features
        return None if features is None else features.to(self.dtype)

    @property
    def edge_features(self) -> Tensor | None:
        """(n, n, k) or (B, n, n, k), or None."""
        edges = record_of(self).edge_features
        return None if edges is None else edges.to(self.dtype)

    @property
    def indices(self) -> Tensor | None:
        """For a mesh, the vertex that each point is (-1 for padding); otherwise None."""
        return self._record.indices

    @property
    def cells(self) -> Tensor | None:
        """After :meth:`coarsened`, each original point's cell (-1 for padding); otherwise None."""
        return self._record.cells

    @property
    def metric(self) -> Metric | None:
        """How the points' distances are measured, or None for a matrix."""
        return self._record.metric

    @property
    def is_batch(self) -> bool:
        """Whether the tensors have a first axis for the members."""
        return self._record.is_batch

    @property
    def count(self) -> int:
        """The number of members, or 1 for a single space."""
        return self._record.count

    @property
    def size(self) -> int:
        """The number of points, with padding."""
        return self._record.size

    @property
    def n_features(self) -> int:
        """The width d of the features, or 0."""
        return self._record.n_features

    def normalized(self) -> Space:
        """Divide the structure by its largest magnitude between points of positive weight.

        This is differentiable. Edge features and a structure of zeros stay as they are.
        """
        return self._snapshot(batch.normalized(record_of(self)), "normalized")

    def coarsened(self, n_points: int) -> Space:
        """An approximation by at most ``n_points`` cells, as a matrix space.

        A cell has its points' total weight and mean features. Between two cells lies the root mean
        square of their points' distances. Gradients reach every point, feature and weight. A space
        that is small enough stays as it is. ``values[coarse.cells]`` takes per-cell values back.
        """
        coarse = coarsening.coarsened(record_of(self), checks.integer(n_points, "n_points"))
        return self._snapshot(coarse, "coarsened")

    def __repr__(self) -> str:
        shapes, width = distinct_shapes(self._record), self._record.data.shape[-1]
        sizes = sorted({shape.size for shape in shapes})
        parts = [
            f"batch={self.count}" if self.is_batch else "",
            f"n={sizes[0]}" + (f"..{sizes[-1]}" if len(sizes) > 1 else ""),
            f"dim={width}, metric={self.metric!r}" if self.metric else "matrix",
            f"features={self.n_features}" if self.n_features else "",
            f"edge_features={self._record.n_channels - 1}" if self._record.n_channels > 1 else "",
            "" if all(shape.uniform for shape in shapes) else "weighted",
            f"dtype={self.dtype}, device='{self.device}'",
        ]
        return f"Space({', '.join(filter(None, parts))})"

    def __getstate__(self) -> dict[str, object]:
        return record.to_state(record_of(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._record = record.from_state(state)


SpaceLike: TypeAlias = Space | Graph | Dense | SparseMatrix
Spaces: TypeAlias = SpaceLike | Iterable[SpaceLike] | Dataset


# The table that torch.utils.data.default_collate documents as its extension point.
default_collate_fn_map[Space] = lambda spaces, collate_fn_map=None: Space.stack(spaces)
checks.storable(Space, __package__)
