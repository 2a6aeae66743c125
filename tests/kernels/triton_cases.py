"""The Triton kernel against the portable one. test_triton.py runs this in Triton's interpreter."""

import numpy as np
import pytest
import torch
import triton.language as tl
from test_kernels import hard_rows
from triton.runtime.interpreter import TensorHandle, interpreter_builder

from helpers import close, leaves, space
from torch_sftlb import SFTLB, STLB, Space, kernels
from torch_sftlb.kernels import gpu
from torch_sftlb.kernels.gpu import launch, selection, trial
from torch_sftlb.kernels.rows import Rows
from torch_sftlb.support import memory

DEVICE = "cpu" if launch.is_interpreted() else "cuda"
pytestmark = pytest.mark.filterwarnings("ignore:.*encountered:RuntimeWarning")


@pytest.fixture(autouse=True)
def quick_sort(request, monkeypatch):
    """The interpreter takes a second for each ``tl.sort``, so NumPy stands in, but for one test."""

    def sort(block):
        return tl.tensor(TensorHandle(np.sort(block.handle.data), block.handle.dtype), block.type)

    if DEVICE == "cpu" and "several_sorts" not in request.node.name:
        monkeypatch.setattr(tl, "sort", sort)


@pytest.mark.parametrize(("n", "r"), [(1, 3), (17, 40), (300, 7), (1100, 3)])
def test_selection_is_stable(n, r):
    rows, ranks = hard_rows(n, np.float32), np.linspace(0, n - 1, r).astype(int)
    given = (torch.tensor(array[None], device=DEVICE) for array in (rows, ranks))
    found = kernels.select(Rows(next(given)), None, next(given), "triton")
    assert (found[0].cpu().numpy() == np.argsort(rows, kind="stable")[:, ranks]).all()


def test_several_sorts_in_a_row_and_rows_in_turn(monkeypatch):
    monkeypatch.setattr(selection, "MAX_PROGRAMS", 2)
    rows, ranks = (
        Rows(torch.randn(1, 3, 3000).to(DEVICE)),
        torch.arange(0, 3000, 150)[None].to(DEVICE),
    )
    assert torch.equal(*(kernels.select(rows, None, ranks, b) for b in ("triton", "torch")))


def test_faults_select_the_portable_columns():
    data = torch.randn(1, 5, 270)
    data[0, [0, 1, 2, 3], 3], data[0, [0, 1, 2, 3], 260] = -torch.inf, -torch.inf
    data[0, 1:3, 9], data[0, 1:3, 100], data[0, 2, 7], data[0, 4] = (
        torch.inf,
        torch.inf,
        torch.nan,
        -torch.nan,
    )
    rows, ranks = Rows(data.to(DEVICE)), torch.tensor([[5, 200]], device=DEVICE)
    assert torch.equal(*(kernels.select(rows, None, ranks, b) for b in ("triton", "torch")))


@pytest.mark.parametrize(
    ("width", "squared", "padded", "r"),
    [(2, False, True, 7), (3, True, False, 1), (12, False, True, 3), (None, False, False, 40)],
)
def test_means_and_gradients_among_ties(width, squared, padded, r, monkeypatch):
    monkeypatch.setattr(memory, "CPU_TILE", 100)
    data = torch.randint(-2, 2, (2, 9, width or 9)).float().to(DEVICE).requires_grad_()
    mass = (torch.arange(9) < torch.tensor([[9], [6]])).double().to(DEVICE)
    mass = mass / mass.sum(1, keepdim=True) if padded else None
    edges = torch.linspace(0, 1, r + 1, dtype=torch.float64, device=DEVICE)
    incoming, results = torch.randn(2, 9, r).to(DEVICE), []
    for backend in ("triton", "torch"):
        rows = Rows(data, width is not None, squared)
        means = kernels.bin_means(rows, mass, edges, backend, padded)
        results.append([means, *torch.autograd.grad(means, data, incoming)])
    for pair in zip(*results, strict=True):
        close(*pair, 1e-4)


@pytest.mark.parametrize(("n", "m", "dim"), [(1, 1, 9), (70, 130, 33)])
def test_differences(n, m, dim):
    x, y = (torch.randn(2, size, dim).to(DEVICE) + 1000 for size in (n, m))
    close(gpu.differences(x, y), (x[:, :, None] - y[:, None]).square().sum(3), 1e-5)


