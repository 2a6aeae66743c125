"""From a space to its rows' quantiles, and to its cloud in R^(r+d).

A point's lift is r quantiles of its distances to all points, followed by its features (Piening and
Beinert, 2026). Neither depends on the coordinates, so the lifts of any two spaces can be compared.
The paper sorts each row, while the kernels here only select the entries that the rule needs.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from . import kernels
from .kernels.portable import slack
from .kernels.rows import MAX_DIRECT_DIM
from .quadrature import Bins, Knots, Midpoint, Rule, fixed_rule
from .space import Batch, Record, Space, as_batch, record_of
from .space.base import BaseSpace
from .space.reading import LIFT_REFUSAL, read_stacked
from .space.record import replace, with_width
from .support import checks
from .support.memory import COARSEN, constant, require_memory, to_device
from .support.precision import WHOLE, root
from .support.tracing import is_compiling
from .support.types import Backend
from .transport import line
from .transport.sliced import Cloud

BYTES_PER_LIFTED_ENTRY = 24  # with its index, and the copies on the way


def _raised_knots(device: torch.device, rule: Midpoint | Knots, by: float, fixed: bool) -> Tensor:
    knots = rule.levels(device)
    least = slack(knots.dtype)
    knots = (knots + (least + by)).clamp(max=1 - least)
    return (knots * WHOLE).long() if fixed else knots


def _mass_and_levels(space: Batch, mass: Tensor, rule: Midpoint | Knots) -> tuple[Tensor, Tensor]:
    """Knots as amounts of mass, raised so that one on a jump always takes the upper value."""
    mass, fixed = mass.detach(), space.fixed_mass is not None
    levels = constant(_raised_knots, mass.device, rule, 0.0, fixed)
    # Unequal weights in float32 may miss a jump by their own rounding.
    if space.rounded_weights:
        higher = constant(_raised_knots, mass.device, rule, torch.finfo(torch.float32).eps, fixed)
        levels = torch.where(mass.frac().any(1, keepdim=True), higher, levels)
    if space.fixed_mass is not None:
        return space.fixed_mass, levels.expand(mass.shape[0], -1)
    return mass, levels * mass.sum(1, keepdim=True)


def quantiles(space: Batch, rule: Rule, backend: Backend) -> Tensor:
    """The rule's values for every row of every channel: (B, C n, r)."""
    rows, device = space.rows, space.rows.data.device
    count, n = rows.data.shape[0], rows.data.shape[1] // space.n_channels
    if space.lifted and rows.n_columns() == rule.size():
        return rows.data
    if isinstance(rule, Midpoint) and not is_compiling() and space.rare_share < 0.5 / rule.r:
        checks.warn(
            f"All but about {space.rare_share:.1%} of a matrix's entries are one value, as in a "
            f"sparse adjacency. The {rule.r} midpoint quantiles of a row miss the others, so the "
            "loss cannot see them. Pass quadrature='mean' to the loss, or use Space.from_graph. "
            "If this is meant, build the space with validate=False."
        )
    # The lift of an exact rule holds whole rows, so it serves any grid.
    if isinstance(rule, Bins):
        values = kernels.bin_means(rows, space.weights(), rule.edges(device), backend, space.padded)
    else:
        if space.mass is None:
            mass, levels = None, rule.ranks(n, device).expand(count, -1)
        else:
            mass, levels = _mass_and_levels(space, space.mass, rule)
        values = kernels.quantiles(rows, mass, levels, backend, space.padded)
        if isinstance(rule, Knots):
            values = rule.in_given_order(values)
    # Weightless points were moved onto real ones, but a matrix's weightless row could still
    # overflow.
    present = None if rows.points else space.present_rows()
    return values if present is None else values * present


def _side_by_side(values: Tensor, n_channels: int) -> Tensor:
    """From (B, C n, r) to (B, n, C r)."""
    return values.unflatten(1, (n_channels, -1)).transpose(1, 2).flatten(2)


def _scaled(values: Tensor, factor: Tensor | float) -> Tensor:
    return values * (factor.to(values.dtype) if isinstance(factor, Tensor) else factor)


