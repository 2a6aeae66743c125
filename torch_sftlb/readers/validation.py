"""Check the shapes and values of a space's tensors."""

import math

import numpy as np
import torch
from torch import Tensor

from ..support.checks import warn
from ..support.precision import wide_type
from ..support.tracing import has_values, is_compiling

MAX_CHANNELS = 6  # coordinates, perhaps with normals or colours
MIN_CLOUD = 8  # a tensor with fewer columns is not suspected of being transposed


def structure_shape(data: Tensor, name: str, square: bool) -> None:
    shape = tuple(data.shape)
    if square and (data.ndim not in (2, 3) or shape[-1] != shape[-2]):
        raise ValueError(
            f"{name} must be square, (n, n) or (B, n, n), got shape {shape}. For coordinates, use "
            "Space.from_points; for a condensed vector, scipy.spatial.distance.squareform."
        )
    if data.ndim not in (2, 3):
        raise ValueError(
            f"{name} must have shape (n, k) or (B, n, k), got {shape}. "
            "For points on a line, add an axis: points[:, None]."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}. A space needs at least one point.")


def per_point(values: Tensor, name: str, points: tuple[int, ...], vectors: bool) -> Tensor:
    """Bring weights to the shape ``points``, or features to ``(*points, d)``."""
    shape = tuple(values.shape)
    if shape == points or shape == points[-1:]:
        values = values if shape == points else values.expand(points)
        return values[..., None] if vectors else values
    if vectors and shape[:-1] == points and shape[-1] > 0:
        return values
    wanted = f"{points} or ({', '.join(map(str, points))}, d)" if vectors else f"{points}"
    raise ValueError(
        f"{name} has shape {shape}, which does not match the {points[-1]} points. "
        f"Give one entry per point, in shape {wanted}."
    )


def finite(values: Tensor, name: str) -> None:
    # A sum reads the values fastest. Only if it is not finite need we ask whether it overflowed.
    values = values.detach() if values.requires_grad else values
    if not values.is_floating_point() or math.isfinite(values.sum().item()):
        return
    if not all(map(math.isfinite, torch.aminmax(values))):
        remedy = "Remove or replace those entries."
        if name == "distances":
            remedy += (
                " A disconnected graph has infinite distances: Space.from_graph makes them finite."
            )
        raise ValueError(f"{name} contains NaN or infinity. {remedy}")


def weights_are_equal(weights: Tensor, name: str = "weights") -> bool:
    """Check weights (..., n), and tell whether each row is constant."""
    wide = weights.detach().to(wide_type(weights.device))
    low, high = torch.stack(torch.aminmax(wide, dim=-1)).cpu().numpy()
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise ValueError(f"{name} contains NaN or infinity. Remove or replace those entries.")
    if (low < 0).any():
        raise ValueError(f"{name} has negative entries. Clamp them at 0, or use a softmax.")
    if (high == 0).any():
        raise ValueError(f"{name} are all zero. Give at least one entry a positive weight.")
    return bool((low == high).all())


def not_a_distance_matrix(points: Tensor, name: str) -> None:
    n = points.shape[-1]
    if n < 2 or points.shape[-2] != n or not has_values(points):
        return
    matrix = points.detach().to(torch.promote_types(points.dtype, torch.float32))
    # Above 25 points torch.cdist uses a matrix product, whose diagonal is far from 0.
    tolerance = (0.1 if n > 25 else 2e-3) * matrix.abs().mean((-2, -1))
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).abs().mean(-1)
    asymmetry = (matrix - matrix.mT).abs().mean((-2, -1))
    if (torch.maximum(diagonal, asymmetry) < tolerance).all():
        raise ValueError(
            f"{name} is square and symmetric with a zero diagonal, like a distance matrix, but a "
            f"bare tensor means points. Pass Space.from_distances({name}), or "
            f"Space.from_points({name}) if these really are coordinates."
        )


def warn_if_channels_first(points: Tensor, name: str, other_size: int | None = None) -> None:
    """Few rows and many columns, or as many columns as the other side has points."""
    n, k = points.shape[-2:]
    if is_compiling() or k < MIN_CLOUD or k <= 2 * n:
        return
    if n <= MAX_CHANNELS if other_size is None else n > MAX_CHANNELS and k == other_size:
        warn(
            f"{name} has shape {tuple(points.shape)}, and is read as {n} points in {k} dimensions. "
            f"If its channels come first, as from a Conv1d, pass the transpose {name}.mT. If that "
            f"reading is right, pass Space.from_points({name})."
        )


def warn_if_tracked(value: object, name: str) -> None:
    if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        warn(
            f"No gradient flows through shortest paths to {name}. Pass {name}.detach(), or use "
            "Space.from_points or Space.from_distances to train them."
        )
