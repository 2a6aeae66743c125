"""How features take part while a barycenter's structure is sought, whatever their number and units.

A sliced loss mixes quantiles with features along each direction, so what one part cannot fit leaks
into the other, in the units of the first. The features that a descent leaves are therefore only a
guide. They help to find FTLB's plans, along which the inputs' own features are then averaged.

That frees the search to see simpler features. Of many features, it sees the principal components.
Faint features would be swamped by the leak, so they stay as they are at the start, and then get a
least weight in the plans. Features that would swamp the structure are scaled down.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ..losses import FGW, FTLB, GW, Loss
from ..losses.alpha import as_number
from ..losses.dense import FusedDenseLoss
from ..losses.gromov import GromovLoss
from ..losses.sliced import SlicedLoss
from ..space import Space, record_of
from ..space.record import replace
from ..support.precision import matmul
from ..transport.gromov.factors import main_axes
from .objective import Task
from .starts import measure_units
from .supports import Start

# The search sees so many features. More would tell more points apart, but slow every step.
MAX_FEATURES = 32
# Features are faint below the first share of the typical distance, and too strong above the second.
FAINT, STRONG = 0.1, 1.0


def _alpha(loss: Loss | None) -> float:
    return as_number(getattr(loss, "alpha", 0.5))


def _variance(task: Task) -> float:
    return task.sampler.units.feature_spread**2 * task.spaces[0].n_features


def _faint_alpha(task: Task) -> float:
    """The ``alpha`` at which the features are just faint."""
    least = (FAINT * task.sampler.units.length) ** 2
    return least / (least + _variance(task)) if least * _variance(task) > 0 else 0.5


def alpha_for_plans(task: Task, loss: Loss | None) -> float:
    """The features' weight in the plans. FTLB keeps its own, since its plans lower its value."""
    return _alpha(loss) if isinstance(loss, FTLB) else max(_alpha(loss), _faint_alpha(task))


def default_for_correspondence(task: Task) -> GromovLoss:
    """FGW, under which the features count for something in any units; or GW without them."""
    return FGW(max(0.5, _faint_alpha(task))) if task.spaces[0].n_features else GW()


class Simplified(NamedTuple):
    """A task whose features are ``(z - mean) @ axes``, or without axes the same."""

    task: Task
    loss: Loss | None
    mean: Tensor | float = 0.0
    axes: Tensor | None = None
    factor: float = 1.0  # the length of each axis

    def into(self, start: Start) -> Start:
        if self.axes is None or start.features is None:
            return start
        return Start(start.structure, matmul(start.features - self.mean, self.axes))

    def out_of(self, start: Start) -> Start:
        if self.axes is None or start.features is None:
            return start
        features = matmul(start.features, self.axes.T) / self.factor**2 + self.mean
        return Start(start.structure, features)


def simplified(task: Task, loss: Loss | None) -> Simplified:
    known, like, d = task.sampler.units.features, task.sampler.like, task.spaces[0].n_features
    if known is None or not (loss is None or isinstance(loss, (SlicedLoss, FusedDenseLoss))):
        return Simplified(task, loss)
    is_faint = _alpha(loss) < _faint_alpha(task) or _variance(task) == 0
    task = task._replace(holds_features=is_faint and not isinstance(loss, GromovLoss))
    is_sliced = loss is None or isinstance(loss, SlicedLoss)
    most, spread = STRONG * task.sampler.units.length, _variance(task) ** 0.5
    factor = most / spread if is_sliced and spread > most > 0 else 1.0
    if d <= MAX_FEATURES and factor == 1:
        return Simplified(task, loss)

    records = [record_of(space) for space in task.spaces]
    centred = [r.features.to(like.dtype) - known.mean for r in records if r.features is not None]
    if d <= MAX_FEATURES:
        axes = factor * torch.eye(d, dtype=like.dtype, device=like.device)
    else:
        axes = factor * main_axes(centred, MAX_FEATURES)
    spaces = [
        Space(replace(record, features=matmul(own, axes), columns=None))
        for record, own in zip(records, centred, strict=True)
    ]
    sampler = task.sampler._replace(units=measure_units(spaces, task.shares, like.dtype))
    if isinstance(loss, SlicedLoss) and isinstance(loss.projections, Tensor):
        loss = copy.deepcopy(loss)  # the user's directions do not fit the new features
        del loss.projections
        loss.projections = "orthogonal"
    return Simplified(task._replace(spaces=spaces, sampler=sampler), loss, known.mean, axes, factor)
