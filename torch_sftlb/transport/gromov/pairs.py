"""Sort a batch of pairs into groups that can be searched together, and put their plans back.

All that decides this comes to the host in one transfer, with the coarse spaces. A pair with NaN
needs no search. Small pairs keep their padding, which the descent skips, so that a ragged batch of
them is one group. Other pairs lose their points without weight. A pair with far entries is searched
twice. Last, the two sides of each pair are put in an order of their own, so that the result does
not depend on which of them was given first.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...support.checks import warn
from ...support.memory import (
    expanded,
    map_tensors,
    members_at,
    on_host,
    tensors_of,
    to_device,
    upload,
)
from ...support.tracing import has_values
from ...support.types import Array
from ..plans import dot
from . import far
from .frank_wolfe import TO_CONVERGENCE, descend
from .preparation import Coarse, Prepared, Statistics, max_whole, pooled, prepare, present_first
from .problem import Network, Problem, Settings, cost_of, linear_cost, shifted_cost

ROUNDING = 30  # of an entry, in units of the last place
SPECK = 1e-13  # a plan's entry with less mass is rounding
SAME_COST = 1e-12  # the share within which the earlier of two plans is kept
SAME_KEY = 1e-5  # the share within which a statistic does not tell two sides apart
# Under ``overlap``, sides whose scales differ by this factor get a warning.
UNLIKE_SCALES = 5


class Pairs(NamedTuple):
    """A batch of pairs without gradients, and its linear cost between points and coarse points."""

    x: Prepared
    y: Prepared
    linear: Tensor | None
    coarse_linear: Tensor | None

    def is_small(self) -> bool:
        """Whether the coarse spaces are the spaces themselves."""
        return self.x.descriptions is None and self.y.descriptions is None

    def noise(self) -> float:
        """The share by which rounding may have changed an entry."""
        return ROUNDING * torch.finfo(self.x.network.structure.dtype).eps

    def statistics(self) -> Statistics:
        return Statistics(*np.stack([self.x.statistics.numpy().T, self.y.statistics.numpy().T], 2))

    def at(self, members: Sequence[int]) -> "Pairs":
        devices = {tensor.device for tensor in tensors_of(self)}
        on = {device: upload(list(members), torch.int64, device) for device in devices}
        return map_tensors(lambda tensor: tensor.index_select(0, on[tensor.device]), self)

    def transposed(self) -> "Pairs":
        linear, coarse = (t if t is None else t.mT for t in (self.linear, self.coarse_linear))
        return Pairs(self.y, self.x, linear, coarse)

    def has_like_sides(self) -> bool:
        x, y = ([tensor.shape for tensor in tensors_of(side)] for side in (self.x, self.y))
        return x == y


class Group(NamedTuple):
    """Pairs that one search takes."""

    pairs: Pairs
    problem: Problem
    coarse: Problem  # on the host, unless the steps are entropic


Search: TypeAlias = Callable[[list[Group]], list[Tensor]]


def paired(x: Prepared, y: Prepared, linear: Tensor | None) -> Pairs:
    """Pair two batches without their gradients. A batch of one broadcasts."""
    count = max(len(x.coarse.axes), len(y.coarse.axes))
    x, y = (
        expanded(
            s._replace(network=map_tensors(Tensor.detach, s.network), alpha=None, cost=None), count
        )
        for s in (x, y)
    )
    if linear is None:
        return Pairs(x, y, None, None)
    linear = linear.detach().expand(count, -1, -1)
    coarse = pooled(linear, x.pooling, y.pooling).double()
    return Pairs(x, y, linear.to(x.network.structure.dtype), coarse)


@torch.no_grad()
def with_linear_cost(x: Prepared, y: Prepared, alpha: float) -> Pairs:
    count = max(len(x.coarse.axes), len(y.coarse.axes))
    u, v = expanded(x.network, count), expanded(y.network, count)
    linear = linear_cost(u, v, alpha) if x.cost is None else shifted_cost(u, v, x.cost, alpha)
    return paired(x, y, linear)


def _of_networks(x: Network, y: Network, linear: Tensor | None, settings: Settings) -> Pairs:
    return paired(prepare(x, settings), prepare(y, settings), linear)


class _Wanted(NamedTuple):
    x_statistics: Tensor
    y_statistics: Tensor
    x_coarse: Coarse | None = None
    y_coarse: Coarse | None = None
    linear: Tensor | None = None


def _downloaded(batches: Sequence[Pairs], settings: Settings) -> list[Pairs]:
    """The same pairs with their statistics on the host, and for exact steps their coarse spaces
    too.
    """
    if batches[0].x.coarse.axes.is_cpu:
        return list(batches)
    is_exact = settings.epsilon is None
    trees = [
        _Wanted(x.statistics, y.statistics, *((x.coarse, y.coarse, linear) if is_exact else ()))
        for x, y, _, linear in batches
    ]
    return [
        Pairs(
            x._replace(statistics=own.x_statistics, coarse=own.x_coarse or x.coarse),
            y._replace(statistics=own.y_statistics, coarse=own.y_coarse or y.coarse),
            linear,
            own.linear if is_exact else coarse_linear,
        )
        for (x, y, linear, coarse_linear), own in zip(batches, on_host(trees), strict=True)
    ]


def _quantile(values: Tensor, weights: Tensor, level: float) -> Tensor:
    """A weighted quantile along the last axis."""
    values, order = values.sort(-1)
    below = weights.expand_as(values).gather(-1, order).cumsum(-1) < level
    return values.gather(-1, below.sum(-1, keepdim=True))[..., 0]


def _warn_of_units(pairs: Pairs, overlap: tuple[float, float]) -> None:
    """Compare the size of each side's densest part of its share, which clutter does not change."""
    sizes = []
    for side, share in zip((pairs.x.coarse.network, pairs.y.coarse.network), overlap, strict=True):
        weights = side.full_weights()
        radii = _quantile(side.structure[:, 0].abs(), weights[:, None], share / 2)
        sizes.append(_quantile(radii, weights, share / 2))
    ratios = (sizes[1] / sizes[0]).nan_to_num(1, 1)
    ratios = ratios.masked_fill(ratios == 0, 1)
    ratio = float(ratios[ratios.log().abs().argmax()])
    if not 1 / UNLIKE_SCALES < ratio < UNLIKE_SCALES:
        warn(
            f"With overlap, the units matter, but {'y' if ratio > 1 else 'x'} is at least "
            f"{UNLIKE_SCALES} times as large as the other side. Bring both to the same units. If "
            "they have those, check which share belongs to which side."
        )


