"""Tensors and a device's memory: what fits, how they get there and back, and tiles.

On a card, each transfer to the host is a wait. So ``to_host`` joins tensors into one, ``upload``
goes through pinned memory, and ``constant`` makes a tensor only once. ``map_rows`` bounds a
function's temporaries by running it over tiles of rows.

A tree is a named tuple whose fields are tensors, None, or further such tuples.
"""

import os
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .tracing import is_capturing, is_compiling, is_eager, is_tracing, is_transformed, needs_grad
from .types import Array, Numbers

Result = TypeVar("Result")
Tree: TypeAlias = Any

HOST = torch.device("cpu")
COARSEN = "Shrink each space first, with space.coarsened(1000)."  # ends each refusal for size
MAX_PINNED_BYTES = 2**24  # beyond this, pinning takes longer than the wait that it spares
MAX_CONSTANTS = 4096  # bounds the cache's memory; further ones are made at each call
# Entries per tile. A CPU wants to stay near its cache; a GPU wants few, large launches.
CPU_TILE, GPU_TILE = 2**21, 2**24
UNKNOWN_CAPACITY = 2**38  # bytes, where the system does not say, as on Windows

_constants: dict[Hashable, Tensor] = {}
_captured: dict[int, Tensor] = {}


def kept_for_replay(tensor: Tensor, device: torch.device) -> Tensor:
    """Keep a tensor alive if a CUDA graph is being recorded, since each replay will read its
    address.
    """
    if is_capturing(device):
        _captured[tensor.data_ptr()] = tensor
    return tensor


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """``tensor.to(device)``. From pinned memory, a copy to a card does not hold up the host."""
    if not (tensor.is_cpu and device.type == "cuda"):
        return tensor.to(device)
    if not is_tracing() and tensor.nbytes <= MAX_PINNED_BYTES:
        try:
            tensor = kept_for_replay(tensor.contiguous().pin_memory(), device)
        except RuntimeError as error:
            if not is_capturing(device):
                raise
            raise RuntimeError(
                "This version of torch cannot pin host memory while a CUDA graph is captured. Move "
                "weights and projections to the card, and stack ragged lists, before the capture."
            ) from error
    return tensor.to(device, non_blocking=True)


