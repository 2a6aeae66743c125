"""``Space``, the one input type."""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from . import checks, kernels
from .parts import Member, Parts, as_rows, matrix_of, require_alike, stack, take
from .runtime import has_values

METRICS = ("euclidean", "sqeuclidean", "cosine")


def _build(
    name: str, data: Any, metric: str | None, features: Any, weights: Any, validate: bool
) -> Parts:
    if data is None:
        raise TypeError(f"{name} is None. Pass a tensor or an array.")
    data, features, weights = checks.as_tensors(
        {name: data, "features": features, "weights": weights}
    )
    checks.structure_shape(data, name, square=metric is None)
    shape = tuple(data.shape[:-1])
    if features is not None:
        features = checks.per_point(features, "features", shape, vectors=True)
    if weights is not None:
        weights = checks.per_point(weights, "weights", shape, vectors=False)
    uniform = weights is None
    if validate and has_values(data):
        checks.finite(data, name)
        if features is not None:
            checks.finite(features, "features")
        if weights is not None:
            # Weights that are learned will not stay equal.
            uniform = checks.weights_are_equal(weights) and not weights.requires_grad
    return Parts(data, metric, features, weights, None, uniform)


def points_of(value: Any, name: str) -> Parts:
    """A bare tensor or array, which means points."""
    parts = _build(name, value, "euclidean", None, None, True)
    checks.not_a_distance_matrix(parts.data, name)
    return parts


def parts_of(value: Any, name: str) -> Parts:
    return value._parts if isinstance(value, Space) else points_of(value, name)


