"""Barycenters under GW and FGW: improve the plans and the support in turn.

For fixed plans, the best matrix is the mean of the inputs' matrices, each projected through its
plan (Peyré, Cuturi and Solomon, 2016). Points then take ten SMACOF steps towards it. The usual loop
solves every plan afresh in each round. Here each takes one more Frank-Wolfe step, and only every
eighth round, and the last, also searches afresh. A pair keeps the better plan, so no step raises
the value. Several starts run at first, and the best goes on.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..losses.gromov import GromovLoss
from ..space import as_batch, record_of
from ..support.memory import COARSEN, members_at, require_memory
from ..support.precision import matmul
from ..transport.gromov.dispatch import dense_bytes, refine
from ..transport.gromov.factors import LazyNetwork
from ..transport.gromov.problem import cost_of
from .descent import Task, require_finite
from .starts import Start, stacked

LEAST_GAIN = 2e-3  # a step that gains less is followed by plans solved afresh
STEPS_PER_REFRESH = 8  # solving afresh escapes local optima, but costs many steps
MAX_SMALL_ARCS = 2**16  # entries of all plans; above this, fewer trial steps save time
TRIAL_STEPS, LARGE_TRIAL_STEPS = 10, 2  # after these, only the best start goes on
MAX_BATCH_ENTRIES = 2**23  # of the pairs in one search: more take fewer calls, but more memory
PLAN_COPIES = 2  # those before a step, and those after it


def _batch_length(n: int, m: int, n_starts: int) -> int:
    """How many inputs of m points are searched at once, each against all starts."""
    return max(1, MAX_BATCH_ENTRIES // (n_starts * (n + m) ** 2))


def require_memory_for(loss: GromovLoss, task: Task, n_starts: int) -> None:
    """Unlike the loss itself, this holds each input's matrix, and dense plans to it."""
    n, like, sizes = task.sampler.n_points, task.sampler.like, Counter(s.size for s in task.spaces)
    held = sum(count * (m * m + PLAN_COPIES * n_starts * n * m) for m, count in sizes.items())
    options = like.itemsize, loss.fused, loss.settings()
    in_search = max(
        dense_bytes(n, m, *options, n_starts * min(count, _batch_length(n, m, n_starts)))
        for m, count in sizes.items()
    )
    job = "A GW barycenter of {} points, for {} space(s) of up to {},"
    remedy = "Pass a smaller n_points, or take the default loss. " + COARSEN
    counts = n, sizes.total(), max(sizes)
    require_memory(held * like.itemsize + in_search, like.device, job, counts, remedy)


class _Candidate(NamedTuple):
    start: Start
    plans: list[Tensor]  # a batch for each chunk of inputs
    value: Tensor


class Alternation:
    """Improves several starts at once. No step raises a value."""

    def __init__(self, loss: GromovLoss, task: Task, starts: list[Start]) -> None:
        self.loss, self.support, self.like = loss, task.sampler.support, starts[0].structure
        self.encode = loss.encoder([self.support.space(*starts[0])], task.spaces, self.like.dtype)
        self.inputs = [
            part
            for chunk in loss.encode_all(task.spaces, self.encode, self.like.dtype)
            for part in chunk.parts(_batch_length(len(self.like), chunk.size, len(starts)))
        ]
        self.sources = [
            side.formed(loss.backend) if isinstance(side, LazyNetwork) else side.network
            for side in (chunk.encoding for chunk in self.inputs)
        ]
        self.positions = torch.cat([chunk.positions for chunk in self.inputs])
        self.shares = self.like.new_tensor(task.shares)[self.positions]
        self.candidates = self._with_plans(starts, None, afresh=True)
        require_finite(torch.stack([candidate.value for candidate in self.candidates]))

    def _with_plans(
        self, starts: list[Start], earlier: list[list[Tensor]] | None, *, afresh: bool
    ) -> list[_Candidate]:
        """Each pair keeps the better of its earlier plan, taken a step further, and a new one."""
        settings, count = self.loss.settings(), len(starts)
        supports = record_of(self.support.space(*stacked(starts)))
        batch = as_batch(supports, self.like.dtype)
        own, encoded = self.loss.network(batch), self.encode(batch) if afresh else None
        plans, costs = [], []
        for k, (chunk, source) in enumerate(zip(self.inputs, self.sources, strict=True)):
            i, j = np.divmod(np.arange(count * chunk.n_members()), chunk.n_members())
            x, y, options = members_at(own, i), members_at(source, j), []
            if afresh:
                pair = members_at(encoded, i), members_at(chunk.encoding, j)
                options.append(self.loss.plans_of([pair])[0])
            if earlier is not None:
                options.append(refine(x, y, torch.cat([one[k] for one in earlier]), settings))
            table = [cost_of(x, y, option, settings.alpha) for option in options]
            is_last = (table[-1] < table[0])[:, None, None]
            plans.append(torch.where(is_last, options[-1], options[0]).chunk(count))
            costs.append(torch.minimum(table[0], table[-1]).view(count, -1))
        values = (torch.cat(costs, 1) * self.shares).sum(1)
        return [
            _Candidate(start, [chunk[k] for chunk in plans], values[k])
            for k, start in enumerate(starts)
        ]

    def _fitted(self, candidate: _Candidate) -> Start:
        """For fixed plans, the best support is the mean of the barycentric projections."""
        structure, features = candidate.start
        wanted = structure.new_zeros(len(structure), len(structure))
        means = None if features is None else torch.zeros_like(features)
        counts = [len(plans) for plans in candidate.plans]
        parts = zip(candidate.plans, self.sources, self.shares.split(counts), strict=True)
        for plans, source, shares in parts:
            rows, shares = plans / plans.sum(2, keepdim=True), shares[:, None, None]
            wanted += (shares * matmul(matmul(rows, source.structure[:, 0]), rows.mT)).sum(0)
            if means is not None and source.features is not None:
                means += (shares * matmul(rows, source.features)).sum(0)
        return Start(self.support.fitted(structure, wanted), means)

    def _best(self) -> _Candidate:
        return min(self.candidates, key=lambda candidate: float(candidate.value))

    def winner(self) -> tuple[Tensor, list[Tensor]]:
        """The best value so far, and its parameters as a batch of one."""
        best = self._best()
        return best.value, [tensor[None] for tensor in best.start if tensor is not None]

    def plans(self) -> list[Tensor]:
        plans = [plan for chunk in self._best().plans for plan in chunk]
        return [plans[k] for k in self.positions.argsort().tolist()]

    def _step(self, afresh: bool) -> bool:
        """True if some start gained enough to go on."""
        before = self.candidates
        plans = [candidate.plans for candidate in before]
        after = self._with_plans([self._fitted(one) for one in before], plans, afresh=afresh)
        pairs = list(zip(before, after, strict=True))
        self.candidates = [new if new.value < old.value else old for old, new in pairs]
        return any(new.value < (1 - LEAST_GAIN) * old.value for old, new in pairs)

    def run(self) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """Yield the winner after each step, until new plans no longer help."""
        n_arcs = sum(plan.numel() for plan in self.plans())
        trial = TRIAL_STEPS if n_arcs <= MAX_SMALL_ARCS else LARGE_TRIAL_STEPS
        step, gained = 0, True
        while self._best().value > 0:
            step += 1
            afresh = not gained or step % STEPS_PER_REFRESH == 0
            gained = self._step(afresh)
            if step == trial:
                self.candidates = [self._best()]
            yield self.winner()
            if afresh and not gained:
                return
