"""What all losses share: reading input, batches, roots, reductions and distance matrices."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, get_args

import torch
from torch import Tensor, nn

from ..quadrature import Knots
from ..space import Batch, Record, Space, Spaces, as_batch, reading, record_of
from ..space.groups import Group, in_buckets, like_groups, like_pairs
from ..space.reading import Argument
from ..support import checks
from ..support.memory import require_memory, to_device, upload
from ..support.precision import no_autocast, root
from ..support.types import Reduction
from . import pairwise
from .pairwise import Block, Chunk, Encoding, ProcessGroup, assemble

Encoder: TypeAlias = Callable[[Batch], Encoding]

CHUNK_ENTRIES = 2**23  # encoded at once: more take fewer torch calls, but more memory
# So many columns of the input take as much memory as one encoded entry with its order.
COLUMNS_PER_ENTRY = 4
# This bounds the memory of the block that two chunks make.
MAX_CHUNK_MEMBERS = 2048

# Subclasses written for version 0.1 use these names.
_RENAMED_HOOKS = {"_encoder": "encoder", "_costs": "compare", "_fused": "fused"}


class Loss(nn.Module):
    """A distance between spaces: :meth:`encoder` reads each side alone, :meth:`compare` the two.

    A subclass defines those two methods. Calls, ``pairwise`` and ``barycenter`` are built on them.
    """

    fused: ClassVar[bool] = False  # it needs features; other losses never see them
    p: float = 2
    _takes_edge_features: ClassVar[bool] = False
    _options: ClassVar[tuple[str, ...]] = ()  # for repr
    _takes_buckets: ClassVar[bool] = False  # padding adds little to its work

    def __init__(self, squared: bool, reduction: Reduction) -> None:
        super().__init__()
        self.squared = checks.flag(squared, "squared")
        self.reduction = checks.choice(reduction, "reduction", get_args(Reduction))

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for old, new in _RENAMED_HOOKS.items():
            if old in vars(cls):
                setattr(cls, new, vars(cls)[old])

    def encoder(
        self,
        xs: Sequence[Space],
        ys: Sequence[Space],
        dtype: torch.dtype,
        group: ProcessGroup = None,
    ) -> Encoder:
        """Check that two sides can be compared, and return the function that encodes a batch.

        An encoding is a named tuple of tensors, each with one entry per member. What both sides
        must share, such as directions, is fixed here.
        """
        raise NotImplementedError

    def compare(self, pairs: Sequence[tuple[Encoding, Encoding]]) -> list[Tensor]:
        """The distances to the power ``p``, member by member: (B,) for each pair of encodings.

        A batch of one broadcasts.
        """
        raise NotImplementedError

    def is_symmetric(self) -> bool:
        """Whether exchanging the sides leaves the value, so that half of a matrix gives all."""
        return True

    def encode_all(self, side: Sequence[Space], encode: Encoder, dtype: torch.dtype) -> list[Chunk]:
        """Encode a collection, a bounded number of like members at a time."""
        groups = like_groups([record_of(space) for space in side])
        if self._takes_buckets and side[0].device.type == "cuda":
            groups = in_buckets(groups, self.entries_per_point)
        return self._encoded_groups(groups, encode, dtype)

    def _for_matrix(
        self, side: Sequence[Space], encode: Encoder, dtype: torch.dtype
    ) -> list[Chunk]:
        """As :meth:`encode_all`, for ``pairwise`` alone."""
        return self.encode_all(side, encode, dtype)

    def _encoded_groups(
        self, groups: list[Group], encode: Encoder, dtype: torch.dtype
    ) -> list[Chunk]:
        device, chunks = groups[0].side[0].device, []
        order = upload([k for g in groups for k in g.positions], torch.int64, device)
        counts = [len(group.positions) for group in groups]
        for group, places in zip(groups, order.split(counts), strict=True):
            n = group.shape.size
            entries = (
                n
                * group.side[0].n_channels
                * max(self.entries_per_point(n), group.shape.width // COLUMNS_PER_ENTRY)
            )
            count = max(1, min(CHUNK_ENTRIES // entries, MAX_CHUNK_MEMBERS))
            for start in range(0, len(group.positions), count):
                members = group.batch(group.positions[start : start + count])
                encoding = encode(as_batch(members, dtype))
                chunks.append(self._chunk(places[start : start + count], members, encoding))
        return chunks

    def _chunk(self, positions: Tensor, members: Record, encoding: Encoding) -> Chunk:
        return Chunk(positions, members.size, encoding)

    def compare_all(self, xs: list[Chunk], ys: list[Chunk] | None, dtype: torch.dtype) -> Tensor:
        """The squared distances (N, M) between two results of :meth:`encode_all`, or within one."""
        squared = partial(root, degree=self.p / 2)
        return assemble(xs, ys, self._blocks, self.compare, squared, dtype, False, None)

    def _blocks(self, xs: list[Chunk], ys: list[Chunk] | None, max_side: int) -> Iterable[Block]:
        """The work of a distance matrix. A loss overrides this if all pairs can be had faster."""
        return pairwise.by_pairs(self.compare, pairwise.chunk_pairs(xs, ys), max_side)

    def entries_per_point(self, n: int) -> int:
        """Roughly the size of an encoding, per point."""
        return n

    def _distance(self, cost: Tensor) -> Tensor:
        # For p = 1 there is no root, but the gradient at 0 is still made 0.
        if self.p == 1 and not self.squared:
            return cost.masked_fill(cost == 0, 0)
        return root(cost, self.p / 2 if self.squared else self.p)

    def check_edge_features(self, space: Record) -> None:
        if space.n_channels > 1 and not (self._takes_edge_features and self.p == 2):
            raise ValueError(
                f"{type(self).__name__} with p={self.p:g} cannot compare edge features. Take STLB, "
                "TLB, GW or their fused forms, with p=2, or build the spaces without them."
            )

    def _read_pair(self, x: Spaces, y: Spaces) -> tuple[Record, Record]:
        pair = reading.read_pair(x, y, self.fused)
        self.check_edge_features(pair[0])
        return pair

    def _read_sides(self, given: dict[str, Spaces]) -> list[Argument]:
        sides = reading.read_sides(given, self.fused)
        self.check_edge_features(sides[0].spaces[0])
        return sides

    def _placed(self, one_or_both: list[list[Record]], paired: bool) -> list[list[Record]]:
        """Move the sides to the device on which they are compared fastest, member by member or all
        with all.
        """
        return one_or_both

    def _public(self, side: Sequence[Record]) -> list[Any]:
        """A side as :meth:`encoder` takes it."""
        return [Space(record) for record in side]

    def _encode_pair(
        self, encode: Encoder, x: Record, y: Record, dtype: torch.dtype
    ) -> tuple[Encoding, Encoding]:
        return encode(as_batch(x, dtype)), encode(as_batch(y, dtype))

    def _most_padded(self, x: Record, y: Record) -> int:
        """Pairs of up to this size are best compared together, with their padding."""
        return 0

    def _encoded_pairs(
        self, x: Record, y: Record, dtype: torch.dtype
    ) -> tuple[list[tuple[Encoding, Encoding]], list[int] | None]:
        """Pairs of encoded batches and, if there are several, where their members stand."""
        encode = self.encoder(self._public([x]), self._public([y]), dtype)
        if x.padded is None and y.padded is None:
            return [self._encode_pair(encode, x, y, dtype)], None
        groups = like_pairs(x, y, self._most_padded(x, y))
        pairs = [self._encode_pair(encode, u, v, dtype) for _, u, v in groups]
        return pairs, [position for positions, _, _ in groups for position in positions]

    @staticmethod
    def _in_order(results: list[Tensor], positions: list[int] | None) -> Tensor:
        if positions is None:
            return results[0]
        return torch.cat(results)[upload(positions, torch.int64, results[0].device).argsort()]

    def _with_roots(self, totals: Tensor, x: Record) -> Tensor:
        """The totals of a call on x, once it is certain that their roots are real."""
        return totals

    def _member_distances(self, x: Record, y: Record, dtype: torch.dtype) -> Tensor:
        pairs, positions = self._encoded_pairs(x, y, dtype)
        totals = self._in_order(self.compare(pairs), positions)
        return self._distance(self._with_roots(totals, x)).to(dtype)

    def forward(self, x: Spaces, y: Spaces) -> Tensor:
        """The distance between two spaces, or between two batches, member by member.

        Each side is a :class:`Space`, a tensor or array of points, a graph, or a list of these. A
        single space broadcasts against a batch. Two single spaces give a 0-d tensor.
        """
        return self._reduced(*self._read_pair(x, y))

    def _reduced(self, first: Record, second: Record) -> Tensor:
        dtype = reading.working_type([first, second])
        with no_autocast(first.data.device):
            values = self._member_distances(first, second, dtype)
        if first.data.ndim == second.data.ndim == 2:
            return values.squeeze(0)
        if self.reduction == "none":
            return values
        return values.mean() if self.reduction == "mean" else values.sum()

    if TYPE_CHECKING:

        def __call__(self, x: Spaces, y: Spaces) -> Tensor: ...

    def pairwise(
        self,
        xs: Spaces,
        ys: Spaces | None = None,
        *,
        progress: bool | None = None,
        group: ProcessGroup = None,
    ) -> Tensor:
        """The distance from every space in ``xs`` to every space in ``ys``: (N, M).

        Args:
            xs: a batch, or a list of spaces or clouds of any sizes.
            ys: likewise. None compares ``xs`` with itself: symmetric, with a zero diagonal, unless
                an ``overlap`` has unequal shares.
            progress: show a bar. None shows one on long work, in a terminal or notebook.
            group: a ``torch.distributed`` process group to share the work. Every rank passes the
                same spaces, and gets the whole matrix and the whole gradient.
        """
        given = {"xs": xs} if ys is None or ys is xs else {"xs": xs, "ys": ys}
        read = [side.spaces for side in self._read_sides(given)]
        dtype, device = reading.working_type(read[0] + read[-1]), read[0][0].device
        n, m = (sum(space.count for space in side) for side in (read[0], read[-1]))
        remedy = "Use nearest, or the embed vectors of STLB or SFTLB with an index."
        require_memory(n * m * dtype.itemsize, device, "A {} x {} matrix", (n, m), remedy)
        read = self._placed(read, False) if group is None else read
        with no_autocast(read[0][0].device):
            public = [self._public(side) for side in read]
            encode = self.encoder(public[0], public[-1], dtype, group)
            rows, *rest = (self._for_matrix(side, encode, dtype) for side in public)
            columns = rest[0] if rest else None if self.is_symmetric() else rows
            methods = self._blocks, self.compare, self._distance
            matrix = assemble(rows, columns, *methods, dtype, progress, group)
        return to_device(matrix, device)

    def extra_repr(self) -> str:
        def shown(value: object) -> str:
            if isinstance(value, Tensor):
                return f"<tensor {tuple(value.shape)}>" if value.ndim else "<tensor>"
            return f"<{value.size()} knots>" if isinstance(value, Knots) else repr(value)

        names = (*self._options, "squared", "reduction")
        return ", ".join(f"{name}={shown(getattr(self, name))}" for name in names)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "format": checks.FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        checks.require_known_format(state["format"], type(self).__name__)
        super().__setstate__({key: value for key, value in state.items() if key != "format"})
