"""Print each job's estimate and its measured peak, in bytes for each entry. Linux alone.

test_memory.py runs this in a process whose allocator returns all large blocks at once.
"""

import json
import re
import sys
from pathlib import Path

import torch

from torch_sftlb import FGW, FTLB, GW, SLB, STLB, TLB, AnchorEnergy, Space
from torch_sftlb.kernels import tiles
from torch_sftlb.support import memory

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


def measure(name, backend, count, n, m, dtype, weighted):
    def run(n, m):
        x = torch.randn(count, max(n, m), 3, dtype=getattr(torch, dtype))
        sides = [
            Space.from_points(
                (x[:, :k] + 0.05 * torch.randn(count, k, 3)).requires_grad_(),
                x[:, :k, 0],
                torch.rand(count, k) + 1 if weighted else None,
            )
            for k in (n, m)
        ]
        LOSSES[name](backend)(*sides).backward()

    run(70, 70 - (n != m))  # imports and compiles
    Recorder.largest = 0
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    run(n, m)
    return [
        round(size / (count * n * m)) for size in (Recorder.largest, resident("VmHWM") - before)
    ]


if __name__ == "__main__":
    memory._capacity, tiles.CPU_TILE = (
        lambda device: Recorder(),
        2**15,
    )  # so that tiles hardly count
    torch.utils.checkpoint.checkpoint(torch.sin, torch.zeros(1), use_reentrant=False)
    for case in json.loads(sys.argv[1]):
        print(json.dumps([case, *measure(*case)]), flush=True)
