"""Transport between weighted measures on the line: pair by pair, or all pairs in one sweep.

On the line, W_p^p is the integral of ``|f - g|^p`` for the two quantile functions (Santambrogio,
2015, chapter 2). The textbook's way merges the two cdfs, and so do ``merge_costs`` for all pairs
and ``plan_costs`` for the pairs in a sparse plan. ``in_equal_bins`` merges one cdf with equal bins,
which gives the nearest measure of equally weighted atoms.

A merge branches at each atom. For p = 2, the sweep does without. For centred f and g, with G the
integral of g, the inner product is minus the sum of f's jumps, each times G at its level. G is
piecewise linear. So while the level rises, keep the slope and intercept of each G, and a jump of f
is one multiply-add over all g. A pair whose digits cancel in this is merged after all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .compiler import (
    SUM_LANES,
    Array,
    Pointer,
    aligned_rows,
    as_array,
    entry_point,
    in_chunks,
    inner,
    inner_sum,
)
from .intrinsics import add_products, as_index, at
from .selection import argsort

MAX_ROWS, MAX_GROUP = 64, 256  # measures on each side whose sums stay in the cache
MAX_GROUP_JUMPS = 2**19  # sorted at once; larger groups share more work, but take more memory
MIN_GROUP = 6  # with fewer, sorting the jumps costs more than merging each pair
TRUSTED_SHARE = 1e-5  # of the norms; a smaller cost has lost digits, and is computed by merging
MEAN, VARIANCE, FIRST_ATOM, N_MOMENTS = range(4)
SLOPES, INTERCEPTS, SUMS = range(3)  # the first rows of a sweep's work space


@inner
def merged_cost(x: Array, y: Array, p: float, negligible: float, grads: Array) -> float:
    """W_p^p between two (atoms, cdf, size).

    For p = 2, ``grads`` may be a factor and two pointers, which get that times the gradient added.
    """
    (u, u_cdf, n), (v, v_cdf, m) = x, y
    i, j, reached = 0, 0, 0.0
    total = 0 * (u[n - 1] + v[m - 1] + u_cdf[n - 1] + v_cdf[m - 1])  # NaN stays NaN
    while i < n and j < m:
        a, b, gap = u_cdf[i], v_cdf[j], np.float64(u[i]) - v[j]
        level = a if a < b else b
        width = 0.0 if level - reached < negligible else level - reached
        if grads is None:
            total += width * (gap * gap if p == 2 else abs(gap) if p == 1 else abs(gap) ** p)
        else:
            factor, u_grad, v_grad = grads
            u_grad[i] += 2 * factor * (width * gap)
            v_grad[j] -= 2 * factor * (width * gap)
            total += width * gap * gap
        i, j, reached = i + (not a > b), j + (not b > a), level
    return total


@inner
def _merged_lines(x: Array, one: int, y: Array, other: int, p: float, negligible: float) -> float:
    """The sum over the lines of two members. A side is its atoms and cdfs (G, N, L, n)."""
    (u, u_cdf), (v, v_cdf) = x, y
    (_, _, n_lines, n), m, total = u.shape, v.shape[3], 0.0
    for line in range(n_lines):
        i, j = (one * n_lines + line) * n, (other * n_lines + line) * m
        first, second = (at(u, i), at(u_cdf, i), n), (at(v, j), at(v_cdf, j), m)
        total += merged_cost(first, second, p, negligible, None)
    return total


@entry_point
def merge_costs(
    start: int, stop: int, x: Array, y: Array, p: float, negligible: float, out: Array
) -> None:
    """W_p^p for all pairs (G, N, M) of two sides' members, averaged over their lines."""
    (_, n_x, n_y), n_lines = out.shape, x[0].shape[2]
    for task in range(start, stop):
        first = task // n_y
        second = first // n_x * n_y + task % n_y
        at(out, 0)[task] = _merged_lines(x, first, y, second, p, negligible) / n_lines


@inner_sum
def _mean_square_gap(u: Pointer, v: Pointer, n: int) -> float:
    total = 0.0
    for k in range(n):
        gap = np.float64(u[k]) - v[k]
        total += gap * gap
    return total / n


