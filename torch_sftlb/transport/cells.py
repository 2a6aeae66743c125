"""Group the points of a space into cells, and pool them.

A matrix gets its cells around farthest-point samples (Gonzalez, 1985). The textbook picks one at a
time; here each level adds a quarter more, so a card needs few launches.

A cloud is split again and again across its cells' principal axes (Boley, 1998), a whole level at a
time. The cut is at a share of the mass, which a histogram finds without sorting. Points are (B, k,
n) there, so that every step runs along them.

Neither depends on the frame or the order of the points, except where a symmetry leaves a tie.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.rows import Rows
from ..support.memory import rows_at
from ..support.precision import matmul, root
from ..support.tracing import has_values

TIE_BREAK = 1e-7  # of the largest gap
# A point's signature is divided by this at each level, so that it stays bounded and each level has
# its own weight.
FADING = 1.7

MAX_MOMENT_DIM = 6  # above this, a table of all products outweighs a few power iterations
N_SQUARINGS = 6  # of the covariance: more give a truer axis, and take longer
N_POWER_STEPS = 6  # more power steps also give a truer axis, and take longer
N_ANCHORS = 4  # far-apart points that fix the reference direction
HISTOGRAM_RADIUS = 1.5  # deviations from the mean; the middle third of the mass lies within them
MAX_FINE_CELLS = 4096  # with more, the histograms have fewer buckets
FINE_BUCKETS, ROUGH_BUCKETS = 255, 31  # odd, so that points at the mean are not on an edge
# An arbitrary offset, which gives the anchors weights that are in no simple ratio.
GENERIC = 1.3
JUST_UNDER_HALF = 0.4999  # an even split of an odd quota rounds the same way, whatever the noise
EXTRA_LEVELS = 24  # for outliers, repeated points and heavy ones, which make splits uneven
# If less than this share of the squared extent is left, a cloud has no further dimension.
FLAT = 1e-12
JUST_UNDER_ONE = 1 - 1e-9  # of two cuts that are equally good, the lower is taken


def cell_sums(values: Tensor, cells: Tensor, count: int) -> Tensor:
    """(B, k, count) from (B, k, n) values and their (B, n) cells."""
    sums = values.new_zeros((*values.shape[:2], count))
    return sums.scatter_add(2, cells[:, None].expand_as(values), values)


def at_cells(values: Tensor, cells: Tensor) -> Tensor:
    """(B, k, n): for each point, the column of (B, k, count) values that its cell has."""
    return values.gather(2, cells[:, None].expand(-1, values.shape[1], -1))


def _towards(matrix: Tensor, chosen: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The distances (B, m, n) from the chosen points, and to them."""
    return rows_at(matrix, chosen).to(dtype), at_cells(matrix, chosen).mT.to(dtype)


