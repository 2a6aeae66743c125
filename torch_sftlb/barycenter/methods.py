"""Which method a barycenter takes, from which starts, and the stages that follow it."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..losses import Loss
from ..losses.gromov import GromovLoss
from ..losses.sliced import SlicedLoss
from ..transport.gromov import factored
from ..transport.plans import Plans
from .advice import Complaint, is_beaten, remedy
from .alternation import Alternation
from .couplings import Couplings, DenseCouplings, LiftCouplings, SparseCouplings, are_sparse
from .descent import Descent, MakeOptimizer, Step
from .features import Simplified, alpha_for_plans, simplified
from .objective import Objective, Task, embedded
from .rivals import Rival, best_input
from .smooth import SmoothDescent
from .starts import densest_part
from .supports import Points, Start, first_of, stacked

Method: TypeAlias = SmoothDescent | Descent | Alternation

# Free descent takes so many starts. More escape more local optima, and slow every step.
N_INPUT_STARTS, N_RANDOM_STARTS = 3, 2
SLICED_START_STEPS = 40  # more refine this start for GW, which only needs its rough form


class Options(NamedTuple):
    """The arguments of ``barycenter`` that steer the method."""

    init: Start | None
    restarts: int | None
    steps: int
    optimizer: MakeOptimizer | None


def n_starts(task: Task, loss: Loss | None, has_init: bool, restarts: int | None) -> int:
    """How many ``_method`` takes, leaving out a noisy copy of the user's start."""
    is_cloud = isinstance(task.sampler.support, Points)
    if has_init or (is_cloud and isinstance(task.fixed(loss), SlicedLoss)):
        return 1 + (restarts or 0)
    central = min(len(task.spaces), N_INPUT_STARTS)
    if isinstance(loss, GromovLoss):
        return central + 1 + (restarts or 0)
    return central + (N_RANDOM_STARTS if restarts is None else restarts)


def _couplings(task: Task, loss: Loss | None, starts: list[Start]) -> Couplings:
    """The plans that suit a task. Under a lower bound, they can only move the features."""
    if not isinstance(loss, GromovLoss):
        return LiftCouplings(task, alpha_for_plans(task, loss), starts[0])
    return (SparseCouplings if are_sparse(task, loss) else DenseCouplings)(task, loss, starts)


def _alternation(
    task: Task, starts: list[Start], judge: Objective, plans: list[Plans] | None = None
) -> Alternation:
    values = None if isinstance(judge.loss, GromovLoss) else partial(judge, exactly=True)
    return Alternation(_couplings(task, judge.loss, starts), starts, values, plans)


def with_borrowed_features(task: Task, loss: Loss | None, start: Start) -> Start:
    """Give a bare structure the features of the input that is most like it.

    Without features to agree with, each input would choose its own image of a symmetric structure.
    """
    if start.features is None:
        return start
    spaces = [task.sampler.support.space(start.structure), *task.spaces]
    vectors = embedded(spaces)
    nearest = task.spaces[int((vectors[1:] - vectors[0]).square().sum(1).argmin())]
    alone = task._replace(spaces=[nearest], shares=[1.0])
    couplings = _couplings(alone, loss, [start])
    (coupled,) = couplings.coupled([start], None, True)
    return Start(start.structure, couplings.mean_features(coupled.plans))


def _gromov_starts(task: Task, loss: GromovLoss, steps: int, rival: Rival | None) -> list[Start]:
    """The central inputs and a rough sliced barycenter. Of large inputs, the most promising."""
    if rival is not None and rival.starts:
        count = 1 if task.sampler.n_points >= factored.MIN_SIZE else N_INPUT_STARTS
        chosen = [task.spaces[k] for k in rival.starts[:count]]
        if task.sampler.origin is not None:  # no other input would suit its weights
            chosen = [task.sampler.origin[0]]
        return [task.sampler.from_input(x, may_stay_flat=len(task.spaces) == 1) for x in chosen]
    # Outliers in a start would stay, since all of the barycenter takes part.
    if (share := loss.settings().overlap[1]) < 1:
        task = task._replace(spaces=[densest_part(space, share) for space in task.spaces])
    objective = Objective(task, None)
    central = objective.central_starts(N_INPUT_STARTS)
    sliced = Descent(objective, stacked(central[:1]))
    for _ in islice(sliced.run(), min(steps, SLICED_START_STEPS)):
        pass
    return [*central, first_of(sliced.winner()[1])]


