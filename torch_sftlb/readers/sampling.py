"""Farthest-point samples of a surface, and their distances along its edges."""

import heapq
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ..kernels import cpu
from ..support.types import Array
from .surfaces import Surface

if TYPE_CHECKING:
    from ..kernels.cpu.paths import Paths


class _SciPyPaths:
    """What the compiled ``Paths`` gives, more slowly, where Numba does not load."""

    def __init__(self, edges: csr_array) -> None:
        self.edges = edges

    def claim(self, source: int, gaps: Array, owners: Array, label: int) -> None:
        """Lower ``gaps`` to the distances from the farthest vertex of a part."""
        row = dijkstra(self.edges, indices=source, limit=gaps[source])
        owners[row < gaps] = label
        np.minimum(gaps, row, out=gaps)

    def between(self, sources: Array) -> tuple[Array, float]:
        """The distances among the sources, and the largest finite one to any vertex."""
        out, largest = np.empty((len(sources), len(sources))), 0.0
        for k, source in enumerate(sources):
            row = dijkstra(self.edges, indices=source)
            out[k], largest = row[sources], max(largest, row[row < np.inf].max())
        return out, largest


def _paths(surface: Surface) -> "Paths | _SciPyPaths":
    if not cpu.available():
        return _SciPyPaths(surface.edges)
    from ..kernels.cpu.paths import Paths

    return Paths(surface.edges)


def _parts_in_turn(shares: Array, sizes: Array, count: int) -> list[int]:
    """The part that each sample goes to, by Sainte-Laguë's rule for seats."""
    queue = [(-float(share), part, 0) for part, share in enumerate(shares)]
    heapq.heapify(queue)
    turns = []
    for _ in range(count):
        _, part, taken = heapq.heappop(queue)
        turns.append(part)
        if taken + 1 < sizes[part]:
            heapq.heappush(queue, (-float(shares[part]) / (2 * taken + 3), part, taken + 1))
    return turns


def farthest_points(surface: Surface, mass: Array, count: int) -> tuple[Array, Array]:
    """The sampled vertices, and each vertex's nearest sample. Parts get them by their mass."""
    n, parts, paths = len(surface.vertices), surface.parts, _paths(surface)
    turns = _parts_in_turn(
        np.bincount(parts, mass if mass.any() else None), np.bincount(parts), count
    )
    members = {part: np.flatnonzero(parts == part) for part in set(turns)}
    for part, own in members.items():  # ties, as at the start, go to the outermost vertex
        offsets = surface.vertices[own] - surface.vertices[own].mean(0)
        members[part] = own[np.argsort(-np.linalg.norm(offsets, axis=1), kind="stable")]
    samples, gaps, nearest = np.empty(count, np.int64), np.full(n, np.inf), np.full(n, -1)
    for k, part in enumerate(turns):
        samples[k] = members[part][gaps[members[part]].argmax()]
        paths.claim(int(samples[k]), gaps, nearest, k)
    unassigned = nearest < 0  # on a part without a sample
    if unassigned.any():
        nearest[unassigned] = KDTree(surface.vertices[samples]).query(surface.vertices[unassigned])[
            1
        ]
    return samples, nearest


def along_edges(surface: Surface, samples: Array) -> tuple[Array, float]:
    """Symmetric distances, infinite between parts; and the largest finite one to any vertex."""
    distances, largest = _paths(surface).between(samples)
    return np.minimum(distances, distances.T), largest