def _farthest_point_samples(matrix: Tensor, mass: Tensor, count: int) -> Tensor:
    """Farthest-point samples (B, count), a quarter more of them at each level."""
    # Graphs are full of ties. A signature of each point breaks them, whatever its index.
    signature = Rows(matrix).mean_squares(mass)
    signature = signature.masked_fill(mass == 0, 0)
    signature = signature / signature.amax(1, keepdim=True).clamp(min=1e-30)
    diagonal, taken = matrix.diagonal(dim1=1, dim2=2).to(mass.dtype), mass == 0
    gap, nearest = torch.full_like(mass, torch.inf), torch.zeros_like(mass, dtype=torch.int64)
    chosen = new = signature.masked_fill(taken, -1).argmax(1, keepdim=True)
    while (n_chosen := chosen.shape[1]) < count:
        # This is the distance for a metric, and also suits similarities and directed graphs.
        rows, columns = _towards(matrix, new, mass.dtype)
        apart = (rows + columns - diagonal[:, None] - diagonal.gather(1, new)[..., None]).abs()
        apart = apart.masked_fill(mass[:, None] == 0, 0)
        closest, which = apart.min(1)
        # Keep for each point its nearest sample so far, and its gap to that.
        nearest = torch.where(closest < gap, which + (n_chosen - new.shape[1]), nearest)
        gap, taken = torch.minimum(gap, closest), taken.scatter(1, new, True)
        unit = apart.amax((1, 2))[:, None].clamp(min=1e-30)
        ranks = torch.arange(2, 2 + new.shape[1], device=mass.device, dtype=mass.dtype)
        signature = (signature + (apart * ranks.rsqrt()[:, None]).mean(1) / unit) / FADING

        score = (gap + TIE_BREAK * unit * signature).masked_fill(taken, -1)
        best = torch.zeros_like(chosen, dtype=mass.dtype).scatter_reduce(1, nearest, score, "amax")
        score = torch.where(score < best.gather(1, nearest), score / 2, score)  # one in each cell
        n_new = min(max(1, n_chosen // 4), count - n_chosen)
        new = score.topk(n_new).indices
        chosen = torch.cat([chosen, new], 1)
    return chosen


def around_landmarks(matrix: Tensor, mass: Tensor, count: int) -> Tensor:
    """The cell (B, n) of each point, from 0 on. ``count`` is at most n, and no cell lacks mass."""
    return nearest_landmarks(matrix, mass, _farthest_point_samples(matrix, mass, count))


def nearest_landmarks(matrix: Tensor, mass: Tensor, chosen: Tensor) -> Tensor:
    """Compare points by their distances to all landmarks, which tie less often than one does."""
    count = chosen.shape[1]
    ranks = torch.arange(count, device=mass.device)
    real = ranks < (mass > 0).sum(1, keepdim=True)
    views = torch.cat(_towards(matrix, chosen, mass.dtype), 1)
    views = views.masked_fill(~real.repeat(1, 2)[..., None], 0)
    # Relative to one landmark, so that the product below keeps its digits.
    views = views - at_cells(views, chosen[:, :1])
    own = at_cells(views, chosen).masked_fill(~real[:, None], 0)
    norms = own.square().sum(1)
    norms = norms + TIE_BREAK / count * ranks * norms.amax(1, keepdim=True)
    costs = norms.masked_fill(~real, torch.inf)[:, None] - 2 * matmul(views.mT, own)
    cells = costs.argmin(2)
    # Each landmark keeps its own cell. Spare ones, which have no mass, write to a spare slot.
    cells = torch.nn.functional.pad(cells, (0, 1))
    slots = chosen.masked_fill(~real, mass.shape[1])
    return cells.scatter(1, slots, ranks.expand_as(chosen))[:, :-1]


def shares_of(mass: Tensor, cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each cell's mass (B, count), and each point's share of its cell's (B, n)."""
    totals = cell_sums(mass[:, None], cells, count)[:, 0]
    return totals, mass / totals.masked_fill(totals == 0, 1).gather(1, cells)


def pooled(matrix: Tensor, shares: Tensor, cells: Tensor, count: int) -> Tensor:
    """The root mean square of the entries between each two cells, with the sign of their mean."""

    def means(exponent: int, matrix: Tensor) -> Tensor:
        def on_tile(tile: Tensor, shares: Tensor, cells: Tensor) -> Tensor:
            return cell_sums(tile.to(shares.dtype) ** exponent * shares[:, None], cells, count)

        by_row = Rows(matrix).map(on_tile, shares, cells)
        return cell_sums(by_row.mT * shares[:, None], cells, count).mT

    size = root(means(2, matrix))
    return torch.where(means(1, matrix.detach()) < 0, -size, size)


class _Axes(NamedTuple):
    """For each cell: its mean (B, k, K), its axis, and its deviation along that (B, 1, K)."""

    mean: Tensor
    direction: Tensor
    deviation: Tensor


def _unit(vectors: Tensor) -> Tensor:
    length = vectors.square().sum(1, keepdim=True).sqrt()
    return vectors / length.masked_fill(length == 0, 1)


def _reference_direction(points: Tensor, mass: Tensor) -> Tensor:
    """A generic direction (B, k, 1) that rotates with the cloud.

    The power iterations start from it, so it fixes the axes' signs and breaks ties between them.
    """
    reference, lengths = torch.zeros_like(points[..., :1]), points.square().sum(1)
    lengths = lengths.masked_fill(mass == 0, -torch.inf)
    frame: list[Tensor] = []
    for rank in range(min(points.shape[1], N_ANCHORS)):
        extent, farthest = lengths.max(1, keepdim=True)
        anchor = at_cells(points, farthest)
        for earlier in frame:
            anchor = anchor - earlier * (earlier * anchor).sum(1, keepdim=True)
        frame.append(_unit(anchor) * (extent > FLAT)[..., None])
        along = matmul(frame[-1].mT, points)[:, 0]
        # Remove this direction from the lengths. The small term breaks ties between mirror images.
        lengths.addcmul_(along, TIE_BREAK * extent.clamp(min=0) - along)
        reference = reference + frame[-1] / (rank + GENERIC) ** 0.5
    return reference


def _by_moments(points: Tensor, mass: Tensor) -> Callable[[Tensor, int], _Axes]:
    k, reference = points.shape[1], _reference_direction(points, mass)
    i, j = torch.triu_indices(k, k, device=points.device)
    table = points.new_empty(len(points), 1 + k + len(i), points.shape[2])
    table[:, 0], row = mass, 1 + k
    weighted = torch.mul(points, mass[:, None], out=table[:, 1 : 1 + k])
    for axis in range(k):
        torch.mul(weighted[:, axis, None], points[:, axis:], out=table[:, row : row + k - axis])
        row += k - axis

    def axes(cells: Tensor, count: int) -> _Axes:
        sums = cell_sums(table, cells, count)
        moments = (sums[:, 1:] / sums[:, :1].masked_fill(sums[:, :1] == 0, 1)).mT
        mean, covariance = moments[..., :k], moments.new_empty(len(points), count, k, k)
        entries = moments[..., k:] - mean[..., i] * mean[..., j]
        covariance[..., i, j] = covariance[..., j, i] = entries
        power = covariance
        # Squaring the covariance leaves its principal axis, without a call of eigh.
        for _ in range(N_SQUARINGS):
            largest = power.abs().amax((2, 3), keepdim=True)
            power = power / largest.masked_fill(largest == 0, 1)
            power = (power[..., None] * power[..., None, :, :]).sum(3)
        direction = _unit((power * reference.mT[:, None]).sum(3).mT).mT
        variance = (covariance * direction[..., None] * direction[..., None, :]).sum((2, 3))
        return _Axes(mean.mT, direction.mT, variance.clamp(min=0).sqrt()[:, None])

    return axes


def _by_power_steps(points: Tensor, mass: Tensor) -> Callable[[Tensor, int], _Axes]:
    reference, mass = _reference_direction(points, mass), mass[:, None]

    def axes(cells: Tensor, count: int) -> _Axes:
        totals = cell_sums(mass, cells, count)
        shares = mass / at_cells(totals.masked_fill(totals == 0, 1), cells)
        mean = cell_sums(points * shares, cells, count)
        centred, direction = points - at_cells(mean, cells), reference.expand_as(mean)
        for _ in range(N_POWER_STEPS):
            along = at_cells(direction, cells).mul_(centred).sum(1, keepdim=True)
            image = cell_sums(centred * (along * shares), cells, count)
            direction = _unit(image)
        return _Axes(mean, direction, (image * direction).sum(1, keepdim=True).sqrt())

    return axes


def _buckets(points: Tensor, cells: Tensor, axes: _Axes, n_buckets: int) -> Tensor:
    """Each point's place in the histograms along the axes, which are laid end to end."""
    width = axes.deviation * (2 * HISTOGRAM_RADIUS / n_buckets)
    slope = axes.direction / width.masked_fill(width == 0, torch.inf)
    offset = n_buckets / 2 - (slope * axes.mean).sum(1, keepdim=True)
    *slopes, places = at_cells(torch.cat([slope, offset], 1), cells).unbind(1)
    for factor, coordinate in zip(slopes, points.unbind(1), strict=True):
        places.addcmul_(factor, coordinate)
    return places.nan_to_num_().clamp_(0, n_buckets - 1).long().add_(cells, alpha=n_buckets)


def _reassigned(quota: Tensor, totals: Tensor, can_split: Tensor, count: int) -> Tensor:
    """Give the unused quota of cells that cannot split to the heaviest of those that can."""
    spare = count - quota.sum(1, keepdim=True)
    order = (totals / quota.clamp(min=1) * can_split).argsort(dim=1, descending=True, stable=True)
    n_splittable = can_split.sum(1, keepdim=True).clamp(min=1)
    gets_one_more = order.argsort(dim=1) < spare % n_splittable
    return quota + can_split * (spare // n_splittable + gets_one_more)


def _by_principal_splits(points: Tensor, mass: Tensor, count: int) -> Tensor:
    """The cell (B, n) of each point, among at most ``count`` of about equal mass, from 0 on."""
    points = points.mT.contiguous()
    points = points - matmul(points, mass[..., None]) / mass.sum(1)[:, None, None]
    extent = points.abs().amax(1).masked_fill_(mass == 0, 0).amax(1)[:, None, None]
    points = points.div_(extent.masked_fill(extent == 0, 1))
    method = _by_moments if points.shape[1] <= MAX_MOMENT_DIM else _by_power_steps
    find_axes = method(points, mass)

    # A cell's quota is the number of final cells that it should become.
    cells = torch.zeros_like(mass, dtype=torch.int64)
    quota = cells.new_full((len(mass), 1), count)
    n_halvings = (count - 1).bit_length()
    for _ in range(n_halvings + EXTRA_LEVELS * has_values(mass)):
        n_slots = quota.shape[1]
        n_buckets = FINE_BUCKETS if n_slots <= MAX_FINE_CELLS else ROUGH_BUCKETS
        keys = _buckets(points, cells, find_axes(cells, n_slots), n_buckets)
        masses = cell_sums(mass[:, None], keys, n_slots * n_buckets).view(-1, n_slots, n_buckets)
        below = masses.cumsum(2)
        totals, filled = below[..., -1], masses > 0
        # A cut must leave some mass on both sides.
        divides = filled & (filled.cumsum(2) < filled.sum(2, keepdim=True))
        can_split = divides.any(2)
        quota = torch.where(can_split, quota, quota.clamp(max=1))
        quota = _reassigned(quota, totals, can_split, count)
        # Cut where the mass divides as the quota does, and then share the quota as the mass fell.
        halved = quota > 1
        goal = totals * (quota // 2) / quota.clamp(min=1) * JUST_UNDER_ONE
        cut = (below - goal[..., None]).abs().masked_fill(~divides, torch.inf).argmin(2, True)
        share = below.gather(2, cut)[..., 0] / totals.masked_fill(totals == 0, 1)
        kept = torch.minimum((quota * share + JUST_UNDER_HALF).long(), quota - 1).clamp(min=1)

        # The upper part of each halved cell takes the next free number.
        slots, buckets = (torch.arange(size, device=mass.device) for size in (n_slots, n_buckets))
        new = torch.where(halved, (quota > 0).sum(1, keepdim=True) + halved.cumsum(1) - 1, slots)
        cell_of_bucket = torch.where(buckets > cut, new[..., None], slots[:, None])
        cells = cell_of_bucket.flatten(1).gather(1, keys)
        moved = (quota - kept) * halved
        room = min(2 * n_slots, count) - n_slots
        quota = torch.nn.functional.pad(quota - moved, (0, room)).scatter_add(1, new, moved)
        if has_values(mass) and not (halved.any(1) & ((quota > 0).sum(1) < count)).any():
            break
    return cells


@torch.no_grad()
def cells_of(rows: Rows, mass: Tensor, count: int) -> Tensor:
    method = _by_principal_splits if rows.points else around_landmarks
    return method(rows.data.detach(), mass.detach(), count)
