"""Read what a user knows of a match beforehand: a plan to start from, or pairs of points."""

import numpy as np
import torch
from torch import Tensor

from ..match import Match, Side
from ..readers import arrays, validation
from ..support.types import Numbers


def read_start(start: Match | Numbers, x: Side, y: Side) -> Tensor:
    """A dense plan between the points with weight, in float64."""
    plan = arrays.densified(start.plan if isinstance(start, Match) else start)
    plan = arrays.as_tensor(plan, "start").detach().to(x.weights.device, torch.float64)
    shape = len(x.weights), len(y.weights)
    if plan.shape != shape:
        raise ValueError(
            f"start has shape {tuple(plan.shape)}, but a plan from x to y has {shape}. "
            "For one from y to x, pass its transpose, or match.reversed()."
        )
    validation.finite(plan, "start")
    plan = plan[x.weights > 0][:, y.weights > 0]
    if plan.min() < 0 or not plan.any():
        raise ValueError("start must hold masses that are not negative, and not all 0.")
    return plan


def read_pairs(pairs: Numbers, x: Side, y: Side) -> Tensor:
    """For pairs of original points, their places (k, 2) among the points or cells with weight."""
    given = arrays.as_array(pairs, "pairs")
    if given.size == 0:
        given = np.empty((0, 2), int)
    if given.dtype.kind not in "iu":
        raise TypeError(f"pairs must hold integer indices, got {given.dtype}.")
    if given.ndim != 2 or given.shape[1] != 2:
        raise ValueError(
            f"pairs must have shape (k, 2), as in [[0, 5], [3, 1]], got {given.shape}."
        )
    ends = []
    for points, side, name in zip(given.T, (x, y), "xy", strict=True):
        count = len(side.weights if side.cells is None else side.cells)
        if ((points < 0) | (points >= count)).any():
            raise ValueError(
                f"pairs must name points 0 to {count - 1} of {name}, got {points.min()} to "
                f"{points.max()}. Each row is a point of x, and then its partner in y."
            )
        index = torch.from_numpy(points.astype(np.int64)).to(side.weights.device)
        ends.append(index if side.cells is None else side.cells[index])
    present = [side.weights > 0 for side in (x, y)]
    places = [own.cumsum(0)[index] - 1 for own, index in zip(present, ends, strict=True)]
    return torch.stack(places, 1)[present[0][ends[0]] & present[1][ends[1]]]
