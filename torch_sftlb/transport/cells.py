"""Group the points of a structure matrix into cells around far-apart points, and pool them."""

import torch
from torch import Tensor

from ..kernels.rows import Rows
from ..support.precision import matmul, root
from ..support.trees import rows_at

TIE_BREAK = 1e-7  # of the largest gap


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


def _far_apart(matrix: Tensor, mass: Tensor, count: int) -> Tensor:
    """Farthest-point samples (B, count), a quarter more of them at each level."""
    # Graphs are full of ties. A signature of each point breaks them, whatever its index.
    signature = Rows(matrix).map(
        lambda tile, mass: (tile.to(mass.dtype).square() * mass[:, None]).sum(2), mass
    )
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
        nearest = torch.where(closest < gap, which + (n_chosen - new.shape[1]), nearest)
        gap, taken = torch.minimum(gap, closest), taken.scatter(1, new, True)
        unit = apart.amax((1, 2))[:, None].clamp(min=1e-30)
        ranks = torch.arange(2, 2 + new.shape[1], device=mass.device, dtype=mass.dtype)
        signature = (signature + (apart * ranks.rsqrt()[:, None]).mean(1) / unit) / 1.7

        score = (gap + TIE_BREAK * unit * signature).masked_fill(taken, -1)
        best = torch.zeros_like(chosen, dtype=mass.dtype).scatter_reduce(1, nearest, score, "amax")
        score = torch.where(score < best.gather(1, nearest), score / 2, score)  # one in each cell
        n_new = min(max(1, n_chosen // 4), count - n_chosen)
        new = score.topk(n_new).indices
        chosen = torch.cat([chosen, new], 1)
    return chosen


def around_landmarks(matrix: Tensor, mass: Tensor, count: int) -> Tensor:
    """The cell (B, n) of each point, from 0 on. ``count`` is at most n, and no cell lacks mass."""
    return nearest_landmarks(matrix, mass, _far_apart(matrix, mass, count))


def nearest_landmarks(matrix: Tensor, mass: Tensor, chosen: Tensor) -> Tensor:
    """Compare points by their distances to all landmarks, which tie less often than one does."""
    count = chosen.shape[1]
    ranks = torch.arange(count, device=mass.device)
    real = ranks < (mass > 0).sum(1, keepdim=True)
    views = torch.cat(_towards(matrix, chosen, mass.dtype), 1)
    views = views.masked_fill(~real.repeat(1, 2)[..., None], 0)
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