@entry_point
def matched_costs(
    start: int, stop: int, sides: Array, plan: Array, options: Array, scales: Array, out: Array
) -> None:
    """A side is sorted rows (B, n, r), their cdfs, and their gradient. A task is one plan entry.

    Equal weights have one cdf (1, 1, r) for all rows. ``scales`` (B, K) is the gradient of each
    entry's cost: where it is 0, the sides' gradients are not touched.
    """
    (x, x_cdf, x_grad), (y, y_cdf, y_grad) = sides
    (_, n, r), (_, m, s), (rows, columns, mass) = x.shape, y.shape, plan
    x_step, y_step = r * (x_cdf.size > r), s * (y_cdf.size > s)
    (p, negligible), has_one_grid = options, r == s and x_step == y_step == 0 and min(n, m) > 1
    for task in range(start, stop):
        b, scale, cost = task // mass.shape[1], at(scales, 0)[task], 0.0
        i, j = b * n + at(rows, 0)[task], b * m + at(columns, 0)[task]
        u, v = (at(x, i * r), at(x_cdf, i * x_step), r), (at(y, j * s), at(y_cdf, j * y_step), s)
        if at(mass, 0)[task] > 0 and scale != 0:
            cost = merged_cost(u, v, p, negligible, (scale, at(x_grad, i * r), at(y_grad, j * s)))
        elif at(mass, 0)[task] > 0 and has_one_grid and p == 2:
            cost = _mean_square_gap(u[0], v[0], r)
        elif at(mass, 0)[task] > 0:
            cost = merged_cost(u, v, p, negligible, None)
        at(out, 0)[task] = cost * at(mass, 0)[task]


