"""The one place where a call's input is read, and its sides are brought into agreement."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..readers import validation
from ..support import checks
from ..support.memory import HOST
from ..support.precision import floating_type
from ..support.types import Foreign
from .reading import Argument, read_argument
from .record import Record, converted, distinct_shapes, without_origins
from .stacking import with_columns_of


def _require_like_features(widths: dict[str, int], fused: bool | None) -> None:
    bare = [name for name, width in widths.items() if width == 0]
    if bare and (fused or len(bare) < len(widths)):
        raise ValueError(
            f"{' and '.join(bare)} {'has' if len(bare) == 1 else 'have'} no features, but a fused "
            "comparison needs them on both sides. Pass Space.from_points(points, features), or "
            "compare the structure alone with STLB or TLB."
        )
    if len(set(widths.values())) > 1:
        found = " but ".join(f"{name} has {width}" for name, width in widths.items())
        raise ValueError(f"The features differ in width: {found} per point. Encode both alike.")


def read_sides(given: dict[str, Foreign], fused: bool | None) -> list[Argument]:
    """The named arguments on one device, with their features in one order.

    ``fused`` requires features, or drops them; None takes them if all sides have them.
    """
    sides = {name: read_argument(value, name, fused is not False) for name, value in given.items()}
    devices = [(name, side.device) for name, side in sides.items() if side.device is not None]
    device = checks.common_device(devices) if devices else HOST
    _require_like_features({name: side.spaces[0].n_features for name, side in sides.items()}, fused)
    first, *_ = sides

    def agreed(space: Record, name: str) -> Record:
        space = without_origins(space)
        space = space if space.device == device else converted(space, device)
        return with_columns_of(space, sides[first].spaces[0], name, first)

    return [
        Argument([agreed(space, name) for space in side.spaces], side.is_collection, device)
        for name, side in sides.items()
    ]


def read_pair(x: Foreign, y: Foreign, fused: bool | None) -> tuple[Record, Record]:
    """Two spaces or batches whose batch sizes broadcast."""
    first, second = [side.stacked() for side in read_sides({"x": x, "y": y}, fused)]
    for value, name, other in ((x, "x", second), (y, "y", first)):
        if isinstance(value, Tensor):
            validation.warn_if_channels_first(value, name, other.size)
    if first.count != second.count and first.count != 1 and second.count != 1:
        raise ValueError(
            f"x is a batch of {first.count} and y a batch of {second.count}. Pass batches of one "
            "size, or a single space on one side; loss.pairwise(x, y) compares all pairs."
        )
    return first, second


def working_type(spaces: Sequence[Record]) -> torch.dtype:
    """The type in which these are compared. Half precision is too coarse to sort by."""
    tensors = [tensor for s in spaces for tensor in (s.data, s.features, s.weights)]
    return torch.promote_types(floating_type(*tensors), torch.float32)


def uniform_size(side: Sequence[Record]) -> int | None:
    """The size of all members, if they have one and their weights are fixed and equal."""
    found = [shape for space in side for shape in distinct_shapes(space)]
    alike = all(shape.uniform and shape.size == found[0].size for shape in found)
    return found[0].size if alike else None
