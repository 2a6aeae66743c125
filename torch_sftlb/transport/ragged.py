"""W_2^2 from measures on the line of one size to those of many sizes, by one product.

For centred quantile functions f and g, with G the integral of g, the inner product is
``-sum_i (f[i + 1] - f[i]) G(i / n)``. So g is needed only at f's jumps, whatever its own size. All
terms have one sign, so nothing cancels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from ..support.memory import upload
from ..support.precision import matmul
from .euclidean import from_products

MARGIN = 5  # these sums cancel less than other products, so smaller results can be trusted


class Table(NamedTuple):
    """Members of any sizes, each L sorted lines. The last four fields are per member."""

    integrals: Tensor  # a row of L for each member and each j / size, from 0 to 1
    starts: Tensor
    sizes: Tensor
    means: Tensor  # (M, L), around the centre that all tables share
    norms: Tensor

    def at(self, span: slice) -> "Table":
        return Table(self.integrals, *(field[span] for field in self[1:]))


def _moments(lines: Tensor, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    means = lines.mean(2, keepdim=True)
    centred, means = lines - means, means[..., 0] - centre
    return centred, means, centred.square().mean((1, 2)) + means.square().mean(1)


def table(groups: Sequence[Tensor], centre: Tensor) -> Table:
    """From batches (N, L, n) of sorted lines."""
    centred, means, norms = zip(*(_moments(lines, centre) for lines in groups), strict=True)
    integrals = [pad(c.mT.cumsum(1) / c.shape[2], (0, 0, 1, 0)).flatten(0, 1) for c in centred]
    sizes = [lines.shape[2] for lines in groups for _ in range(len(lines))]
    size = upload(sizes, torch.int64, centre.device)
    starts = (size + 1).cumsum(0) - (size + 1)
    return Table(torch.cat(integrals), starts, size, torch.cat(means), torch.cat(norms))


def costs(lines: Tensor, others: Table, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The mean over L of W_2^2 from each of (N, L, n) to each of M, and which are doubtful."""
    _, n_lines, n = lines.shape
    _, means, norms = _moments(lines, centre)
    places = others.sizes[:, None] * torch.arange(1, n, device=lines.device)
    below, share = others.starts[:, None] + places // n, (places % n).to(lines.dtype) / n
    at_jumps = embedding(below, others.integrals)
    at_jumps = at_jumps.lerp(embedding(below + 1, others.integrals), share[..., None])
    inner = matmul(lines.diff().mT.flatten(1), at_jumps.flatten(1).T)
    products = (matmul(means, others.means.T) - inner) / n_lines
    return from_products(norms[:, None] + others.norms, products, MARGIN)
