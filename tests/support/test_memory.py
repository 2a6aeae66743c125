"""Each estimate behind a refusal for size, against the measured peak of the process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch_sftlb import GW, SLB, STLB, TLB, AnchorEnergy, Space, barycenter
from torch_sftlb.support import memory

PAIR, BATCH = [1, 500, 500, "float32", "equal"], [4, 260, 250, "float64", "equal"]
WEIGHTED, LEARNED = ([4, 200, 200, "float32", weights] for weights in ("fixed", "learned"))
COMPILED = ["FTLB", "TLB with a rule", "GW", "FGW", "partial FGW", "AnchorEnergy", "SLB"]
EITHER = ["TLB", "entropic TLB", "entropic GW", "exact STLB", "STLB"]
CASES = [
    *([name, "auto", *sizes] for name in COMPILED + EITHER for sizes in (PAIR, BATCH)),
    *([name, "torch", *sizes] for name in EITHER for sizes in (PAIR, BATCH)),
    *([name, "auto", *WEIGHTED] for name in ("TLB", "FGW", "SLB", "STLB")),
    *([name, "auto", *LEARNED] for name in ("TLB", "FGW")),
    ["GW", "torch", *PAIR],
    *(["bounds", "auto", *sizes] for sizes in ([1, 500, 500], [20, 200, 200])),
    ["nearest", "auto", 20, 300, 300],
    ["nearest under FGW", "auto", 12, 200, 200],
    *(["default barycenter", "auto", count, 400, 400] for count in (3, 40)),
    *(["default matrix barycenter", "auto", count, 500, 500] for count in (3, 30)),
    *([f"{name} barycenter", "auto", 4, 600, 600] for name in ("TLB", "SLB")),
    *(["GW barycenter", "auto", count, 300, 300] for count in (2, 24)),
    *([name, "auto", 1, 1200, 1200] for name in ("graph", "mesh", "matrix barycenter")),
    *([name, "auto", count, 900, 900] for name in ("distances", "coarsened") for count in (1, 3)),
]


@pytest.mark.slow
@pytest.mark.skipif(not os.access("/proc/self/clear_refs", os.W_OK), reason="needs Linux's /proc")
def test_estimates_cover_the_peak_and_not_far_more():
    command = [sys.executable, str(Path(__file__).parent / "peak_memory.py"), json.dumps(CASES)]
    env = os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536", "OMP_NUM_THREADS": "1"}
    lines = subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout
    results = [json.loads(line) for line in lines.splitlines()]
    assert len(results) == len(CASES)
    assert [result for result in results if not 0.85 <= result[1] / result[2] <= 3] == []


@pytest.mark.parametrize("loss", [TLB(), GW(), SLB(), AnchorEnergy(), STLB(None)], ids=repr)
def test_a_batch_is_refused_where_one_pair_fits(loss, monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda device: 2e6)
    x = torch.randn(300, 60, 3)
    assert loss(x[0], x[1]) > 0
    ragged = Space.stack([*x[1:], x[0, :59]]) if loss.__class__ is not STLB else x
    for call, side in ((loss, x), (loss, ragged), (loss.pairwise, x)):
        with pytest.raises(ValueError, match="GB of memory"):
            call(side, side)


@pytest.mark.parametrize(
    ("count", "size", "loss"), [(3, 100_000, GW(overlap=(1, 0.9))), (2000, 500, GW())]
)
def test_a_gw_barycenter_counts_its_inputs(count, size, loss, monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda device: 16e9)
    with pytest.raises(ValueError, match=r"barycenter.*GB of memory.*coarsened"):
        barycenter(torch.randn(count, size, 3), min(size, 500), loss=loss)
