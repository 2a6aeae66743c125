"""``Match``: a correspondence, and what can be carried along it.

Values are given in the user's terms: by label, for a mesh's vertices, or for the points before
coarsening. A ``MatchedSpace`` translates those to the rows of the plan.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .readers import arrays, labels, validation
from .readers.labels import Origin
from .support import checks
from .support.precision import floating_type, no_autocast
from .support.types import Array, Foreign, Numbers

# What a label becomes at a point that is left out, by NumPy's kind of type. Others become 0.
NO_LABEL = {"i": -1, "U": "", "S": b"", "O": None, "M": "NaT", "m": "NaT"}
# If the best rotation adds less than this share to a mirrored motion's squared error, the plan
# shows no handedness.
MIN_MIRROR_COST = 0.5
EXACT_FIT = 1e-10  # of y's variance: a smaller squared error is rounding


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

    def heaviest_of_cells(self) -> Tensor:
        """For each cell, the first of its original points that have the most weight."""
        assert self.cells is not None
        order = self.masses().argsort(descending=True, stable=True)
        ranks = torch.arange(len(order), device=order.device)
        firsts = order.new_full(self.weights.shape, len(order) - 1)
        return order[firsts.scatter_reduce(0, self.cells[order], ranks, "amin")]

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
    """The best turn between two centred clouds, by the SVD of their covariance (Kabsch, 1976;
    Umeyama, 1991).
    """

    def fitted(turn: Tensor) -> tuple[Tensor, Tensor]:
        """The best factor, and the squared error with it."""
        turned = x @ turn
        factor = (mass @ (turned * y).sum(1) / (mass @ turned.square().sum(1))).nan_to_num(1)
        return factor.clamp(min=0), mass @ (factor.clamp(min=0) * turned - y).square().sum(1)

    left, _, right = torch.linalg.svd((x.T * mass) @ y, False)
    turn = left @ right
    # If the target has a further dimension, a rotation through it can do what a mirror does.
    if not mirror and x.shape == y.shape and torch.linalg.det(turn) < 0:
        error, rounding = fitted(turn)[1], EXACT_FIT * mass @ y.square().sum(1)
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

    For a coarsened side, ``plan`` and ``partners`` are between cells, while ``vertex_partners``,
    :meth:`carry` and :meth:`motion` take and give values for the original points.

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
        for side, owner in ((self._x, "x"), (self._y, "y")):
            if len(side.weights) == side.n_given() and side.origin.is_nearly_all_vertices():
                checks.warn(
                    f"partners numbers the {side.n_given():,} points of {owner}, which are not its "
                    f"{side.origin.n_vertices:,} vertices: some were merged, dropped or reordered. "
                    "For vertices, take match.vertex_partners. If the points are meant, take "
                    "match.plan.to_dense().argmax(1)."
                )
        return self._partners()

    @property
    def vertex_partners(self) -> Tensor:
        """For each original vertex of x, an original vertex of y, or -1 if it has none.

        A vertex that was merged, or that is no sample, has the partner of the point that stands for
        it. For other spaces than meshes, the vertices are the points before any coarsening.
        """
        x, y, partners = self._x, self._y, self._partners()

        def at(values: Tensor, index: Tensor) -> Tensor:
            index = index.to(partners.device)
            return values.to(partners.device)[index].masked_fill(index < 0, -1)

        partners = partners if y.cells is None else at(y.heaviest_of_cells(), partners)
        partners = partners if y.origin.vertices is None else at(y.origin.vertices, partners)
        partners = partners if x.cells is None else at(partners, x.cells)
        points = x.origin.point_of_each_vertex()
        return partners if points is None else at(partners, points)

    def _partners(self) -> Tensor:
        (rows, columns, mass), moved = self._entries(), self._moved()
        most = torch.zeros_like(moved).scatter_reduce(0, rows, mass, "amax")
        options = columns.masked_fill((mass < most[rows]) | (moved[rows] == 0), -1)
        return rows.new_full(moved.shape, -1).scatter_reduce(0, rows, options, "amax")

    def reversed(self) -> Match:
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
        terms = shares[:, None] * flat[columns]
        means = flat.new_zeros(len(moved), flat.shape[1]).index_add(0, rows, terms)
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
        shares = masses / np.bincount(cells, masses)[cells].clip(1e-300)
        ballots = csr_array((shares, (cells, numbers)), shape)  # each cell's weight on each label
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
        x, own = _ends(x_points, self._x, rows, "x")
        y, other = _ends(y_points, self._y, columns, "y")
        with no_autocast(mass.device):
            mass = mass.double() / mass.double().sum()
            u, v = mass @ x, mass @ y
            matrix = _best_turn(x - u, y - v, mass, mirror, scale)
            # Far from the origin, float32 would round the shift by a share of the cloud's size.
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


def sides_of(match: Match) -> tuple[MatchedSpace, MatchedSpace]:
    return match._x, match._y


checks.storable(Match)
