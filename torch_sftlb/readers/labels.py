"""Match labelled data by its names, and remember what a space's points were in the user's data.

Series, frames and dicts are put in the order of the points. Labels that do not match stay
positional, with a warning if they name anything. An ``Origin`` keeps a space's labels and mesh
vertices, so that a match can later read values for them in the same way.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..support.checks import warn
from ..support.types import Foreign
from .arrays import is_instance, is_labelled

Labels: TypeAlias = Sequence[Hashable]

# A sample with at least this share of a mesh's vertices could be mistaken for all of them.
NEARLY_ALL = 0.8


def of_rows(value: Foreign) -> Labels | None:
    if isinstance(value, Mapping):
        return list(value)
    return value.index.tolist() if is_labelled(value) else None


def of_points(*given: Foreign) -> Labels | None:
    """The labels of the first that has any, among a structure, its features and its weights."""
    for value in given:
        if is_labelled(value):
            index = value.index
            is_range = is_instance(index, "pandas", "RangeIndex")
            is_default = is_range and (index.start, index.step) == (0, 1)
            return range(len(index)) if is_default else index.tolist()
    return None


def of_columns(value: Foreign) -> tuple[str, ...] | None:
    if is_instance(value, "pandas", "DataFrame") or is_instance(value, "polars", "DataFrame"):
        return tuple(map(str, value.columns))
    return None


def are_numbering(labels: Labels) -> bool:
    """Whether these only count 0, 1, 2, and so name nothing."""
    return all(str(label) == str(k) for k, label in enumerate(labels))


def warn_if_renumbered(nodes: Labels, name: str, owner: str) -> None:
    """Warn of values without labels, if they could be listed by node number or in the graph's
    order.
    """
    numbers = list(range(len(nodes)))
    if list(nodes) != numbers and set(nodes) == set(numbers):
        warn(
            f"The nodes of {owner} are the numbers 0 to {len(nodes) - 1}, but in the order of "
            f"their insertion, {list(nodes[:4])}, and {name} is read in that order. If it is "
            f"listed by node number, pass dict(enumerate({name})). If that order is meant, pass "
            f"dict(zip({owner}, {name}))."
        )


def places(wanted: Labels, present: Labels) -> list[int] | None:
    """Where each wanted label stands among those present, if that is beyond doubt."""
    if list(wanted) == list(present):
        return list(range(len(wanted)))
    # A CSV file's header comes back as text even where its index comes back as numbers.
    for targets, keys in ((wanted, present), ([*map(str, wanted)], [*map(str, present)])):
        place = {key: k for k, key in enumerate(keys)}
        if len(place) == len(keys) and all(target in place for target in targets):
            return [place[target] for target in targets]
    return None


def _unmatched(labels: Labels, own: Labels, name: str, owner: str) -> None:
    """Labels that do not match stay positional, as long as their number is right."""
    known = set(own)
    missing = [label for label in labels if label not in known]
    cause = f"has no entry for {missing[0]!r}" if missing else "has repeated labels"
    if len(labels) != len(own):
        raise ValueError(f"{name} {cause}. Give it one entry for each of {owner}.")
    warn(
        f"{name} {cause}, so it cannot be matched to {owner} by label, and is read by position. "
        f"Give it the same labels, or pass {name}.to_numpy() if its order is right."
    )


def rows_in_order(value: Foreign, labels: Labels | None, name: str, owner: str) -> Foreign:
    """A series, frame or dict in the order of ``labels``. Anything else stays as it is."""
    own = of_rows(value)
    if own is None or labels is None:
        return value
    order = places(labels, own)
    if isinstance(value, Mapping):
        if order is None:
            missing = next(label for label in labels if label not in value)
            raise ValueError(f"{name} has no entry for {missing!r}. Give one for each of {owner}.")
        return [value[own[k]] for k in order]
    if order is not None:
        return value.iloc[order]
    if not are_numbering(own):
        _unmatched(labels, own, name, owner)
    return value


def square_in_order(frame: Foreign, name: str) -> Foreign:
    """A square frame with its columns in the order of its rows."""
    if not is_labelled(frame) or frame.ndim != 2 or frame.shape[0] != frame.shape[1]:
        return frame
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    order = places(rows, columns)
    if order is not None:
        return frame.iloc[:, order]
    if not (are_numbering(rows) or are_numbering(columns)):
        _unmatched(rows, columns, name, "its own rows")
    return frame


def per_point(name: str, data: Foreign, features: Foreign, weights: Foreign) -> list[Foreign]:
    """Features and weights in the order of the rows of ``data``."""
    if not (is_labelled(features) or is_labelled(weights)):
        return [features, weights]
    labels = of_rows(data)
    if labels is None and is_labelled(features) and is_labelled(weights):
        labels, name = features.index.tolist(), "features"
        if not (features.index.equals(weights.index) or places(labels, weights.index) is None):
            warn(
                "features and weights list their labels in different orders, and the points have "
                "no labels. They are taken to follow features. Put both in the points' order."
            )

    def ordered(value: Foreign, own_name: str) -> Foreign:
        if labels is None or not is_labelled(value):
            return value
        if are_numbering(labels) and value.index.inferred_type != "integer":
            return value  # the points' rows have no names to match
        return rows_in_order(value, labels, own_name, f"the rows of {name}")

    return [ordered(features, "features"), ordered(weights, "weights")]


def column_order(own: Labels, wanted: Labels, name: str, other: str) -> list[int] | None:
    """The order that brings feature columns in line with another space's. None: keep it."""
    order = places(wanted, own)
    if order is None and not (are_numbering(own) or are_numbering(wanted)):
        warn(
            f"The feature columns of {name}, {list(own)}, differ from those of {other}, "
            f"{list(wanted)}, and are compared by position. Give both the same columns with "
            "frame.reindex(columns=..., fill_value=0), or pass frame.to_numpy() if they agree."
        )
    return order


