"""The plans between a barycenter and its inputs, in three kinds, and what they carry over.

Small GW problems have dense plans, and are searched in batches. Large ones have sparse plans, which
take linear memory. Under a lower bound, the plans are FTLB's: optimal transport between the lifts.
"""

from collections import Counter
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.rows import Rows
from ..lift import cloud
from ..losses.gromov import GromovLoss
from ..quadrature import Bins
from ..space import Batch, as_batch, record_of
from ..support.memory import map_tensors, members_at, tile_size
from ..support.precision import matmul
from ..transport import blocks
from ..transport.gromov import dispatch
from ..transport.gromov.factors import LazyNetwork, as_lazy
from ..transport.gromov.problem import cost_of
from ..transport.gromov.tables import factored_side
from ..transport.plans import Arcs, Plans, by_rows, marginals, times
from .objective import Task
from .starts import even_sample
from .supports import Points, Start, stacked

MAX_BATCH_ENTRIES = 2**23  # of the pairs in one search: more take fewer calls, but more memory
PLAN_COPIES = 2  # the plans before a step, and those after it
# A large cloud is fitted to its distances from so many of its points, or so many per dimension.
N_COLUMNS, COLUMNS_PER_DIMENSION = 256, 32
N_QUANTILES = 32  # of the lifts between which FTLB's plans are found


class Coupled(NamedTuple):
    """A support, a batch of plans for each group of inputs, and the value under those plans."""

    start: Start
    plans: list[Plans]
    value: Tensor


def carried(plans: Plans, values: Tensor, n: int) -> Tensor:
    """For each of n rows, the mean (B, n, k) of the columns' values. Without mass, it is 0."""
    if isinstance(plans, Arcs):
        plans = plans._replace(mass=plans.mass.to(values.dtype))
    mass = marginals(plans, n, values.shape[1])[0][..., None]
    return times(plans, values, n).div_(mass.masked_fill(mass == 0, 1))


def projected(plan: Plans, rows: Rows, n: int, columns: Tensor | None, as_cloud: bool) -> Tensor:
    """An input's entries between the partners of all n points, and those of some columns or all.

    With ``as_cloud``, a point's partners in a cloud count as their mean, which takes linear time.
    """
    if rows.points and as_cloud:
        first = rows.data[:, :1]  # a far origin would cost precision
        partners = rows._replace(data=carried(plan, rows.data - first, n))
        columns = torch.arange(n, device=first.device) if columns is None else columns
        return partners.reader()(columns[None], None)[0].T

    def on_tile(tile: Tensor) -> Tensor:
        means = carried(plan, tile.mT.contiguous(), n)
        return (means if columns is None else means[:, columns]).mT

    return carried(plan, rows.map(on_tile).contiguous(), n)[0]


def are_sparse(task: Task, loss: GromovLoss) -> bool:
    size = max(task.sampler.n_points, *(space.size for space in task.spaces))
    return dispatch.may_factor(size, loss.settings()) and record_of(task.spaces[0]).n_channels == 1


class Couplings:
    """A subclass sorts the inputs into groups, and sets their ``positions`` and ``features``."""

    positions: list[Tensor]
    features: list[Tensor | None]

    def __init__(self, task: Task) -> None:
        self.task, self.support, self.like = task, task.sampler.support, task.sampler.like
        self.lambdas = self.like.new_tensor(task.shares)

    def coupled(
        self, starts: list[Start], earlier: list[list[Plans]] | None, afresh: bool
    ) -> list[Coupled]:
        """Each pair keeps the better of its earlier plan, taken a step further, and a new one."""
        raise NotImplementedError

    def structure(self, coupled: Coupled) -> Tensor:
        """A structure that suits the plans better."""
        raise NotImplementedError

    def mean_features(self, plans: list[Plans]) -> Tensor | None:
        """The best features for fixed plans. Being means, they lie within the inputs' range."""
        known, n = self.task.sampler.units.features, self.task.sampler.n_points
        if known is None:
            return None
        total = known.mean.new_zeros(n, len(known.mean))
        for own, features, positions in zip(plans, self.features, self.positions, strict=True):
            assert features is not None
            total += (self.lambdas[positions, None, None] * carried(own, features, n)).sum(0)
        return total.clamp_(known.lowest, known.highest)  # rounding could leave that range

    def ungrouped(self, groups: list[Plans]) -> list[Plans]:
        """One plan for each input, in their order."""
        plans = [
            map_tensors(itemgetter(k), own)
            for own, places in zip(groups, self.positions, strict=True)
            for k in range(len(places))
        ]
        return [plans[k] for k in torch.cat(self.positions).argsort().tolist()]

    def grouped(self, plans: list[Plans]) -> list[Plans]:
        """The reverse of ``ungrouped``. Sparse plans are alone in their groups."""
        groups = [[plans[k] for k in places.tolist()] for places in self.positions]
        return [
            map_tensors(itemgetter(None), own[0]) if isinstance(own[0], Arcs) else torch.stack(own)  # type: ignore[arg-type]
            for own in groups
        ]

    def _batch(self, starts: list[Start]) -> Batch:
        return as_batch(record_of(self.support.space(*stacked(starts))), self.like.dtype)

    def _value(self, costs: list[Tensor]) -> Tensor:
        """The weighted mean over the inputs, from each group's costs (..., members)."""
        return (torch.cat(costs, -1) * self.lambdas[torch.cat(self.positions)]).sum(-1)