def upload(values: Numbers, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers as a tensor on a device."""
    return to_device(torch.tensor(values, dtype=dtype, device="cpu"), device)


def constant(make: Callable[..., Tensor], device: torch.device, *args: Hashable) -> Tensor:
    """``make(device, *args)``, made once, which spares a GPU launches and uploads at each call.

    Nobody may change the result.
    """
    if not is_eager():
        return make(device, *args)
    key = make, device, args
    if (known := _constants.get(key)) is None:
        with torch.inference_mode(False):
            known = make(device, *args)
        # No entry is ever dropped, since a CUDA graph may hold its address.
        if len(_constants) < MAX_CONSTANTS and not is_capturing(device):
            _constants[key] = known
    return known


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors of one device on the host, in a single transfer. Their gradients return in one."""
    if tensors[0].is_cpu or len(tensors) == 1:
        return [tensor.cpu() for tensor in tensors]
    # Mixed types travel as float64, which holds all of them but int64. Those travel apart.
    is_mixed = len({tensor.dtype for tensor in tensors}) > 1
    if is_mixed and (integers := [t for t in tensors if t.dtype == torch.int64]):
        others = [t for t in tensors if t.dtype != torch.int64]
        apart = iter(to_host(others)), iter(to_host(integers))
        return [next(apart[tensor.dtype == torch.int64]) for tensor in tensors]
    wide = [tensors[0].new_empty(0, dtype=torch.float64)] if is_mixed else []
    flat = torch.cat(wide + [tensor.flatten() for tensor in tensors]).cpu()
    parts = zip(flat.split([tensor.numel() for tensor in tensors]), tensors, strict=True)
    return [(c if t.requires_grad else c.detach()).view(t.shape).to(t.dtype) for c, t in parts]


def download(tensors: Sequence[Tensor]) -> list[Array]:
    """Tensors of one device as arrays, in a single transfer."""
    return [copy.contiguous().numpy() for copy in to_host([t.detach() for t in tensors])]


@cache
def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return min(limits, default=UNKNOWN_CAPACITY)


def share_of_memory(share: float, device: torch.device) -> int:
    """In bytes."""
    return int(share * _capacity(device))


def has_memory(n_bytes: float, device: torch.device) -> bool:
    return not n_bytes > _capacity(device)


def require_memory(
    n_bytes: float, device: torch.device, job: str, sizes: tuple[int, ...], remedy: str
) -> None:
    """Refuse a job that needs more than the whole memory of its device.

    ``job`` has a ``{}`` for each of the ``sizes``, which cannot be formatted while tracing.
    """
    if not is_compiling() and n_bytes > _capacity(device):
        job = job.format(*(f"{size:,}" for size in sizes))
        raise ValueError(
            f"{job} needs about {n_bytes / 1e9:,.0f} GB of memory, but {device} has "
            f"{_capacity(device) / 1e9:,.0f} GB. {remedy}"
        )


def tile_size(device: torch.device) -> int:
    return CPU_TILE if device.type == "cpu" else GPU_TILE


def recomputed(function: Callable[..., Result], *args: object) -> Result:
    """Call a function, and again in the backward pass instead of storing its temporaries."""
    if is_transformed():  # torch.func does not support checkpoints
        return function(*args)
    return checkpoint(function, *args, use_reentrant=False, preserve_rng_state=False)


def _split(tensors: Sequence[Any], size: int, dim: int) -> list[list[Any]]:
    """The tiles of each tensor, side by side. The first is not None."""
    parts = [None if tensor is None else tensor.split(size, dim) for tensor in tensors]
    return [[part and part[k] for part in parts] for k in range(len(parts[0] or ()))]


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

    results = []
    for members in _split([*per_row, *shared], max(1, rows_per_tile // n_rows), 0):
        own, rest = members[: len(per_row)], members[len(per_row) :]
        tiles = [
            recomputed(function, *rows, *rest) if differentiate else function(*rows, *rest)
            for rows in _split(own, rows_per_tile, 1)
        ]
        results.append(torch.cat(tiles, 1))
    return results[0] if len(results) == 1 else torch.cat(results)


def map_tensors(function: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    if isinstance(tree, Tensor):
        return function(tree)
    return tree and type(tree)(*(map_tensors(function, field) for field in tree))


def tensors_of(tree: Tree) -> list[Tensor]:
    if isinstance(tree, Tensor):
        return [tree]
    return [tensor for field in tree or () for tensor in tensors_of(field)]


def expanded(tree: Tree, count: int) -> Tree:
    """Broadcast a batch of one to ``count`` members."""
    return map_tensors(lambda t: t if t.shape[0] == count else t.expand(count, *t.shape[1:]), tree)


def members_at(tree: Tree, members: Sequence[int] | Array) -> Tree:
    """Index the first axis of every tensor."""
    index = upload(members, torch.int64, tensors_of(tree)[0].device)
    return map_tensors(lambda tensor: tensor.index_select(0, index), tree)


def rows_at(values: Tensor, index: Tensor) -> Tensor:
    """``values[b, index[b]]`` for each member b. On a CPU, ``gather`` takes eight times as long."""
    count, n = values.shape[:2]
    firsts = torch.arange(0, count * n, n, device=index.device)[:, None]
    rows = values.flatten(0, 1).index_select(0, (firsts + index).flatten())
    return rows.unflatten(0, index.shape)


def on_host(trees: Sequence[Tree]) -> list[Tree]:
    """Trees whose tensors have one device, in a single transfer."""
    tensors = [tensor for tree in trees for tensor in tensors_of(tree)]
    if tensors[0].is_cpu:
        return list(trees)
    copies = iter(to_host(tensors))
    return [map_tensors(lambda _: next(copies), tree) for tree in trees]