def _warn_of_default_index(name: str, owner: str, unnamed: str, reading: str) -> None:
    warn(
        f"{name} and {owner} list the same numbers in different orders, but those of {unnamed} are "
        f"only a default index. It is read by {reading}. To go by position, pass "
        f"{name}.to_numpy(); to go by label, {name}.loc[{owner}.index].to_numpy()."
    )


class Origin(NamedTuple):
    """Where a space's points came from, before any coarsening.

    It stays on the host, and no loss reads it.
    """

    labels: Labels | None = None  # a graph's nodes or a frame's index; by default that is a range
    vertices: Tensor | None = None  # of a mesh: the vertex that each point is
    n_vertices: int = 0
    weights: Tensor | None = None  # after coarsening, if they differ
    points: Tensor | None = None  # of a mesh: the point that stands for each vertex, or -1
    is_graph: bool = False  # the labels are the nodes of a NetworkX graph

    def by_label(self, values: Foreign, name: str, owner: str) -> Foreign | None:
        """A series, frame or dict in the order of the points. None: read it by position."""
        own, wanted = of_rows(values), self.labels
        if own is None and wanted is not None and self.is_graph:
            warn_if_renumbered(wanted, name, owner)
        if own is None or wanted is None:
            return None
        if not isinstance(values, Mapping):
            order = places(wanted, own)
            if order is None and are_numbering(wanted):
                return None  # the points have no names to match
            is_reordered = order is not None and len(own) == len(order) and order != sorted(order)
            if is_reordered and are_numbering(own):
                if self.vertices is None:
                    _warn_of_default_index(name, owner, name, "position")
                return None
            if is_reordered and isinstance(wanted, range):
                _warn_of_default_index(name, owner, owner, "label")
        ordered = rows_in_order(values, wanted, name, f"the points of {owner}")
        return None if ordered is values else ordered

    def sampled(self, values: Any, name: str, owner: str) -> Any:
        """Values for a mesh's vertices, at the points that it kept. Others stay as they are."""
        if self.vertices is None or values.ndim == 0 or len(values) != self.n_vertices:
            return values
        if len(self.vertices) < self.n_vertices:
            is_tensor = isinstance(values, Tensor)
            return values[self.vertices if is_tensor else self.vertices.cpu().numpy()]
        if not bool((self.vertices.diff() > 0).all()):
            warn(
                f"{name} is read in the order of {owner}'s samples, which is not that of its "
                f"vertices. For values per vertex, pass {name}[{owner}.indices]; or leave n_points "
                "out of from_mesh, which keeps the order."
            )
        return values

    def is_nearly_all_vertices(self) -> bool:
        """Whether a mesh's points are so like its vertices that the two are easily confused."""
        if self.vertices is None or len(self.vertices) < NEARLY_ALL * self.n_vertices:
            return False
        return len(self.vertices) < self.n_vertices or not bool((self.vertices.diff() > 0).all())

    def point_of_each_vertex(self) -> Tensor | None:
        """For each vertex of a mesh, the point that stands for it.

        Format 4 stored only the kept vertices.
        """
        if self.vertices is None or self.points is not None:
            return self.points
        kept = torch.arange(len(self.vertices), device=self.vertices.device)
        return kept.new_full((self.n_vertices,), -1).scatter(0, self.vertices, kept)


def labelled(names: Labels | None, is_graph: bool = False) -> tuple[Origin] | None:
    """The origin of a single space with these labels, in the form that its record holds."""
    return None if names is None else (Origin(names, is_graph=is_graph),)


def _plain(label: Hashable) -> Hashable:
    """A label as a built-in type, which ``torch.load`` can open.

    Other types become text, and still match.
    """
    label = label.item() if isinstance(label, (np.number, np.str_, np.bool_)) else label
    if type(label) is tuple:
        return tuple(map(_plain, label))
    return label if type(label) in (str, int, float, bool, type(None)) else str(label)


def origin_to_state(origin: Origin) -> tuple[object, ...]:
    """An origin as plain values for pickling. A default index is stored as its length."""
    names, *rest = origin
    return len(names) if isinstance(names, range) else names and [*map(_plain, names)], *rest


def origin_from_state(state: Sequence[Any]) -> Origin:
    names, *rest = state
    return Origin(range(names) if isinstance(names, int) else names, *rest)
