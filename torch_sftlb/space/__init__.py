"""``Space``, its batches, and the agreement of two sides."""

from . import sides
from .batch import Batch, as_batch, given
from .space import Space, SpaceLike, Spaces

__all__ = ["Batch", "Space", "SpaceLike", "Spaces", "as_batch", "given", "sides"]
