"""Print each job's estimate and its measured peak, in bytes for each entry. Linux alone.

test_memory.py runs this in a process whose allocator returns all large blocks at once.
"""

import json
import re
import sys
from pathlib import Path

import networkx as nx
import torch

from torch_sftlb import (
    FGW,
    FTLB,
    GW,
    SLB,
    STLB,
    TLB,
    AnchorEnergy,
    Space,
    barycenter,
    fgw_bounds,
    nearest,
)
from torch_sftlb.support import memory
from torch_sftlb.transport.gromov import search

LOSSES = {
    "TLB": lambda backend: TLB(backend=backend),
    "FTLB": lambda backend: FTLB(backend=backend),
    "TLB with a rule": lambda backend: TLB(16, backend=backend),
    "entropic TLB": lambda backend: TLB(epsilon=1, backend=backend),
    "GW": lambda backend: GW(backend=backend),
    "FGW": lambda backend: FGW(backend=backend),
    "partial FGW": lambda backend: FGW(overlap=0.9, backend=backend),
    "entropic GW": lambda backend: GW(epsilon=1, backend=backend),
    "AnchorEnergy": lambda backend: AnchorEnergy(),
    "SLB": lambda backend: SLB(),
    "exact STLB": lambda backend: STLB(None, 8, backend=backend),
    "STLB": lambda backend: STLB(100, 400, backend=backend),
}


class Recorder:
    """Stands in for a device's capacity, and notes each estimate that is compared with it."""

    largest = 0

    def __lt__(self, estimate):
        Recorder.largest = max(Recorder.largest, estimate)
        return False


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def compare(name, backend, count, n, m, dtype, weights):
    def side(k):
        x, mass = torch.randn(count, k, 3, dtype=getattr(torch, dtype)), torch.rand(count, k) + 1
        mass = None if weights == "equal" else mass.requires_grad_(weights == "learned")
        return Space.from_points(x.requires_grad_(), x[..., 0], mass)

    LOSSES[name](backend)(side(n), side(m)).backward()


def clouds(count, n):
    return Space.from_points(torch.randn(count, n, 3, requires_grad=True))


def mean(count, n, **options):
    return barycenter(clouds(count, n), seed=0, steps=2, **options)


def band(n):
    vertices = torch.cartesian_prod(torch.arange(n // 2), torch.arange(2))
    return vertices, 2 * torch.arange(n // 2 - 1)[:, None] + torch.tensor([0, 2, 3, 1])


OTHERS = {
    "graph": lambda count, n: Space.from_graph(nx.path_graph(n)),
    "mesh": lambda count, n: Space.from_mesh(*band(n)),
    "distances": lambda count, n: Space.from_points(torch.randn(count, n, 3)).distances,
    "coarsened": lambda count, n: clouds(count, 2 * n).coarsened(n).distances.sum().backward(),
    "matrix barycenter": lambda count, n: barycenter(
        torch.randn(3, n, 2), support="matrix", loss=STLB(4, 4, seed=0), steps=2
    ),
    "GW barycenter": lambda count, n: barycenter(clouds(count, n), loss=GW(), seed=0, steps=1),
    "default barycenter": lambda count, n: mean(count, n),
    "default matrix barycenter": lambda count, n: mean(count, n, support="matrix"),
    "TLB barycenter": lambda count, n: mean(count, n, loss=TLB()),
    "SLB barycenter": lambda count, n: mean(count, n, loss=SLB()),
    "nearest": lambda count, n: nearest(clouds(1, n), clouds(count, n), count),
    "nearest under FGW": lambda count, n: nearest(
        clouds(1, n), clouds(count, n), count, distance="fgw"
    ),
    "bounds": lambda count, n: fgw_bounds(clouds(count, n), clouds(count, n)),
}


def measure(name, backend, count, n, m, *rest):
    def run(n, m):
        return (
            OTHERS[name](count, n) if name in OTHERS else compare(name, backend, count, n, m, *rest)
        )

    run(70, 70 - (n != m))  # imports and compiles
    Recorder.largest = 0
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    run(n, m)
    return [size / (count * n * m) for size in (Recorder.largest, resident("VmHWM") - before)]


if __name__ == "__main__":
    memory._capacity, memory.CPU_TILE = (
        lambda device: Recorder(),
        2**15,
    )  # so that tiles hardly count
    search.MAX_START_ARCS = 2**16
    torch.manual_seed(0)
    torch.utils.checkpoint.checkpoint(torch.sin, torch.zeros(1), use_reentrant=False)
    for case in json.loads(sys.argv[1]):
        print(json.dumps([case, *measure(*case)]), flush=True)
