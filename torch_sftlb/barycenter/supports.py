"""What a barycenter is made of: points in a Euclidean space, or a structure matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..space import Space, as_batch, record_of
from ..support.precision import matmul

N_MAJORISATIONS = 10  # per step: more fit the plans closer, but the plans change anyway
ROUNDING = 1e-5  # of the largest entry


class Points(NamedTuple):
    dim: int
    weights: Tensor | None

    def space(self, structure: Tensor, features: Tensor | None = None) -> Space:
        return Space.from_points(structure, features, self.weights, validate=False)

    def constrained(self, structure: Tensor) -> Tensor:
        return structure

    def fitted(self, structure: Tensor, wanted: Tensor) -> Tensor:
        """Points whose distances come closer to the wanted ones, by Guttman's majorisation."""
        targets = ((wanted + wanted.T) / 2).clamp(min=0) * self.space(structure).weights
        for _ in range(N_MAJORISATIONS):
            distances = self.space(structure).distances
            ratios = targets / distances.masked_fill(distances == 0, torch.inf)
            structure = ratios.sum(1, keepdim=True) * structure - matmul(ratios, structure)
        return structure


class Matrix(NamedTuple):
    symmetric: bool
    hollow: bool  # its diagonal is zero
    weights: Tensor | None

    def space(self, structure: Tensor, features: Tensor | None = None) -> Space:
        matrix = self.constrained(structure)
        return Space.from_distances(matrix, features, self.weights, validate=False)

    def constrained(self, structure: Tensor) -> Tensor:
        matrix = (structure + structure.mT) / 2 if self.symmetric else structure
        if not self.hollow:
            return matrix
        return matrix.masked_fill(torch.eye(matrix.shape[-1], device=matrix.device) > 0, 0)

    def fitted(self, structure: Tensor, wanted: Tensor) -> Tensor:
        return self.constrained(wanted)


Support = Points | Matrix


def matrix_like(spaces: list[Space], dtype: torch.dtype, weights: Tensor | None) -> Matrix:
    """A matrix that is symmetric, or has a zero diagonal, if all of these do."""
    stored = [record_of(space) for space in spaces if space.metric is None]
    matrices = [as_batch(record, dtype).matrix()[0] for record in stored]
    limits = [(matrix, ROUNDING * matrix.abs().max()) for matrix in matrices]
    symmetric = all((matrix - matrix.T).abs().max() <= limit for matrix, limit in limits)
    # The diagonal of torch.cdist is the root of a rounding error.
    hollow = all(matrix.diagonal().abs().max() <= 100 * limit for matrix, limit in limits)
    return Matrix(symmetric, hollow, weights)
