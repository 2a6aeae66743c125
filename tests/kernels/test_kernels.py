"""Both kernels against NumPy's stable sort, on rows that are hard for a histogram."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from helpers import close
from torch_sftlb import kernels
from torch_sftlb.kernels.rows import Rows
from torch_sftlb.support import memory


def hard_rows(n, dtype):
    rng, info = np.random.default_rng(n), np.finfo(dtype)
    normal = rng.normal(size=n)
    rows = [
        normal,
        np.sort(normal),
        np.sort(normal)[::-1],
        np.full(n, 3.0),
        rng.integers(0, 4, n),
        np.sort(rng.integers(0, 4, n)),
        rng.integers(0, 4, n) + 1e-6 * (np.arange(n) >= n - 3),  # crowded, but not all ties
        rng.random(n) < 0.02,
        np.where(np.arange(n) == 0, 1e30, normal),
        np.where(rng.random(n) < 0.3, 1e12, normal),
        normal * 1e-3 + 1e3 * rng.integers(0, 2, n),
        2.0 ** rng.integers(-120, 120, n),
        rng.integers(-9, 9, n) * float(info.smallest_subnormal),
        rng.uniform(-1, 1, n) * float(info.max),
        1 + rng.integers(0, 2, n) * float(info.eps),
        np.where(normal > 0, 0.0, -0.0),
    ]
    return np.array(rows, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 2, 17, 128, 129, 1000, 13001])
def test_sort_and_selection_are_stable(n, dtype, backend, device):
    rows = hard_rows(n, dtype)
    order, tensor = np.argsort(rows, kind="stable"), torch.tensor(rows, device=device)
    assert (kernels.argsort(tensor, backend).cpu().numpy() == order).all()

    mass = np.random.default_rng(0).integers(0, 4, n) + (np.arange(n) == 0.0)
    for r in (1, 10, 200):
        ranks = np.linspace(0, n - 1, r).astype(int)
        levels = torch.tensor(ranks[None], device=device)
        found = kernels.select(Rows(tensor[None]), None, levels, backend)
        assert (found[0].cpu().numpy() == order[:, ranks]).all()

        amounts = np.linspace(0, mass.sum() - 1, r).round()
        given = (torch.tensor(a[None], dtype=torch.float64, device=device) for a in (mass, amounts))
        found = kernels.select(Rows(tensor[None]), *given, backend)
        expected = [o[np.searchsorted(mass[o].cumsum(), amounts, side="right")] for o in order]
        assert (found[0].cpu().numpy() == expected).all()


@pytest.mark.parametrize("dim", [1, 3, 9, 40])
def test_points_break_ties_like_their_matrix(dim, backend, device, monkeypatch):
    monkeypatch.setattr(memory, "CPU_TILE", 20_000)
    points = np.random.default_rng(0).integers(0, 3, (2, 300, dim)).astype(float)
    ranks = np.array([0, 15, 150, 299])
    rows, levels = Rows(torch.tensor(points, device=device), True), torch.tensor(ranks).to(device)
    found = kernels.select(rows, None, levels.expand(2, -1), backend)
    matrices = np.array([cdist(cloud, cloud) for cloud in points])
    assert (found.cpu().numpy() == np.argsort(matrices, kind="stable")[..., ranks]).all()
    close(rows.gather(found), np.sort(matrices)[..., ranks])


@pytest.mark.parametrize("dim", [2, 3, 40])
@pytest.mark.parametrize("tile", [5000, 50_000])
@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("r", [7, 70, 140])
def test_bin_means_and_their_gradients_in_any_tiling(r, dim, tile, squared, backend, monkeypatch):
    monkeypatch.setattr(memory, "CPU_TILE", tile)
    points = torch.randn(3, 140, dim, dtype=torch.float64, requires_grad=True)
    edges = torch.linspace(0, 1, r + 1, dtype=torch.float64)
    means = kernels.bin_means(Rows(points, True, squared), None, edges, backend)
    matrix = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
    expected = (matrix ** (1 + squared)).sort().values.view(3, 140, r, -1).mean(3)
    close(means, expected)
    incoming = torch.randn_like(means)
    close(*(torch.autograd.grad(value, points, incoming)[0] for value in (means, expected)))


@pytest.mark.parametrize("r", [1, 7, 12, 50, 200])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("points", [False, True])
def test_both_kernels_give_the_same_means_and_gradients_among_ties(points, weighted, r):
    data = torch.randint(4, (2, 120, 3 if points else 120)).double().requires_grad_()
    counts = torch.randint(4, (2, 120)).double().requires_grad_()
    edges, incoming = torch.linspace(0, 1, r + 1).double(), torch.randn(2, 120, r).double()
    results = []
    for backend in ("auto", "torch"):
        mass = counts / counts.sum(1, keepdim=True) if weighted else None
        means = kernels.bin_means(Rows(data, points), mass, edges, backend)
        results.append(
            [means, *torch.autograd.grad(means, [data, counts][: 1 + weighted], incoming)]
        )
    for pair in zip(*results, strict=True):
        close(*pair)
