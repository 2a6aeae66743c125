"""Orthonormal bases from Gaussian matrices, by Gram-Schmidt in float64.

It gives the Q of a QR whose R has a positive diagonal. For a few dimensions, LAPACK's calls take
longer than the work, and a sixth of a small training step.
"""

import numpy as np
import torch
from torch import Tensor

from ..compiler.jit import Array, entry_point


@entry_point
def gram_schmidt(gaussians: Array, out: Array) -> None:
    n_bases, dim, count = gaussians.shape
    basis = np.empty((count, dim))
    for b in range(n_bases):
        for k in range(count):
            for j in range(dim):
                basis[k, j] = gaussians[b, j, k]
            for earlier in range(k):
                along = 0.0
                for j in range(dim):
                    along += basis[k, j] * basis[earlier, j]
                for j in range(dim):
                    basis[k, j] -= along * basis[earlier, j]
            square = 0.0
            for j in range(dim):
                square += basis[k, j] ** 2
            if square == 0:  # in 1D, a float32 Gaussian is exactly 0 once in 2^24 draws
                basis[k, k] = square = 1.0
            factor = 1 / np.sqrt(square)
            for j in range(dim):
                basis[k, j] *= factor
                out[b * count + k, j] = basis[k, j]


def orthonormal_rows(gaussians: Tensor) -> Tensor:
    """(bases * count, dim), from the columns of (bases, dim, count)."""
    columns = gaussians.numpy()
    n_bases, dim, count = columns.shape
    rows = np.empty((n_bases * count, dim), columns.dtype)
    gram_schmidt(columns, rows)
    return torch.from_numpy(rows)
