"""Rounded products, directions, and a device without float64. ``card/`` has the rest of CUDA."""

import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from helpers import KNOTS, close, slow, space
from torch_sftlb import FGW, FLB, GW, SFTLB, SLB, STLB, TLB, AnchorEnergy, Space, nearest
from torch_sftlb.kernels import rows
from torch_sftlb.kernels.cpu.slices import orthonormal_rows
from torch_sftlb.support import memory, precision
from torch_sftlb.transport import sliced


def on_meta(shape, dim, weighted=False):
    """Points in ``dim`` dimensions, or a matrix if it is None."""
    shapes = [(*shape, dim or shape[-1]), (*shape, 2), shape][: 2 + weighted]
    tensors = [torch.empty(s, device="meta", requires_grad=True) for s in shapes]
    build = Space.from_points if dim else Space.from_distances
    return build(*tensors, validate=False)


def test_seeded_directions_are_made_once_per_device(device):
    x = torch.randn(9, 2, device=device)
    STLB(seed=123)(x, x)
    misses = sliced._cached.cache_info().misses
    STLB(seed=123)(x, x)
    assert sliced._cached.cache_info().misses == misses


def test_a_compiled_graph_leaves_no_tensor_on_the_device(monkeypatch):
    """It may run in a CUDA graph's memory pool, where torch refuses what outlives the call."""
    devices, cached = [], sliced._cached
    monkeypatch.setattr(sliced, "_cached", lambda *key: devices.append(key[-1]) or cached(*key))
    operator = torch.ops.torch_sftlb.seeded_directions.default
    real_kernel = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)  # and not the one for meta
    assert operator.redispatch(real_kernel, torch.empty(0, device="meta"), 11, 5, 3, True).is_meta
    assert devices == [torch.device("cpu")]


class RoundedProducts(TorchDispatchMode):
    """Cuts the factors of float32 products to the 11 bits of TF32."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.__name__.partition(".")[0].endswith("mm") and args[-1].dtype == torch.float32:
            args = (
                *args[:-2],
                *((t.view(torch.int32) & -(2**13)).view(t.dtype) for t in args[-2:]),
            )
        return operation(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "loss",
    [STLB(seed=0, backend="torch"), TLB(epsilon=0.05, tolerance=1e-4, backend="torch"), GW()],
    ids=["STLB", "entropic", "GW"],
)
def test_tf32_changes_no_value(loss, monkeypatch):
    x = torch.randn(90, 3)
    y = x + (0.3 if isinstance(loss, TLB) else 1e-3) * torch.randn(90, 3)
    expected = loss(x, y)
    monkeypatch.setattr(precision, "_product_format", lambda on_cpu: "tf32")
    with RoundedProducts():
        close(loss(x, y) / expected, 1, 1e-3)


@pytest.mark.slow
def test_the_compiler_keeps_the_leading_bits_apart():
    x = torch.randn(1000)
    for split in (precision._leading_bits, torch.compile(precision._leading_bits)):
        assert not (split(x).view(torch.int32) % 2**13).any()
        close(split(x) / x, 1, 2**-12)


@pytest.mark.parametrize("dim", [3, 100])
@pytest.mark.parametrize("setting", ["highest", "high", "medium"])
def test_products_keep_their_digits(setting, dim, device):
    x, y = torch.randn(2, 60, dim).to(device)
    loss = STLB(quadrature="mean", seed=0, backend="torch")
    expected = loss(x.double(), y.double())
    torch.set_float32_matmul_precision(setting)
    try:
        values = loss(x, y), loss.pairwise([x, y])[0, 1]
    finally:
        torch.set_float32_matmul_precision("highest")
    close(torch.stack(values), expected, 1e-5)


@pytest.mark.parametrize("dim", [9, 768])
def test_differences_keep_close_pairs_and_give_true_gradients(dim, device):
    x = (torch.randn(1, 40, dim) + 100 * torch.randn(1, 2, dim).repeat(1, 20, 1)).to(device)
    x[0, 7] = x[0, 5]
    wide = x.double().requires_grad_()
    exact = torch.cdist(wide, wide, compute_mode="donot_use_mm_for_euclid_dist")
    found = precision.root(rows.difference_distances(x.requires_grad_(), x))
    torch.testing.assert_close(found.double().cpu(), exact.cpu(), rtol=2e-6, atol=0)
    close(torch.autograd.grad(found.mean(), x)[0], torch.autograd.grad(exact.mean(), wide)[0], 1e-6)


@pytest.mark.parametrize("shape", [(5, 1, 1), (7, 10, 10), (1, 24, 6)])
def test_gram_schmidt_gives_the_bases_of_a_qr(shape):
    gaussians = torch.randn(shape, dtype=torch.float64)
    gaussians[0, 0, 0] = 0
    close(orthonormal_rows(gaussians), sliced._from_gaussians(gaussians, True), 1e-10)


@pytest.mark.parametrize("count", [2, 4])
def test_reflections_give_uniform_orthonormal_bases(count):
    bases = sliced._by_reflections(torch.randn(20_000, 4, count)).view(-1, count, 4)
    close(bases @ bases.mT, torch.eye(count).expand(20_000, -1, -1), 1e-5)
    close(bases.mean(0), torch.zeros(count, 4), 0.02)
    close(bases.pow(4).mean(0), torch.full((count, 4), 1 / 8), 0.01)


class WithoutFloat64(TorchDispatchMode):
    """Makes the meta device refuse float64 as Apple's MPS does."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if (
                isinstance(tensor, torch.Tensor)
                and tensor.is_meta
                and tensor.dtype == torch.float64
            ):
                raise TypeError("This device has no float64.")
        return result


