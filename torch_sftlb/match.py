"""``Match``: a correspondence, what can be carried along it, and the hints that ask for one.

Values, known pairs and starts are given in the user's terms: by label, for a mesh's vertices, or
for the points before coarsening. A ``MatchedSpace`` translates those to the rows of the plan.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .readers import arrays, labels, validation
from .readers.labels import Origin
from .space import Record
from .support import checks
from .support.checks import warn
from .support.precision import floating_type, no_autocast
from .support.types import Array, Foreign, Numbers
from .transport.gromov import Arcs, Hints

# What a label becomes at a point that is left out, by NumPy's kind of type. Others become 0.
NO_LABEL = {"i": -1, "U": "", "S": b"", "O": None, "M": "NaT", "m": "NaT"}
MIN_MIRROR_COST = 0.5  # of a motion's squared error: if a rotation adds less, the plan is flat


class MatchedSpace(NamedTuple):
    """One space of a match: its weights and, if it was coarsened, each original point's cell."""

    weights: Tensor
    cells: Tensor | None
    origin: Origin = Origin()

    def n_given(self) -> int:
        return len(self.weights if self.cells is None else self.cells)

    def read(self, given: Foreign, convert: Callable[[Foreign], Any], name: str, owner: str) -> Any:
        """One value for each original point, in their order."""
        ordered = self.origin.by_label(given, name, owner)
        values = convert(given if ordered is None else ordered)
        values = self.origin.sampled(values, name, owner) if ordered is None else values
        if values.ndim == 0 or len(values) != self.n_given():
            kind = "points" if self.cells is None else "original points"
            if self.origin.vertices is not None:
                kind += f", which are at {owner}.indices among {self.origin.n_vertices} vertices"
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, but {owner} has {self.n_given()} {kind}. "
                "Give one entry for each; match.reversed() goes the other way."
            )
        return values

    def masses(self) -> Tensor:
        """The original points' weights within their cells, in float64 and at most 1."""
        mass = self.origin.weights
        if mass is None:
            return self.weights.new_ones(self.n_given(), dtype=torch.float64)
        return (mass.double() / mass.max()).to(self.weights.device)

    def pooled(self, values: Tensor) -> Tensor:
        """The weighted mean (K, d) of values (n, d) over each cell."""
        if self.cells is None:
            return values
        mass = self.masses().to(values.dtype)[:, None]
        terms = torch.cat([values.masked_fill(mass == 0, 0) * mass, mass], 1)
        sums = terms.new_zeros(len(self.weights), terms.shape[1]).index_add(0, self.cells, terms)
        return sums[:, :-1] / sums[:, -1:].masked_fill(sums[:, -1:] == 0, 1)


def _as_values(values: Foreign) -> Tensor | Array:
    """NumPy would turn a mix of numbers and text into text, and refuse ragged tuples."""
    if isinstance(values, Mapping):
        raise TypeError(
            "values is a dict, but y's points have no labels. Pass a list in their order."
        )
    if isinstance(values, Tensor):
        return arrays.densified(values)
    if isinstance(values, (list, tuple)):
        kinds = {type(value) for value in values}
        is_mixed = len(kinds) > 1 and any(issubclass(kind, (str, bytes, tuple)) for kind in kinds)
        if is_mixed or (kinds == {tuple} and not all(isinstance(k, float) for k in values[0])):
            return np.fromiter(values, object, len(values))
    return np.asarray(arrays.densified(values))


def _label_numbers(labels: Array) -> tuple[Array, Array]:
    """For each distinct label its first place; and for each place its label's number."""
    if labels.dtype != object:
        _, first, numbers = np.unique(labels, return_index=True, return_inverse=True, axis=0)
        return first, numbers.ravel()
    places: dict[object, int] = {}
    keys = labels if labels.ndim == 1 else map(tuple, labels.reshape(len(labels), -1))
    return np.unique([places.setdefault(key, k) for k, key in enumerate(keys)], return_inverse=True)


def _ends(given: Numbers, side: MatchedSpace, index: Tensor, owner: str) -> tuple[Tensor, Tensor]:
    """The places of one side's ends of the arcs, in float64; and the points as they were read."""
    name = f"{owner}_points"
    points = side.read(given, lambda value: arrays.as_tensor(value, name), name, owner)
    if points.ndim != 2:
        raise ValueError(f"{name} must have shape (n, k), got {tuple(points.shape)}.")
    ends = side.pooled(points.detach().to(index.device, torch.float64))[index]
    validation.finite(ends, name)
    return ends, points


