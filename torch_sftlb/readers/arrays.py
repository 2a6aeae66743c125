"""Tell what kind of object a user passed, and turn it into a tensor.

Other libraries' classes are recognised by name, so none is imported. No conversion may round
distinct values together: integers and lists that float32 cannot hold go to float64.
"""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Number, Real

import numpy as np
import torch
from torch import Tensor

from ..support.checks import common_device, warn
from ..support.memory import HOST, require_memory, to_device
from ..support.precision import floating_type
from ..support.tracing import has_values
from ..support.types import Array, Foreign

EXACT_IN_FLOAT32, EXACT_IN_FLOAT64 = 2**24, 2**53  # all integers up to these
# A cast may round values by at most this share of their spread.
MAX_ROUNDING = 1e-5


def is_instance(value: object, library: str, *names: str) -> bool:
    """Whether one of a library's classes with these names is among the value's bases."""
    if value is None or isinstance(value, (Tensor, np.ndarray, list, tuple)):
        return False  # torch 2.6 cannot trace the search below
    return any(
        kind.__name__ in names and kind.__module__.partition(".")[0] == library
        for kind in type(value).__mro__
    )


def is_networkx(value: object) -> bool:
    return is_instance(value, "networkx", "Graph")


def is_geometric(value: object) -> bool:
    return is_instance(value, "torch_geometric", "BaseData")


def is_graph(value: object) -> bool:
    return is_networkx(value) or is_geometric(value)