def _scales(
    device: torch.device, dtype: torch.dtype, rule: Rule, alpha: float, n_channels: int, width: int
) -> Tensor:
    ones = torch.ones(width, dtype=dtype, device=device)
    on_rows = _scaled(ones[: rule.size()], ((1 - alpha) * rule.weights(device)) ** 0.5)
    return torch.cat([*[on_rows] * n_channels, ones[n_channels * rule.size() :] * alpha**0.5])


def scaled(vectors: Tensor, rule: Rule, alpha: float | Tensor, n_channels: int) -> Tensor:
    """The lift is ``(sqrt((1 - alpha) w) Q, sqrt(alpha) z)``: scale it, or its directions."""
    if isinstance(alpha, Tensor):
        alpha, r = to_device(alpha.to(vectors.dtype), vectors.device), n_channels * rule.size()
        shares = torch.cat([(1 - alpha).expand(r), alpha.expand(vectors.shape[-1] - r)])
        return scaled(vectors, rule, 0.5, n_channels) * root(2 * shares)  # finite slopes at 0 and 1
    args = vectors.device, vectors.dtype, rule, alpha, n_channels, vectors.shape[-1]
    if isinstance(rule, Bins) and rule.n != rule.m:  # too many such rules to cache them all
        return vectors * _scales(*args)
    return vectors * constant(_scales, *args)


def cloud(space: Batch, rule: Rule, backend: Backend) -> Cloud:
    """The unscaled lift. The caller scales the directions instead."""
    points = quantiles(space, rule, backend)
    if space.n_channels > 1:
        points = _side_by_side(points, space.n_channels)
    if space.features is not None:
        points = torch.cat([points, space.features], 2)
    return Cloud(points, None if space.mass is None else space.summable_mass())


def _sorted_rows(space: Batch, backend: Backend) -> line.Sorted:
    rows, mass = space.rows, space.summable_mass()
    if not rows.points or rows.data.shape[2] > MAX_DIRECT_DIM:
        return line.sort(space.matrix(backend), mass, backend)
    # Gathering from the points spares autograd the matrix, its tiles and their gradients.
    count, n, _ = rows.data.shape
    ranks = torch.arange(n, device=rows.data.device).expand(count, -1)
    order = kernels.select(rows, None, ranks, "auto" if backend == "auto" else "torch")
    return line.Sorted(kernels.gather(rows, order, backend), line.cdf_in_order(mass, order))


def profiles(space: Batch, rule: Rule | None, p: float, backend: Backend) -> line.Sorted:
    """Each row as a measure on the line, (B, C n, atoms): exactly, or reduced by the rule.

    A rule's weights are folded into the atoms, so that ``line.cost`` gives the rule's W_p^p.
    """
    if rule is None:
        return _sorted_rows(space, backend)
    values = quantiles(space, rule, backend)
    return line.Sorted(_scaled(values, (rule.size() * rule.weights(values.device)) ** (1 / p)))


class Recipe(NamedTuple):
    """All that a lift depends on. ``alpha`` is None without features."""

    quadrature: str | Knots
    n_quantiles: int | None
    alpha: float | Tensor | None

    def require(self, other: Recipe, name: str) -> None:
        rules = [fixed_rule(one.quadrature, one.n_quantiles) for one in (self, other)]
        # A lift holds its quantiles unscaled, so it serves an alpha that changes.
        is_learned = isinstance(self.alpha, Tensor) or isinstance(other.alpha, Tensor)
        is_fused = self.alpha is not None and other.alpha is not None
        if rules[0] != rules[1] or not (is_fused if is_learned else self.alpha == other.alpha):
            raise ValueError(
                f"{name} was lifted with {other.described()}, but {self.described()} is needed. "
                "Lift it again with this loss."
            )

    def described(self) -> str:
        features = "no features" if self.alpha is None else f"alpha={self.alpha}"
        return f"quadrature={self.quadrature!r}, n_quantiles={self.n_quantiles} and {features}"


