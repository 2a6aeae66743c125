"""Match the rows and columns of labelled data by their names."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

from ..support.checks import warn
from ..support.types import Foreign
from .containers import is_instance, is_labelled

Labels: TypeAlias = Sequence[Hashable]


def of_rows(value: Foreign) -> Labels | None:
    if isinstance(value, Mapping):
        return list(value)
    return value.index.tolist() if is_labelled(value) else None


def of_points(*given: Foreign) -> Labels | None:
    """Those of the first that has any, among a structure, its features and its weights."""
    for value in given:
        if is_labelled(value):
            index = value.index
            is_range = is_instance(index, "pandas", "RangeIndex")
            is_default = is_range and (index.start, index.step) == (0, 1)
            return range(len(index)) if is_default else index.tolist()
    return None


def of_columns(value: Foreign) -> tuple[str, ...] | None:
    is_frame = is_instance(value, "pandas", "DataFrame") or is_instance(
        value, "polars", "DataFrame"
    )
    return tuple(map(str, value.columns)) if is_frame else None


def are_numbering(labels: Labels) -> bool:
    """Whether these only count 0, 1, 2, and so name nothing."""
    return all(str(label) == str(k) for k, label in enumerate(labels))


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
