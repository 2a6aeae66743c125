"""Turn what users pass into tensors and options, or say what is wrong with it."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .runtime import has_values

FORMAT_VERSION = 1  # of pickled spaces and losses


def require_known_format(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {what} was saved in format {version}, by a newer torch_sftlb. Upgrade."
        )


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def integer(value: Any, name: str, low: int = 1, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not low <= int(value) <= high:
        bounds = f"at least {low}" if high == math.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {bounds}, got {value}.")
    return int(value)


def number(value: Any, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, Tensor) and value.ndim == 0 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a plain number, got {value!r}.")
    if not (math.isfinite(value) and low <= float(value) <= high):
        raise ValueError(f"{name} must be a finite number in [{low:g}, {high:g}], got {value}.")
    return float(value)


def seed(value: Any) -> int | None:
    return None if value is None else integer(value, "seed", 0, 2**32 - 1)


def as_array(value: Any, name: str) -> Any:
    """Real numbers as a NumPy array, which may share the caller's memory."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths. For spaces of different sizes, build each one "
            "alone and pass them as a list or through Space.stack."
        ) from None
    entries = array.ravel() if array.dtype == object else ()
    if array.dtype.kind in "US" or any(isinstance(entry, str) for entry in entries):
        raise TypeError(
            f"{name} holds text, but must hold numbers. Encode labels one-hot, with one vocabulary "
            "for all spaces: np.asarray(labels)[:, None] == np.asarray(vocabulary)."
        )
    if len(entries) and all(isinstance(entry, Real) for entry in entries):
        return array.astype(float)
    if array.dtype.kind not in "biuf":
        found = type(value).__name__ if array.dtype == object else array.dtype
        raise TypeError(
            f"{name} must be a dense tensor or array of real numbers, got {found}. "
            "For a graph or a sparse adjacency, use Space.from_graph."
        )
    return array


def _from_numpy(array: Any) -> Tensor:
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "u" and dtype.itemsize > 1:
        dtype = np.dtype(np.int64)
    if dtype.itemsize > 8:
        dtype = np.dtype(np.float64)
    shareable = (
        array.flags.writeable and array.flags.c_contiguous and min(array.strides, default=0) >= 0
    )
    return torch.from_numpy(
        array if shareable and dtype == array.dtype else array.astype(dtype, "C")
    )


def as_tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, (list, tuple)) and value and all(isinstance(v, Tensor) for v in value):
        if all(entry.shape == value[0].shape for entry in value):
            value = torch.stack(list(value))  # NumPy would lose their gradients
        else:
            value = [np.empty(entry.shape) for entry in value]  # as_array explains the mismatch
    if not isinstance(value, Tensor):
        return _from_numpy(as_array(value, name))
    if value.is_complex() or value.layout != torch.strided or value.is_nested:
        raise TypeError(
            f"{name} must be a dense tensor of real numbers, got {value.dtype}, {value.layout}. "
            "For a sparse adjacency, use Space.from_graph; for different sizes, Space.stack."
        )
    return value


def floating_type(*tensors: Tensor | None) -> torch.dtype:
    """What these promote to; torch's default if none is floating."""
    found = [t.dtype for t in tensors if t is not None and t.is_floating_point()]
    dtype = found[0] if found else torch.get_default_dtype()
    for other in found[1:]:
        dtype = torch.promote_types(dtype, other)
    return dtype


def common_device(named: list[tuple[str, Tensor]]) -> torch.device:
    first, device = named[0][0], named[0][1].device
    for name, tensor in named:
        if tensor.device != device:
            raise ValueError(
                f"{first} is on {device} but {name} is on {tensor.device}. "
                "Move them to one device with .to(device)."
            )
    return device


def as_tensors(given: dict[str, Any]) -> list[Any]:
    """Convert arguments that belong together.

    Arrays and lists have no device, and lists have no precision: they take the others'.
    """
    tensors = {name: as_tensor(value, name) for name, value in given.items() if value is not None}
    listed = [
        n for n in tensors if isinstance(given[n], (list, tuple)) and not _holds_typed(given[n])
    ]
    placed = [(name, tensor) for name, tensor in tensors.items() if _is_placed(given[name], tensor)]
    device = common_device(placed) if placed else torch.device("cpu")
    dtype = floating_type(*(tensor for name, tensor in tensors.items() if name not in listed))
    for name, tensor in tensors.items():
        if name in listed and tensor.is_floating_point():
            tensor = tensor.to(torch.promote_types(dtype, torch.float32))
        tensors[name] = tensor.to(device)
    return [tensors.get(name) for name in given]


def _holds_typed(values: list | tuple) -> bool:
    return len(values) > 0 and isinstance(values[0], (Tensor, np.ndarray))


def _is_placed(given: Any, tensor: Tensor) -> bool:
    return isinstance(given, Tensor) or tensor.device.type != "cpu"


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
    values = values.detach()
    # A sum reads the values fastest. Only if it is not finite need we ask whether it overflowed.
    if not values.is_floating_point() or math.isfinite(values.sum()):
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
    low, high = torch.stack(torch.aminmax(weights.detach().double(), dim=-1)).cpu().numpy()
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
