"""Tell what kind of object a user passed, without importing its library."""

from collections.abc import Iterable, Mapping
from numbers import Number

import numpy as np
import torch
from torch import Tensor

from ..support.types import Foreign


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
    """An array or column of objects holds numbers, or vectors of them, or else spaces."""
    if (
        getattr(getattr(array, "dtype", None), "kind", None) != "O"
        or array.ndim == 0
        or array.size == 0
    ):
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
