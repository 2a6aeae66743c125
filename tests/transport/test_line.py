"""The sweep over weighted measures, and the cost of a sparse plan, against plain definitions."""

import numpy as np
import ot
import pytest
import torch

from helpers import close, leaves
from torch_sftlb import FTLB, Space
from torch_sftlb.kernels.cpu import lines
from torch_sftlb.transport import line


def measures(values, mass):
    """(N, L, n) atoms, as one group of ``cost_matrix``."""
    return line.sort(torch.tensor(values), torch.tensor(mass), "auto").unsqueeze(0)


@pytest.mark.parametrize("kind", ["random", "ties", "zeros", "offset"])
@pytest.mark.parametrize("groups", [(64, 256), (6, 7)])
def test_the_sweep_matches_pot(kind, groups, monkeypatch):
    monkeypatch.setattr(lines, "MAX_ROWS", groups[0])
    monkeypatch.setattr(lines, "MAX_GROUP", groups[1])
    rng, sides = np.random.default_rng(0), []
    for count, n in ((13, 9), (20, 14)):
        values, mass = rng.normal(size=(count, 2, n)), rng.random((count, n))
        if kind == "ties":
            values, mass = values.round(), mass.round() + 1
        if kind == "zeros":
            mass[:, :3], values[..., 0], values[..., 1] = 0, 1e30, -1e30
        sides.append((values + 1e6 * (kind == "offset"), mass / mass.sum(1, keepdims=True)))
    (u, a), (v, b), real = *sides, slice(3 if kind == "zeros" else 0, None)
    expected = [
        [
            ot.wasserstein_1d(f.T[real], g.T[real], p[real], q[real], p=2).mean()
            for g, q in zip(v, b, strict=True)
        ]
        for f, p in zip(u, a, strict=True)
    ]
    close(line.cost_matrix(measures(u, a), measures(v, b), 2, "auto")[0], expected, 1e-9)


def test_close_pairs_keep_their_digits_and_nan_stays():
    rng = np.random.default_rng(0)
    values, mass = rng.normal(size=(8, 3, 50)), rng.random((8, 50))
    gaps = 10.0 ** -np.arange(1, 9)
    x, y = measures(values, mass), measures(values * (1 + gaps[:, None, None]), mass)
    expected = gaps**2 * (values**2 * mass[:, None]).sum(2).mean(1) / mass.sum(1)
    close(line.cost_matrix(x, y, 2, "auto")[0].diagonal() / torch.tensor(expected), 1, 1e-6)
    assert not line.cost_matrix(x, x, 2, "auto")[0].diagonal().any()
    values[2, 1, 7] = np.nan
    faults = line.cost_matrix(measures(values, mass), y, 2, "auto")[0].isnan()
    assert faults[2].all() and faults.sum() == 8


@pytest.mark.parametrize(("m", "weighted"), [(9, False), (7, False), (9, True)])
def test_the_compiled_plan_cost_has_the_portable_derivatives(m, weighted):
    (x, z, a), (y, w, _) = leaves(9, 0), leaves(m, 1, matrix=True)

    def value(x, backend):
        first = Space.from_points(x, z, a.detach() if weighted else None)
        return FTLB(0.3, backend=backend)([first, first], Space.from_distances(y, w))

    results = []
    for backend in ("auto", "torch"):
        hessian = torch.autograd.functional.hessian(lambda x, b=backend: value(x, b), x)
        results.append([*torch.autograd.grad(value(x, backend), [x, y, z, w]), hessian])
    for pair in zip(*results, strict=True):
        close(*pair)
