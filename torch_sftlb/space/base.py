"""What ``Space`` and ``Lift`` share: each wraps one record.

A record holds the caller's tensors, so it follows an optimizer's updates. Stacking, indexing and
casting make copies, which would not. So a space that was made in one of those ways from learned
tensors keeps a ``Source``, which makes the copies again at each use. Where that would be costly,
as for coarsening, the source instead warns once the tensors have changed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..support.checks import warn
from ..support.precision import wide_type
from ..support.tracing import is_compiling, is_tracing
from . import record, stacking
from .record import Record

Self = TypeVar("Self", bound="BaseSpace")


class Source(NamedTuple):
    learned: list[Tensor]
    current: Callable[[], Record]
    is_snapshot: bool = False


def learned_among(values: Iterable[object]) -> list[Tensor]:
    """The tensors that an optimizer may update in place. A view stands for its base."""
    if is_tracing():
        return []
    bases = [v if v._base is None else v._base for v in values if isinstance(v, Tensor)]
    return [
        t for t in bases if isinstance(t, torch.nn.Parameter) or (t.requires_grad and t.is_leaf)
    ]


def held_by(space: Record) -> list[Tensor]:
    return learned_among(space.values())


def following(learned: list[Tensor], current: Callable[[], Record]) -> Source | None:
    return Source(learned, current) if learned else None


def watching(
    learned: list[Tensor], snapshot: Record, maker: str, followed: Source | None = None
) -> Source | None:
    """Keep a snapshot, and warn when a learned tensor that it copied has changed.

    The snapshot's other tensors may be ``followed``, which means that they are read again at each
    use.
    """
    copied = [tensor for tensor in learned if not tensor.is_inference()]
    versions = [tensor._version for tensor in copied]

    def current() -> Record:
        if not is_compiling() and versions != [tensor._version for tensor in copied]:
            warn(
                f"A tensor has changed since {maker} copied it, and this space still has the old "
                f"values. Call {maker} again in each step. To keep the old values, use "
                "space.detach()."
            )
        return snapshot if followed is None else followed.current()

    others = held_by(snapshot) if followed is None else followed.learned
    return Source([*learned, *others], current, True) if copied else None


class BaseSpace:
    _record: Record  # as it was when the space was built. ``record_of`` gives the current one.
    _source: Source | None = None

    def _with(self: Self, record: Record) -> Self:
        """An object of the same kind around another record."""
        raise NotImplementedError

    def _derived(self: Self, change: Callable[[Record], Record]) -> Self:
        def current() -> Record:
            return change(record_of(self))

        return with_source(self._with(current()), following(learned_in(self), current))

    @property
    def weights(self) -> Tensor:
        """(n,) or (B, n), summing to 1 in each member."""
        space = record_of(self)
        dtype = torch.promote_types(space.dtype, torch.float32)
        if space.weights is None:
            return space.data.new_full(space.data.shape[:-1], 1 / space.size, dtype=dtype)
        weights = space.weights.to(wide_type(space.device))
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
        return self._derived(lambda space: record.converted(space, *args, **kwargs))

    def cpu(self: Self) -> Self:
        """The same on the CPU."""
        return self.to("cpu")

    def detach(self: Self) -> Self:
        """The same without gradients. As with ``Tensor.detach``, the memory may be shared."""
        keeps_old_values = self._source is not None and self._source.is_snapshot
        space = self._record if keeps_old_values else record_of(self)
        return self._with(record.map_tensors(Tensor.detach, space))

    def pin_memory(self: Self) -> Self:
        """What ``DataLoader(pin_memory=True)`` calls."""
        pinned = record.map_tensors(lambda t: t.contiguous().pin_memory(), record_of(self))
        return self._with(pinned)

    def __len__(self) -> int:
        if not self._record.is_batch:
            raise TypeError("This is a single space, not a batch. Its number of points is .size.")
        return self._record.count

    def __bool__(self) -> bool:
        return True

    if TYPE_CHECKING:
        # Python iterates over a batch by __getitem__. With a real __iter__, a single space would
        # count as an Iterable too, and libraries such as Lightning would try to walk through it.
        def __iter__(self: Self) -> Iterator[Self]: ...

    def __getitem__(self: Self, index: stacking.Index) -> Self:
        """One member without its padding; or for a slice, indices or a mask, a batch."""
        positions = stacking.positions_at(index, len(self))
        return self._derived(lambda batch: stacking.take(batch, positions))


def with_source(space: Self, source: Source | None) -> Self:
    if source is not None:
        space._source = source
    return space


def record_of(space: BaseSpace) -> Record:
    return space._record if space._source is None else space._source.current()


def learned_in(space: BaseSpace) -> list[Tensor]:
    return held_by(space._record) if space._source is None else space._source.learned
