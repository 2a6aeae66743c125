"""Optimal transport on the real line, where sorting solves it."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding

from .. import kernels
from ..kernels import cpu
from ..kernels.products import product_distances
from ..support.precision import power, wide_type
from ..support.tiles import map_rows
from ..support.tracing import needs_grad
from ..support.trees import map_tensors
from ..support.types import Backend

# Mass below this is the rounding error of a float64 sum. If it were moved, equal measures would
# be about 1e-8 apart, and not 0.
NEGLIGIBLE_MASS = 4e-15


class Sorted(NamedTuple):
    """Measures on the line: increasing atoms (..., n), and their wide cumulative weights."""

    values: Tensor
    cdf: Tensor | None = None  # None for equal weights

    def cumulative(self) -> Tensor:
        if self.cdf is not None:
            return self.cdf
        n = self.values.shape[-1]
        steps = torch.arange(
            1, n + 1, dtype=wide_type(self.values.device), device=self.values.device
        )
        return (steps / n).expand_as(self.values)

    def unsqueeze(self, dim: int) -> "Sorted":
        cdf = None if self.cdf is None else self.cdf.unsqueeze(dim)
        return Sorted(self.values.unsqueeze(dim), cdf)


def cdf_in_order(mass: Tensor | None, order: Tensor) -> Tensor | None:
    if mass is None:
        return None
    cumulative = mass[:, None].expand_as(order).gather(2, order).cumsum(2)
    return cumulative / cumulative[..., -1:]


def sort(values: Tensor, mass: Tensor | None, backend: Backend) -> Sorted:
    """Sort (B, L, n) atoms whose L lines share the (B, n) ``mass``."""
    order = kernels.argsort(values, backend)
    return Sorted(values.gather(2, order), cdf_in_order(mass, order))


def merged_grid(n: int, m: int, device: torch.device) -> Tensor:
    """The grids {j / n} and {j / m} on [0, 1], times n * m. Shared inner points come twice."""
    grids = torch.arange(0, n * m + 1, m, device=device), torch.arange(n, n * m, n, device=device)
    return torch.cat(grids).sort().values


def on_common_grid(x: Tensor, y: Tensor, p: float) -> tuple[Tensor, Tensor]:
    """Rewrite sorted, equally weighted atoms so that W_p^p is the mean of ``|x - y|^p``."""
    n, m = x.shape[-1], y.shape[-1]
    if n == m:
        return x, y
    edges = merged_grid(n, m, x.device)
    starts = edges[:-1]
    scale = (edges.diff().to(x.dtype) * ((n + m - 1) / (n * m))) ** (1 / p)

    def spread(values: Tensor, cell: int) -> Tensor:
        return values.gather(-1, (starts // cell).expand(*values.shape[:-1], -1)) * scale

    return spread(x, m), spread(y, n)


def _merge(x: Sorted, y: Sorted, p: float, backend: Backend) -> Tensor:
    """Integrate ``|x - y|^p`` over the cells between the jumps of both distribution functions."""
    n, m = x.values.shape[-1], y.values.shape[-1]
    shape = torch.broadcast_tensors(x.values[..., :1], y.values[..., :1])[0].shape[:-1]
    jumps = torch.cat([x.cumulative().expand(*shape, n), y.cumulative().expand(*shape, m)], -1)
    order = kernels.argsort(jumps, backend)
    levels = jumps.gather(-1, order)
    widths = levels.diff(dim=-1, prepend=torch.zeros_like(levels[..., :1]))
    widths = widths - widths.detach() * (widths < NEGLIGIBLE_MASS)
    # In each cell, a side is at the atom after those whose jumps have passed.
    from_x = (order < n).long()
    i = from_x.cumsum(-1) - from_x
    j = torch.arange(n + m, device=order.device) - i
    gaps = x.values.expand(*shape, n).gather(-1, i.clamp(max=n - 1))
    gaps = gaps - y.values.expand(*shape, m).gather(-1, j.clamp(max=m - 1))
    return (widths.to(gaps.dtype) * power(gaps, p)).sum(-1)


def _can_merge_compiled(x: Sorted, y: Sorted, backend: Backend) -> bool:
    return not needs_grad(*x, *y) and kernels.is_compiled(x.values, backend)


def cost(x: Sorted, y: Sorted, p: float, backend: Backend) -> Tensor:
    """W_p^p between (B, L, n) and (B, L, m) measures, line by line: (B, L). B broadcasts."""
    if x.cdf is None and y.cdf is None:
        u, v = on_common_grid(x.values, y.values, p)
        return power(u - v, p).mean(-1)
    if not _can_merge_compiled(x, y, backend):
        return _merge(x, y, p, backend)
    shape = max(x.values.shape[0], y.values.shape[0]), x.values.shape[1]

    def one_by_one(side: Sorted) -> Sorted:
        parts = side.values, side.cumulative()
        return Sorted(*(part.expand(*shape, -1).flatten(0, 1)[:, None, None] for part in parts))

    return cost_matrix(one_by_one(x), one_by_one(y), p, backend).view(shape).to(x.values.dtype)


def plan_cost(
    x: Sorted, y: Sorted, plan: tuple[Tensor, Tensor, Tensor], p: float, backend: Backend
) -> Tensor:
    """The sum (B,) of W_p^p over a sparse plan, given as rows, columns and mass (B, K)."""
    rows, columns, mass = plan

    def in_torch(u: Tensor, v: Tensor) -> Tensor:
        first = map_tensors(partial(chosen_rows, rows), Sorted(u, x.cdf))
        second = map_tensors(partial(chosen_rows, columns), Sorted(v, y.cdf))
        return (mass * cost(first, second, p, backend)).sum(1)

    if p != 2 or not kernels.has_compiled_gradient(mass, backend) or needs_grad(x.cdf, y.cdf):
        return in_torch(x.values, y.values)
    from ..kernels.cpu.lines.matched import MatchedCost

    dtype = torch.promote_types(x.values.dtype, y.values.dtype)
    u, v = (side.values.to(dtype).expand(len(mass), -1, -1).contiguous() for side in (x, y))
    cdfs = [None if s.cdf is None else s.cdf.expand(len(mass), -1, -1) for s in (x, y)]
    return MatchedCost.apply(u, v, cdfs, plan, NEGLIGIBLE_MASS, in_torch)


def chosen_rows(index: Tensor, values: Tensor) -> Tensor:
    """The rows ``index`` (B, K) of (B, n, r) values, in float64. A batch of one broadcasts."""
    count, n, _ = values.shape
    if count > 1:
        index = index + n * torch.arange(count, device=index.device)[:, None]
    return embedding(index, values.flatten(0, 1)).double()


def _wide(values: Tensor) -> Tensor:
    return values.to(wide_type(values.device))


def distance_powers(x: Tensor, y: Tensor, p: float) -> Tensor:
    """``sum |x_i - y_j|^p`` for all pairs of (G, N, D) and (G, M, D) vectors, in the wide type."""
    x, y = _wide(x), _wide(y)
    if p == 2:
        centre = x.detach().mean(1, keepdim=True)
        return product_distances(x - centre, y - centre)
    if not needs_grad(x, y):
        return torch.cdist(x, y, p).pow(p)
    return map_rows(
        lambda some, every: power(some[:, :, None] - every[:, None], p).sum(3),
        [x],
        [y],
        y.shape[1] * y.shape[2],
    )


def cost_matrix(x: Sorted, y: Sorted, p: float, backend: Backend) -> Tensor:
    """W_p^p for all pairs of (G, N, L, n) and (G, M, L, m) measures, averaged over L."""
    if x.cdf is None and y.cdf is None:
        u, v = (side.flatten(2) for side in on_common_grid(_wide(x.values), _wide(y.values), p))
        return distance_powers(u, v, p) / u.shape[2]
    left, right = (_wide(x.values), x.cumulative()), (_wide(y.values), y.cumulative())
    if _can_merge_compiled(x, y, backend):
        return cpu.line_costs(*left, *right, float(p), NEGLIGIBLE_MASS)

    def on_tile(u: Tensor, u_cdf: Tensor, v: Tensor, v_cdf: Tensor) -> Tensor:
        pairs = Sorted(u, u_cdf).unsqueeze(2), Sorted(v, v_cdf).unsqueeze(1)
        return _merge(*pairs, p, backend).mean(3)

    _, count, n_lines, m = y.values.shape
    return map_rows(on_tile, left, right, 2 * count * n_lines * (x.values.shape[3] + m))