def _best_turn(x: Tensor, y: Tensor, mass: Tensor, mirror: bool, scale: bool) -> Tensor:
    """Between centred clouds, by the SVD of their covariance (Kabsch, 1976; Umeyama, 1991)."""

    def fitted(turn: Tensor) -> tuple[Tensor, Tensor]:
        """The best factor, and the squared error with it."""
        turned = x @ turn
        factor = (mass @ (turned * y).sum(1) / (mass @ turned.square().sum(1))).nan_to_num(1)
        return factor.clamp(min=0), mass @ (factor.clamp(min=0) * turned - y).square().sum(1)

    left, _, right = torch.linalg.svd((x.T * mass) @ y, False)
    turn = left @ right
    # With another dimension, a mirror is a rotation.
    if not mirror and x.shape == y.shape and torch.linalg.det(turn) < 0:
        error, rounding = fitted(turn)[1], 1e-10 * mass @ y.square().sum(1)
        turn = turn - 2 * left[:, -1:] * right[-1]
        if fitted(turn)[1] > (1 + MIN_MIRROR_COST) * error + rounding:
            checks.warn(
                "The plan matches x to a mirror image, so no rotation fits it well. For a plan "
                "that keeps the handedness, call match(x, y, mirror=False)."
            )
    return turn * fitted(turn)[0] if scale else turn


