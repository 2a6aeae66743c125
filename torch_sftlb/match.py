"""``Match``: a correspondence between two spaces, and what can be done along it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .readers import arrays, validation
from .support import checks, formats
from .support.precision import floating_type, no_autocast
from .support.types import Array, Foreign, Numbers

# What a label becomes at a point that is left out, by NumPy's kind of type. Others become 0.
NO_LABEL = {"i": -1, "U": "", "S": b"", "O": None, "M": "NaT", "m": "NaT"}


class Side(NamedTuple):
    """One space of a match: its weights and, if it was coarsened, each original point's cell."""

    weights: Tensor
    cells: Tensor | None

    def require_length(self, values: Tensor | Array, name: str, owner: str) -> None:
        count = len(self.weights if self.cells is None else self.cells)
        if values.ndim == 0 or len(values) != count:
            kind = "points" if self.cells is None else "original points"
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, but {owner} has {count} {kind}. Give one "
                "entry for each; match.reversed() goes the other way."
            )

    def pooled(self, values: Tensor) -> Tensor:
        """The mean (K, d) of values (n, d) over each cell."""
        if self.cells is None:
            return values
        sums = values.new_zeros(len(self.weights), values.shape[1]).index_add(0, self.cells, values)
        return sums / self.cells.bincount(minlength=len(sums)).clamp(min=1)[:, None]


def _as_values(values: Foreign) -> Tensor | Array:
    """NumPy would turn a mix of numbers and text into text, and refuse ragged tuples."""
    if isinstance(values, Tensor):
        return values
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


@dataclass(frozen=True, eq=False)
class Match:
    """The correspondence from x to y that ``GW().match(x, y)`` or ``FGW().match(x, y)`` found.

    For a coarsened side, ``plan`` and ``partners`` are between cells, while :meth:`carry` and
    :meth:`motion` take and give values for the original points.

    Attributes:
        distance: the loss at this plan, squared if the loss is. It is never above ``loss(x, y)``.
        plan: a sparse COO tensor (n, m) with a total mass of 1.

    Example:
        >>> x = torch.tensor([[0.0], [1.0], [3.0]])
        >>> match = GW().match(x, 5 - x.flip(0))
        >>> match.partners, match.carry(["far", "middle", "near"]).tolist()
        (tensor([2, 1, 0]), ['near', 'middle', 'far'])
    """

    distance: Tensor
    plan: Tensor = field(repr=False)
    _x: Side = field(repr=False)
    _y: Side = field(repr=False)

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
        """(n,): the point of y that gets most of each point of x; -1 if it is mostly left out."""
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
        """
        given = _as_values(values)
        self._y.require_length(given, "values", "y")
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
        ballots = csr_array((1 / np.bincount(cells)[cells], (cells, numbers)), shape)
        votes = csr_array((mass, (rows, columns)), tuple(self.plan.shape)) @ ballots
        winners = labels[first[np.ravel(votes.argmax(axis=1))]]
        winners[self._moved().cpu().numpy() == 0] = NO_LABEL.get(labels.dtype.kind, 0)
        return winners if self._x.cells is None else winners[self._x.cells.cpu().numpy()]

    def motion(
        self, x_points: Numbers, y_points: Numbers, *, mirror: bool = True
    ) -> tuple[Any, Any]:
        """The rigid motion (matrix, shift) that lays ``x_points @ matrix + shift`` on ``y_points``.

        It has the least squared error along the plan, so points that are left out play no part.
        ``mirror=False`` allows only rotations. The result has the kind and type of ``x_points``.
        """
        mirror, (rows, columns, mass) = checks.flag(mirror, "mirror"), self._entries()
        given = arrays.as_tensor(x_points, "x_points"), arrays.as_tensor(y_points, "y_points")
        ends = []
        for points, side, index, name in zip(
            given, (self._x, self._y), (rows, columns), "xy", strict=True
        ):
            if points.ndim != 2:
                raise ValueError(
                    f"{name}_points must have shape (n, k), got {tuple(points.shape)}."
                )
            side.require_length(points, f"{name}_points", name)
            ends.append(side.pooled(points.detach().to(mass.device, torch.float64))[index])
            validation.finite(ends[-1], f"{name}_points")
        with no_autocast(mass.device):
            mass = mass.double() / mass.double().sum()
            u, v = (mass @ end for end in ends)
            left, _, right = torch.linalg.svd(((ends[0] - u).T * mass) @ (ends[1] - v), False)
            if not mirror and len(u) == len(v):  # with another dimension, a mirror is a rotation
                left[:, -1] *= torch.linalg.det(left @ right).sign()
            found = [
                part.to(given[0].device, floating_type(given[0]))
                for part in (left @ right, v - u @ left @ right)
            ]
        if isinstance(x_points, Tensor):
            return found[0], found[1]
        return found[0].numpy(), found[1].numpy()

    def __getstate__(self) -> dict[str, object]:
        plan, sides = (self.plan.indices(), self.plan.values()), [tuple(self._x), tuple(self._y)]
        return {
            "distance": self.distance,
            "plan": plan,
            "sides": sides,
            "format": formats.FORMAT_VERSION,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        formats.require_known_format(state["format"], "Match")
        x, y = (Side(*side) for side in state["sides"])
        indices, mass = state["plan"]
        Match.__init__(self, state["distance"], sparse_plan(indices, mass, x, y), x, y)


def sparse_plan(indices: Tensor, mass: Tensor, x: Side, y: Side) -> Tensor:
    shape = len(x.weights), len(y.weights)
    return torch.sparse_coo_tensor(indices, mass, shape, check_invariants=True).coalesce()


formats.storable(Match)
