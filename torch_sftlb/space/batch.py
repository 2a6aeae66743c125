"""A space as the losses compute with it: batched, in one floating type, with scaled weights."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..kernels.rows import Rows
from ..support.precision import in_fixed_point, wide_type
from ..support.tracing import needs_grad
from ..support.types import Backend
from .record import Record, as_rows, floating_data, replace, with_width


class Batch(NamedTuple):
    """What a loss encodes. ``mass`` (B, n) is in the wide type, or None for equal weights."""

    rows: Rows  # with edge features, those of all channels, one channel after the other
    features: Tensor | None
    mass: Tensor | None  # its largest entry is 1, so that equal weights add up exactly
    present: Tensor | None  # (B, n, 1), 0 for the rows that can be ignored
    rounded_weights: bool  # the weights came in float32 or less
    lifted: bool  # its rows hold quantiles already
    padded: bool = False  # its mass is 1 for each member's own points, and 0 after them
    fixed_mass: Tensor | None = None  # on a card, the mass in fixed point, without a gradient
    # The least share, among the members, of entries that differ from their matrix's usual value.
    rare_share: float = 1.0
    n_channels: int = 1
    cost: Tensor | None = None  # (B, n, m), in place of the features' distances
    alpha: Tensor | None = None  # (B,), if it came to the host with the space

    def weights(self) -> Tensor | None:
        return None if self.mass is None else self.mass / self.mass.sum(1, keepdim=True)

    def summable_mass(self) -> Tensor | None:
        """The mass in the form that is cheapest to cumulate, and keeps its gradient."""
        return self.mass if self.fixed_mass is None or needs_grad(self.mass) else self.fixed_mass

    def exact_weights(self) -> Tensor | None:
        """In float64 on any device, as the transport solvers need them."""
        return None if self.mass is None else self._replace(mass=self.mass.double()).weights()

    def present_rows(self) -> Tensor | None:
        """``present`` for the rows of all channels."""
        if self.present is None or self.n_channels == 1:
            return self.present
        return self.present.repeat(1, self.n_channels, 1)

    def matrix(self, backend: Backend = "auto") -> Tensor:
        """(B, C n, n)."""
        matrix, present = kernels.with_kernel(self.rows, backend).matrix(), self.present_rows()
        return matrix if present is None else matrix * (present * present[:, : matrix.shape[2]].mT)

    def structure(self, backend: Backend = "auto") -> Tensor:
        """(B, C, n, n)."""
        return self.matrix(backend).unflatten(1, (self.n_channels, -1))


def _moved_to_heaviest(values: Tensor, present: Tensor, heaviest: Tensor) -> Tensor:
    """Put weightless points on a real one, where they can neither overflow nor skew a histogram."""
    target = values.detach().gather(1, heaviest[..., None].expand(-1, -1, values.shape[2]))
    # Unlike torch.where, this keeps a NaN.
    return target.lerp(values, present)


def _channel_rows(space: Record, data: Tensor) -> Rows:
    """The channels become further rows, so the kernels need not know of them."""
    if space.edge_features is None:  # a lift
        return Rows(data.unflatten(2, (space.n_channels, -1)).transpose(1, 2).flatten(1, 2))
    edges = space.edge_features.to(data.dtype).reshape(*data.shape, -1)
    return Rows(torch.cat([data, edges.movedim(3, 1).flatten(1, 2)], 1))


def as_batch(space: Record, dtype: torch.dtype) -> Batch:
    data = space.data if space.data.dtype == dtype else floating_data(space, dtype)
    features, weights, cost, alpha = space.features, space.weights, space.cost, space.alpha
    if data.ndim == 2:
        data, features = data.unsqueeze(0), None if features is None else features[None]
        cost, alpha = None if cost is None else cost[None], None if alpha is None else alpha[None]
    features = None if features is None else features.to(dtype)
    cost = None if cost is None else cost.to(dtype)
    rare = 1.0 if space.rare_shares is None else min(space.rare_shares)
    rest = rare, space.n_channels, cost, alpha
    if weights is None or (space.uniform and not weights.requires_grad):
        rows = as_rows(data, space.metric) if space.n_channels == 1 else _channel_rows(space, data)
        return Batch(rows, features, None, None, False, space.lifted, False, None, *rest)

    rounded = weights.is_floating_point() and weights.dtype != torch.float64
    mass = torch.atleast_2d(weights).to(wide_type(data.device))
    largest, heaviest = mass.detach().max(1, keepdim=True)
    mass, present = mass / largest, None
    # Learned weights keep their weightless points, whose gradient says what mass would do there.
    if not needs_grad(weights):
        present = mass.ceil().to(dtype)[..., None]  # it passes on a NaN, which integers would lose
        if space.metric is not None or space.lifted:
            data = _moved_to_heaviest(data, present, heaviest)
        if features is not None:
            features = _moved_to_heaviest(features, present, heaviest)
    only_pads = space.padded is not None and all(shape.uniform for shape in space.padded)
    padded = present is not None and only_pads
    rows = as_rows(data, space.metric) if space.n_channels == 1 else _channel_rows(space, data)
    fixed = in_fixed_point(mass)
    return Batch(rows, features, mass, present, rounded, space.lifted, padded, fixed, *rest)


def normalized(space: Record) -> Record:
    data = space.data.to(torch.promote_types(space.dtype, torch.float32))
    rows, weights = as_rows(data if space.is_batch else data[None], space.metric), space.weights
    present = None if weights is None else weights.reshape(-1, space.size) > 0
    largest = kernels.largest_magnitude(rows, present)[:, None, None]
    largest = largest.masked_fill(largest == 0, 1)
    data = rows.data / (largest.sqrt() if rows.squared else largest)
    data = data if space.is_batch else data[0]
    if space.metric != "cosine":
        return replace(space, data=data)
    # Cosine ignores scale, so keep the points on their sphere instead.
    return replace(with_width(space, data), metric="sqeuclidean")
