"""All squared distances between two sets of long vectors, at the speed of a matrix product."""

import torch
from torch import Tensor

from ..support.precision import matmul

# The product gives |x|^2 + |y|^2 - 2 x.y. Below this share of the first two terms, too many
# digits have cancelled.
TRUSTED_SHARE = {torch.float32: 2e-2, torch.float64: 1e-5}


def from_products(norms: Tensor, products: Tensor, margin: float = 1) -> tuple[Tensor, Tensor]:
    """The squared distances, and which are doubtful: too small to trust after cancellation."""
    squares = torch.add(norms, products, alpha=-2)
    return squares.clamp(min=0), squares < TRUSTED_SHARE[squares.dtype] / margin * norms.detach()


def squared_distances(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """(N, M) from (N, D) and (M, D), and which of them are doubtful."""
    centre = x.detach().mean(0)
    u = x - centre
    v = u if y is x else y - centre
    u_norms = (u * u).sum(1)
    norms = u_norms[:, None] + (u_norms if y is x else (v * v).sum(1))
    return from_products(norms, matmul(u, v.T))
