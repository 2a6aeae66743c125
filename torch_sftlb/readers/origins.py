"""What a space's points were in the user's data, so that a match can read values for them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..support.checks import warn
from ..support.types import Foreign
from . import labels
from .labels import Labels


def _warn_of_default_index(name: str, owner: str, unnamed: str, reading: str) -> None:
    warn(
        f"{name} and {owner} list the same numbers in different orders, but those of {unnamed} are "
        f"only a default index. It is read by {reading}. To go by position, pass "
        f"{name}.to_numpy(); to go by label, {name}.loc[{owner}.index].to_numpy()."
    )


class Origin(NamedTuple):
    """Of one space's points, before any coarsening. It stays on the host, and no loss reads it."""

    labels: Labels | None = None  # a graph's nodes or a frame's index; by default that is a range
    vertices: Tensor | None = None  # of a mesh: the vertex that each point is
    n_vertices: int = 0
    weights: Tensor | None = None  # after coarsening, if they differ

    def by_label(self, values: Foreign, name: str, owner: str) -> Foreign | None:
        """A series, frame or dict in the order of the points. None: read it by position."""
        own, wanted = labels.of_rows(values), self.labels
        if own is None or wanted is None:
            return None
        if not isinstance(values, Mapping):
            order = labels.places(wanted, own)
            if order is None and labels.are_numbering(wanted):
                return None  # the points have no names to match
            is_reordered = order is not None and len(own) == len(order) and order != sorted(order)
            if is_reordered and labels.are_numbering(own):
                if self.vertices is None:
                    _warn_of_default_index(name, owner, name, "position")
                return None
            if is_reordered and isinstance(wanted, range):
                _warn_of_default_index(name, owner, owner, "label")
        ordered = labels.rows_in_order(values, wanted, name, f"the points of {owner}")
        return None if ordered is values else ordered

    def sampled(self, values: Any, name: str, owner: str) -> Any:
        """Values for a mesh's vertices, at the points that it kept. Others stay as they are."""
        if self.vertices is None or values.ndim == 0 or len(values) != self.n_vertices:
            return values
        if len(self.vertices) < self.n_vertices:
            return values[
                self.vertices if isinstance(values, Tensor) else self.vertices.cpu().numpy()
            ]
        if not bool((self.vertices.diff() > 0).all()):
            warn(
                f"{name} is read in the order of {owner}'s samples, which is not that of its "
                f"vertices. For values per vertex, pass {name}[{owner}.indices]; or leave n_points "
                "out of from_mesh, which keeps the order."
            )
        return values


def labelled(names: Labels | None) -> tuple[Origin] | None:
    """As a single space's record holds it."""
    return None if names is None else (Origin(names),)


def _plain(label: Hashable) -> Hashable:
    """``torch.load`` opens only built-in types. Labels of others still match, by their text."""
    label = label.item() if isinstance(label, (np.number, np.str_, np.bool_)) else label
    if type(label) is tuple:
        return tuple(map(_plain, label))
    return label if type(label) in (str, int, float, bool, type(None)) else str(label)


def to_state(origin: Origin) -> tuple[object, ...]:
    """A default index is stored as its length."""
    names, *rest = origin
    return len(names) if isinstance(names, range) else names and [*map(_plain, names)], *rest


def from_state(state: Sequence[Any]) -> Origin:
    names, *rest = state
    return Origin(range(names) if isinstance(names, int) else names, *rest)
