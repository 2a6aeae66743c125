"""W_2^2 between all pairs of measures on the line, by matrix products. One has equal weights.

For one size, it is the squared distance between the sorted atoms. For different sizes, the usual
way puts each pair on its common grid (Peyré and Cuturi, 2019, section 2.6). We need none: for
centred quantile functions f and g, with G the integral of g, the inner product is
``-sum_i (f[i + 1] - f[i]) G(i / n)``. So g is needed only at f's jumps, whatever its own size. All
terms have one sign, so nothing cancels in that sum.

The digits of a close pair do cancel against the norms. Such entries are marked as inaccurate.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from ..support.memory import upload
from ..support.precision import matmul
from .line import Sorted

# The product gives |x|^2 + |y|^2 - 2 x.y. Below this share of the first two terms, too many
# digits have cancelled.
TRUSTED_SHARE = {torch.float32: 2e-2, torch.float64: 1e-5}

MARGIN = 5  # these sums cancel less than other products, so smaller results can be trusted


def _from_products(norms: Tensor, products: Tensor, margin: float = 1) -> tuple[Tensor, Tensor]:
    """The squared distances, and which are inaccurate: too small to trust after cancellation."""
    squares = torch.add(norms, products, alpha=-2)
    return squares.clamp(min=0), squares < TRUSTED_SHARE[squares.dtype] / margin * norms.detach()


def equal_size_distances(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """(N, M) from (N, D) and (M, D), and which of them are inaccurate."""
    centre = x.detach().mean(0)
    u = x - centre
    v = u if y is x else y - centre
    u_norms = (u * u).sum(1)
    norms = u_norms[:, None] + (u_norms if y is x else (v * v).sum(1))
    return _from_products(norms, matmul(u, v.T))


class Lines(NamedTuple):
    """Sorted lines (N, L, n) of equal weights. Beyond its size, a line repeats its last atom."""

    values: Tensor
    sizes: tuple[int, ...] | None  # None: all n


class Table(NamedTuple):
    """Members of any sizes, each L sorted lines. The last four fields are per member."""

    # The integrals times the size. Each member has a row of L for each level j / size, from 0 to 1.
    integrals: Tensor
    starts: Tensor
    sizes: Tensor
    means: Tensor  # (M, L), around the centre that all tables share
    norms: Tensor

    def at(self, span: slice) -> "Table":
        return Table(self.integrals, *(field[span] for field in self[1:]))


def _moments(lines: Lines, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The centred atoms, with 0 for padding; and each member's means and squared norm."""
    values, n = lines.values, lines.values.shape[2]
    if lines.sizes is None:
        means = values.mean(2, keepdim=True)
        centred = values - means
        variances = centred.square().mean(2)
    else:
        sizes = np.array(lines.sizes)[:, None, None]
        present = upload(np.arange(n) < sizes, values.dtype, values.device)
        size = upload(sizes, values.dtype, values.device)
        means = (values * present).sum(2, keepdim=True) / size
        centred = (values - means) * present
        variances = centred.square().sum(2) / size[..., 0]
    means = means[..., 0] - centre
    return centred, means, torch.addcmul(variances, means, means).mean(1)


def table(groups: Sequence[Lines], centre: Tensor) -> Table:
    centred, means, norms = zip(*(_moments(lines, centre) for lines in groups), strict=True)
    integrals = [pad(atoms.mT.cumsum(1), (0, 0, 1, 0)).flatten(0, 1) for atoms in centred]
    lengths = np.concatenate([[values.shape[2]] * len(values) for values, _ in groups])
    sizes = np.concatenate([own or [values.shape[2]] * len(values) for values, own in groups])
    layout = np.stack([(lengths + 1).cumsum() - (lengths + 1), sizes])
    starts, size = upload(layout, torch.int64, centre.device)
    return Table(torch.cat(integrals), starts, size, torch.cat(means), torch.cat(norms))