def plan_costs(
    inputs: Sequence[Any], p: float, negligible: float, backward: Sequence[Tensor] | None = None
) -> Tensor:
    """Each arc's W_p^p times its mass (B, K), from sorted rows (B, n, r), their cdfs, and a plan.

    For p = 2, ``backward`` may be the gradient (B,) of their sum, and for each side a tensor to
    which the gradient of its rows is added.
    """
    x, y, x_cdf, y_cdf, *plan = inputs
    rows, columns, mass = map(as_array, plan)
    sides = []
    grad, x_grad, y_grad = backward or (None, x, y)
    for own, cdf, gradient in ((x, x_cdf, x_grad), (y, y_cdf, y_grad)):
        r = own.shape[2]
        levels = np.arange(1, r + 1)[None, None] / r if cdf is None else as_array(cdf)
        sides.append((as_array(own), levels, as_array(gradient)))
    out = np.empty(mass.shape)
    scales = np.zeros(out.shape) if grad is None else as_array(grad)[:, None] * mass
    # Entries of one plan can add to the same row's gradient, so in the backward pass a thread takes
    # whole members.
    step = out.shape[1] if backward else 1

    def some(start: int, stop: int) -> None:
        args = tuple(sides), (rows, columns, mass), (float(p), negligible), scales, out
        matched_costs(start * step, stop * step, *args)

    in_chunks(some, out.size // step, out.size * x.shape[2] // 4)
    return torch.from_numpy(out)


@inner_sum
def _moments_around(values: Pointer, cdf: Pointer, first: int, stop: int, origin: float) -> Array:
    """The integrals of the gap to ``origin`` and of its square, over some whole atoms."""
    total = squares = 0.0
    for k in range(first, stop):
        term = (cdf[k] - cdf[k - 1]) * (values[k] - origin)
        total, squares = total + term, squares + term * (values[k] - origin)
    return total, squares


@entry_point
def bin_loop(start: int, stop: int, lines: Array, cdfs: Array, out: Array) -> None:
    """Each line's means over equal bins, and in the last column its mean square gap to them."""
    n, n_bins = lines.shape[1], out.shape[1] - 1
    for line in range(start, stop):
        values, cdf = at(lines, line * n), at(cdfs, line * n * (len(cdfs) > 1))
        k, rest = 0, 0.0
        for place in range(n_bins):
            low, high = place / n_bins, (place + 1) / n_bins
            while k < n - 1 and cdf[k] <= low:
                k += 1
            # The gaps are taken to the bin's first atom, which then adds nothing.
            first, origin = k, np.float64(values[k])
            while k < n - 1 and cdf[k] < high:
                k += 1
            total, squares = _moments_around(values, cdf, first + 1, k, origin)
            if k > first:
                gap = values[k] - origin
                total += (high - cdf[k - 1]) * gap
                squares += (high - cdf[k - 1]) * gap * gap
            out[line, place], rest = origin + total * n_bins, rest + squares - total**2 * n_bins
        out[line, n_bins] = max(rest, 0.0) + 0 * rest


def in_equal_bins(values: Tensor, cdf: Tensor | None, n_bins: int) -> Tensor:
    """For sorted lines (..., n): (..., n_bins + 1) in float64, as ``bin_loop`` writes them."""
    n = values.shape[-1]
    lines = as_array(values).reshape(-1, n)
    cdfs = np.arange(1, n + 1)[None] / n if cdf is None else as_array(cdf).reshape(-1, n)
    out = np.empty((len(lines), n_bins + 1))
    in_chunks(bin_loop, len(lines), lines.size + out.size, lines, cdfs, out)
    return torch.from_numpy(out).view(*values.shape[:-1], -1)


class Jumps(NamedTuple):
    """Sorted measures (G, N, L, n), in groups of some members whose jumps are sorted together."""

    values: Array
    cdf: Array
    owners: Array  # (G, groups, L, size * n): which member of the group jumps next
    jumps: Array  # (G, groups, L, size * n, 2): at what level, and by how much
    moments: Array  # (G, groups, L, N_MOMENTS, size); the first atoms are centred


@inner_sum
def _moments(values: Pointer, cdf: Pointer, n: int, negligible: float) -> tuple[float, float]:
    mean = values[0] * (0.0 if cdf[0] < negligible else cdf[0])
    for k in range(1, n):
        width = cdf[k] - cdf[k - 1]
        mean += values[k] * (0.0 if width < negligible else width)
    variance = (values[0] - mean) * (0.0 if cdf[0] < negligible else cdf[0]) * (values[0] - mean)
    for k in range(1, n):
        width, gap = cdf[k] - cdf[k - 1], values[k] - mean
        variance += gap * (0.0 if width < negligible else width) * gap
    return mean, variance


@entry_point
def list_jumps(
    start: int, stop: int, side: Array, order: Array, work: Array, negligible: float
) -> None:
    """Fill a side's ``Jumps``. A task is one line of one group, whose cdfs sort in ``order``."""
    (_, count, n_lines, n), (_, n_groups, _, _, size) = side.values.shape, side.moments.shape
    values, cdf, (atoms, heights) = at(side.values, 0), at(side.cdf, 0), work
    for task in range(start, stop):
        group, moments = task // n_lines, at(side.moments, N_MOMENTS * size * task)
        for k in range(size):
            member = min(group % n_groups * size + k, count - 1)  # the last group repeats a member
            atom = atoms[k] = ((group // n_groups * count + member) * n_lines + task % n_lines) * n
            mean, variance = _moments(at(values, atom), at(cdf, atom), n, negligible)
            heights[k] = mean if cdf[atom] < negligible else values[atom]
            moments[MEAN * size + k], moments[VARIANCE * size + k] = mean, variance
            moments[FIRST_ATOM * size + k] = heights[k] - mean
        for event in range(task * size * n, (task + 1) * size * n):
            k = as_index(np.uint32(at(order, 0)[event]) // np.uint32(n))
            atom, jump = atoms[k], 0.0
            # Skip an atom without mass: if it is far off, the others would lose their digits.
            if cdf[atom] < 1 and cdf[atom + 1] - cdf[atom] >= negligible:
                jump, heights[k] = values[atom + 1] - heights[k], values[atom + 1]
            at(side.owners, 0)[event], atoms[k] = k, atom + 1
            at(side.jumps, 0)[2 * event], at(side.jumps, 0)[2 * event + 1] = cdf[atom], jump


@inner
def _sweep_line(x: Array, first: int, y: Array, second: int, work: Array, sums: Pointer) -> None:
    """Add ``(mean gap)^2 - 2 <f, g>`` to the sums, for one line of a group on each side."""
    height, width = x.moments.shape[4], y.moments.shape[4]
    n_own, n_other = x.owners.shape[3], y.owners.shape[3]
    x_moments = at(x.moments, N_MOMENTS * height * first)
    y_moments = at(y.moments, N_MOMENTS * width * second)
    x_owner, x_jump = at(x.owners, first * n_own), at(x.jumps, 2 * first * n_own)
    y_owner, y_jump = at(y.owners, second * n_other), at(y.jumps, 2 * second * n_other)
    stride, passed = work.shape[1], 0
    slope, intercept = at(work, SLOPES * stride), at(work, INTERCEPTS * stride)
    for j in range(width):
        slope[j], intercept[j] = y_moments[FIRST_ATOM * width + j], 0.0
        for i in range(height):
            sums[i * stride + j] += (x_moments[i] - y_moments[j]) ** 2
    for event in range(n_own):
        level, jump = x_jump[2 * event], 2 * x_jump[2 * event + 1]
        if jump == 0:
            continue
        # Bring every G up to this level.
        while y_jump[2 * passed] < level:  # the last jumps are at 1, and never pass
            j, step = y_owner[passed], y_jump[2 * passed + 1]
            slope[j], intercept[j] = slope[j] + step, intercept[j] - step * y_jump[2 * passed]
            passed += 1
        row = at(sums, x_owner[event] * stride)
        for j in range(0, stride, SUM_LANES):
            add_products(at(row, j), at(slope, j), jump * level, at(intercept, j), jump)


@entry_point
def sweep_costs(
    start: int, stop: int, x: Array, y: Array, work: Array, negligible: float, out: Array
) -> None:
    """A task is one group against one of the other side. ``work`` has rows of whole vectors."""
    (_, count, n_lines, _), other_count = x.values.shape, y.values.shape[1]
    (_, x_groups, _, _, height), (_, y_groups, _, _, width) = x.moments.shape, y.moments.shape
    for task in range(start, stop):
        first = task // y_groups
        second = first // x_groups * y_groups + task % y_groups
        for k in range(work.size):
            at(work, 0)[k] = 0.0
        for line in range(n_lines):
            sums = at(work, SUMS * work.shape[1])
            _sweep_line(x, first * n_lines + line, y, second * n_lines + line, work, sums)
        g, top, left = first // x_groups, first % x_groups * height, second % y_groups * width
        for i in range(min(height, count - top)):
            for j in range(min(width, other_count - left)):
                norms = 0.0
                for line in range(n_lines):
                    norms += x.moments[g, first % x_groups, line, VARIANCE, i]
                    norms += y.moments[g, second % y_groups, line, VARIANCE, j]
                total = norms + work[SUMS + i, j]
                if not total >= TRUSTED_SHARE * norms:
                    one, other = g * count + top + i, g * other_count + left + j
                    u, v = (x.values, x.cdf), (y.values, y.cdf)
                    total = _merged_lines(u, one, v, other, 2.0, negligible)
                out[g, top + i, left + j] = total / n_lines


def _jumps(values: Tensor, cdf: Tensor, largest: int, negligible: float) -> Jumps:
    """One side of the sweep, in groups of at most ``largest`` members."""
    _, count, _, n = cdf.shape
    n_groups = -(-count // largest)
    size = -(-count // n_groups)
    members = torch.arange(n_groups * size, device=cdf.device).clamp(max=count - 1)
    levels = cdf[:, members].unflatten(1, (n_groups, size)).transpose(2, 3).flatten(3)
    order = argsort(levels).numpy()
    side = Jumps(
        values=as_array(values),
        cdf=as_array(cdf),
        owners=np.empty(order.shape, np.uint8),
        jumps=np.empty((*order.shape, 2)),
        moments=np.empty((*order.shape[:3], N_MOMENTS, size)),
    )

    def fill(start: int, stop: int) -> None:
        list_jumps(start, stop, side, order, (np.empty(size, np.int64), np.empty(size)), negligible)

    in_chunks(fill, order.size // (size * n), order.size)
    return side


def costs_into(
    out: Tensor, x: Tensor, x_cdf: Tensor, y: Tensor, y_cdf: Tensor, p: float, negligible: float
) -> None:
    """Write the costs of all pairs of (G, N, L, n) and (G, M, L, m) measures, by the sweep where
    that is faster.
    """
    (_, count, n_lines, n), (_, other_count, _, m) = x.shape, y.shape
    group, entries = min(MAX_GROUP, MAX_GROUP_JUMPS // max(n, m)), out.numel() * n_lines * (n + m)
    has_groups = p == 2 and min(group, count, other_count) >= MIN_GROUP
    # The sweep follows each cdf to its last entry, which must be 1.
    if not (has_groups and all(bool((cdf[..., -1] == 1).all()) for cdf in (x_cdf, y_cdf))):
        sides = (as_array(x), as_array(x_cdf)), (as_array(y), as_array(y_cdf))
        return in_chunks(merge_costs, out.numel(), entries, *sides, p, negligible, out.numpy())
    first = _jumps(x, x_cdf, min(group, MAX_ROWS), negligible)
    second = _jumps(y, y_cdf, group, negligible)

    def sweep(start: int, stop: int) -> None:
        work = aligned_rows(first.moments.shape[4] + SUMS, second.moments.shape[4])
        sweep_costs(start, stop, first, second, work, negligible, out.numpy())

    in_chunks(sweep, len(out) * first.jumps.shape[1] * second.jumps.shape[1], entries // SUM_LANES)
