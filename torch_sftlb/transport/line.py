"""Optimal transport on the real line, where sorting solves it.

The optimal plan matches equal quantiles (Santambrogio, 2015, chapter 2). For equal weights, that is
the sorted order on a common grid, and W_p is a norm. For others, one sort merges both cdfs, and an
atom's index follows from its place in the merge, without the usual binary searches. On a card,
fixed weights are cumulated as integers, since its float64 is slow.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, threshold

from .. import kernels
from ..kernels import cpu
from ..kernels.portable import mass_in_order
from ..kernels.rows import product_distances
from ..support.memory import map_rows, map_tensors, upload
from ..support.precision import WHOLE, power, wide_type
from ..support.tracing import Gradients, Wanted, hand_written, is_capturing, needs_grad
from ..support.types import Backend
from .plans import Arcs

# Mass below this is the rounding error of a float64 sum. If it were moved, equal measures would
# be about 1e-8 apart, and not 0.
NEGLIGIBLE_MASS = 4e-15
MERGE_WORK, BINNING_WORK = 20, 8  # for each atom that is merged or binned, in float32 entries
CDIST_SPEEDUP = 8  # coordinates that torch.cdist takes in the time of one entry of a tile


class Sorted(NamedTuple):
    """Measures on the line: increasing atoms (..., n), and their cumulative weights."""

    values: Tensor
    cdf: Tensor | None = None  # wide, or in fixed point. None for equal weights

    def cumulative(self, fixed: bool = False) -> Tensor:
        """The cdf in the wide type; or in fixed point, if it is so already or None."""
        device, n = self.values.device, self.values.shape[-1]
        if self.cdf is None:
            dtype = None if fixed else wide_type(device)
            steps = torch.arange(1, n + 1, dtype=dtype, device=device)
            return (steps * (WHOLE // n) if fixed else steps / n).expand_as(self.values)
        return self.cdf if fixed or self.cdf.is_floating_point() else self.cdf.double() / WHOLE

    def unsqueeze(self, dim: int) -> "Sorted":
        cdf = None if self.cdf is None else self.cdf.unsqueeze(dim)
        return Sorted(self.values.unsqueeze(dim), cdf)


def _are_fixed(x: Sorted, y: Sorted) -> bool:
    """Whether both cdfs can be had in fixed point. At least one of them is not None."""
    return all(side.cdf is None or not side.cdf.is_floating_point() for side in (x, y))


def cdf_in_order(mass: Tensor | None, order: Tensor) -> Tensor | None:
    if mass is None:
        return None
    in_order = mass_in_order(mass, order)
    if not mass.is_floating_point():
        return in_order.cumsum(2)
    if needs_grad(mass):
        return (cumulative := in_order.cumsum(2)) / cumulative[..., -1:]
    return in_order.cumsum_(2).div_(in_order[..., -1:].clone())  # large, so summed in place


def sort(values: Tensor, mass: Tensor | None, backend: Backend) -> Sorted:
    """Sort (B, L, n) atoms whose L lines share the (B, n) ``mass``."""
    if mass is None:
        return Sorted(kernels.sorted_values(values, backend))
    increasing, order = kernels.sort(values, backend)
    return Sorted(increasing, cdf_in_order(mass, order))


def padding_last(lines: Sorted, sizes: Sequence[int]) -> Sorted:
    """Lines (B, L, n) in fixed point, of which so many atoms weigh alike and the others nothing.

    Those others become copies of the last. All of a member's lines then share one cdf.
    """
    values, cdf = lines
    assert cdf is not None
    size = upload(sizes, torch.int64, values.device)[:, None, None]
    counted = torch.arange(1, values.shape[2] + 1, device=values.device).minimum(size)
    levels = (counted * (cdf[:, :1, -1:] // size)).expand_as(cdf)
    return Sorted(values.gather(2, torch.searchsorted(cdf, levels.contiguous())), levels)


def in_equal_bins(lines: Sorted, n: int, dtype: torch.dtype | None = None) -> tuple[Tensor, Tensor]:
    """The n equally weighted atoms (B, L, n) nearest to each line, and W_2^2 to them (B, L).

    These atoms are the quantile function's means over n equal bins. By default they have the lines'
    type.
    """
    values, m, dtype = lines.values, lines.values.shape[2], dtype or lines.values.dtype
    if lines.cdf is None and m == n:
        return values.to(dtype), values.new_zeros(values.shape[:2], dtype=dtype)
    if _can_merge_compiled(lines, lines, "auto"):
        from ..kernels.cpu.lines import in_equal_bins as compiled

        found = compiled(values, None if lines.cdf is None else lines.cumulative(), n).to(dtype)
        return found[..., :n], found[..., n]
    edges = torch.arange(n + 1, dtype=torch.float64, device=values.device) / n

    def on_tile(atoms: Tensor, cdf: Tensor | None = None) -> Tensor:
        middle = atoms[..., m // 2, None]
        centred, shape = atoms.double() - middle, (*atoms.shape[:2], -1)
        levels = Sorted(atoms if cdf is not None else atoms[:1, :1], cdf).cumulative().contiguous()
        places = torch.searchsorted(levels, edges.expand(*levels.shape[:2], -1).contiguous())
        places = places.clamp(max=m - 1)
        # The integral up to an edge: all atoms up to the one on it, less that one's part beyond.
        terms = centred * torch.cat([levels[..., :1], levels.diff()], 2)
        beyond = (levels.gather(2, places) - edges) * centred.gather(2, places.expand(shape))
        means = (terms.cumsum(2).gather(2, places.expand(shape)) - beyond).diff() * n
        cost = (terms * centred).sum(2, keepdim=True) - means.square().mean(2, keepdim=True)
        return torch.cat([means + middle, cost.clamp(min=0)], 2).to(dtype)

    found = map_rows(
        on_tile, [part for part in lines if part is not None], [], BINNING_WORK * max(n, m)
    )
    return found[..., :n], found[..., n]


def merged_grid(n: int, m: int, device: torch.device) -> Tensor:
    """The grids {j / n} and {j / m} on [0, 1], times n * m. Shared inner points come twice."""
    grids = torch.arange(0, n * m + 1, m, device=device), torch.arange(n, n * m, n, device=device)
    return torch.cat(grids).sort().values


class Coupling(NamedTuple):
    """The optimal plan on the line: for each of its arcs, an atom of either side and a mass."""

    i: Tensor
    j: Tensor
    mass: Tensor


def _equal_coupling(n: int, m: int, dtype: torch.dtype, device: torch.device) -> Coupling:
    edges = merged_grid(n, m, device)
    return Coupling(edges[:-1] // m, edges[:-1] // n, edges.diff().to(dtype) / (n * m))


_recent_couplings = lru_cache(maxsize=32)(_equal_coupling)  # sizes vary too much to keep all


def on_common_grid(x: Tensor, y: Tensor, p: float) -> tuple[Tensor, Tensor]:
    """Rewrite sorted, equally weighted atoms so that W_p^p is the mean of ``|x - y|^p``."""
    n, m = x.shape[-1], y.shape[-1]
    if n == m:
        return x, y
    i, j, mass = _equal_coupling(n, m, x.dtype, x.device)
    scale = (mass * (n + m - 1)) ** (1 / p)
    u, v = (t.gather(-1, k.expand(*t.shape[:-1], -1)) * scale for t, k in ((x, i), (y, j)))
    return u, v


def coupling(x: Sorted, y: Sorted, backend: Backend) -> Coupling:
    """One arc for each interval between the jumps of both cdfs. The leading axes broadcast."""
    n, m, dtype, device = x.values.shape[-1], y.values.shape[-1], x.values.dtype, x.values.device
    shape = torch.broadcast_tensors(x.values[..., :1], y.values[..., :1])[0].shape[:-1]
    if x.cdf is None and y.cdf is None:
        make = _equal_coupling if is_capturing(device) else _recent_couplings
        return Coupling(*(part.expand(*shape, -1) for part in make(n, m, dtype, device)))
    fixed = _are_fixed(x, y)
    jumps = [side.cumulative(fixed).expand(*shape, -1) for side in (x, y)]
    levels, order = kernels.sort(torch.cat(jumps, -1), backend)
    mass = torch.cat([levels[..., :1], levels.diff()], -1)
    if fixed:
        mass = threshold(mass.to(dtype) / WHOLE, NEGLIGIBLE_MASS, 0)
    else:
        mass = (mass - mass.detach() * (mass < NEGLIGIBLE_MASS)).to(dtype)
    # In interval k, the sides have passed k jumps together. The next is that of atom i, which
    # stands at i in the list of jumps, or that of atom j = k - i, which stands at n + j.
    k = torch.arange(2 * n + m, device=device)
    i = torch.minimum(order, k[n:] - order)
    return Coupling(i.clamp(0, n - 1), (k[: n + m] - i).clamp(0, m - 1), mass)


def at_arcs(atoms: Tensor, index: Tensor) -> Tensor:
    """What each arc of a coupling finds at one of its ends."""
    return atoms.expand(*index.shape[:-1], -1).gather(-1, index)


def _merge(x: Sorted, y: Sorted, p: float, backend: Backend) -> Tensor:
    i, j, mass = coupling(x, y, backend)
    return (mass * power(at_arcs(x.values, i) - at_arcs(y.values, j), p)).sum(-1)


def _can_merge_compiled(x: Sorted, y: Sorted, backend: Backend) -> bool:
    return not needs_grad(*x, *y) and kernels.uses_numba(x.values, backend)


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


def _plan_cost_in_torch(options: tuple[float, Backend], *inputs: Any) -> Tensor:
    u, v, u_cdf, v_cdf, rows, columns, mass = inputs
    first = map_tensors(partial(chosen_rows, rows), Sorted(u, u_cdf))
    second = map_tensors(partial(chosen_rows, columns), Sorted(v, v_cdf))
    return (mass * cost(first, second, *options)).sum(1)


def _plan_cost_forward(_: object, wanted: Wanted, *inputs: Tensor) -> Gradients:
    from ..kernels.cpu import lines

    return (lines.plan_costs(inputs, 2, NEGLIGIBLE_MASS).sum(1),)


def _plan_cost_backward(_: object, wanted: Wanted, grad: Tensor, *inputs: Tensor) -> Gradients:
    from ..kernels.cpu import lines

    u, v, *fixed = inputs
    gradients = u.new_zeros(u.shape), v.new_zeros(v.shape)
    lines.plan_costs(inputs, 2, NEGLIGIBLE_MASS, (grad, *gradients))
    # A failed solve has NaN as its mass. GradScaler looks for that in the gradient, not the loss.
    faults = 0 * fixed[-1].sum(1)
    for gradient in gradients:
        gradient[:, 0, 0] += faults
    return *gradients, *[None] * len(fixed)


_compiled_plan_cost = hand_written(_plan_cost_in_torch, _plan_cost_forward, _plan_cost_backward)


def plan_cost(x: Sorted, y: Sorted, plan: Arcs, p: float, backend: Backend) -> Tensor:
    """The sum (B,) of W_p^p over a sparse plan."""
    if p != 2 or not kernels.uses_numba(x.values, backend) or needs_grad(x.cdf, y.cdf):
        return _plan_cost_in_torch((p, backend), x.values, y.values, x.cdf, y.cdf, *plan)
    dtype, count = torch.promote_types(x.values.dtype, y.values.dtype), len(plan[0])
    u, v = (side.values.to(dtype).expand(count, -1, -1).contiguous() for side in (x, y))
    cdfs = [None if s.cdf is None else s.cdf.expand(count, -1, -1) for s in (x, y)]
    return _compiled_plan_cost((p, backend), u, v, *cdfs, *plan)


def arc_costs(x: Sorted, y: Sorted, rows: Tensor, columns: Tensor, p: float) -> Tensor:
    """W_p^p (K,) in float64, between K pairs of the lines (1, N, n) and (1, M, m). No gradient."""
    if kernels.uses_numba(x.values, "auto"):
        from ..kernels.cpu import lines

        arcs = rows[None], columns[None], torch.ones_like(rows[None], dtype=torch.float64)
        return lines.plan_costs([x.values, y.values, x.cdf, y.cdf, *arcs], p, NEGLIGIBLE_MASS)[0]

    def on_tile(i: Tensor, j: Tensor) -> Tensor:
        u, v = map_tensors(partial(chosen_rows, i), x), map_tensors(partial(chosen_rows, j), y)
        return cost(u, v, p, "auto")

    width = MERGE_WORK * (x.values.shape[2] + y.values.shape[2])
    return map_rows(on_tile, [rows[None], columns[None]], [], width)[0]


def chosen_rows(index: Tensor, values: Tensor) -> Tensor:
    """The rows ``index`` (B, K) of values (B, n, r).

    Floats become float64, and a batch of one broadcasts.
    """
    count, n, _ = values.shape
    if count > 1:
        index = index + n * torch.arange(count, device=index.device)[:, None]
    rows = embedding(index, values.flatten(0, 1))
    return rows.double() if rows.is_floating_point() else rows


def _wide(values: Tensor) -> Tensor:
    return values.to(wide_type(values.device))


def distance_powers(x: Tensor, y: Tensor, p: float) -> Tensor:
    """``sum |x_i - y_j|^p`` for all pairs of (G, N, D) and (G, M, D) vectors, in the wide type."""
    x, y = _wide(x), _wide(y)
    if p == 2:
        centre = x.detach().mean(1, keepdim=True)
        return product_distances(x - centre, y - centre)
    if not needs_grad(x, y):
        # This needs no work space, but on a CPU only short calls let Python see Ctrl-C.
        width = y.shape[1] * (1 + x.is_cpu * y.shape[2] // CDIST_SPEEDUP)
        return map_rows(lambda some, every: torch.cdist(some, every, p).pow(p), [x], [y], width)

    def on_tile(some: Tensor, every: Tensor) -> Tensor:
        return power(some[:, :, None] - every[:, None], p).sum(3)

    return map_rows(on_tile, [x], [y], y.shape[1] * y.shape[2])


def cost_matrix(x: Sorted, y: Sorted, p: float, backend: Backend, narrow: bool = False) -> Tensor:
    """W_p^p for all pairs of (G, N, L, n) and (G, M, L, m) measures, averaged over L.

    The result is wide. With ``narrow``, torch's merges may keep the atoms' own type.
    """
    if x.cdf is None and y.cdf is None:
        u, v = (side.flatten(2) for side in on_common_grid(_wide(x.values), _wide(y.values), p))
        return distance_powers(u, v, p) / u.shape[2]
    with_numba, fixed = _can_merge_compiled(x, y, backend), _are_fixed(x, y)
    left, right = (
        (s.values if narrow and not with_numba else _wide(s.values), s.cumulative(fixed))
        for s in (x, y)
    )
    if with_numba:
        return cpu.line_costs(*left, *right, float(p), NEGLIGIBLE_MASS)

    def on_tile(u: Tensor, u_cdf: Tensor, v: Tensor, v_cdf: Tensor) -> Tensor:
        pairs = Sorted(u, u_cdf).unsqueeze(2), Sorted(v, v_cdf).unsqueeze(1)
        return _merge(*pairs, p, backend).mean(3)

    _, count, n_lines, m = y.values.shape
    return map_rows(on_tile, left, right, MERGE_WORK * count * n_lines * (x.values.shape[3] + m))
