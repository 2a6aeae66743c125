"""The Triton kernel against the portable one. test_triton.py runs this in Triton's interpreter."""

import numpy as np
import pytest
import torch
from test_kernels import hard_rows

from helpers import close, leaves, space
from torch_sftlb import SFTLB, STLB, Space, kernels
from torch_sftlb.kernels import tiles, trial
from torch_sftlb.kernels.rows import Rows
from torch_sftlb.kernels.triton import launch, select

DEVICE = "cpu" if launch.is_interpreted() else "cuda"
pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")


@pytest.mark.parametrize(("n", "dtype"), [(1, "f4"), (17, "f8"), (129, "f4"), (300, "f8")])
def test_selection_is_stable(n, dtype):
    rows = hard_rows(n, np.dtype(dtype))
    order, tensor = np.argsort(rows, kind="stable"), torch.tensor(rows[None], device=DEVICE)
    mass = np.random.default_rng(0).integers(0, 4, n) + (np.arange(n) == 0) * 1.0
    ranks, amounts = (
        np.linspace(0, n - 1, 18).astype(int),
        np.linspace(0, mass.sum() - 1, 5).round(),
    )
    found = kernels.select(Rows(tensor), None, torch.tensor(ranks[None]).to(DEVICE), "triton")
    assert (found[0].cpu().numpy() == order[:, ranks]).all()
    found = kernels.select(
        Rows(tensor), *(torch.tensor(a[None]).to(DEVICE) for a in (mass, amounts)), "triton"
    )
    expected = [o[np.searchsorted(mass[o].cumsum(), amounts, side="right")] for o in order]
    assert (found[0].cpu().numpy() == expected).all()


def test_the_tiling_of_a_card(monkeypatch):
    monkeypatch.setattr(launch, "INTERPRETED", launch.ON_A_CARD)
    rows = Rows(torch.randint(50, (1, 3, 150)).float().to(DEVICE))
    edges = torch.linspace(0, 1, 4).double().to(DEVICE)
    close(*(kernels.cell_means(rows, None, edges, b) for b in ("triton", "torch")), 1e-6)


@pytest.mark.parametrize("r", [1, 7, 40])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("width", "squared"), [(2, False), (3, True), (12, False), (None, False)])
def test_means_and_gradients_among_ties(width, squared, weighted, r, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", 300)
    data = torch.randint(-2, 2, (2, 14, width or 14)).double().to(DEVICE).requires_grad_()
    counts = torch.randint(4, (2, 14)).double().to(DEVICE).requires_grad_()
    edges = torch.linspace(0, 1, r + 1, dtype=torch.float64, device=DEVICE)
    incoming, results = torch.randn(2, 14, r).double().to(DEVICE), []
    for backend in ("triton", "torch"):
        mass = counts / counts.sum(1, keepdim=True) if weighted else None
        means = kernels.cell_means(Rows(data, width is not None, squared), mass, edges, backend)
        results.append(
            [means, *torch.autograd.grad(means, [data, counts][: 1 + weighted], incoming)]
        )
    for pair in zip(*results, strict=True):
        close(*pair)


@pytest.mark.parametrize("quadrature", ["midpoint", "mean"])
def test_a_ragged_float32_loss_and_its_faults(quadrature):
    tensors = leaves(20, 0, dtype=torch.float32, device=DEVICE)
    ys = [space(n, n, kind="matrix").to(DEVICE, torch.float32) for n in (9, 13)]
    results = []
    for backend in ("triton", "torch"):
        loss = SFTLB(quadrature=quadrature, seed=0, backend=backend)
        value = loss(Space.from_points(*tensors), ys)
        results.append([value, *torch.autograd.grad(value, tensors)])
        for bad in (torch.nan, -torch.inf):
            spoiled = ys[0].distances.clone()
            spoiled[2, 3] = bad
            assert not loss(
                Space.from_distances(spoiled, ys[0].features, validate=False), ys
            ).isfinite()
    for pair in zip(*results, strict=True):
        close(*pair, 1e-5)


@pytest.mark.parametrize("quadrature", ["midpoint", "mean"])
def test_transforms_and_the_compiler(quadrature):
    x, y = torch.randn(2, 2, 9, 3).double().to(DEVICE)
    ours, plain = (STLB(3, quadrature=quadrature, seed=0, backend=b) for b in ("triton", "torch"))
    close(torch.vmap(ours)(x, y), torch.vmap(plain)(x, y))
    compiled = torch.compile(ours, fullgraph=True, backend="aot_eager")
    x.requires_grad_()
    close(*(torch.autograd.grad(loss(x, y), x)[0] for loss in (compiled, plain)))


@pytest.mark.parametrize("fault", ["differs", "raises"])
def test_a_wrong_kernel_is_never_used(fault, monkeypatch):
    def wrong(*args):
        if fault == "raises":
            raise OSError("no compiler")
        return tuple(part.roll(1, 2) for part in right(*args))

    right, x = select.select, torch.randn(9, 2, device=DEVICE)
    monkeypatch.setattr(select, "select", wrong)
    monkeypatch.setattr(trial, "_faults", {})
    trial._warn_once.cache_clear()
    with pytest.raises(RuntimeError, match="self-check"):
        STLB(backend="triton")(x, 2 * x)
    # As on a card, where "auto" asks for Triton without insisting.
    passes = trial.passes
    monkeypatch.setattr(trial, "passes", lambda *args: passes(*args[:-1], False))
    with pytest.warns(RuntimeWarning, match="self-check") as caught:
        for rule in ("midpoint", "mean", "midpoint"):
            close(
                *(STLB(quadrature=rule, seed=0, backend=b)(x, 2 * x) for b in ("triton", "torch"))
            )
    assert sum("self-check" in str(warning.message) for warning in caught) == 1
