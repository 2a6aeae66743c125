"""Shortest paths along a mesh's edges.

This is Dijkstra's algorithm with a ring of buckets by distance in place of a heap (Dial, 1969). Any
order gives the exact result, since a vertex that improves is queued again; the buckets only keep
that rare. SciPy's holds the GIL, and cannot stop where another source is nearer.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .compiler import Array, Pointer, entry_point, in_chunks, inner
from .intrinsics import at

RING = 32  # buckets: each has a bit in a vertex's state
# The buckets' width is chosen so that only this share of the edges end in the bucket in which they
# begin, and a mean edge spans so many buckets.
SHORT_SHARE, MEAN_SPAN = 0.2, 8


class Edges(NamedTuple):
    """The edges by rows, as in a CSR matrix."""

    starts: Array
    neighbours: Array
    lengths: Array
    bucket_width: float


class Queue(NamedTuple):
    buckets: Array  # (RING, n): the vertices in each
    counts: Array
    states: Array  # for each vertex, the buckets that hold it


def _allocate(n: int) -> Queue:
    return Queue(np.empty((RING, n), np.uint32), np.zeros(RING, np.int64), np.zeros(n, np.int64))


@inner
def _spread(
    graph: Edges, queue: Queue, source: int, distance: Pointer, owner: Pointer, label: int
) -> None:
    starts, neighbours = at(graph.starts, 0), at(graph.neighbours, 0)
    lengths, n = at(graph.lengths, 0), len(queue.states)
    buckets, counts, queued = at(queue.buckets, 0), at(queue.counts, 0), at(queue.states, 0)
    fresh = 1 << RING  # it has improved since its edges were last followed
    distance[source], buckets[0], counts[0], queued[source] = 0.0, source, 1, fresh | 1
    now, n_waiting, scale = 0, 1, 1 / graph.bucket_width
    while n_waiting:
        slot = now % RING
        for k in range(counts[slot]):
            vertex = buckets[slot * n + k]
            state = queued[vertex]
            queued[vertex] = state & ~(fresh | 1 << slot)
            if not state & fresh:
                continue
            if owner is not None:
                owner[vertex] = label
            reached = distance[vertex]
            for edge in range(starts[vertex], starts[vertex + 1]):
                other, length = neighbours[edge], reached + lengths[edge]
                if length < distance[other]:
                    distance[other] = length
                    # The vertex must not go into the bucket that is being read, even after a whole
                    # turn of the ring.
                    later = min(max(int(length * scale), now + 1), now + RING - 1) % RING
                    if not queued[other] & 1 << later:
                        buckets[later * n + counts[later]] = other
                        counts[later] += 1
                        n_waiting += 1
                    queued[other] |= fresh | 1 << later
        n_waiting, counts[slot], now = n_waiting - counts[slot], 0, now + 1


@entry_point
def claim_loop(
    graph: Edges, queue: Queue, source: int, gaps: Array, owners: Array, label: int
) -> None:
    _spread(graph, queue, source, at(gaps, 0), at(owners, 0), label)


@entry_point
def between_loop(
    start: int, stop: int, graph: Edges, queue: Queue, sources: Array, row: Array, results: Array
) -> None:
    out, largest = results
    distance, count = at(row, 0), len(sources)
    for k in range(start, stop):
        for j in range(len(row)):
            distance[j] = np.inf
        _spread(graph, queue, sources[k], distance, None, 0)
        for j in range(count):
            out[k, j] = distance[sources[j]]
        most = 0.0
        for j in range(len(row)):
            most = distance[j] if most < distance[j] < np.inf else most
        largest[k] = most


class Paths:
    def __init__(self, edges: csr_array) -> None:
        lengths = edges.data if edges.data.any() else np.ones(1)
        width = max(float(np.quantile(lengths, SHORT_SHARE)), float(lengths.mean()) / MEAN_SPAN)
        starts, neighbours = edges.indptr.astype(np.int64), edges.indices.astype(np.uint32)
        self.graph, self.n = Edges(starts, neighbours, edges.data, width), edges.shape[0]
        self.queue = _allocate(self.n)

    def claim(self, source: int, gaps: Array, owners: Array, label: int) -> None:
        """Lower ``gaps`` to the distances from ``source``, and label the vertices where it does."""
        claim_loop(self.graph, self.queue, source, gaps, owners, label)

    def between(self, sources: Array) -> tuple[Array, float]:
        """The distances among the sources, and the largest finite one to any vertex."""
        out, largest = np.empty((len(sources), len(sources))), np.empty(len(sources))

        def some(start: int, stop: int) -> None:
            queue, row = _allocate(self.n), np.empty(self.n)
            between_loop(start, stop, self.graph, queue, sources, row, (out, largest))

        in_chunks(some, len(sources), len(sources) * len(self.graph.neighbours))
        return out, float(largest.max())
