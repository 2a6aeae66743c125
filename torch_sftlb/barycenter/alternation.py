"""Barycenters under GW and FGW: improve the plans and the support in turn."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..losses.gromov import GromovLoss
from ..space import Space, as_batch
from ..support.precision import matmul
from ..support.trees import map_tensors
from ..transport import gromov
from ..transport.gromov import Network, Plan
from .descent import require_finite
from .starts import Start
from .supports import Support

STALE_GAIN = 2e-3  # a step that gains less is followed by plans solved afresh
STEPS_PER_REFRESH = 8
MAX_SMALL_ARCS = 2**16  # of all inputs' plans; above this, the starts are thinned out sooner
TRIAL_STEPS, LARGE_TRIAL_STEPS = 10, 2  # after these, only the best start goes on


class _Candidate(NamedTuple):
    start: Start
    plans: list[Plan]
    value: Tensor


class Alternation:
    """Follows several starts at once. No step raises a value."""

    def __init__(
        self,
        loss: GromovLoss,
        support: Support,
        spaces: list[Space],
        shares: list[float],
        starts: list[Start],
    ) -> None:
        self.loss, self.support, self.like = loss, support, starts[0].structure
        self.inputs = [self._network(space) for space in spaces]
        self.shares = self.like.new_tensor(shares)
        self.candidates = self._with_plans(starts, None, afresh=True)
        require_finite(torch.stack([candidate.value for candidate in self.candidates]))

    def _network(self, space: Space) -> Network:
        encode = self.loss.encoder([space], [space], self.like.dtype)
        return map_tensors(lambda tensor: tensor[0], encode(as_batch(space, self.like.dtype)))

    def _with_plans(
        self, starts: list[Start], earlier: list[Plan] | None, *, afresh: bool
    ) -> list[_Candidate]:
        """Each pair keeps the better of its earlier plan, taken a step further, and a new one."""
        alpha, count = self.loss.alpha, len(self.inputs)
        own = [self._network(self.support.space(*start)) for start in starts]
        pairs = [(x, y) for x in own for y in self.inputs]
        options = [self.loss.solve(pairs)] if afresh else []
        if earlier is not None:
            options.append(gromov.refine(pairs, earlier, alpha, self.loss.epsilon, 1))
        table = [
            torch.stack(
                [
                    gromov.cost_of(*pair, plan, alpha)
                    for pair, plan in zip(pairs, plans, strict=True)
                ]
            )
            for plans in options
        ]
        costs, chosen = torch.stack(table).min(0)
        plans = [options[option][k] for k, option in enumerate(chosen.tolist())]
        values = (costs.view(-1, count) * self.shares).sum(1)
        return [
            _Candidate(start, plans[k * count : (k + 1) * count], values[k])
            for k, start in enumerate(starts)
        ]

    def _fitted(self, candidate: _Candidate) -> Start:
        """For fixed plans, the best support is the mean of what they bring to it."""
        structure, features = candidate.start
        matrices, means = [], []
        for share, plan, source in zip(self.shares, candidate.plans, self.inputs, strict=True):
            rows = plan.dense / plan.dense.sum(1, keepdim=True)
            matrices.append(share * matmul(matmul(rows, source.matrix), rows.T))
            if source.features is not None:
                means.append(share * matmul(rows, source.features))
        wanted = sum(matrices[1:], matrices[0])
        features = features if features is None else sum(means[1:], means[0])
        return Start(self.support.fitted(structure, wanted), features)

    def _best(self) -> _Candidate:
        return min(self.candidates, key=lambda candidate: float(candidate.value))

    def winner(self) -> tuple[Tensor, list[Tensor]]:
        """The best value so far, and its parameters as a batch of one."""
        best = self._best()
        return best.value, [tensor[None] for tensor in best.start if tensor is not None]

    def plans(self) -> list[Tensor]:
        return [plan.dense for plan in self._best().plans]

    def _step(self, afresh: bool) -> bool:
        """True if some start gained enough to go on."""
        before = self.candidates
        plans = [plan for candidate in before for plan in candidate.plans]
        after = self._with_plans([self._fitted(one) for one in before], plans, afresh=afresh)
        pairs = list(zip(before, after, strict=True))
        self.candidates = [new if new.value < old.value else old for old, new in pairs]
        return any(new.value < (1 - STALE_GAIN) * old.value for old, new in pairs)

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
