"""What mypy makes of a user's file."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ACCEPTED = """
import numpy as np
import torch
from torch_sftlb import *
x, a = torch.randn(5, 2), np.zeros((5, 2))
s = Space.from_points(a, x, [1, 2, 3, 4, 5])
value: torch.Tensor = STLB()(x, a) + TLB()(s, [s, s]) + FLB()([x, x], [a, a])
GW()([x, s, a], STLB().lift(x).points).backward()
STLB()([STLB().lift(x), x], x).item()
mixed: list[torch.Tensor | Space] = [x, s]
STLB(quadrature=([0.5], np.ones(1)), projections=x).pairwise(mixed, (x, a)).sum()
Space.from_distances([[0, 1.5], [1.5, 0]]).to("cpu").distances.sum()
barycenter([s, s], lambdas=[1, 2], loss=TLB(), init=x).points.sum()
nearest(a, [x], distance="fgw").indices.sum() + fgw_bounds(x, Space.stack([x, s])[0]).upper
"""
FLAGGED = """\
STLB(quadrature="meen")
STLB(reduction="avg")
TLB(backend="gpu")
Space.from_points(x, metric="euclid")
nearest(x, [x], distance="gww")
STLB()(x, x, 4)
STLB()(x, x).itme()
"""


@pytest.mark.slow
def test_mypy_accepts_ordinary_calls_and_flags_slips(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "user.py").write_text(ACCEPTED + FLAGGED)
    command = [sys.executable, "-m", "mypy", str(tmp_path / "user.py")]
    report = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    lines = {int(line) for line in re.findall(r"user.py:(\d+): error", report.stdout)}
    first = ACCEPTED.count("\n") + 1
    assert lines == set(range(first, first + FLAGGED.count("\n"))), report.stdout
