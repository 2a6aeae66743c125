"""What all losses share: reading input, batches, roots, reductions and distance matrices."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .. import checks, inputs, pairwise
from ..kernels.rows import root
from ..lift import Prepared, prepare
from ..pairwise import Chunk, State, map_tensors
from ..parts import Parts
from ..quadrature import Knots
from ..runtime import no_autocast, require_memory, upload

Encoder = Callable[[Prepared], State]

CHUNK_ENTRIES = 2**23  # encoded in one go
BLOCK_ENTRIES = 2**24  # of work space for one block of a distance matrix
MAX_BLOCK_SIDE = 2048


class Loss(nn.Module):
    """A distance between spaces. Subclasses encode each space alone, and compare the encodings.

    The hooks work on batches, and return the distance to the power ``p``.
    """

    _fused: ClassVar[bool] = False
    _takes_padding: ClassVar[bool] = False  # if not, a ragged batch is split by size
    _options: ClassVar[tuple[str, ...]] = ()  # for repr
    p: float = 2

    def __init__(self, squared: bool, reduction: str) -> None:
        super().__init__()
        self.squared = checks.flag(squared, "squared")
        self.reduction = checks.choice(reduction, "reduction", ("mean", "sum", "none"))

    def _encoder(
        self, xs: Sequence[Parts], ys: Sequence[Parts], dtype: torch.dtype, group: Any = None
    ) -> Encoder:
        """Check that these two sides can be compared, and fix what their encodings share."""
        raise NotImplementedError

    def _costs(self, pairs: Sequence[tuple[State, State]]) -> list[Tensor]:
        """For each pair of batches, (B,), member by member. A batch of one broadcasts."""
        raise NotImplementedError

    def _cost_block(self, x: State, y: State, on_diagonal: bool) -> Tensor:
        """All pairs, (N, M). On the diagonal, only the entries above it are used."""
        first = pairwise.tensors_of(x)[0]
        n, m = len(first), len(pairwise.tensors_of(y)[0])
        if on_diagonal:
            i, j = torch.triu_indices(n, m, 1, device=first.device)
        else:
            flat = torch.arange(n * m, device=first.device)
            i, j = flat // m, flat % m
        (costs,) = self._costs([(map_tensors(lambda t: t[i], x), map_tensors(lambda t: t[j], y))])
        return costs.new_zeros(n, m).index_put((i, j), costs)

    def _entries_per_point(self, n: int) -> int:
        """Roughly the size of an encoding, per point."""
        return n

    def _block_side(self, n: int, m: int) -> int:
        """Members on each side of a block, for spaces of n and m points."""
        return math.isqrt(BLOCK_ENTRIES // (4 * (n + m) ** 2))

    def _distance(self, cost: Tensor) -> Tensor:
        if self.p == 1 and not self.squared:  # no root, but the same kink at 0
            return cost.masked_fill(cost == 0, 0)
        return root(cost, self.p / 2 if self.squared else self.p)

    def _encoded_pairs(
        self, x: Parts, y: Parts, dtype: torch.dtype
    ) -> tuple[list[tuple[State, State]], list[int] | None]:
        """Pairs of encoded batches and, if there are several, where their members stand."""
        encode = self._encoder([x], [y], dtype)
        both = inputs.joined(x, y)
        if both is not None:
            return [pairwise.halves(encode(prepare(both, dtype)))], None
        if self._takes_padding or (x.padded is None and y.padded is None):
            return [(encode(prepare(x, dtype)), encode(prepare(y, dtype)))], None
        groups = inputs.like_pairs(x, y)
        pairs = [(encode(prepare(u, dtype)), encode(prepare(v, dtype))) for _, u, v in groups]
        return pairs, [position for positions, _, _ in groups for position in positions]

    @staticmethod
    def _in_order(results: list[Tensor], positions: list[int] | None) -> Tensor:
        if positions is None:
            return results[0]
        return torch.cat(results)[upload(positions, torch.int64, results[0].device).argsort()]

    def forward(self, x: Any, y: Any) -> Tensor:
        """The distance between two spaces, or between two batches, member by member.

        Each side is a :class:`Space`, a tensor or array of points, or a list of these. A single
        space broadcasts against a batch. Two single spaces give a 0-d tensor.
        """
        x, y = inputs.read_pair(x, y, self._fused)
        dtype = inputs.working_type([x, y])
        with no_autocast(x.data.device):
            pairs, positions = self._encoded_pairs(x, y, dtype)
            values = self._distance(self._in_order(self._costs(pairs), positions)).to(dtype)
        if not (x.is_batch or y.is_batch):
            return values[0]
        if self.reduction == "none":
            return values
        return values.mean() if self.reduction == "mean" else values.sum()

    def _chunks(self, side: Sequence[Parts], encode: Encoder, dtype: torch.dtype) -> list[Chunk]:
        """Encode a collection without padding, a bounded number of like members at a time."""
        chunks = []
        for group in inputs.like_groups(side):
            n, width = group.member.size, group.member.width
            entries = n * max(self._entries_per_point(n), width // 4)
            count = max(1, min(CHUNK_ENTRIES // entries, MAX_BLOCK_SIDE))
            for start in range(0, len(group.positions), count):
                positions = group.positions[start : start + count]
                batch = group.batch(positions)
                index = upload(positions, torch.int64, batch.data.device)
                chunks.append(Chunk(index, n, encode(prepare(batch, dtype))))
        return chunks

    def pairwise(
        self, xs: Any, ys: Any = None, *, progress: bool | None = None, group: Any = None
    ) -> Tensor:
        """The distance from every space in ``xs`` to every space in ``ys``: (N, M).

        Args:
            xs: a batch, or a list of spaces or clouds of any sizes.
            ys: likewise. None compares ``xs`` with itself: symmetric, with a zero diagonal.
            progress: show a bar. None shows one on long work, in a terminal or notebook.
            group: a ``torch.distributed`` process group to share the work. Every rank passes the
                same spaces, and gets the whole matrix and the whole gradient.
        """
        given = {"xs": xs} if ys is None or ys is xs else {"xs": xs, "ys": ys}
        sides = inputs.read_sides(given, self._fused)
        dtype, device = inputs.working_type(sides[0] + sides[-1]), sides[0][0].data.device
        n, m = (sum(parts.count for parts in side) for side in (sides[0], sides[-1]))
        remedy = "Use nearest, or the embed vectors of STLB or SFTLB with an index."
        require_memory(n * m * dtype.itemsize, device, "A {} x {} matrix", (n, m), remedy)
        with no_autocast(device):
            encode = self._encoder(sides[0], sides[-1], dtype, group)
            rows, *columns = (self._chunks(side, encode, dtype) for side in sides)
            return pairwise.assemble(
                rows,
                columns[0] if columns else None,
                lambda x, y, on_diagonal: self._distance(self._cost_block(x, y, on_diagonal)),
                self._block_side,
                dtype,
                progress,
                group,
            )

    def extra_repr(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Tensor):
                return f"<tensor {tuple(value.shape)}>"
            return f"<{value.size()} knots>" if isinstance(value, Knots) else repr(value)

        names = (*self._options, "squared", "reduction")
        return ", ".join(f"{name}={shown(getattr(self, name))}" for name in names)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "format": checks.FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        checks.require_known_format(state["format"], type(self).__name__)
        super().__setstate__({key: value for key, value in state.items() if key != "format"})
