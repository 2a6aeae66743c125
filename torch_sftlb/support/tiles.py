"""Run a function of rows over tiles, so that its temporaries stay bounded."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .tracing import is_transformed, needs_grad

Result = TypeVar("Result")

# Entries per tile. A CPU wants to stay near its cache; a GPU wants few, large launches.
CPU_TILE = 2**21
GPU_TILE = 2**24


def tile_size(device: torch.device) -> int:
    return CPU_TILE if device.type == "cpu" else GPU_TILE


def recomputed(function: Callable[..., Result], *args: object) -> Result:
    """Call a function, and again in the backward pass instead of storing its temporaries."""
    if is_transformed():  # torch.func does not support checkpoints
        return function(*args)
    return checkpoint(function, *args, use_reentrant=False, preserve_rng_state=False)


def _split(tensors: Sequence[Tensor | None], size: int, dim: int, count: int) -> list[tuple]:
    parts = [(None,) * count if tensor is None else tensor.split(size, dim) for tensor in tensors]
    return [tuple(part[k] for part in parts) for k in range(count)]


def map_rows(
    function: Callable[..., Tensor],
    per_row: Sequence[Tensor],
    shared: Sequence[Tensor | None],
    width: int,
    *,
    always_recompute: bool = False,
) -> Tensor:
    """``function(*per_row, *shared)``, in tiles.

    ``per_row`` and the result are (B, rows, ...), ``shared`` is (B, ...), and one row takes
    ``width`` entries of work space.
    """
    n_members, n_rows = per_row[0].shape[:2]
    rows_per_tile = max(1, tile_size(per_row[0].device) // width)
    differentiate = needs_grad(*per_row, *shared)
    if n_members * n_rows <= rows_per_tile:
        if differentiate and always_recompute:
            return recomputed(function, *per_row, *shared)
        return function(*per_row, *shared)

    members_per_tile = max(1, rows_per_tile // n_rows)
    results = []
    for member in _split(
        [*per_row, *shared], members_per_tile, 0, -(-n_members // members_per_tile)
    ):
        rest = member[len(per_row) :]
        tiles = [
            recomputed(function, *rows, *rest) if differentiate else function(*rows, *rest)
            for rows in _split(
                member[: len(per_row)], rows_per_tile, 1, -(-n_rows // rows_per_tile)
            )
        ]
        results.append(torch.cat(tiles, 1))
    return results[0] if len(results) == 1 else torch.cat(results)
