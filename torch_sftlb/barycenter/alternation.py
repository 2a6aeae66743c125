"""Improve the plans and the support in turn: the barycenter under GW and FGW, and mean features.

For fixed plans, the best features are the mean of the inputs', each carried along its plan. The
best matrix is likewise the mean of the inputs' matrices (Peyré, Cuturi and Solomon, 2016), and
points move towards that matrix. The usual loop solves every plan afresh in each round. Here each
plan is only taken a step further, and every eighth round also searches afresh. So does the last
round, if the structure has moved. A pair keeps the better plan, so no step raises the value.
Several starts run at first, and the best goes on.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..transport.plans import Plans
from .couplings import Coupled, Couplings, DenseCouplings
from .descent import Step, require_finite
from .supports import Start, stacked

# After a step that gains less than this share, the plans are solved afresh. Steps with sparse plans
# cost more, so they must gain more.
LEAST_GAIN, LEAST_SPARSE_GAIN = 2e-3, 5e-3
STEPS_PER_REFRESH = 8  # solving afresh escapes local optima, but costs many steps
MAX_SMALL_ARCS = 2**16  # entries of all plans; above this, fewer trial steps save time
TRIAL_STEPS, LARGE_TRIAL_STEPS = 10, 2  # after these, only the best start goes on


class Alternation:
    """Improves several starts at once. A ``judge`` gives the values, in place of the plans.

    A single start may come with its ``plans``.
    """

    def __init__(
        self,
        couplings: Couplings,
        starts: list[Start],
        judge: Callable[..., Tensor] | None = None,
        plans: list[Plans] | None = None,
    ) -> None:
        self.couplings, self.task, self.judge = couplings, couplings.task, judge
        self.candidates = couplings.coupled(
            starts, None if plans is None else [plans], plans is None
        )
        require_finite(torch.stack([candidate.value for candidate in self.candidates]))
        self.is_averaged = self.task.moving()[1:] != [True]

    def _fitted(self, candidate: Coupled) -> Start:
        (structure, features), moving = candidate.start, self.task.moving()
        return Start(
            self.couplings.structure(candidate) if moving[0] else structure,
            self.couplings.mean_features(candidate.plans) if any(moving[1:]) else features,
        )

    def _best(self) -> Coupled:
        return min(self.candidates, key=lambda candidate: float(candidate.value))

    def winner(self) -> Step:
        best = self._best()
        parameters = stacked([best.start])
        return best.value if self.judge is None else self.judge(*parameters)[0], parameters

    def plans(self) -> list[Plans]:
        """The winner's plans, one for each input."""
        return self.couplings.ungrouped(self._best().plans)

    def _step(self, afresh: bool) -> bool:
        """Take a step, and return whether some start gained enough to go on."""
        before = self.candidates
        plans = [candidate.plans for candidate in before]
        after = self.couplings.coupled([self._fitted(one) for one in before], plans, afresh)
        pairs = list(zip(before, after, strict=True))
        # A start's own features may lie outside of the inputs' range, so they never stay.
        self.candidates = [
            new if new.value < old.value or (not self.is_averaged and old.value > 0) else old
            for old, new in pairs
        ]
        self.is_averaged = True
        least = LEAST_GAIN if isinstance(self.couplings, DenseCouplings) else LEAST_SPARSE_GAIN
        return any(new.value < (1 - least) * old.value for old, new in pairs)

    def _steps(self) -> Iterator[None]:
        n_arcs = self.task.sampler.n_points * sum(space.size for space in self.task.spaces)
        trial = TRIAL_STEPS if n_arcs <= MAX_SMALL_ARCS else LARGE_TRIAL_STEPS
        step, gained = 0, True
        while self._best().value > 0:
            step += 1
            afresh = not gained or step % STEPS_PER_REFRESH == 0
            gained = self._step(afresh)
            if step == trial:
                self.candidates = [self._best()]
            yield
            if not gained and (afresh or self.task.keep == "structure"):
                return

    def run(self) -> Iterator[Step]:
        """Yield the winner after each step, until new plans no longer help."""
        return (self.winner() for _ in self._steps())

    def finished(self) -> Step:
        for _ in self._steps():
            self.task.tick()
        return self.winner()
