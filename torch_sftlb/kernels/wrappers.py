"""Turn a compiled back end's operators into the interface that ``portable`` defines.

An operator takes a matrix or points. Points for which ``is_tiled`` holds, as they have too many
dimensions, reach it as tiles of their distance matrix.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..support.tracing import Gradients, Wanted, hand_written
from . import portable
from .rows import Rows

SELECT_ARGUMENTS = "Tensor data, bool points, Tensor? mass, Tensor levels"
MEANS_ARGUMENTS = "Tensor data, bool points, bool squared, Tensor? mass, Tensor edges"


def empty_selection(data: Tensor, points: bool, mass: Tensor | None, levels: Tensor) -> Tensor:
    return data.new_empty((*data.shape[:2], levels.shape[1]), dtype=torch.int64)


def as_select(
    operator: Callable[..., Tensor], is_tiled: Callable[[Rows], bool]
) -> Callable[[Rows, Tensor | None, Tensor], Tensor]:
    def select(rows: Rows, mass: Tensor | None, levels: Tensor) -> Tensor:
        if not is_tiled(rows):
            return operator(rows.data.detach(), rows.points, mass, levels)
        return rows.unrooted().map(lambda tile, *rest: operator(tile, False, *rest), mass, levels)

    return select


def as_quantiles(
    select: Callable[..., Tensor],
    gather: Callable[[Rows, Tensor], Tensor],
    is_tiled: Callable[[Rows], bool],
    forward: Callable[..., Gradients],
    backward: Callable[..., Gradients],
) -> Callable[[Rows, Tensor | None, Tensor], Tensor]:
    """For points, ``forward`` gives the distances together with their columns, which it keeps."""

    def in_torch(
        squared: bool, points: Tensor, mass: Tensor, levels: Tensor, *kept: Tensor
    ) -> Tensor:
        rows = Rows(points, True, squared)
        return rows.gather(kept[0] if kept else select(rows, mass, levels))

    distances = hand_written(in_torch, forward, backward)

    def quantiles(rows: Rows, mass: Tensor | None, levels: Tensor) -> Tensor:
        if rows.points and not is_tiled(rows):
            return distances(rows.squared, rows.data, mass, levels)
        return gather(rows, select(rows, mass, levels))

    return quantiles


def as_bin_means(
    operator: Callable[..., tuple[Tensor, ...]],
    gradients: Callable[..., Gradients],
    is_tiled: Callable[[Rows], bool],
) -> Callable[[Rows, Tensor | None, Tensor], Tensor]:
    """``operator`` gives the means, and what ``gradients`` would otherwise have to find again."""

    def in_torch(kind: tuple[bool, bool], data: Tensor, *rest: Tensor) -> Tensor:
        return portable.bin_means(Rows(data, *kind), *rest[:2])

    def forward(kind: tuple[bool, bool], _: Wanted, data: Tensor, *rest: Tensor) -> Gradients:
        return operator(data, *kind, *rest)

    def backward(
        kind: tuple[bool, bool], wanted: Wanted, grad: Tensor, data: Tensor, *rest: Tensor
    ) -> Gradients:
        data_grad, mass_grad = gradients(grad, data, *kind, *rest)
        return data_grad, mass_grad if wanted[1] else None, None

    means = hand_written(in_torch, forward, backward, traceable=True)

    def bin_means(rows: Rows, mass: Tensor | None, edges: Tensor) -> Tensor:
        if is_tiled(rows):
            return rows.map(lambda tile, mass: means((False, False), tile, mass, edges), mass)
        return means((rows.points, rows.squared), rows.data, mass, edges)

    return bin_means
