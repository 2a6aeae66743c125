"""Turn arrays, lists and frames into tensors."""

from numbers import Real

import numpy as np
import torch
from torch import Tensor

from ..support.checks import common_device
from ..support.precision import floating_type
from ..support.types import Array, Foreign


def as_array(value: Foreign, name: str) -> Array:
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


def _from_numpy(array: Array) -> Tensor:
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


def as_tensor(value: Foreign, name: str) -> Tensor:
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


def as_tensors(given: dict[str, Foreign]) -> list[Foreign]:
    """Convert arguments that belong together.

    Arrays and lists have no device, and lists have no precision: they take the others'.
    """
    tensors = {name: as_tensor(value, name) for name, value in given.items() if value is not None}
    listed = [
        n for n in tensors if isinstance(given[n], (list, tuple)) and not _holds_typed(given[n])
    ]
    placed = [(name, t.device) for name, t in tensors.items() if _is_placed(given[name], t)]
    device = common_device(placed) if placed else torch.device("cpu")
    dtype = floating_type(*(tensor for name, tensor in tensors.items() if name not in listed))
    for name, tensor in tensors.items():
        if name in listed and tensor.is_floating_point():
            tensor = tensor.to(torch.promote_types(dtype, torch.float32))
        tensors[name] = tensor.to(device)
    return [tensors.get(name) for name in given]


def _holds_typed(values: list | tuple) -> bool:
    return len(values) > 0 and isinstance(values[0], (Tensor, np.ndarray))


def _is_placed(given: Foreign, tensor: Tensor) -> bool:
    return isinstance(given, Tensor) or tensor.device.type != "cpu"
