"""A record as it is pickled: tensors and plain values, so that our classes are free to change."""

from typing import Any

from ..readers import origins
from ..support import formats
from .record import Record, Shape

STORED_AS_LIFTED = "lifted"  # the stored format has no key for this, and puts it under "metric"


def to_state(space: Record) -> dict[str, object]:
    state = dict(vars(space), format=formats.FORMAT_VERSION)
    state["padded"] = space.padded and [tuple(shape) for shape in space.padded]
    state["metric"] = STORED_AS_LIFTED if state.pop("lifted") else space.metric
    state["origins"] = space.origins and [origins.to_state(one) for one in space.origins]
    return state


def from_state(state: dict[str, Any]) -> Record:
    """Fields that an earlier format lacks take their defaults."""
    fields = dict(state)
    formats.require_known_format(fields.pop("format"), "Space")
    fields["padded"] = fields["padded"] and tuple(Shape(*shape) for shape in fields["padded"])
    if fields["metric"] == STORED_AS_LIFTED:
        fields.update(metric=None, lifted=True)
    if fields.get("origins"):
        fields["origins"] = tuple(map(origins.from_state, fields["origins"]))
    return Record(**fields)