def members_of(values: Iterable[Any], name: str, keep_features: bool = True) -> list[Parts]:
    """A list of single spaces or clouds. Arrays join the device of the rest."""
    values = list(values)
    if not values:
        raise ValueError(f"{name} is empty. Pass at least one space.")
    members = [parts_of(value, f"{name}[{k}]") for k, value in enumerate(values)]
    placed = [p for p, v in zip(members, values, strict=True) if isinstance(v, (Space, Tensor))]
    for k, parts in enumerate(members):
        if parts.is_batch:
            raise ValueError(
                f"{name}[{k}] is itself a batch. List single spaces; [*a, *b] joins two batches."
            )
        if placed and not isinstance(values[k], (Space, Tensor)):
            members[k] = parts.replaced(data=parts.data.to(placed[0].data.device))
        if not keep_features and parts.features is not None:
            members[k] = parts.replaced(features=None)
    require_alike(members, name)
    return members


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

    def __init__(self, _parts: Parts) -> None:
        if not isinstance(_parts, Parts):
            raise TypeError(
                "Build a Space with Space.from_points, from_distances, from_graph or from_mesh."
            )
        self._parts = _parts

    @classmethod
    def from_points(
        cls,
        points: Any,
        features: Any = None,
        weights: Any = None,
        *,
        metric: str = "euclidean",
        validate: bool = True,
    ) -> "Space":
        """A point cloud, whose distance matrix the sliced losses never form.

        Args:
            points: (n, k), or (B, n, k) for a batch.
            features: (n,) or (n, d); for a batch, (B, n) or (B, n, d).
            weights: (n,) or (B, n), non-negative. They are normalised for you.
            metric: ``"euclidean"``, ``"sqeuclidean"`` or ``"cosine"``.
            validate: check the values, which waits for the device. Shapes are always checked.
        """
        metric = checks.choice(metric, "metric", METRICS)
        return cls(_build("points", points, metric, features, weights, validate))

    @classmethod
    def from_distances(
        cls, distances: Any, features: Any = None, weights: Any = None, *, validate: bool = True
    ) -> "Space":
        """Any finite matrix (n, n) or (B, n, n). If it is not symmetric, its rows count.

        The other arguments are as in :meth:`from_points`.
        """
        return cls(_build("distances", distances, None, features, weights, validate))

    @classmethod
    def from_graph(
        cls,
        graph: Any,
        features: Any = None,
        weights: Any = None,
        *,
        edge_length: Any = None,
        unreachable: float | str | None = None,
    ) -> "Space":
        """A graph with its shortest-path distances.

        Args:
            graph: a NetworkX graph, a sparse or dense adjacency, or a PyTorch Geometric ``Data``
                or ``Batch``.
            features: an array in node order, or an attribute's name. PyTorch Geometric's default
                is ``x``.
            weights: likewise.
            edge_length: None for hops, an attribute's name, an array in edge order, or True for
                an adjacency's values.
            unreachable: the distance where there is no path, or ``"error"``. The default is the
                largest finite distance plus the longest edge, or 2 without edges.
        """
        from . import graphs  # SciPy's import is slow, and clouds do not need it

        read = graphs.read(graph, features, weights, edge_length)
        spaces = [cls.from_distances(*member) for member in graphs.members(read, unreachable)]
        return spaces[0] if read.boundaries is None else cls.stack(spaces)

    @classmethod
    def from_mesh(
        cls,
        vertices: Any,
        faces: Any,
        features: Any = None,
        weights: Any = None,
        *,
        n_points: int | None = None,
    ) -> "Space":
        """A surface with the geodesic distances along its edges.

        Args:
            vertices: (V, k). Repeated vertices are merged and unused ones dropped.
            faces: (F, corners) indices from 0, or a list of polygons of different sizes.
            features: per vertex. Each sample keeps its own.
            weights: per vertex, summed onto the nearest sample; or ``"area"``.
            n_points: the number of farthest-point samples. None keeps every vertex.
        """
        from . import meshes

        distances, features, weights, indices = meshes.sample(
            vertices, faces, features, weights, n_points
        )
        parts = _build("distances", distances, None, features, weights, True)
        return cls(parts.replaced(indices=indices))

    @classmethod
    def stack(cls, spaces: Iterable[Any]) -> "Space":
        """A batch of spaces or clouds of any sizes, padded with points of zero weight."""
        return cls(stack(members_of(spaces, "spaces")))

    @property
    def points(self) -> Tensor | None:
        """The coordinates, or None if the space was given as a matrix."""
        return None if self._parts.metric is None else self._parts.data.to(self.dtype)

    @property
    def distances(self) -> Tensor:
        """The structure matrix. For points it is computed at each access."""
        return matrix_of(self._parts, self.dtype)

    @property
    def features(self) -> Tensor | None:
        """(n, d) or (B, n, d), or None."""
        return None if self._parts.features is None else self._parts.features.to(self.dtype)

    @property
    def weights(self) -> Tensor:
        """(n,) or (B, n), summing to 1 in each space."""
        parts, dtype = self._parts, torch.promote_types(self.dtype, torch.float32)
        if parts.weights is None:
            return parts.data.new_full(parts.data.shape[:-1], 1 / parts.size, dtype=dtype)
        weights = parts.weights.double()
        return (weights / weights.sum(-1, keepdim=True)).to(dtype)

    @property
    def indices(self) -> Tensor | None:
        """For a mesh, the vertex that each point is (-1 for padding); otherwise None."""
        return self._parts.indices

    @property
    def dtype(self) -> torch.dtype:
        """The floating type that the space's tensors promote to."""
        return self._parts.dtype

    @property
    def device(self) -> torch.device:
        """Where the space's tensors are."""
        return self._parts.data.device

    def _moved(self, move: Callable[[Tensor], Tensor], cast: Callable[[Tensor], Tensor]) -> "Space":
        parts = self._parts
        features = None if parts.features is None else cast(parts.features)
        weights = None if parts.weights is None else cast(parts.weights)
        indices = None if parts.indices is None else move(parts.indices)
        data = cast(parts.data)
        return Space(parts.replaced(data=data, features=features, weights=weights, indices=indices))

    def to(self, *args: Any, **kwargs: Any) -> "Space":
        """The space on another device or in another floating type, as ``Tensor.to``."""
        probe = self._parts.data.new_empty(0, dtype=torch.bool).to(*args, **kwargs)
        if probe.dtype != torch.bool and not probe.is_floating_point():
            raise TypeError(f"dtype must be a floating type such as float32, got {probe.dtype}.")
        return self._moved(lambda t: t.to(probe.device), lambda t: t.to(*args, **kwargs))

    def pin_memory(self) -> "Space":
        """What ``DataLoader(pin_memory=True)`` calls."""
        return self._moved(Tensor.pin_memory, lambda tensor: tensor.contiguous().pin_memory())

    def normalized(self) -> "Space":
        """Divide the structure by its largest magnitude between points of positive weight.

        This is differentiable. A structure that is all zero stays as it is.
        """
        parts = self._parts.as_batch()
        data = parts.data.to(torch.promote_types(self.dtype, torch.float32))
        rows = as_rows(data, parts.metric)
        present = None if parts.weights is None else parts.weights > 0
        largest = kernels.largest_magnitude(rows, present)[:, None, None]
        largest = largest.masked_fill(largest == 0, 1)
        data = rows.data / (largest.sqrt() if rows.squared else largest)
        changed = self._parts.replaced(data=data if self._parts.is_batch else data[0])
        if parts.metric == "cosine":  # which ignores scale: keep the points on their sphere instead
            widened = tuple(m._replace(width=data.shape[2]) for m in parts.padded or ())
            changed = changed.replaced(metric="sqeuclidean", padded=widened or None)
        return Space(changed)

    def __len__(self) -> int:
        if not self._parts.is_batch:
            raise TypeError(
                "This is a single space, not a batch. Its number of points is len(space.weights)."
            )
        return self._parts.count

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Space"]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> "Space":
        """One member without its padding; or for a slice, indices or a mask, a batch."""
        positions = range(len(self))
        index = index.tolist() if hasattr(index, "tolist") else index
        if not isinstance(index, (slice, list)):
            return Space(take(self._parts, positions[operator.index(index)]))
        chosen = (
            positions[index]
            if isinstance(index, slice)
            else torch.tensor(positions)[index].tolist()
        )
        if not chosen:
            raise IndexError("The index selects no space. A batch needs at least one.")
        return Space(take(self._parts, chosen))

    def __repr__(self) -> str:
        parts = self._parts
        sizes = sorted({member.size for member in parts.kinds()})
        facts = [
            f"batch={parts.count}" if parts.is_batch else "",
            f"n={sizes[0]}" + (f"..{sizes[-1]}" if len(sizes) > 1 else ""),
            f"dim={parts.data.shape[-1]}, metric={parts.metric!r}" if parts.metric else "matrix",
            f"features={parts.n_features}" if parts.n_features else "",
            "" if all(member.uniform for member in parts.kinds()) else "weighted",
            f"dtype={self.dtype}, device='{self.device}'",
        ]
        return f"Space({', '.join(filter(None, facts))})"

    def __getstate__(self) -> dict[str, Any]:
        # Only tensors and plain values, so that private classes are free to change.
        padded = self._parts.padded and [tuple(member) for member in self._parts.padded]
        return {**vars(self._parts), "padded": padded, "format": checks.FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        checks.require_known_format(state["format"], "Space")
        padded = state["padded"] and tuple(Member(*member) for member in state["padded"])
        self._parts = Parts(*(state[field.name] for field in fields(Parts))).replaced(padded=padded)


# The table that torch.utils.data.default_collate documents as its extension point.
default_collate_fn_map[Space] = lambda batch, collate_fn_map=None: Space.stack(batch)
torch.serialization.add_safe_globals([Space])