def is_sparse(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided and not value.is_nested
    return hasattr(value, "toarray")


def is_labelled(value: object) -> bool:
    return is_instance(value, "pandas", "Series", "DataFrame")


def _holds_spaces(array: Foreign) -> bool:
    """Whether an array or column of objects holds spaces, and not numbers or vectors of numbers."""
    is_of_objects = getattr(getattr(array, "dtype", None), "kind", None) == "O"
    if not (is_of_objects and array.ndim and array.size):
        return False
    first = np.asarray(array).flat[0]
    return is_graph(first) or hasattr(first, "weights") or getattr(first, "ndim", 0) >= 2


def is_collection(value: object) -> bool:
    """Lists, dicts, generators, data sets and arrays of objects hold spaces."""
    if isinstance(value, (list, tuple)):
        return True
    if isinstance(value, (Tensor, str)) or is_graph(value):
        return False
    if is_instance(value, "pyvista", "DataSet"):  # it can be indexed, by the names of its arrays
        return False
    if hasattr(value, "shape"):
        return _holds_spaces(np.asarray(value) if is_labelled(value) else value)
    return isinstance(value, Iterable) or hasattr(value, "__getitem__")


def _is_a_row(value: Foreign) -> bool:
    if isinstance(value, (list, tuple)) and value:
        return isinstance(value[0], Number) or getattr(value[0], "ndim", None) == 0
    return isinstance(value, Number) or (isinstance(value, (Tensor, np.ndarray)) and value.ndim < 2)


def items_of(collection: Foreign, name: str) -> list[Foreign]:
    if isinstance(collection, Mapping):
        collection = collection.values()
    elif is_labelled(collection) or isinstance(collection, np.ndarray):
        collection = np.asarray(collection)
        if collection.dtype == object and collection.shape[1:] == (1,):
            collection = collection[:, 0]
    items = list(collection)
    if not items:
        raise ValueError(f"{name} is empty. Pass at least one space.")
    if _is_a_row(items[0]):
        raise ValueError(
            f"{name} is a list, which means several spaces, but it holds numbers or rows of them. "
            f"For one cloud, pass Space.from_points({name}), with a row for each point. For "
            "several on a line, add an axis to each: points[:, None]."
        )
    return items


def _from_objects(array: Array, name: str) -> Array:
    entries = array.ravel()
    if all(isinstance(entry, Integral) and abs(int(entry)) < 2**63 for entry in entries):
        return array.astype(np.int64) if _is_large(array) else array.astype(float)
    if all(isinstance(entry, Integral) for entry in entries):
        return _widened(array, name, False).numpy()
    if all(isinstance(entry, (Real, np.bool_)) for entry in entries):
        return array.astype(float)
    if all(isinstance(entry, (list, tuple, np.ndarray, Tensor)) for entry in entries):
        return as_array(array.tolist(), name)  # a column of vectors
    return array.astype(str) if any(isinstance(entry, str) for entry in entries) else array


def _is_large(array: Array) -> bool:
    return array.size > 0 and max(-int(array.min()), int(array.max())) > EXACT_IN_FLOAT32


def as_array(value: Foreign, name: str) -> Array:
    """Real numbers as a NumPy array, which may share the caller's memory."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if is_instance(value, "open3d", "Tensor"):
        value = value.cpu().numpy()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        warn(
            f"{name} has masked entries, but its mask is ignored. Give those points a weight of 0, "
            f"or pass {name}.data to use the values under the mask."
        )
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths. For spaces of different sizes, build each one "
            "alone and pass them as a list or through Space.stack."
        ) from None
    if array.dtype == object:
        array = _from_objects(array, name)
    if array.dtype.kind in "US":
        raise TypeError(
            f"{name} holds text, but must hold numbers. Encode labels one-hot, with one vocabulary "
            "for all spaces: np.asarray(labels)[:, None] == np.asarray(vocabulary)."
        )
    if array.dtype.kind not in "biuf":
        kind = f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"
        found = kind.removeprefix("builtins.") if array.dtype == object else array.dtype
        raise TypeError(
            f"{name} must be a dense tensor or array of real numbers, got {found}. For a graph or "
            "a sparse adjacency, use Space.from_graph; for a mesh, Space.from_mesh."
        )
    return array


def _from_numpy(array: Array) -> Tensor:
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "u" and dtype.itemsize > 1:
        dtype = np.dtype(np.int64 if array.max(initial=0) < 2**63 else np.float64)
    if dtype.itemsize > 8:
        dtype = np.dtype(np.float64)
    is_forward = array.flags.c_contiguous and min(array.strides, default=0) >= 0
    is_shareable = array.flags.writeable and is_forward and dtype == array.dtype
    return torch.from_numpy(array if is_shareable else array.astype(dtype, "C"))


def densified(value: Foreign) -> Foreign:
    if not is_sparse(value):
        return value
    job, remedy = "A dense copy of {} sparse entries", "Reduce the dimension first, as by PCA."
    size = math.prod(value.shape)
    require_memory(size * value.dtype.itemsize, HOST, job, (size,), remedy)
    return value.to_dense() if isinstance(value, Tensor) else value.toarray()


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


def _widened(integers: Array, name: str, may_shift: bool) -> Tensor:
    """Integers that float32 cannot hold, in float64."""
    if (
        may_shift
        and integers.ndim >= 2
        and np.abs(integers.astype(float)).max() >= EXACT_IN_FLOAT64
    ):
        integers = (integers - integers.min(-2, keepdims=True)).astype(np.uint64)
    wide = integers.astype(np.float64, "C")
    if np.abs(wide).max() >= EXACT_IN_FLOAT64 and len(np.unique(wide)) < len(np.unique(integers)):
        warn(
            f"{name} holds integers beyond 2**53, some of which float64 cannot tell apart. "
            f"Subtract a common offset, or pass {name} as floats if that does not matter."
        )
    return torch.from_numpy(wide)


def _is_untyped(value: Foreign) -> bool:
    is_list = isinstance(value, (list, tuple))
    return is_list and not (value and isinstance(value[0], (Tensor, np.ndarray)))


def as_exact_tensor(value: Foreign, name: str, may_shift: bool, may_wait: bool) -> Tensor:
    """Integers that float32 would round become float64. On a card, finding them takes a wait."""
    first = value[0] if isinstance(value, (list, tuple)) and value else value
    if not isinstance(first, Tensor):
        array = as_array(value, name)
        large = array.dtype.kind in "iu" and _is_large(array)
        return _widened(array, name, may_shift) if large else _from_numpy(array)
    tensor = as_tensor(value, name)
    if tensor.is_floating_point() or tensor.dtype.itemsize < 4:
        return tensor
    if not ((may_wait or tensor.is_cpu) and has_values(tensor) and tensor.numel()):
        return tensor
    extremes = torch.stack(torch.aminmax(tensor)) if tensor.dtype.is_signed else tensor
    if not _is_large(as_array(extremes, name)):
        return tensor
    return to_device(_widened(as_array(tensor, name), name, may_shift), tensor.device)


def survives_cast(values: Tensor, dtype: torch.dtype) -> bool:
    """Whether rounding to ``dtype`` keeps the differences between these rows."""
    if values.dtype == dtype or values.numel() == 0 or not has_values(values):
        return True
    rows = values.detach().reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
    rounded = rows.to(dtype)
    error, spread = (rounded - rows).abs().max(), (rows.amax(0) - rows.amin(0)).max()
    if error >= 0.5 or 0 < spread < error / MAX_ROUNDING:
        return False
    return not error > 0 or len(rounded.unique(dim=0)) == len(rows.unique(dim=0))


def as_tensors(
    given: dict[str, Foreign], *, may_shift: bool = False, may_wait: bool = True
) -> list[Foreign]:
    """Convert a structure, its ``features`` and its ``weights`` together.

    Arrays and lists have no device, and lists have no precision: they take the others'.
    ``may_shift`` says that only differences between the structure's rows count.
    """
    tensors, listed, placed = {}, [], []
    for name, value in given.items():
        if value is None:
            continue
        is_data = name not in ("features", "weights", "edge_features")
        value = value if is_data else densified(value)
        # Only the weights' ratios count, and those are taken in float64.
        if name == "weights":
            tensor = tensors[name] = as_tensor(value, name)
        else:
            tensor = tensors[name] = as_exact_tensor(value, name, is_data and may_shift, may_wait)
        if isinstance(value, Tensor) or not tensor.is_cpu:
            placed.append((name, tensor.device))
        if _is_untyped(value) and tensor.is_floating_point():
            listed.append(name)
    if listed:
        dtype = floating_type(*(tensor for name, tensor in tensors.items() if name not in listed))
        dtype = torch.promote_types(dtype, torch.float32)
        if all(name == "weights" or survives_cast(tensors[name], dtype) for name in listed):
            tensors |= {name: tensors[name].to(dtype) for name in listed}
    if placed:
        device = common_device(placed)
        tensors = {name: to_device(t, device) for name, t in tensors.items()}
    return [tensors.get(name) for name in given]
