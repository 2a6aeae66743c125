"""The compiled search for shortest paths along a mesh's edges.

SciPy's holds the GIL, and cannot stop where another source is nearer. This one files vertices in a
ring of buckets by distance. Any order gives the exact result, since a vertex that improves is
filed again; the buckets only keep that rare.
"""

import numpy as np

from .primitives import Array, Pointer, at, entry_point, inner

RING = 32


def allocate(n: int) -> tuple[Array, ...]:
    """For each bucket its vertices and their count; for each vertex its buckets, and its state."""
    return np.empty((RING, n), np.uint32), np.zeros(RING, np.int64), np.zeros(n, np.int64)


@inner
def _spread(
    graph: Array, width: float, memory: Array, source: int, distance: Pointer, owner: Pointer,
    label: int,
) -> None:  # fmt: skip
    starts, neighbours, lengths = at(graph[0], 0), at(graph[1], 0), at(graph[2], 0)
    buckets, counts, filed, n = at(memory[0], 0), at(memory[1], 0), at(memory[2], 0), len(memory[2])
    fresh = 1 << RING  # it has improved since its edges were last followed
    distance[source], buckets[0], counts[0], filed[source] = 0.0, source, 1, fresh | 1
    now, n_waiting, scale = 0, 1, 1 / width
    while n_waiting:
        slot = now % RING
        for k in range(counts[slot]):
            vertex = buckets[slot * n + k]
            state = filed[vertex]
            filed[vertex] = state & ~(fresh | 1 << slot)
            if not state & fresh:
                continue
            if owner is not None:
                owner[vertex] = label
            reached = distance[vertex]
            for edge in range(starts[vertex], starts[vertex + 1]):
                other, length = neighbours[edge], reached + lengths[edge]
                if length < distance[other]:
                    distance[other] = length
                    later = min(max(int(length * scale), now + 1), now + RING - 1) % RING
                    if not filed[other] & 1 << later:
                        buckets[later * n + counts[later]] = other
                        counts[later] += 1
                        n_waiting += 1
                    filed[other] |= fresh | 1 << later
        n_waiting, counts[slot], now = n_waiting - counts[slot], 0, now + 1


@entry_point
def claim(
    graph: Array, width: float, memory: Array, source: int, gaps: Array, owners: Array, label: int
) -> None:
    """Lower ``gaps`` to the distances from ``source``, and label the vertices where it does."""
    _spread(graph, width, memory, source, at(gaps, 0), at(owners, 0), label)


@entry_point
def between(
    start: int, stop: int, graph: Array, width: float, memory: Array, sources: Array, row: Array,
    out: Array, largest: Array,
) -> None:  # fmt: skip
    """From each source to all sources, and its largest finite distance to any vertex."""
    distance, count = at(row, 0), len(sources)
    for k in range(start, stop):
        for j in range(len(row)):
            distance[j] = np.inf
        _spread(graph, width, memory, sources[k], distance, None, 0)
        for j in range(count):
            out[k, j] = distance[sources[j]]
        most = 0.0
        for j in range(len(row)):
            most = distance[j] if most < distance[j] < np.inf else most
        largest[k] = most