@pytest.mark.parametrize("dim", [3, slow(40), slow(None)])
def test_a_device_without_float64(dim):
    with WithoutFloat64():
        xs, y = [on_meta((n,), dim, n == 7) for n in (5, 7, 6)], on_meta((6,), dim)
        for quadrature in ("midpoint", "mean", KNOTS):
            loss = SFTLB(quadrature=quadrature, seed=0)
            values = loss(Space.stack(xs).normalized(), y), loss.pairwise(xs), loss.embed(xs, 4)
            sum(value.sum() for value in values).backward()
        STLB(None)(xs[0], y.coarsened(6)).backward()
        STLB()(xs[1].coarsened(3), y).backward()
        for refusing in (TLB(), FGW(), FLB(), SLB(), AnchorEnergy(), nearest):
            with pytest.raises(ValueError, match=r"needs float64.*to\('cpu'\)"):
                refusing(y, y)


@pytest.mark.parametrize("quadrature", ["midpoint", "mean", KNOTS])
def test_float32_weights_give_the_same_values(quadrature, monkeypatch):
    xs = [space(n, n, weighted=n == 30).to(torch.float32) for n in (100, 30, 40)]
    loss = SFTLB(quadrature=quadrature, seed=0, backend="torch")
    expected = loss(xs, xs[2]), loss.pairwise(xs)
    monkeypatch.setattr(memory, "_constants", {})
    for name, module in sys.modules.items():
        if name.startswith("torch_sftlb") and hasattr(module, "wide_type"):
            monkeypatch.setattr(module, "wide_type", lambda device: torch.float32)
    close(loss(xs, xs[2]), expected[0], 1e-4)
    close(loss.pairwise(xs), expected[1], 1e-4)


def test_the_simplex_counts_against_the_host(monkeypatch):
    x = on_meta((1000,), 3)
    monkeypatch.setattr(memory, "_capacity", lambda device: 3e7 if device.type == "meta" else 2e7)
    TLB(4).encoder([x], [x], torch.float32)
    with pytest.raises(ValueError, match="but cpu has"):
        TLB(4, backend="torch").encoder([x], [x], torch.float32)
