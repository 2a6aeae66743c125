"""Conditional-gradient steps, and the loop that serves all searches of a batch in one go."""

from collections import defaultdict
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...support.memory import download, upload
from ...support.tracing import has_values
from ...support.types import Array
from .. import entropic, exact
from .costs import Objective

ENTROPIC_TOLERANCE = 1e-3  # the plans are rounded to exact marginals afterwards
PATIENT_STEPS, STALLED = 15, 1e-4

Result = TypeVar("Result")


class Request(NamedTuple):
    """Numbers to bring to the host, and costs (S, n, m) to solve for an objective's weights."""

    readings: Tensor
    costs: Tensor | None = None
    objective: Objective | None = None


class Reply(NamedTuple):
    readings: Array  # NaN while tracing
    plans: Tensor
    optima: Array  # the plans' linear costs


Search: TypeAlias = Generator[Request, Reply, Result]


def _exact_replies(requests: Sequence[Request]) -> list[Reply]:
    problems = [
        exact.Problem(
            costs.double().clamp(min=0),
            *(
                w if w is None else w.expand(len(costs), -1)
                for w in (pair.x.weights, pair.y.weights)
            ),
        )
        for _, costs, pair in requests
        if costs is not None and pair is not None
    ]
    solutions = iter(exact.solve(problems) if problems else [])
    readings = download([r.readings.double() for r in requests])

    def reply(request: Request, values: Array) -> Reply:
        if request.costs is None:
            return Reply(values, request.readings, values)
        plans = next(solutions).dense()
        (optima,) = download([(plans * request.costs.clamp(min=0)).sum((1, 2))])
        return Reply(values, plans.to(request.costs.dtype), optima)

    return [reply(*pair) for pair in zip(requests, readings, strict=True)]


def _entropic_replies(requests: Sequence[Request], epsilon: float) -> list[Reply]:
    by_shape = defaultdict(list)
    for k, (_, costs, pair) in enumerate(requests):
        if costs is not None and pair is not None:
            a, b = (side.full_weights().expand(len(costs), -1) for side in (pair.x, pair.y))
            by_shape[costs.shape[1:]].append((k, costs.clamp(min=0), a, b))
    plans, optima = ([request.readings for request in requests] for _ in range(2))
    for alike in by_shape.values():
        places, *parts = zip(*alike, strict=True)
        costs, a, b = map(torch.cat, parts)
        narrow = costs.dtype == torch.float32
        solution = entropic.solve(costs, a, b, epsilon, ENTROPIC_TOLERANCE, narrow=narrow)
        found = entropic.rounded(solution.plan, a, b).to(costs.dtype)
        for k, own, plan in zip(places, parts[0], found.split([*map(len, parts[0])]), strict=True):
            plans[k], optima[k] = plan, (own * plan).sum((1, 2))
    wanted = [tensor.double() for tensor in (*(request.readings for request in requests), *optima)]
    values = (
        download(wanted) if has_values(wanted[0]) else [np.full(t.shape, np.nan) for t in wanted]
    )
    return [Reply(values[k], plan, values[len(plans) + k]) for k, plan in enumerate(plans)]


@torch.no_grad()
def run(searches: Sequence[Search[Result]], epsilon: float | None) -> list[Result]:
    """Advance all searches in step, with one round trip to the host for each step."""
    results: dict[int, Result] = {}
    requests = {k: next(search) for k, search in enumerate(searches)}
    while requests:
        asked, requests = requests, {}
        pending = list(asked.values())
        replies = (
            _exact_replies(pending) if epsilon is None else _entropic_replies(pending, epsilon)
        )
        for k, reply in zip(asked, replies, strict=True):
            try:
                requests[k] = searches[k].send(reply)
            except StopIteration as stop:
                results[k] = stop.value
    return [results[k] for k in range(len(searches))]


class Iterates(NamedTuple):
    """Plans (S, n, m), with the objective's gradient at each."""

    plans: Tensor
    gradients: Tensor

    def at(self, rows: Sequence[int] | Array) -> "Iterates":
        index = upload(rows, torch.int64, self.plans.device)
        return Iterates(self.plans[index], self.gradients[index])


def joined(some: Sequence[Iterates]) -> Iterates:
    return some[0] if len(some) == 1 else Iterates(*map(torch.cat, zip(*some, strict=True)))


def _best_between(start: Iterates, end: Iterates) -> Iterates:
    """The cost is a parabola along the way, so no step ever raises it."""
    way = end.plans - start.plans
    slope = (start.gradients * way).sum((1, 2), keepdim=True)
    end_slope = (end.gradients * way).sum((1, 2), keepdim=True)
    inside = (slope < 0) & (end_slope > 0)
    share = torch.where(inside, slope / (slope - end_slope), slope + end_slope < 0)
    return Iterates(*(torch.lerp(*ends, share) for ends in zip(start, end, strict=True)))


def descend(
    objective: Objective, active: Iterates, n_steps: int, tolerance: float
) -> Search[Iterates]:
    """Step until the linearisation promises less than a share ``tolerance``. The order is lost."""
    finished, noise = [], torch.finfo(active.plans.dtype).eps
    earlier = np.full(len(active.plans), np.inf)
    for step in range(n_steps):
        linearised = (active.gradients * active.plans).sum((1, 2))
        reply = yield Request(linearised, active.gradients, objective)
        active = _best_between(active, Iterates(reply.plans, objective.gradient(reply.plans)))
        now = abs(reply.readings)
        going = now - reply.optima > (tolerance + noise) * now
        # A start can be a saddle, where the gradient promises nothing and the step still gains.
        going |= step == 0
        if step >= PATIENT_STEPS:  # towards a plan that is no vertex, steps zigzag for ever
            going &= abs(earlier - now) > STALLED * now
        if not going.any():
            break
        earlier = now[going]
        if not going.all():
            finished.append(active.at(np.flatnonzero(~going)))
            active = active.at(np.flatnonzero(going))
    return joined([*finished, active])


def best(objective: Objective, iterates: Iterates, count: int = 1) -> Iterates:
    if len(iterates.plans) <= count:
        return iterates
    index = objective.costs(*iterates).argsort(stable=True)[:count]
    return Iterates(iterates.plans[index], iterates.gradients[index])
