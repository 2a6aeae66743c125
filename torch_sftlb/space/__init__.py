"""``Space``, and what the losses do with the record of tensors inside it."""

from .batch import Batch, as_batch
from .reading import record_of
from .record import Record
from .space import Space, SpaceLike, Spaces

__all__ = ["Batch", "Record", "Space", "SpaceLike", "Spaces", "as_batch", "record_of"]
