"""Rules that sample a quantile function on (0, 1) at r places.

Piening and Beinert (2026) take its values at knots, by default the midpoints of r equal bins. We
add the means over the bins, which by Jensen's inequality never overestimate a distance. Ranks are
computed in integers, since a knot often falls exactly on a jump.
"""

import math
import operator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .kernels.portable import slack
from .support import checks
from .support.memory import constant, upload
from .support.precision import wide_type
from .support.types import Array, Listed, Numbers
from .transport.line import merged_grid


def _midpoint_ranks(device: torch.device, r: int, n: int) -> Tensor:
    return torch.arange(n, 2 * r * n, 2 * n, device=device) // (2 * r)


def _midpoints(device: torch.device, r: int) -> Tensor:
    return torch.arange(1, 2 * r, 2, dtype=wide_type(device), device=device) / (2 * r)


class Midpoint(NamedTuple):
    """The value in the middle of each of r equal bins."""

    r: int

    def size(self) -> int:
        return self.r

    def ranks(self, n: int, device: torch.device) -> Tensor:
        return constant(_midpoint_ranks, device, self.r, n)

    def levels(self, device: torch.device) -> Tensor:
        return constant(_midpoints, device, self.r)

    def weights(self, device: torch.device) -> float:
        return 1 / self.r


def _reals(device: torch.device, values: tuple[float, ...]) -> Tensor:
    return upload(values, wide_type(device), device)


def _integers(device: torch.device, values: tuple[int, ...]) -> Tensor:
    return upload(values, torch.int64, device)


def _knot_ranks(device: torch.device, knots: tuple[float, ...], n: int) -> Tensor:
    levels = constant(_reals, device, knots)
    return ((levels + slack(levels.dtype)) * n).long().clamp(max=n - 1)


class Knots(NamedTuple):
    """The values at the user's own knots. ``places[k]`` is where knot k stands when sorted."""

    increasing: tuple[float, ...]
    places: tuple[int, ...]
    given_weights: tuple[float, ...]

    def size(self) -> int:
        return len(self.places)

    def ranks(self, n: int, device: torch.device) -> Tensor:
        return constant(_knot_ranks, device, self.increasing, n)

    def levels(self, device: torch.device) -> Tensor:
        return constant(_reals, device, self.increasing)

    def weights(self, device: torch.device) -> Tensor:
        return constant(_reals, device, self.given_weights)

    def in_given_order(self, values: Tensor) -> Tensor:
        return values[..., constant(_integers, values.device, self.places)]


def _equal_edges(device: torch.device, n: int) -> Tensor:
    return torch.arange(n + 1, dtype=wide_type(device), device=device) / n


class Bins(NamedTuple):
    """The mean over each bin of the merged grids {j / n} and {j / m}.

    With n = m this is the mean rule. For n and m equally weighted points it is exact.
    """

    n: int
    m: int

    def _periods(self) -> int:
        if self.n == self.m:
            return self.n
        return math.gcd(operator.index(self.n), operator.index(self.m))  # a traced size has no gcd

    def size(self) -> int:
        return self.n + self.m - self._periods()

    def edges(self, device: torch.device) -> Tensor:
        if self.n == self.m:
            return constant(_equal_edges, device, self.n)
        # The pattern repeats between shared points, and within a period no point comes twice.
        periods = self._periods()
        n, m = self.n // periods, self.m // periods
        starts = torch.arange(periods, device=device)[:, None] * (n * m)
        ends = (starts + merged_grid(n, m, device)[1:]).flatten()
        return torch.cat([ends.new_zeros(1), ends]).to(wide_type(device)) / (periods * n * m)

    def weights(self, device: torch.device) -> Tensor | float:
        return 1 / self.n if self.n == self.m else self.edges(device).diff()


Rule: TypeAlias = Midpoint | Knots | Bins
Quadrature: TypeAlias = Literal["midpoint", "mean"] | Listed[Numbers]

checks.storable(Knots)


def _numbers(values: Numbers, name: str) -> tuple[Array, float]:
    """The values in float64, and the rounding error that their type may have given them."""
    if isinstance(values, Tensor):
        values = values.detach().to("cpu", torch.promote_types(values.dtype, torch.float32))
        values = values.numpy()
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or array.ndim != 1 or len(array) == 0:
        raise ValueError(f"quadrature: the {name} must be a non-empty, flat sequence of numbers.")
    return array.astype(float), 0.0 if array.itemsize >= 8 else float(np.finfo(np.float32).eps)


def _parse_knots(quadrature: Quadrature) -> Knots:
    if not isinstance(quadrature, (tuple, list)) or len(quadrature) != 2:
        raise ValueError(
            f"quadrature must be 'midpoint', 'mean' or a pair (knots, weights), got {quadrature!r}."
        )
    knots, rounding = _numbers(quadrature[0], "knots")
    weights, _ = _numbers(quadrature[1], "weights")
    if len(knots) != len(weights):
        raise ValueError(
            f"quadrature has {len(knots)} knots but {len(weights)} weights. Give one each."
        )
    if not ((knots > 0) & (knots < 1)).all():
        raise ValueError(f"quadrature: knots must lie strictly between 0 and 1, got {knots}.")
    if not ((weights > 0) & np.isfinite(weights)).all():
        raise ValueError(f"quadrature: weights must be positive and finite, got {weights}.")
    order = knots.argsort()
    # A float32 knot that was meant to fall on a jump must not land just before it.
    increasing = knots[order] + rounding
    return Knots(*(tuple(part.tolist()) for part in (increasing, order.argsort(), weights)))


def parse_options(
    quadrature: Quadrature | Knots, n_quantiles: int | None
) -> tuple[str | Knots, int | None]:
    if isinstance(quadrature, str) and quadrature in ("midpoint", "mean"):
        count = None if n_quantiles is None else checks.integer(n_quantiles, "n_quantiles")
        return quadrature, count
    knots = quadrature if isinstance(quadrature, Knots) else _parse_knots(quadrature)
    return knots, knots.size()


def fixed_rule(quadrature: str | Knots, n_quantiles: int | None) -> Rule | None:
    """The rule that these options name, or None for the exact one, which depends on the input."""
    if isinstance(quadrature, Knots):
        return quadrature
    if n_quantiles is None:
        return None
    return Midpoint(n_quantiles) if quadrature == "midpoint" else Bins(n_quantiles, n_quantiles)