def _batch_length(n: int, m: int, n_starts: int) -> int:
    """How many inputs of m points are searched at once, each against all starts."""
    return max(1, MAX_BATCH_ENTRIES // (n_starts * (n + m) ** 2))


def dense_bytes(loss: GromovLoss, task: Task, n_starts: int) -> float:
    """For each input's matrix, the dense plans to it, and the largest search."""
    n, like, sizes = task.sampler.n_points, task.sampler.like, Counter(s.size for s in task.spaces)
    n_channels = record_of(task.spaces[0]).n_channels
    held = sum(k * (n_channels * m * m + PLAN_COPIES * n_starts * n * m) for m, k in sizes.items())
    options = like.itemsize, loss.fused, loss.settings()
    in_search = max(
        dispatch.dense_bytes(n, m, *options, n_starts * min(k, _batch_length(n, m, n_starts)))
        for m, k in sizes.items()
    )
    return held * like.itemsize + n_channels * in_search


class DenseCouplings(Couplings):
    """All starts are searched against a group of inputs in one call."""

    def __init__(self, task: Task, loss: GromovLoss, starts: list[Start]) -> None:
        super().__init__(task)
        self.loss, n, dtype = loss, task.sampler.n_points, self.like.dtype
        self.encode = loss.encoder([self.support.space(*starts[0])], task.spaces, dtype)
        self.inputs = [
            part
            for chunk in loss.encode_all(task.spaces, self.encode, dtype)
            for part in chunk.parts(_batch_length(n, chunk.size, len(starts)))
        ]
        self.sources = [
            side.formed(loss.backend) if isinstance(side, LazyNetwork) else side.network
            for side in (chunk.encoding for chunk in self.inputs)
        ]
        self.positions = [chunk.positions for chunk in self.inputs]
        self.features = [source.features for source in self.sources]

    def coupled(
        self, starts: list[Start], earlier: list[list[Plans]] | None, afresh: bool
    ) -> list[Coupled]:
        settings, count, batch = self.loss.settings(), len(starts), self._batch(starts)
        own, encoded = self.loss.network(batch), self.encode(batch) if afresh else None
        plans, costs = [], []
        for k, (chunk, source) in enumerate(zip(self.inputs, self.sources, strict=True)):
            i, j = np.divmod(np.arange(count * chunk.n_members()), chunk.n_members())
            x, y, options = members_at(own, i), members_at(source, j), []
            if afresh:
                pair = members_at(encoded, i), members_at(chunk.encoding, j)
                options.append(self.loss.plans_of([pair])[0])
            if earlier is not None:
                before = torch.cat([one[k] for one in earlier])  # type: ignore[misc]
                options.append(dispatch.refine(x, y, before, settings))
            table = [cost_of(x, y, option, settings.alpha) for option in options]
            is_last = (table[-1] < table[0])[:, None, None]
            plans.append(torch.where(is_last, options[-1], options[0]).chunk(count))
            costs.append(torch.minimum(table[0], table[-1]).view(count, -1))
            self.task.tick()
        values = self._value(costs)
        return [Coupled(one, [p[k] for p in plans], values[k]) for k, one in enumerate(starts)]

    def structure(self, coupled: Coupled) -> Tensor:
        n, wanted = self.task.sampler.n_points, self.like.new_zeros(())
        for plans, source, places in zip(coupled.plans, self.sources, self.positions, strict=True):
            assert isinstance(plans, Tensor)
            rows = (plans / plans.sum(2, keepdim=True)).nan_to_num_(0)[:, None]
            entries = matmul(matmul(rows, source.structure), rows.mT)
            wanted = wanted + (self.lambdas[places, None, None, None] * entries).sum(0)
        return self.support.fitted(coupled.start.structure, wanted.view(-1, n))


class SparseCouplings(Couplings):
    """Each input is a group of its own. Between clouds, no matrix is formed."""

    def __init__(self, task: Task, loss: GromovLoss, starts: list[Start]) -> None:
        super().__init__(task)
        self.settings, dtype = loss.settings(), self.like.dtype
        self.encode = loss.encoder([self.support.space(*starts[0])], task.spaces, dtype)
        self.sources = [as_batch(record_of(space), dtype) for space in task.spaces]
        self.inputs = [self.encode(source) for source in self.sources]
        self.factored = [factored_side(as_lazy(side)) for side in self.inputs]
        self.positions = list(torch.arange(len(task.spaces), device=self.like.device)[:, None])
        self.features = [source.features for source in self.sources]

    def _coupled(self, start: Start, earlier: list[Plans] | None, afresh: bool) -> Coupled:
        own, plans, costs = self.encode(self._batch([start])), list[Plans](), []
        factored = None if earlier is None else factored_side(as_lazy(own))
        for k, other in enumerate(self.inputs):
            options = [dispatch.sparse_plan(own, other, self.settings)] if afresh else []
            if earlier is not None and factored is not None:
                before = Arcs(*(part[0] for part in earlier[k]))
                options.append(
                    dispatch.refine_sparse(factored, self.factored[k], before, self.settings)
                )
            arcs, cost = min(options, key=lambda option: float(option[1]))
            plans.append(by_rows(Arcs(*(part[None] for part in arcs))))
            costs.append(cost.to(self.like.dtype))
            self.task.tick()
        return Coupled(start, plans, self._value(costs))

    def coupled(
        self, starts: list[Start], earlier: list[list[Plans]] | None, afresh: bool
    ) -> list[Coupled]:
        plans = [None] * len(starts) if earlier is None else earlier
        return [self._coupled(*pair, afresh) for pair in zip(starts, plans, strict=True)]

    def structure(self, coupled: Coupled) -> Tensor:
        old, columns, is_cloud = coupled.start.structure, None, isinstance(self.support, Points)
        count = max(N_COLUMNS, COLUMNS_PER_DIMENSION * old.shape[1])
        if is_cloud and len(old) > count:
            columns = even_sample(old, self.support.weights, count)
        wanted = old.new_zeros(len(old), len(old) if columns is None else count)
        for plan, source, share in zip(coupled.plans, self.sources, self.task.shares, strict=True):
            wanted.add_(projected(plan, source.rows, len(old), columns, is_cloud), alpha=share)
        return self.support.fitted(old, wanted, columns)  # type: ignore[arg-type]


class LiftCouplings(Couplings):
    """For one structure that does not change. ``alpha`` weighs the features."""

    def __init__(self, task: Task, alpha: float, start: Start) -> None:
        super().__init__(task)
        self.alpha, n = alpha, task.sampler.n_points
        self.own = self._lifted(self._batch([start]))
        chunks = task.fixed(None).encode_all(task.spaces, self._lifted, self.like.dtype)
        self.inputs = [
            part
            for chunk in chunks
            for part in chunk.parts(max(1, tile_size(self.like.device) // (n * chunk.size)))
        ]
        self.positions = [chunk.positions for chunk in self.inputs]
        self.features = [chunk.encoding.features for chunk in self.inputs]

    def _lifted(self, space: Batch) -> "_Lifted":
        rule = Bins(N_QUANTILES, N_QUANTILES)
        quantiles = cloud(space._replace(features=None), rule, "auto").points
        self.task.tick()
        scale = ((1 - self.alpha) / N_QUANTILES) ** 0.5
        return _Lifted(scale * quantiles, space.features, space.exact_weights())

    def coupled(
        self, starts: list[Start], earlier: list[list[Plans]] | None, afresh: bool
    ) -> list[Coupled]:
        found = []
        for start in starts:
            assert start.features is not None
            own = self.own._replace(features=start.features[None]).cloud(self.alpha)
            solved = [blocks.solve(own, chunk.encoding.cloud(self.alpha)) for chunk in self.inputs]
            value = self._value([cost.to(self.like.dtype) for _, cost in solved])
            found.append(Coupled(start, [by_rows(plans) for plans, _ in solved], value))
        return found


class _Lifted(NamedTuple):
    quantiles: Tensor
    features: Tensor | None
    weights: Tensor | None

    def cloud(self, alpha: float) -> blocks.Cloud:
        assert self.features is not None
        points = torch.cat([self.quantiles, alpha**0.5 * self.features], 2)
        return blocks.Cloud(points, self.weights)
