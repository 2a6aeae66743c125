"""Read what a user knows of a match beforehand: a plan to start from, or pairs of points."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from ..match import Match, Side, sides_of
from ..readers import arrays, containers, labels, validation
from ..support.checks import warn
from ..support.types import Array, Foreign, Numbers


def _by_labels(start: Match | Numbers, x: Side, y: Side) -> Tensor:
    """A frame's or a match's plan with its rows and columns in the order of the points."""
    plan = arrays.densified(start.plan if isinstance(start, Match) else start)
    plan = arrays.as_tensor(plan, "start").detach().to(x.weights.device, torch.float64)
    axes: list[labels.Labels | None] = [None, None]
    if isinstance(start, Match):
        axes = [side.origin.labels if side.cells is None else None for side in sides_of(start)]
    elif containers.is_instance(start, "pandas", "DataFrame"):
        frame: Foreign = start
        axes = [None if labels.are_numbering(a) else a for a in map(list, frame.axes)]
    for dim, (own, side) in enumerate(zip(axes, (x, y), strict=True)):
        wanted = side.origin.labels if side.cells is None else None
        if own and wanted and (order := labels.places(wanted, own)):
            plan = plan.index_select(dim, torch.tensor(order, device=plan.device))
    return plan


def read_start(start: Match | Numbers, x: Side, y: Side) -> Tensor:
    """A dense plan between the points with weight, in float64."""
    plan = _by_labels(start, x, y)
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


def _rows_of(pairs: Foreign) -> list[Foreign]:
    """Names can be tuples, so NumPy must not see them."""
    if isinstance(pairs, Mapping) or containers.is_instance(pairs, "pandas", "Series"):
        return list(pairs.items())
    if containers.is_labelled(pairs):
        return list(pairs.itertuples(index=False))
    rows = pairs.tolist() if hasattr(pairs, "tolist") else pairs
    rows = list(rows) if isinstance(rows, Iterable) else [rows]
    return [row.tolist() if hasattr(row, "tolist") else row for row in rows]


def _positions(given: list[Foreign], side: Side, owner: str, may_be_labels: bool) -> Array:
    """Integers are positions, and all else names."""
    given = [entry.item() if isinstance(entry, Tensor) else entry for entry in given]
    known, count = side.origin.labels or (), side.n_given()
    is_name = np.array([not isinstance(e, Integral) or isinstance(e, bool) for e in given], bool)
    names = [entry for entry, named in zip(given, is_name, strict=True) if named]
    found = labels.places(names, known) if all(isinstance(k, Hashable) for k in names) else None
    if names and (not known or found is None):
        unknown = next((k for k in names if k not in known), names[0])
        cause = f"no single point of {owner} has that label" if known else f"{owner} has no labels"
        raise (ValueError if known else TypeError)(
            f"pairs must hold integer positions or labels, got {unknown!r}, but {cause}. Each row "
            "is a point of x, and then its partner in y."
        )
    numbers = [int(entry) for entry, named in zip(given, is_name, strict=True) if not named]
    as_labels = may_be_labels and labels.places(numbers, known) not in (None, numbers)
    remedy = " Integers are positions; to mean labels, pass them as text, as in ('3', '5')."
    if not all(0 <= number < count for number in numbers):
        raise ValueError(
            f"pairs must name points 0 to {count - 1} of {owner}, got {min(numbers)} to "
            f"{max(numbers)}. Each row is a point of x, and then its partner in y."
            + remedy
            * as_labels
        )
    if as_labels:
        warn(
            f"pairs holds integers that are also labels of {owner}, where they mean other points."
            f"{remedy} If positions are meant, pass them as a tensor."
        )
    positions = np.empty(len(given), np.int64)
    positions[is_name], positions[~is_name] = found or [], numbers
    return positions


def read_pairs(pairs: Foreign, x: Side, y: Side) -> Tensor:
    """For pairs of original points, their places (k, 2) among the points or cells with weight."""
    rows = _rows_of(pairs)
    for row in rows:
        if not isinstance(row, (list, tuple)) or len(row) != 2:
            raise ValueError(
                f"pairs must have shape (k, 2), as in [[0, 5], [3, 1]], but one row is {row!r}."
            )
    places, counts = [], []
    for k, (side, owner) in enumerate(((x, "x"), (y, "y"))):
        found = _positions([row[k] for row in rows], side, owner, not isinstance(pairs, Tensor))
        points = torch.from_numpy(found).to(side.weights.device)
        index, present = points if side.cells is None else side.cells[points], side.weights > 0
        places.append(present.cumsum(0)[index] - 1)
        counts.append(present[index] & (side.masses()[points] > 0))
    return torch.stack(places, 1)[counts[0] & counts[1]]
