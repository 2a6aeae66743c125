"""All squared distances between two sets of long vectors, at the speed of a matrix product."""

import torch
from torch import Tensor

from ..kernels.tiles import map_rows
from ..runtime import has_values, matmul

# The product gives |x|^2 + |y|^2 - 2 x.y. Below this share of the first two terms, too many
# digits have cancelled.
TRUSTED_SHARE = {torch.float32: 2e-2, torch.float64: 1e-5}
# Repairing one entry from differences costs about as much as this many entries of a product.
REPAIR_COST = 100
FEW = 32  # vectors, for which a better centre costs more than the repairs that it saves


def _by_product(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    centre = x.detach().mean(0) if len(x) > FEW else x.detach()[0]
    u = x - centre
    v = u if y is x else y - centre
    u_norms = (u * u).sum(1)
    norms = u_norms[:, None] + (u_norms if y is x else (v * v).sum(1))
    squares = torch.add(norms, matmul(u, v.T), alpha=-2)
    return squares, squares < TRUSTED_SHARE[x.dtype] * norms.detach()


def _by_differences(i: Tensor, j: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return (x[0, i[0]] - y[0, j[0]]).square().sum(1)[None]


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """(N, M) from (N, D) and (M, D), accurate for close pairs too. It waits for the device."""
    squares, doubtful = _by_product(x, y)
    if not has_values(squares):
        return squares.clamp(min=0)
    n_doubtful = int(doubtful.count_nonzero())
    if n_doubtful == 0:
        return squares
    if x.dtype == torch.float32 and REPAIR_COST * (n_doubtful - len(x)) > doubtful.numel():
        wide = x.double()  # tight clusters
        squares, doubtful = _by_product(wide, wide if y is x else y.double())
    i, j = doubtful.nonzero(as_tuple=True)
    repaired = map_rows(_by_differences, [i[None], j[None]], [x[None], y[None]], x.shape[1])
    return squares.to(x.dtype).index_put((i, j), repaired[0])
