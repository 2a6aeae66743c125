"""The one place where a call's input is read, and its sides are brought into agreement."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..readers import validation
from ..support import checks
from ..support.memory import HOST
from ..support.precision import floating_type
from ..support.types import Foreign
from .reading import Argument, read_arguments
from .record import Record, distinct_shapes, moved, without_origins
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


def read_sides(
    given: dict[str, Foreign], fused: bool | None, device: torch.device = HOST
) -> list[Argument]:
    """The named arguments on one device, with their features in one order.

    ``fused`` requires features, or drops them; None takes them if all sides have them. ``device``
    counts only if no argument has one.
    """
    sides = read_arguments(given, fused is not False)
    devices = [(name, side.device) for name, side in sides.items() if side.device is not None]
    device = checks.common_device(devices) if devices else device
    if fused is not False:
        _require_like_features({name: s.spaces[0].n_features for name, s in sides.items()}, fused)
    (first, *_), agreed = sides, []
    for name, side in sides.items():
        spaces = []
        for space in side.spaces:
            space = without_origins(space if space.data.device == device else moved(space, device))
            if space.columns is not None:
                space = with_columns_of(space, sides[first].spaces[0], name, first)
            spaces.append(space)
        agreed.append(Argument(spaces, side.is_collection, device))
    return agreed


def read_pair(x: Foreign, y: Foreign, fused: bool | None) -> tuple[Record, Record]:
    """Two spaces or batches whose batch sizes broadcast."""
    own, other = read_sides({"x": x, "y": y}, fused)
    first, second = own.stacked(), other.stacked()
    for value, name, points, opposite in ((x, "x", first, second), (y, "y", second, first)):
        if isinstance(value, (Tensor, np.ndarray)) and value.ndim > 1:
            *batch, size, _ = opposite.data.shape
            validation.warn_if_channels_first(points.data, name, size)
            if value.ndim == 3 and not batch:
                validation.warn_if_unflattened(value.shape, name, size)
    n, m = first.count, second.count
    if n != m and n != 1 and m != 1:
        raise ValueError(
            f"x is a batch of {n} and y a batch of {m}. Pass batches of one "
            "size, or a single space on one side; loss.pairwise(x, y) compares all pairs."
        )
    return first, second


def working_type(spaces: Sequence[Record]) -> torch.dtype:
    """The type in which these are compared. Half precision is too coarse to sort by."""
    tensors: list[Tensor | None] = []
    for space in spaces:
        tensors += [space.data, space.features, space.weights]
    return torch.promote_types(floating_type(*tensors), torch.float32)


def uniform_size(side: Sequence[Record]) -> int | None:
    """The size of all members, if they have one and their weights are fixed and equal."""
    found = [shape for space in side for shape in distinct_shapes(space)]
    alike = all(shape.uniform and shape.size == found[0].size for shape in found)
    return found[0].size if alike else None
