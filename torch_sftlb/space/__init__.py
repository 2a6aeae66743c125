"""``Space``, and what the losses do with the record of tensors inside it."""

from .base import record_of
from .batch import Batch, as_batch
from .record import Record
from .space import Space, SpaceLike, Spaces

__all__ = ["Batch", "Record", "Space", "SpaceLike", "Spaces", "as_batch", "record_of"]
