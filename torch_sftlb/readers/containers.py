"""Tell a collection of spaces from one space."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from ..support.types import Foreign, Numbers

PerNode: TypeAlias = Numbers | str | Mapping[Any, Numbers | float]


def is_collection(value: object) -> bool:
    """Lists, tuples, generators and data sets hold spaces. Tensors and arrays are points."""
    if isinstance(value, str) or hasattr(value, "shape"):
        return False
    return isinstance(value, Iterable) or hasattr(value, "__getitem__")


def items_of(collection: Foreign, name: str) -> list[Foreign]:
    items = list(collection)
    if not items:
        raise ValueError(f"{name} is empty. Pass at least one space.")
    return items