def _method(objective: Objective, options: Options, rival: Rival | None) -> Method:
    (init, restarts, steps, optimizer), task, loss = options, objective.task, objective.loss

    def random() -> Start:
        start = task.sampler.random()
        if task.holds_features:  # random ones would mislead the plans
            start = start._replace(features=task.sampler.collapsed().features)
        return start._replace(**{task.keep: getattr(init, task.keep)}) if task.keep else start

    def with_random(starts: list[Start], default: int) -> list[Start]:
        count = restarts if restarts is not None else default * (init is None)
        return starts + [random() for _ in range(count)]

    own = [] if init is None else [init]
    own += task.sampler.perturbed(own[0]) if own and steps and task.keep != "structure" else []
    if isinstance(loss, GromovLoss) or task.keep == "structure":
        starts = with_random(own or _gromov_starts(task, loss, steps, rival), 0)  # type: ignore[arg-type]
        if optimizer is None or not any(task.moving()):
            plans = rival.plans if rival and init is None and len(starts) == 1 else None
            return _alternation(task, starts, objective, plans)
        return Descent(objective, stacked(starts), optimizer)
    is_cloud = isinstance(task.sampler.support, Points)
    if is_cloud and isinstance(loss, SlicedLoss) and optimizer is None:
        return SmoothDescent(objective, own, with_random([], 0))
    starts = own or objective.central_starts(N_INPUT_STARTS)
    return Descent(objective, stacked(with_random(starts, N_RANDOM_STARTS)), optimizer)


def _with_all_features(judge: Objective, start: Start, plans: list[Plans]) -> Alternation:
    """Go on from the plans that fewer features have given, one for each input."""
    couplings = _couplings(judge.task, judge.loss, [start])
    groups = couplings.grouped(plans)
    if judge.task.keep != "features":
        start = start._replace(features=couplings.mean_features(groups))
    return Alternation(couplings, [start], plans=groups)


class Outcome(NamedTuple):
    best: Start
    history: list[Tensor]  # it ends in the value
    plans: list[Plans] | None  # to each input, if the method has them
    complaint: Complaint | None


def minimised(
    task: Task, loss: Loss | None, options: Options, report: Callable[[int, Step], object]
) -> Outcome:
    """Run the method on simplified features. Then average the features, if it has not done so."""
    is_gromov, init = isinstance(loss, GromovLoss), options.init
    simple = Simplified(task, loss)
    if options.steps and options.optimizer is None and (is_gromov or task.keep != "structure"):
        simple = simplified(task, loss)
    objective = Objective(simple.task, simple.loss)
    judge = objective if simple.axes is None else Objective(task, loss)
    # No input has the part that must be kept, so none is a rival then.
    rival = None if task.keep else best_input(objective if loss is None else judge)
    if init is not None and not (is_gromov or any(task.moving())):
        return Outcome(init, [judge(*stacked([init]), exactly=True)[0]], None, None)

    method = _method(objective, options._replace(init=init and simple.into(init)), rival)
    (value, best), history = method.winner(), []
    for step, (value, best) in enumerate(islice(method.run(), options.steps)):
        history.append(value)
        report(step, (value, best))
    if isinstance(method, Descent):
        method.warn_if_worse()
    least = float(torch.stack([value, *history]).min())
    result = simple.out_of(first_of(best))
    if init is not None and task.keep == "features":
        result = result._replace(features=init.features)

    is_final = isinstance(method, Alternation) and simple.axes is None
    if isinstance(method, Alternation) and not is_final:
        method = _with_all_features(judge, result, method.plans())
        value, best = method.winner()
        result = first_of(best)
    elif not is_final and options.steps > 0 and any(task.moving()[1:]):
        method = _alternation(task._replace(keep="structure"), [result], judge)
        value, best = method.finished()
        result = first_of(best)
    elif not (is_final or is_gromov):  # the steps may have seen samples, or the inputs' mean
        value = judge(*stacked([result]), exactly=True)[0]

    # The default loss is judged where it was least, since the later stages serve the exact loss.
    judged, complaint = least if loss is None else float(value), None
    if rival is not None and is_beaten(task, judged, rival):
        is_cut_short = len(history) == options.steps
        complaint = Complaint(
            judged, rival, remedy(task, loss, rival, init is not None, is_cut_short)
        )
    plans = method.plans() if is_gromov and isinstance(method, Alternation) else None
    return Outcome(result, [*history[:-1], value], plans, complaint)
