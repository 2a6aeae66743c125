"""Each input is itself a candidate for the barycenter, so it is the rival that a result must beat.

Under GW, the plans between large inputs also tell which of them is the best start. That is seldom
the one with the lowest value. It is the one along whose plans the inputs agree best with each
other, since the barycenter becomes their mean along those plans.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..losses.gromov import GromovLoss
from ..losses.sliced import SlicedLoss
from ..space import as_batch, reading, record_of
from ..transport.gromov import dispatch
from ..transport.gromov.factored import MAX_EXACT_SIZE
from ..transport.plans import Arcs, Plans, by_rows
from .couplings import N_COLUMNS, are_sparse, carried, projected
from .objective import Objective, Task, most_central
from .starts import drawn_points, thinned

# Up to so many inputs are each compared with all the others. Of more, the most central ones are.
MAX_RIVALS, MAX_LARGE_RIVALS, N_CENTRAL_RIVALS = 8, 6, 3
# An input that has more than twice the barycenter's points, and more than the first number, is
# judged by a sample. Beside a huge barycenter, every sample has the second number of points.
LEAST_SAMPLE, HUGE_SAMPLE = 1024, 4096


class Rival(NamedTuple):
    """The input that would be the best barycenter."""

    place: int
    value: float
    starts: tuple[int, ...] = ()  # the places of large inputs, with the best start first
    plans: list[Plans] | None = None  # from that input to all, if the start is that input as it is


def _variance(values: list[Tensor], shares: list[float]) -> float:
    """Of the inputs' (rows, k) around their mean: the mean over the rows of the sum over k."""
    every = torch.stack(values).double()
    weights = every.new_tensor(shares)[:, None, None]
    return float(((every - (weights * every).sum(0)).square() * weights).sum() / len(values[0]))


def _among_large(task: Task, loss: GromovLoss, places: list[int]) -> Rival:
    settings, dtype = loss.settings(), task.sampler.like.dtype
    encode = loss.encoder(task.spaces, task.spaces, dtype)
    sources = [as_batch(record_of(space), dtype) for space in task.spaces]
    inputs, values, disagreements = [*map(encode, sources)], {}, {}
    plans: dict[int, list[Plans]] = {s: [] for s in places}
    found: dict[tuple[int, int], tuple[Arcs, Tensor]] = {}
    for s in places:
        n, columns = task.spaces[s].size, drawn_points(task.spaces[s], N_COLUMNS)
        own, entries, features = torch.arange(n, device=columns.device), [], []
        found[s, s] = Arcs(own, own, task.spaces[s].weights), task.sampler.like.new_zeros(1)
        for k, source in enumerate(sources):
            if (s, k) not in found:
                arcs, cost = found[s, k] = dispatch.sparse_plan(inputs[s], inputs[k], settings)
                found[k, s] = arcs.transposed(), cost
                task.tick()
            plan = by_rows(Arcs(*(part[None] for part in found[s, k][0])))
            plans[s].append(plan)
            entries.append(projected(plan, source.rows, n, columns, True)[columns])
            if source.features is not None:
                features.append(carried(plan, source.features, n)[0, columns])
        values[s] = sum(share * float(found[s, k][1]) for k, share in enumerate(task.shares))
        disagreements[s] = (1 - settings.alpha) * _variance(entries, task.shares) / N_COLUMNS
        disagreements[s] += settings.alpha * _variance(features, task.shares) if features else 0
    best = min(places, key=values.__getitem__)
    starts = sorted(places, key=disagreements.__getitem__)
    size = reading.uniform_size([record_of(task.spaces[starts[0]])])
    is_unchanged = size == task.sampler.n_points and task.sampler.support.weights is None
    return Rival(best, values[best], tuple(starts), plans[starts[0]] if is_unchanged else None)


def best_input(objective: Objective) -> Rival:
    task, loss, n = objective.task, objective.loss, objective.task.sampler.n_points
    is_large = isinstance(loss, GromovLoss) and are_sparse(task, loss)
    most = HUGE_SAMPLE if n > MAX_EXACT_SIZE else max(LEAST_SAMPLE, 2 * n)
    is_thinned = max(s.size for s in task.spaces) > most and not isinstance(loss, SlicedLoss)
    if is_thinned:
        task = task._replace(spaces=[thinned(space, most) for space in task.spaces])
        objective = Objective(task, loss)
    takes_all = len(task.spaces) <= (MAX_LARGE_RIVALS if is_large else MAX_RIVALS)
    places = most_central(task.spaces, task.shares, MAX_RIVALS if takes_all else N_CENTRAL_RIVALS)
    if is_large and isinstance(loss, GromovLoss):
        rival = _among_large(task, loss, places)
        return rival._replace(plans=None) if is_thinned else rival
    return min(map(Rival, places, objective.of_inputs(places)), key=lambda rival: rival.value)