def are_out_of_order(keys: Iterable[Array]) -> Array:
    """For keys (B, 2) of x and y: whether x's is the larger, in the first key that differs."""
    table = np.stack([*keys])
    gaps = table[..., 0] - table[..., 1]
    signs = np.sign(gaps) * (abs(gaps) > SAME_KEY * abs(table).sum(2) / 2)
    return 0.5 ** np.arange(len(table)) @ signs > 0


def _without_weightless(pairs: Pairs, settings: Settings, solve: Callable[..., Tensor]) -> Tensor:
    """Search among the points with weight, and give the others empty rows and columns."""
    x, y, (n, m) = pairs.x.network, pairs.y.network, pairs.statistics().n_present.max(0).astype(int)
    i, j = present_first(x.full_weights())[:, :n], present_first(y.full_weights())[:, :m]
    places = (i[..., None] * y.n_points() + j[:, None]).flatten(1)
    linear = pairs.linear
    linear = None if linear is None else linear.flatten(1).gather(1, places).view(-1, n, m)
    found = solve(_of_networks(x.at_points(i), y.at_points(j), linear, settings))
    plans = x.structure.new_zeros(len(i), x.n_points() * y.n_points())
    plans.scatter_(1, places, to_device(found.flatten(1).to(plans.dtype), plans.device))
    return plans.unflatten(1, (x.n_points(), -1))


def _with_far_entries(pairs: Pairs, settings: Settings, solve: Callable[..., Tensor]) -> Tensor:
    """The best of three plans in float64: with the far entries cut down, that plan improved with
    the true entries, and a search with the true entries throughout.
    """
    x, y = (map_tensors(Tensor.double, side.network) for side in (pairs.x, pairs.y))
    problem = Problem(x, y, pairs.linear, settings)
    u, v = far.cut_down(x, y, settings.is_partial())
    # The rest may have far entries of its own.
    is_cut = not (torch.equal(u.structure, x.structure) and torch.equal(v.structure, y.structure))
    cut = solve(_of_networks(u, v, problem.linear, settings), may_cut=is_cut).to(x.structure)
    options = [cut, descend(problem, [cut[:, None]], TO_CONVERGENCE).plans[:, 0]]
    if is_cut:
        options.append(solve(_of_networks(x, y, problem.linear, settings), may_cut=False).to(cut))
    if settings.is_partial():  # rounding leaves specks of mass, which far entries would magnify
        options = [plans * (plans > SPECK) for plans in options]
    bare, costs = [side._replace(features=None) for side in (x, y)], []
    for plans in options:
        linear = 0 if problem.linear is None else dot(plans, problem.linear)
        costs.append((1 - settings.alpha) * cost_of(bare[0], bare[1], plans, 0) + linear)
    table = torch.stack(costs)
    first_best = (table <= (1 + SAME_COST) * table.amin(0)).byte().argmax(0)
    return torch.stack(options).take_along_dim(first_best[None, :, None, None], 0)[0]


class _Kind(NamedTuple):
    """Pairs of one kind can be searched as one batch."""

    is_faulty: bool
    # The points with weight, or 0 for small pairs, which may keep their padding.
    n: int
    m: int
    is_asymmetric: bool
    has_far: bool
    is_transposed: bool


