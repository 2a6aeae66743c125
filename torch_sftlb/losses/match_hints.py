"""Read the ``start``, ``pairs`` and ``mirror`` of a match, into the rows of its plan.

A user names points by position or by label, and for a coarsened space means the original ones. The
search knows only the points or cells that have weight.
"""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from ..match import Match, MatchedSpace, sides_of
from ..readers import arrays, labels, validation
from ..space import Record
from ..support import checks
from ..support.checks import warn
from ..support.types import Array, Foreign, Numbers
from ..transport.gromov.choice import Hints
from ..transport.plans import Arcs


def _plan_entries(start: Foreign) -> tuple[tuple[int, ...], Tensor, Tensor]:
    """A plan's shape, and the places (2, A) and values of its entries, without a dense copy."""
    if hasattr(start, "tocoo"):
        entries = start.tocoo()
        places = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        return start.shape, places, arrays.as_tensor(entries.data, "start")
    plan = start if arrays.is_sparse(start) else arrays.as_tensor(start, "start")
    plan = plan.detach().to_sparse_coo().coalesce()
    return tuple(plan.shape), plan.indices(), plan.values()


def _labels_of(start: Foreign) -> list[labels.Labels | None]:
    if isinstance(start, Match):
        return [side.origin.labels if side.cells is None else None for side in sides_of(start)]
    if arrays.is_instance(start, "pandas", "DataFrame"):
        return [None if labels.are_numbering(axis) else axis for axis in map(list, start.axes)]
    return [None, None]


def _read_start(start: Match | Numbers, x: MatchedSpace, y: MatchedSpace) -> Arcs:
    """The user's start as arcs between the points with weight.

    A frame or a match is read by its labels.
    """
    given, places, mass = _plan_entries(start.plan if isinstance(start, Match) else start)
    shape, device = (len(x.weights), len(y.weights)), x.weights.device
    if given != shape:
        raise ValueError(
            f"start has shape {given}, but a plan from x to y has {shape}. "
            "For one from y to x, pass its transpose, or match.reversed()."
        )
    validation.finite(mass, "start")
    mass, ends = mass.to(device, torch.float64), []
    for index, own, side in zip(places.to(device), _labels_of(start), (x, y), strict=True):
        wanted = side.origin.labels if side.cells is None else None
        if own and wanted and (order := labels.places(own, wanted)):
            index = torch.tensor(order, device=device)[index]
        present = side.weights > 0
        mass = mass * present[index]
        ends.append(present.cumsum(0)[index] - 1)
    if (mass < 0).any() or not mass.any():
        raise ValueError("start must hold masses that are not negative, and not all 0.")
    return Arcs(*(part[mass > 0] for part in (ends[0], ends[1], mass)))


def _rows_of(pairs: Foreign) -> list[Foreign]:
    """The rows of the user's pairs. A name can be a tuple, so they must not pass through NumPy."""
    if isinstance(pairs, Mapping) or arrays.is_instance(pairs, "pandas", "Series"):
        return list(pairs.items())
    if arrays.is_labelled(pairs):
        return list(pairs.itertuples(index=False))
    rows = pairs.tolist() if hasattr(pairs, "tolist") else pairs
    rows = list(rows) if isinstance(rows, Iterable) else [rows]
    return [row.tolist() if hasattr(row, "tolist") else row for row in rows]


def _positions(given: list[Foreign], side: MatchedSpace, owner: str, may_be_labels: bool) -> Array:
    """The places of some points. An integer is a position, and anything else is a name."""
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
    remedy = remedy if as_labels else ""
    if not all(0 <= number < count for number in numbers):
        raise ValueError(
            f"pairs must name points 0 to {count - 1} of {owner}, got {min(numbers)} to "
            f"{max(numbers)}. Each row is a point of x, and then its partner in y.{remedy}"
        )
    if as_labels:
        warn(
            f"pairs holds integers that are also labels of {owner}, where they mean other points."
            f"{remedy} If positions are meant, pass them as a tensor."
        )
    positions = np.empty(len(given), np.int64)
    positions[is_name], positions[~is_name] = found or [], numbers
    return positions


def _read_pairs(pairs: Foreign, x: MatchedSpace, y: MatchedSpace) -> Tensor:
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


def _require_clouds(x: Record, y: Record) -> None:
    if x.metric is None or y.metric is None:
        raise ValueError(
            "mirror=False needs points on both sides, since a matrix, a graph, geodesics or "
            "coarsened cells have no handedness. Pass the clouds, or choose the side with pairs."
        )
    if x.data.shape[1] != y.data.shape[1]:
        raise ValueError(
            f"mirror=False needs clouds of one dimension, but x has {x.data.shape[1]} and y has "
            f"{y.data.shape[1]}. In the larger one, a mirror image is a rotation: leave mirror out."
        )


def read_hints(
    start: Match | Numbers | None,
    pairs: Foreign,
    mirror: bool,
    sides: tuple[MatchedSpace, MatchedSpace],
    x: Record,
    y: Record,
) -> Hints:
    """The arguments of ``match``, for x and y, which are the sides' points with weight."""
    if not checks.flag(mirror, "mirror"):
        _require_clouds(x, y)
    known = _read_pairs(() if pairs is None else pairs, *sides).to(x.device)
    plan = None if start is None else Arcs(*(p.to(x.device) for p in _read_start(start, *sides)))
    return Hints(plan, known if len(known) else None, None if mirror else (x.data, y.data))
