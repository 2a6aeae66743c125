"""Warnings about a barycenter that another argument would improve."""

from typing import NamedTuple

from ..losses import Loss
from ..losses.sliced import SlicedLoss
from ..space import Space, record_of
from ..support.checks import warn
from .objective import Task
from .rivals import Rival
from .starts import misfit
from .supports import Points

# So many inputs are tested. One fits badly above this error, if one more dimension brings the error
# below this share of it.
N_TESTED, BAD_FIT, BETTER_FIT = 3, 0.04, 0.8
# An input is better if the result's value is above its own by this factor, plus this share of the
# structure's mean square.
MARGIN, FLOOR = 1.01, 5e-5
SLICED_FEATURES = (
    "Mean features vary less than those of an input, which a sliced loss counts against them. "
    "That is not so with loss=FTLB() or loss=FGW()."
)


def warn_if_flattened(members: list[Space], dim: int) -> None:
    """Warn only if one more dimension would help, since the hops of a cycle, for one, fit none."""
    matrices = [one for one in members if one.metric is None and record_of(one).dim is None]
    for member in matrices[:: max(1, len(matrices) // N_TESTED)]:
        error = misfit(member, dim)
        if error > BAD_FIT and misfit(member, dim + 1) < BETTER_FIT * error:
            warn(
                f"dim was not given, so the barycenter has {dim} dimensions, where the inputs' "
                f"distances are {error:.0%} off. For meshes pass dim=3 or more, and for graphs "
                f"support='matrix'. If so flat a mean was meant, pass dim={dim}."
            )
            return


def is_beaten(task: Task, value: float, rival: Rival) -> bool:
    return value > MARGIN * rival.value + FLOOR * task.sampler.units.length**2


def remedy(task: Task, loss: Loss | None, rival: Rival, has_init: bool, is_cut_short: bool) -> str:
    """What keeps the barycenter from being as good as the rival."""
    support, space, found = task.sampler.support, task.spaces[rival.place], []
    if isinstance(support, Points) and space.metric != "euclidean":
        found.append("support='matrix'")
    elif isinstance(support, Points) and record_of(space).data.shape[1] > support.dim:
        found.append(f"dim={record_of(space).data.shape[1]}")
    if space.size != task.sampler.n_points:
        found.append(f"n_points={space.size}")
    found += ["more steps"] * is_cut_short + ["no init"] * has_init
    advice = [f"Pass {' and '.join(found)}."] if found else []
    if isinstance(loss, SlicedLoss) and loss.fused:
        advice.append(SLICED_FEATURES)
    return " ".join(advice) or "Pass that input as init."


class Complaint(NamedTuple):
    """An input is a better barycenter than the result, which has this value."""

    value: float
    rival: Rival
    remedy: str

    def warn(self, positions: list[int]) -> None:
        """``positions`` are those of the task's spaces among the user's."""
        position = positions[self.rival.place]
        warn(
            f"An input is a better barycenter than the result: spaces[{position}] "
            f"has the value {self.rival.value:.3g}, and the result {self.value:.3g}. {self.remedy}"
        )