def test_padding_takes_the_kernel_and_weights_or_float64_do_not(monkeypatch):
    calls, right, loss = [], selection.select_ranks, STLB(3, seed=0, backend="triton")
    xs = [torch.randn(n, 2, device=DEVICE) for n in (4, 6)]
    loss(xs, xs[0])
    monkeypatch.setattr(selection, "select_ranks", lambda *args: calls.append(1) or right(*args))
    weighted = Space.from_points(xs[1], None, torch.rand(6).to(DEVICE))
    for side, n_calls in ((xs, 2), (weighted, 0), (xs[1].double(), 0)):
        calls.clear()
        close(loss(side, side), 0)
        assert len(calls) == n_calls


def test_the_default_times_real_kernels(monkeypatch):
    monkeypatch.setattr(trial, "is_interpreted", lambda: False)
    monkeypatch.setattr(trial, "timings", {})
    for means in (False, True):
        trial.prefers_triton(trial.Variant(torch.device(DEVICE), 0, means, False), 50, 4, 2)
    assert len(trial.timings) == 2 and min(map(min, trial.timings.values())) > 0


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
    x, y = torch.randn(2, 2, 5, 3).to(DEVICE)
    ours, plain = (STLB(3, quadrature=quadrature, seed=0, backend=b) for b in ("triton", "torch"))
    close(torch.vmap(ours)(x, y), torch.vmap(plain)(x, y), 1e-5)
    compiled = torch.compile(ours, fullgraph=True, backend="aot_eager")
    x.requires_grad_()
    close(*(torch.autograd.grad(loss(x, y), x)[0] for loss in (compiled, plain)), 1e-5)


@pytest.mark.parametrize("fault", ["differs", "raises"])
def test_a_wrong_kernel_is_never_used(fault, monkeypatch):
    def wrong(*args):
        if fault == "raises":
            raise OSError("no compiler")
        return selection.Selected(*(part.roll(1, 2) for part in right(*args)))

    right, x = selection.select_ranks, torch.randn(9, 2, device=DEVICE)
    monkeypatch.setattr(selection, "select_ranks", wrong)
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


@pytest.mark.parametrize("quadrature", ["midpoint", "mean"])
def test_subnormal_squares_have_a_finite_gradient(quadrature, monkeypatch):
    def flushing(block):
        return TensorHandle(1 / np.sqrt(block.data * (block.data >= 2.0**-126)), block.dtype)

    if DEVICE == "cpu":  # the interpreter lacks a card's flush to zero
        monkeypatch.setattr(interpreter_builder, "create_rsqrt", flushing)
    x = torch.tensor([[46.0, 0, 0], [47, 0, 0], [0, 1, 0]]).softmax(1).to(DEVICE).requires_grad_()
    STLB(3, quadrature=quadrature, backend="triton")(x, torch.rand(4, 2).to(DEVICE)).backward()
    assert x.grad.isfinite().all() and x.grad.any()


def test_no_rounding_gives_a_column_outside_the_row(monkeypatch):
    if DEVICE != "cpu":
        pytest.skip("only the interpreter lets a pass be changed")
    right, rng = selection._buckets, np.random.default_rng(0)

    def unsteady(entries, origin, scale):
        return right(entries * float(rng.uniform(0.9, 1.1)), origin, scale)

    monkeypatch.setattr(selection, "_buckets", unsteady)
    found = selection.select_ranks(Rows(torch.rand(1, 20, 90)), None, torch.arange(4, 90, 9)[None])
    assert found.columns.min() >= 0 and found.columns.max() < 90


def test_a_long_cloud_is_timed_on_some_rows_of_its_true_length(monkeypatch):
    launches, right = [], selection.select_ranks

    def counted(rows, lengths, ranks, n_rows):
        launches.append((rows.n_columns(), n_rows))
        return right(rows, lengths, ranks, n_rows)

    for name, value in [("is_interpreted", lambda: False), ("timings", {})]:
        monkeypatch.setattr(trial, name, value)
    monkeypatch.setattr(trial, "MOST_TIMED_POINTS", 100)
    monkeypatch.setattr(selection, "MAX_PROGRAMS", 2)
    monkeypatch.setattr(selection, "select_ranks", counted)
    trial.prefers_triton(trial.Variant(torch.device(DEVICE), 3, False, False), 500, 4, 500)
    assert set(launches) == {(500, 2)} and min(*trial.timings.values()) > 0