def size_groups(sizes: Sequence[int]) -> list[list[int]]:
    """Members of one size, which share their look-ups. A common size has several such groups."""
    runs = [[*run] for _, run in groupby(range(len(sizes)), sizes.__getitem__)]
    count = -(-len(sizes) // len(runs))
    return [run[start : start + count] for run in runs for start in range(0, len(run), count)]


def _integrals_at_jumps(sizes: Sequence[int], n: int, others: Table) -> Tensor:
    """For lines of each of these S sizes, padded to n: (S, M, (n - 1) L)."""
    device, own = others.sizes.device, np.array(sizes)[:, None, None]
    steps = upload(np.minimum(np.arange(1, n), own - 1), torch.int64, device)
    places, size = others.sizes[:, None] * steps, upload(own, torch.int64, device)
    below = others.starts[:, None] + places // size
    share = (places % size).to(others.integrals.dtype) / size
    low, high = (embedding(rows, others.integrals) for rows in (below, below + 1))
    return low.lerp_(high, share[..., None]).flatten(2)


def costs(lines: Lines, others: Table, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The mean over L of W_2^2 from each of N members to each of M, and which are inaccurate."""
    (_, n_lines, n), device = lines.values.shape, lines.values.device
    _, means, norms = _moments(lines, centre)
    jumps = lines.values.diff().mT.flatten(1)
    if lines.sizes is None:
        inner = matmul(jumps, _integrals_at_jumps([n], n, others)[0].T)
    else:
        groups = size_groups(lines.sizes)
        count = max(map(len, groups))  # short groups repeat a member, so one product serves all
        padded = [group + group[:1] * (count - len(group)) for group in groups]
        taken = [k * count + place for k, group in enumerate(groups) for place in range(len(group))]
        integrals = _integrals_at_jumps([lines.sizes[group[0]] for group in groups], n, others)
        inner = matmul(jumps[upload(padded, torch.int64, device)], integrals.mT).flatten(0, 1)
        inner = inner[upload(taken, torch.int64, device)]
    products = (matmul(means, others.means.T) - inner / others.sizes) / n_lines
    return _from_products(norms[:, None] + others.norms, products, MARGIN)


def against_weighted(xs: Sequence[Tensor], y: Sorted) -> tuple[Tensor, Tensor]:
    """As ``costs``, from groups (N, L, n) of equal weights to M members of any weights.

    Here G comes from y's cdf, differentiably in its weights, on all groups' grids at once.
    """
    (count, n_lines, m), like = y.values.shape, y.values
    sizes, levels = [values.shape[2] for values in xs], y.cumulative()
    mass = torch.cat([levels[..., :1], levels.diff()], 2).to(like.dtype)
    means = (like * mass).sum(2, keepdim=True)
    centred, centre = like - means, means.detach().mean(0)[:, 0]
    terms, means = centred * mass, means[..., 0] - centre
    norms = torch.addcmul((terms * centred).sum(2), means, means).mean(1)
    jumps = np.concatenate([np.arange(1, n) / n for n in sizes])
    grid = upload(jumps, levels.dtype, like.device).expand(count, n_lines, -1).contiguous()
    places = torch.searchsorted(levels.detach().contiguous(), grid).clamp_(max=m - 1)
    # Within an atom, G(t) is its value at the atom's end, less (cdf - t) times the atom.
    offsets = terms.cumsum(2) - levels.to(like.dtype) * centred
    integrals = torch.addcmul(
        offsets.gather(2, places), grid.to(like.dtype), centred.gather(2, places)
    )
    inner, own_means, own_norms = [], [], []
    for values, own in zip(xs, integrals.split([n - 1 for n in sizes], 2), strict=True):
        inner.append(matmul(values.diff().flatten(1), own.flatten(1).T))
        variances, middle = torch.var_mean(values, 2, correction=0)
        own_means.append(middle)
        own_norms.append(variances)
    x_means = torch.cat(own_means) - centre
    x_norms = torch.addcmul(torch.cat(own_norms), x_means, x_means).mean(1)
    products = (matmul(x_means, means.T) - torch.cat(inner)) / n_lines
    return _from_products(x_norms[:, None] + norms, products)
