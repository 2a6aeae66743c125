"""What a barycenter is made of, points or a matrix, and how each is fitted to wanted distances.

A matrix takes the wanted entries as they are. Points take steps of stress majorisation (SMACOF; de
Leeuw, 1977), each of which brings their distances closer to the wanted ones.
"""

from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..kernels.rows import direct_distances
from ..space import Space, as_batch, record_of
from ..support.memory import map_rows
from ..support.precision import matmul

Part: TypeAlias = Literal["structure", "features"]

N_MAJORISATIONS = 10  # per step: more fit the plans closer, but the plans change anyway
SYMMETRY_ROUNDING = 1e-5  # of the largest entry
DIAGONAL_FACTOR = 100  # on that, since the diagonal of torch.cdist is the root of a rounding error


class Start(NamedTuple):
    structure: Tensor  # points (n, dim), or the matrices of all channels (C n, n)
    features: Tensor | None = None


def stacked(starts: list[Start]) -> list[Tensor]:
    """The parameters of a batch of starts: their structures, and their features if any."""
    fields = zip(*starts, strict=True)
    return [torch.stack(list(field)) for field in fields if field[0] is not None]


def first_of(parameters: list[Tensor]) -> Start:
    return Start(*(tensor[0] for tensor in parameters))


def _majorised(points: Tensor, targets: Tensor, anchors: Tensor) -> Tensor:
    distances = direct_distances(points, anchors).sqrt_()
    ratios = targets / distances.masked_fill_(distances == 0, torch.inf)
    return ratios.sum(2, keepdim=True) * points - matmul(ratios, anchors)


class Points(NamedTuple):
    dim: int
    weights: Tensor | None

    def space(self, structure: Tensor, features: Tensor | None = None) -> Space:
        return Space.from_points(structure, features, self.weights, validate=False)

    def constrained(self, structure: Tensor) -> Tensor:
        return structure

    def shown(self, structure: Tensor) -> Tensor:
        return structure

    def fitted(self, structure: Tensor, wanted: Tensor, columns: Tensor | None = None) -> Tensor:
        """``wanted`` holds the distances to all points, or to an equally weighted sample."""
        weights = self.space(structure).weights
        if columns is None:
            targets = ((wanted + wanted.T) / 2).clamp_(min=0).mul_(weights)
        else:
            targets = wanted.clamp(min=0).div_(len(columns))
        points = structure[None]
        for _ in range(N_MAJORISATIONS):
            anchors = points if columns is None else points[:, columns]
            points = map_rows(_majorised, [points, targets[None]], [anchors], anchors.shape[1])
        return points[0] - matmul(weights[None], points[0])


class Matrix(NamedTuple):
    """The first four fields are (C, 1, 1), with an entry for each channel."""

    symmetric: Tensor
    hollow: Tensor  # the diagonal is zero
    lowest: Tensor  # of the edge features; the first channel has no bounds
    highest: Tensor
    weights: Tensor | None

    def space(self, structure: Tensor, features: Tensor | None = None) -> Space:
        channels = self._channels(structure)
        edges = channels[..., 1:, :, :].movedim(-3, -1) if len(self.hollow) > 1 else None
        return Space.from_distances(
            channels[..., 0, :, :], features, self.weights, edge_features=edges, validate=False
        )

    def _channels(self, structure: Tensor) -> Tensor:
        channels = structure.unflatten(-2, (len(self.hollow), -1))
        channels = torch.where(self.symmetric, (channels + channels.mT) / 2, channels)
        if len(self.hollow) > 1:  # a cut entry keeps its gradient, so that it can come back
            fixed = channels.detach()
            channels = fixed.clamp(self.lowest, self.highest) + (channels - fixed)
        is_diagonal = torch.eye(channels.shape[-1], dtype=torch.bool, device=channels.device)
        return channels.masked_fill(is_diagonal & self.hollow, 0)

    def constrained(self, structure: Tensor) -> Tensor:
        return self._channels(structure).flatten(-3, -2)

    def shown(self, structure: Tensor) -> Tensor:
        return self._channels(structure)[0]

    def fitted(self, structure: Tensor, wanted: Tensor, columns: None = None) -> Tensor:
        return self.constrained(wanted)


Support: TypeAlias = Points | Matrix


def matrix_like(spaces: list[Space], like: Tensor, weights: Tensor | None) -> Matrix:
    """Each channel is symmetric, or has a zero diagonal, if that of every given space does."""
    stored = [record_of(space) for space in spaces if space.metric is None]
    table = []
    for channels in (as_batch(record, like.dtype).structure()[0] for record in stored):
        lowest, highest = channels.flatten(1).aminmax(dim=1)
        limit = SYMMETRY_ROUNDING * torch.maximum(-lowest, highest)
        asymmetry = (channels - channels.mT).amax((1, 2)) - limit
        diagonal = channels.diagonal(0, 1, 2).abs().amax(1) - DIAGONAL_FACTOR * limit
        table.append(torch.stack([asymmetry, diagonal, -lowest, highest]).to(like.device))
    worst = torch.stack(table or [like.new_zeros(4, 1)]).amax(0)[..., None, None]
    worst[2:, 0] = torch.inf
    return Matrix(worst[0] <= 0, worst[1] <= 0, -worst[2], worst[3], weights)
