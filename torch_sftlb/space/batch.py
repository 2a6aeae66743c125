"""A space as the losses compute with it: batched, in one floating type, with its weights tamed."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..kernels.rows import Rows
from ..support.memory import COARSEN, require_memory
from ..support.precision import wide_type
from ..support.tracing import needs_grad
from ..support.types import Backend

if TYPE_CHECKING:
    from .space import Space


LIFTED = "lifted"  # stands in for the metric of the space inside a Lift


class Batch(NamedTuple):
    """What a loss encodes. ``mass`` (B, n) is in the wide type, or None for equal weights."""

    rows: Rows
    features: Tensor | None
    mass: Tensor | None  # its largest entry is 1, so that equal weights add up exactly
    present: Tensor | None  # (B, n, 1), 0 for the rows that can be ignored
    rounded_weights: bool  # to float32 or less
    lifted: bool  # its rows hold quantiles already
    padded: bool = False  # its mass is 1 for each member's own points, and 0 after them

    def weights(self) -> Tensor | None:
        return None if self.mass is None else self.mass / self.mass.sum(1, keepdim=True)

    def exact_weights(self) -> Tensor | None:
        """In float64 on any device, as the transport solvers need them."""
        return None if self.mass is None else self._replace(mass=self.mass.double()).weights()

    def matrix(self, backend: Backend = "auto") -> Tensor:
        matrix = self.rows.matrix(as_on_gpu=backend != "auto")
        return matrix if self.present is None else matrix * (self.present * self.present.mT)


def given(space: Space) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The points or matrix, the features and the weights, in the caller's own types."""
    return space._data, space._features, None if space._uniform else space._weights


def as_rows(data: Tensor, metric: str | None) -> Rows:
    """Batched, floating data as the kernels take it."""
    if metric != "cosine":
        return Rows(data, metric not in (None, LIFTED), metric == "sqeuclidean")
    # 1 - cos is half the squared distance on the sphere. The zero vector gets an axis of its own,
    # which puts it at distance 1 from all others.
    largest = data.detach().abs().amax(2, keepdim=True)
    zero = largest == 0
    vectors = torch.cat([data / largest.masked_fill(zero, 1), zero.to(data.dtype)], 2)
    return Rows(vectors * (2 * vectors.square().sum(2, keepdim=True)).rsqrt(), True, True)


def _floating(space: Space, dtype: torch.dtype) -> Tensor:
    data = space._data
    if data.dtype in (torch.int32, torch.int64) and space._metric in ("euclidean", "sqeuclidean"):
        data = data - data[..., :1, :]  # an unchecked offset would swallow the differences
    return data if data.dtype == dtype else data.to(dtype)


def rows_of(space: Space, dtype: torch.dtype) -> Rows:
    data = _floating(space, dtype)
    return as_rows(data if space.is_batch else data[None], space._metric)


def as_batch(space: Space, dtype: torch.dtype) -> Batch:
    space, lifted = space if space.is_batch else space._indexed(None), space._metric == LIFTED
    data, weights = _floating(space, dtype), space._weights
    features = None if space._features is None else space._features.to(dtype)
    if weights is None or (space._uniform and not weights.requires_grad):
        return Batch(as_rows(data, space._metric), features, None, None, False, lifted)

    wide = wide_type(data.device)
    largest, heaviest = weights.detach().to(wide).max(1, keepdim=True)
    present = None
    if not needs_grad(weights):
        # Move weightless points onto a real one, where they can neither overflow nor skew a
        # histogram. Learned weights keep theirs: the gradient says what mass would do there.
        keep = present = (weights > 0).to(dtype)[..., None]

        def tamed(values: Tensor) -> Tensor:
            anchor = values.detach().gather(1, heaviest[..., None].expand(-1, -1, values.shape[2]))
            return values * keep + anchor * (1 - keep)  # products, so that a NaN stays

        data = data if space._metric is None else tamed(data)
        features = None if features is None else tamed(features)
    rounded = weights.is_floating_point() and weights.dtype != torch.float64
    mass = weights.to(wide) / largest
    shapes = space._padded
    padded = present is not None and shapes is not None and all(shape.uniform for shape in shapes)
    return Batch(as_rows(data, space._metric), features, mass, present, rounded, lifted, padded)


def matrix_of(space: Space, dtype: torch.dtype) -> Tensor:
    if space._metric is None:
        return space._data.to(dtype)
    require_memory(
        2 * space.count * space.size**2 * dtype.itemsize,
        space.device,
        "The distance matrix of {} points",
        (space.size,),
        "Keep the space as points: STLB and SFTLB never form the matrix. " + COARSEN,
    )
    matrix = rows_of(space, torch.promote_types(dtype, torch.float32)).matrix()
    return matrix if space.is_batch else matrix[0]


def normalized(space: Space) -> Space:
    data = space._data.to(torch.promote_types(space.dtype, torch.float32))
    rows, weights = as_rows(data if space.is_batch else data[None], space._metric), space._weights
    present = None if weights is None else weights.reshape(-1, space.size) > 0
    largest = kernels.largest_magnitude(rows, present)[:, None, None]
    largest = largest.masked_fill(largest == 0, 1)
    data = rows.data / (largest.sqrt() if rows.squared else largest)
    changed = space._replaced(data=data if space.is_batch else data[0])
    if space._metric != "cosine":
        return changed
    # Cosine ignores scale, so keep the points on their sphere instead.
    widened = tuple(shape._replace(width=data.shape[2]) for shape in space._padded or ())
    return changed._replaced(metric="sqeuclidean", padded=widened or None)
