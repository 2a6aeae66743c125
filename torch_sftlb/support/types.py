"""Names for what users pass. Optional libraries are described by protocols, never imported."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Array: TypeAlias = NDArray[Any]
Backend: TypeAlias = Literal["auto", "torch", "triton"]
Metric: TypeAlias = Literal["euclidean", "sqeuclidean", "cosine"]
Reduction: TypeAlias = Literal["mean", "sum", "none"]
Item = TypeVar("Item", covariant=True)


class Listed(Protocol[Item]):
    """A list or tuple. Unlike ``Sequence`` it leaves out text, which looks only for text."""

    def __iter__(self) -> Iterator[Item]: ...

    def __contains__(self, value: object, /) -> bool: ...


class SupportsArray(Protocol):
    """A pandas ``Series`` or ``DataFrame``, for example."""

    def __array__(self) -> Array: ...


class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array."""

    def toarray(self) -> Array: ...


class NetworkXGraph(Protocol):
    def number_of_edges(self) -> int: ...


class GeometricData(Protocol):
    """A PyTorch Geometric ``Data`` or ``Batch``."""

    @property
    def num_nodes(self) -> int | None: ...


class HasVertices(Protocol):
    """A mesh of trimesh or Open3D."""

    @property
    def vertices(self) -> object: ...


class HasPoints(Protocol):
    """A mesh of PyVista or meshio."""

    @property
    def points(self) -> object: ...


Dense: TypeAlias = Tensor | Array | SupportsArray
Numbers: TypeAlias = Dense | SparseMatrix | Listed["float | np.number | Numbers"]
PerItem: TypeAlias = Numbers | Mapping[Any, Numbers | float]  # in order, or by label
Graph: TypeAlias = NetworkXGraph | GeometricData
Mesh: TypeAlias = HasVertices | HasPoints | GeometricData
Faces: TypeAlias = Numbers | Mapping[str, Numbers]

# An object of a library that we do not import, once a reader has found out whose it is.
Foreign: TypeAlias = Any
