"""From a space to its rows' quantiles, and to projections of its cloud in R^(r+d)."""

import torch
from torch import Tensor

from . import kernels
from .kernels.portable import slack
from .quadrature import Cells, Knots, Rule
from .space import Batch
from .support.memory import COARSEN, require_memory
from .support.precision import matmul
from .support.types import Backend
from .transport import line

BYTES_PER_LIFTED_ENTRY = 24  # with its index, and the copies on the way


def _mass_levels(space: Batch, mass: Tensor, knots: Tensor) -> Tensor:
    """Knots as amounts of mass, nudged up so that rounding does not decide a knot on a jump."""
    mass = mass.detach()
    least = slack(mass.dtype)
    nudge: Tensor | float = least
    if space.rounded_weights:
        unequal = ((mass != 0) & (mass != 1)).any(1, keepdim=True)
        nudge = least + torch.finfo(torch.float32).eps * unequal.to(mass.dtype)
    return (knots + nudge).clamp(max=1 - least) * mass.sum(1, keepdim=True)


def require_room(n_points: int, rule: Rule, device: torch.device) -> None:
    require_memory(
        BYTES_PER_LIFTED_ENTRY * n_points * rule.size(),
        device,
        "Taking {} quantiles for each of {} points",
        (rule.size(), n_points),
        "Use STLB or SFTLB with a small n_quantiles, such as 10. " + COARSEN,
    )


def quantiles(space: Batch, rule: Rule, backend: Backend) -> Tensor:
    """The rule's values for every row: (B, n, r)."""
    rows, device = space.rows, space.rows.data.device
    count, n = rows.data.shape[:2]
    if isinstance(rule, Cells):
        values = kernels.cell_means(rows, space.weights(), rule.edges(device), backend)
    else:
        if space.mass is None:
            levels = rule.ranks(n, device).expand(count, -1)
        else:
            levels = _mass_levels(space, space.mass, rule.levels(device))
        values = rows.gather(kernels.select(rows, space.mass, levels, backend))
        if isinstance(rule, Knots):
            values = rule.in_given_order(values)
    return values if space.present is None else values * space.present


def _scaled(values: Tensor, factor: Tensor | float) -> Tensor:
    return values * (factor.to(values.dtype) if isinstance(factor, Tensor) else factor)


def scaled_axes(directions: Tensor, rule: Rule, alpha: float) -> Tensor:
    """The lift is ``(sqrt((1 - alpha) w) Q, sqrt(alpha) z)``. Directions are fewer to scale."""
    factor = ((1 - alpha) * rule.weights(directions.device)) ** 0.5
    if directions.shape[1] == rule.size():
        return _scaled(directions, factor)
    on_rows, on_features = directions.tensor_split([rule.size()], 1)
    return torch.cat([_scaled(on_rows, factor), on_features * alpha**0.5], 1)


def project(space: Batch, rule: Rule, axes: Tensor, backend: Backend) -> Tensor:
    """The lift along the directions that ``scaled_axes`` was given: (B, L, n)."""
    points = quantiles(space, rule, backend)
    if space.features is not None:
        points = torch.cat([points, space.features], 2)
    if points.shape[2] > axes.shape[0]:  # transpose the smaller of the two
        return matmul(points, axes.T).mT.contiguous()
    return matmul(axes.expand(points.shape[0], -1, -1), points.mT)


def profiles(space: Batch, rule: Rule | None, p: float, backend: Backend) -> line.Sorted:
    """Each row as a measure on the line, (B, n, atoms): exactly, or as the rule sees it.

    A rule's weights are folded into the atoms, so that ``line.cost`` gives the rule's W_p^p.
    """
    if rule is None:
        return line.sort(space.matrix(), space.mass, backend)
    values = quantiles(space, rule, backend)
    return line.Sorted(_scaled(values, (rule.size() * rule.weights(values.device)) ** (1 / p)))