@dataclass(frozen=True, eq=False)
class Match:
    """The correspondence from x to y that ``GW().match(x, y)`` or ``FGW().match(x, y)`` found.

    For a coarsened side, ``plan`` and ``partners`` are between cells, while :meth:`carry` and
    :meth:`motion` take and give values for the original points.

    Attributes:
        distance: the loss at this plan, squared if the loss is. It is above ``loss(x, y)`` only
            where ``pairs`` chose among plans of similar cost, or under ``mirror=False``.
        plan: a sparse COO tensor (n, m) with a total mass of 1.

    Example:
        >>> x = torch.tensor([[0.0], [1.0], [3.0]])
        >>> match = GW().match(x, 5 - x.flip(0))
        >>> match.partners, match.carry(["far", "middle", "near"]).tolist()
        (tensor([2, 1, 0]), ['near', 'middle', 'far'])
    """

    distance: Tensor
    plan: Tensor = field(repr=False)
    _x: MatchedSpace = field(repr=False)
    _y: MatchedSpace = field(repr=False)

    def _entries(self) -> tuple[Tensor, Tensor, Tensor]:
        rows, columns = self.plan.indices()
        return rows, columns, self.plan.values()

    def _moved(self) -> Tensor:
        """The mass that each point of x sends, or 0 if that is under half of its weight."""
        rows, _, mass = self._entries()
        moved = mass.new_zeros(len(self._x.weights)).index_add(0, rows, mass)
        return moved * (moved >= self._x.weights / 2)

    @property
    def partners(self) -> Tensor:
        """For each point of x, the one of y that gets most of it, or -1 if mostly left out."""
        (rows, columns, mass), moved = self._entries(), self._moved()
        most = torch.zeros_like(moved).scatter_reduce(0, rows, mass, "amax")
        options = columns.masked_fill((mass < most[rows]) | (moved[rows] == 0), -1)
        return rows.new_full(moved.shape, -1).scatter_reduce(0, rows, options, "amax")

    def reversed(self) -> "Match":
        """The same match, from y to x."""
        return Match(self.distance, self.plan.t().coalesce(), self._y, self._x)

    def carry(self, values: Any) -> Any:
        """Bring values (m, ...) from the points of y to those of x: (n, ...).

        Floats are averaged over a point's partners, and labels of any other type are voted. A
        tensor gives a tensor, and all else an array. A point that is left out gets NaN, or as a
        label -1, ``""`` or None; ``partners`` tells which those are.

        A series, frame or dict is read by the labels of y's points, if they have any. For a mesh,
        the values may also be for all its vertices.
        """
        given = self._y.read(values, _as_values, "values", "y")
        if isinstance(given, Tensor):
            if given.is_floating_point():
                return self._averaged(given)
            return torch.from_numpy(self._voted(given.cpu().numpy())).to(given.device)
        if given.dtype.kind == "f":
            return self._averaged(arrays.as_tensor(given, "values")).numpy()
        return self._voted(given)

    def _averaged(self, values: Tensor) -> Tensor:
        (rows, columns, mass), moved = self._entries(), self._moved()
        dtype = torch.promote_types(values.dtype, torch.float32)
        flat = self._y.pooled(values.reshape(len(values), -1).to(mass.device, dtype))
        shares = (mass / moved[rows]).nan_to_num(posinf=0).to(dtype)
        means = flat.new_zeros(len(moved), flat.shape[1]).index_add(
            0, rows, shares[:, None] * flat[columns]
        )
        means = means.masked_fill(moved[:, None] == 0, torch.nan)
        means = means if self._x.cells is None else means[self._x.cells]
        return means.reshape(len(means), *values.shape[1:]).to(values.device, values.dtype)

    def _voted(self, labels: Array) -> Array:
        from scipy.sparse import csr_array  # its import is slow

        rows, columns, mass = (part.cpu().numpy() for part in self._entries())
        first, numbers = _label_numbers(labels)
        cells = np.arange(len(labels)) if self._y.cells is None else self._y.cells.cpu().numpy()
        shape = self.plan.shape[1], len(first)
        masses = self._y.masses().cpu().numpy()
        ballots = csr_array(
            (masses / np.bincount(cells, masses)[cells].clip(1e-300), (cells, numbers)), shape
        )
        votes = csr_array((mass, (rows, columns)), tuple(self.plan.shape)) @ ballots
        winners = labels[first[np.ravel(votes.argmax(axis=1))]]
        winners[self._moved().cpu().numpy() == 0] = NO_LABEL.get(labels.dtype.kind, 0)
        return winners if self._x.cells is None else winners[self._x.cells.cpu().numpy()]

    def motion(
        self, x_points: Numbers, y_points: Numbers, *, mirror: bool = True, scale: bool = False
    ) -> tuple[Any, Any]:
        """The rigid motion (matrix, shift) that lays ``x_points @ matrix + shift`` on ``y_points``.

        It has the least squared error along the plan, so points that are left out play no part.
        ``mirror=False`` allows only rotations, and ``scale=True`` includes the best single factor
        in the matrix. The points are read as by :meth:`carry`. The result has the kind and type
        of ``x_points``, or float64 where coordinates far from the origin need it.
        """
        mirror, scale = checks.flag(mirror, "mirror"), checks.flag(scale, "scale")
        rows, columns, mass = self._entries()
        (x, own), (y, other) = (
            _ends(x_points, self._x, rows, "x"),
            _ends(y_points, self._y, columns, "y"),
        )
        with no_autocast(mass.device):
            mass = mass.double() / mass.double().sum()
            u, v = mass @ x, mass @ y
            matrix = _best_turn(x - u, y - v, mass, mirror, scale)
            spread = float(mass @ (y - v).square().sum(1)) ** 0.5
            rounding = torch.finfo(torch.float32).eps * float(u.norm() + v.norm())
            is_far, dtype = rounding > arrays.MAX_ROUNDING * spread, floating_type(own)
            matrix = matrix.to(torch.float64 if is_far and not own.is_floating_point() else dtype)
            needs_digits = is_far and other.dtype not in (dtype, torch.float32)
            shift = (v - u @ matrix.double()).to(torch.float64 if needs_digits else matrix.dtype)
        if isinstance(x_points, Tensor):
            return matrix.to(own.device), shift.to(own.device)
        return matrix.cpu().numpy(), shift.cpu().numpy()

    def __getstate__(self) -> dict[str, object]:
        plan, both = (self.plan.indices(), self.plan.values()), (self._x, self._y)
        return {
            "distance": self.distance,
            "plan": plan,
            "sides": [(side.weights, side.cells) for side in both],
            "origins": [labels.origin_to_state(side.origin) for side in both],
            "format": checks.FORMAT_VERSION,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        checks.require_known_format(state["format"], "Match")
        both = zip(state["sides"], state.get("origins", [[None], [None]]), strict=True)
        x, y = (
            MatchedSpace(weights, cells, labels.origin_from_state(origin))
            for (weights, cells), origin in both
        )
        indices, mass = state["plan"]
        Match.__init__(self, state["distance"], sparse_plan(indices, mass, x, y), x, y)


def sparse_plan(indices: Tensor, mass: Tensor, x: MatchedSpace, y: MatchedSpace) -> Tensor:
    shape = len(x.weights), len(y.weights)
    return torch.sparse_coo_tensor(indices, mass, shape, check_invariants=True).coalesce()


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
        return [side.origin.labels if side.cells is None else None for side in (start._x, start._y)]
    if arrays.is_instance(start, "pandas", "DataFrame"):
        return [None if labels.are_numbering(axis) else axis for axis in map(list, start.axes)]
    return [None, None]


def _read_start(start: Match | Numbers, x: MatchedSpace, y: MatchedSpace) -> Arcs:
    """Between the points with weight. A frame or a match is read by its labels."""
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
    """Names can be tuples, so NumPy must not see them."""
    if isinstance(pairs, Mapping) or arrays.is_instance(pairs, "pandas", "Series"):
        return list(pairs.items())
    if arrays.is_labelled(pairs):
        return list(pairs.itertuples(index=False))
    rows = pairs.tolist() if hasattr(pairs, "tolist") else pairs
    rows = list(rows) if isinstance(rows, Iterable) else [rows]
    return [row.tolist() if hasattr(row, "tolist") else row for row in rows]


def _positions(given: list[Foreign], side: MatchedSpace, owner: str, may_be_labels: bool) -> Array:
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


checks.storable(Match)