def _kinds(pairs: Pairs, settings: Settings, may_cut: bool, may_turn: bool) -> tuple[Array, Array]:
    """A table whose rows are a ``_Kind`` for each pair, and whether its sides are out of order."""
    table = np.array(pairs.statistics())
    is_faulty = np.asarray(~np.isfinite(table).all((0, 2)))
    known = Statistics(*np.where(is_faulty[:, None], 0, table))
    keeps_padding = settings.is_whole_and_exact() & (known.n_present <= max_whole(settings)).all(1)
    keys = known.n_present, known.unevenness, known.labelling, known.size
    is_turned = are_out_of_order(keys) & may_turn
    columns = (
        np.where(np.reshape(keeps_padding, (-1, 1)), 0, known.n_present),
        (known.asymmetry > pairs.noise() * known.size**0.5).any(1),
        known.near_limit.any(1) & may_cut,
        is_turned & (is_turned.any() and not is_turned.all() and not pairs.has_like_sides()),
    )
    return np.column_stack([is_faulty, *columns]), is_turned


def _turned_where(is_turned: Array, own: Tensor, other: Tensor) -> Tensor:
    mask = upload(is_turned, torch.bool, own.device)
    return torch.where(mask.view(-1, *[1] * (own.ndim - 1)), other, own)


def _in_order(pairs: Pairs, is_turned: Array) -> Pairs:
    if is_turned.all() or not is_turned.any():
        return pairs.transposed() if is_turned[0] else pairs
    others = iter(tensors_of(pairs.transposed()))
    return map_tensors(lambda own: _turned_where(is_turned, own, next(others)), pairs)


def _as_given(plans: Tensor, is_turned: Array) -> Tensor:
    if is_turned.all() or not is_turned.any():
        return plans.mT if is_turned[0] else plans
    return _turned_where(is_turned, plans, plans.mT)


def _group(pairs: Pairs, settings: Settings, is_asymmetric: bool) -> Group:
    x, y, linear, coarse_linear = pairs
    coarse = Problem(x.coarse.network, y.coarse.network, coarse_linear, settings, is_asymmetric)
    return Group(pairs, Problem(x.network, y.network, linear, settings, is_asymmetric), coarse)


def plans_of(
    batches: Sequence[Pairs],
    settings: Settings,
    search: Search,
    *,
    may_turn: bool = True,
    may_cut: bool = True,
) -> list[Tensor]:
    """The plans (B, n, m) of each batch. ``search`` gets all ordinary groups in one call.

    Plans stay where they were found, so those of small pairs are on the host, in float64.
    """
    if not has_values(batches[0].x.coarse.axes):  # while tracing, only their shape counts
        weights = [(x.network.full_weights(), y.network.full_weights()) for x, y, *_ in batches]
        return [a[..., None] * b[:, None] for a, b in weights]

    def solve(pairs: Pairs, may_cut: bool = may_cut) -> Tensor:
        return plans_of([pairs], settings, search, may_turn=may_turn, may_cut=may_cut)[0]

    may_turn &= settings.overlap[0] == settings.overlap[1]
    results: list[list[tuple[list[int], Tensor]]] = [[] for _ in batches]
    groups, returns = [], []
    for whole, parts in zip(_downloaded(batches, settings), results, strict=True):
        (kinds, is_turned), by_kind = _kinds(whole, settings, may_cut, may_turn), defaultdict(list)
        for k, row in enumerate(kinds.astype(int).tolist()):
            by_kind[_Kind(*row)].append(k)
        shape = whole.x.n_points(), whole.y.n_points()
        for kind, members in by_kind.items():
            pairs = whole if len(by_kind) == 1 else whole.at(members)
            if kind.is_faulty:
                nan = pairs.x.network.structure.new_full((len(members), *shape), torch.nan)
                parts.append((members, nan))
            elif (kind.n, kind.m) != shape and (kind.n > 0 or not pairs.is_small()):
                parts.append((members, _without_weightless(pairs, settings, solve)))
            elif kind.has_far:
                parts.append((members, _with_far_entries(pairs, settings, solve)))
            else:
                if settings.is_partial():
                    _warn_of_units(pairs, settings.overlap)
                turned = is_turned[members]
                groups.append(_group(_in_order(pairs, turned), settings, bool(kind.is_asymmetric)))
                returns.append((parts, members, partial(_as_given, is_turned=turned)))
    found = search(groups) if groups else []
    for (parts, members, as_given), plans in zip(returns, found, strict=True):
        parts.append((members, as_given(plans)))
    return [_joined(parts) for parts in results]


def _joined(parts: list[tuple[list[int], Tensor]]) -> Tensor:
    if len(parts) == 1:
        return parts[0][1]
    like = max((plans for _, plans in parts), key=lambda plans: not plans.is_cpu)
    plans = torch.cat([to_device(plans, like.device) for _, plans in parts])
    return members_at(plans, np.concatenate([members for members, _ in parts]).argsort())
