"""What ``Space`` and ``Lift`` share: each is the public face of one record."""

from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..support.precision import wide_type
from . import stacking
from .record import Record, converted, map_tensors

Self = TypeVar("Self", bound="Face")


class Face:
    _record: Record

    def _with(self: Self, record: Record) -> Self:
        """An object of the same kind around another record."""
        raise NotImplementedError

    @property
    def weights(self) -> Tensor:
        """(n,) or (B, n), summing to 1 in each member."""
        record, dtype = self._record, torch.promote_types(self.dtype, torch.float32)
        if record.weights is None:
            return record.data.new_full(record.data.shape[:-1], 1 / record.size, dtype=dtype)
        weights = record.weights.to(wide_type(self.device))
        return (weights / weights.sum(-1, keepdim=True)).to(dtype)

    @property
    def dtype(self) -> torch.dtype:
        """The floating type that the tensors promote to."""
        return self._record.dtype

    @property
    def device(self) -> torch.device:
        """Where the tensors are."""
        return self._record.device

    def to(self: Self, *args: Any, **kwargs: Any) -> Self:
        """The same on another device or in another floating type, as ``Tensor.to``."""
        return self._with(converted(self._record, *args, **kwargs))

    def pin_memory(self: Self) -> Self:
        """What ``DataLoader(pin_memory=True)`` calls."""
        return self._with(map_tensors(lambda t: t.contiguous().pin_memory(), self._record))

    def __len__(self) -> int:
        if not self._record.is_batch:
            raise TypeError("This is a single space, not a batch. Its number of points is .size.")
        return self._record.count

    def __bool__(self) -> bool:
        return True

    def __iter__(self: Self) -> Iterator[Self]:
        return (self._with(stacking.take(self._record, k)) for k in range(len(self)))

    def __getitem__(self: Self, index: stacking.Index) -> Self:
        """One member without its padding; or for a slice, indices or a mask, a batch."""
        return self._with(stacking.take(self._record, stacking.positions_at(index, len(self))))


def record_of(face: Face) -> Record:
    return face._record