def lifted(space: Record, dtype: torch.dtype, rule: Rule, backend: Backend) -> Record:
    """A snapshot of a space, with its quantiles in place of its structure."""
    remedy = "Use STLB or SFTLB with a small n_quantiles, such as 10. " + COARSEN
    r, n_points = rule.size() * space.n_channels, space.count * space.size
    job = "Taking {} quantiles for each of {} points"
    require_memory(BYTES_PER_LIFTED_ENTRY * n_points * r, space.device, job, (r, n_points), remedy)
    batch = as_batch(space, dtype)
    values = _side_by_side(quantiles(batch, rule, backend), batch.n_channels)
    values = values if batch.present is None else values * batch.present
    features, weights = (t if t is None else t.clone() for t in (space.features, space.weights))
    space = replace(space, metric=None, lifted=True)
    space = with_width(space, values if space.is_batch else values[0])
    space = replace(space, edge_features=None, rare_shares=None)
    return replace(space, features=features, weights=weights)


class Lift(BaseSpace):
    """A space, or a batch, as the weighted cloud that a sliced loss projects.

    ``loss.lift(x)`` makes one. It can stand on either side of any sliced loss with the same rule
    and ``alpha``, or with a learned ``alpha``. That saves the work that grows like n². It is a
    snapshot, with gradients.

    Example:
        >>> loss, target = STLB(), torch.randn(500, 3)
        >>> held = loss.lift(target)
        >>> held.points.shape, loss(target, held) < 1e-6
        (torch.Size([500, 10]), tensor(True))
    """

    def __init__(self, record: Record, recipe: Recipe) -> None:
        if not isinstance(record, Record):
            raise TypeError("Build a Lift with the lift method of STLB or SFTLB.")
        self._record, self._recipe = record, recipe

    def _with(self, record: Record) -> Lift:
        return Lift(record, self._recipe)

    @classmethod
    def stack(cls, lifts: Iterable[Lift]) -> Lift:
        """A batch of single lifts of any sizes, padded with points of zero weight."""
        lifts = list(lifts)
        if not lifts or not all(isinstance(one, Lift) for one in lifts):
            raise TypeError("lifts must hold at least one Lift, and nothing else.")
        recipe = lifts[0]._recipe
        spaces = [quantiles_of(one, recipe, f"lifts[{k}]") for k, one in enumerate(lifts)]
        if recipe.n_quantiles is None and len({space.size for space in spaces}) > 1:
            raise ValueError("With n_quantiles=None, lifts must have one size. Fix n_quantiles.")
        return cls(read_stacked(spaces, "lifts")[0], recipe)

    @property
    def points(self) -> Tensor:
        """(n, r + d) or (B, n, r + d). W_2 between two such clouds is FTLB under the same rule."""
        record, (quadrature, n_quantiles, alpha) = self._record, self._recipe
        rule = fixed_rule(quadrature, n_quantiles) or Bins(record.size, record.size)
        points = record.data
        if record.features is not None:
            points = torch.cat([points, record.features.to(self.dtype)], -1)
        return scaled(points, rule, 0 if alpha is None else alpha, record.n_channels)

    @property
    def shape(self) -> torch.Size:
        """The shape of ``points``."""
        *leading, r = self._record.data.shape
        return torch.Size([*leading, r + self._record.n_features])

    def __array__(self, *_: object, **__: object) -> NoReturn:
        """Refuse to be read as an array.

        Every reader of points calls this, so none of them takes a lift.
        """
        raise TypeError(LIFT_REFUSAL)

    def __repr__(self) -> str:
        return f"Lift(shape={tuple(self.shape)}, dtype={self.dtype}, device='{self.device}')"

    def __getstate__(self) -> dict[str, object]:
        # In the stored format, the record stands inside a pickled Space.
        return {"quantiles": Space(self._record), "recipe": tuple(self._recipe)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._record, self._recipe = record_of(state["quantiles"]), Recipe(*state["recipe"])


def quantiles_of(lift: Lift, recipe: Recipe, name: str) -> Record:
    """The unscaled quantiles inside a lift, which must have been made by this recipe."""
    recipe.require(lift._recipe, name)
    return record_of(lift)


default_collate_fn_map[Lift] = lambda lifts, collate_fn_map=None: Lift.stack(lifts)
checks.storable(Lift)
