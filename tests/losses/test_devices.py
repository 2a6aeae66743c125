"""What can be proved about CUDA without one, on ``meta`` tensors; and CUDA against the CPU."""

import sys

import networkx as nx
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from helpers import KNOTS, close, slow, space
from torch_sftlb import FGW, FLB, FTLB, GW, SFTLB, SLB, STLB, TLB, AnchorEnergy, Space, nearest
from torch_sftlb.kernels.rows import Rows
from torch_sftlb.support import memory, precision, tiles
from torch_sftlb.transport import exact, sliced


class Watch(TorchDispatchMode):
    """Fails on mixed devices, and counts operations. Reading a meta tensor fails by itself."""

    def __init__(self):
        super().__init__()
        self.n_operations = self.n_downloads = self.n_uploads = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        devices = {t.device.type for t in tensors if t.ndim or not t.is_cpu}
        assert len(devices) <= 1, f"{operation} mixes {devices}"
        self.n_operations += 1
        if operation is torch.ops.aten._to_copy.default and "device" in kwargs:
            self.n_uploads += args[0].is_cpu and kwargs["device"].type != "cpu"
            if not args[0].is_cpu and kwargs["device"].type == "cpu":
                self.n_downloads += 1
                if args[0].is_meta and self.stand_in:
                    return torch.full(args[0].shape, self.stand_in, dtype=args[0].dtype)
        return operation(*args, **kwargs)

    stand_in = None  # what a download of meta tensors gives, in place of failing


def on_meta(shape, dim, weighted=False):
    """Points in ``dim`` dimensions, or a matrix if it is None."""
    shapes = [(*shape, dim or shape[-1]), (*shape, 2), shape][: 2 + weighted]
    tensors = [torch.empty(s, device="meta", requires_grad=True) for s in shapes]
    build = Space.from_points if dim else Space.from_distances
    return build(*tensors, validate=False)


def watched(loss, x, y, stand_in=None):
    with Watch() as watch:
        watch.stand_in = stand_in
        value = loss(x, y)
        value.sum().backward()
    assert value.is_meta
    return watch


def test_the_watch_catches_mixed_devices_and_reads():
    with pytest.raises(AssertionError, match="mixes"), Watch():
        torch.empty(3, device="meta")[torch.arange(2)]
    with pytest.raises(NotImplementedError), Watch():
        torch.empty(3, device="meta").cpu()


@pytest.mark.parametrize(
    "loss",
    [
        SFTLB(),
        SFTLB(quadrature="mean", seed=0, rescale=True),
        SFTLB(quadrature=KNOTS, projections="iid"),
        STLB(3, projections=torch.eye(3)),
        FLB(),
        SLB(1),
        AnchorEnergy(),
        FTLB(epsilon=0.1),
        FGW(epsilon=0.1),
    ],
    ids=repr,
)
@pytest.mark.parametrize("dim", [3, slow(40), slow(None)])
def test_nothing_leaves_the_device(loss, dim):
    ragged = Space.stack([on_meta((n,), dim, n == 7) for n in (5, 7)])
    for x in (on_meta((2, 8), dim), ragged.normalized()):
        assert watched(loss, x, on_meta((6,), dim)).n_downloads == 0


@pytest.mark.slow
def test_nor_in_tiles_matrices_or_vectors(monkeypatch):
    monkeypatch.setattr(tiles, "GPU_TILE", 40)
    x, y = on_meta((2, 8), 3), on_meta((2, 6), None)
    loss = SFTLB(quadrature="mean", seed=0)
    for call in (loss, STLB(None), loss.pairwise, lambda x, y: loss.embed([*x, *y], 4)):
        assert watched(call, x, y).n_downloads == 0


@pytest.mark.parametrize("options", [{}, {"quadrature": "mean", "seed": 0}])
@pytest.mark.parametrize("ragged", [False, True])
def test_the_operation_count_ignores_batch_size_and_directions(options, ragged):
    def count(batch, n_projections):
        x = on_meta((batch, 30), 3)
        if ragged:
            members = [torch.empty(20 + k, 3, device="meta") for k in range(batch)]
            x = Space.stack(members)
        loss = STLB(10, n_projections, **options)
        return watched(loss, x, on_meta((batch, 25), None)).n_operations

    count(2, 20)  # torch's first checkpoint sets itself up
    assert count(2, 20) == count(16, 20) == count(2, 500)


def test_exact_transport_makes_one_round_trip_per_ragged_batch(monkeypatch):
    solve, trips = exact.solve, []

    def counted(problems, backend):
        before = watch.n_downloads, watch.n_uploads
        solutions = solve(problems, backend)
        trips.append((watch.n_downloads - before[0], watch.n_uploads - before[1]))
        return solutions

    monkeypatch.setattr(exact, "solve", counted)
    xs = Space.stack([on_meta((n,), 3) for n in (5, 7, 5, 9)])
    with Watch() as watch:
        watch.stand_in = 1.0
        value = FTLB()(xs, on_meta((6,), None))
        value.backward()
    assert trips == [(1, 1)] and watch.n_downloads == 1 and value.is_meta


def test_small_gw_pairs_take_one_download():
    xs = Space.stack([on_meta((n,), 3) for n in (5, 7, 5, 9)])
    assert watched(FGW(), xs, on_meta((16,), None), stand_in=1.0).n_downloads == 1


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


class Recorder(TorchDispatchMode):
    """Notes the types of products, the operations' names, and each wait for a value."""

    def __init__(self):
        super().__init__()
        self.product_types, self.names, self.n_waits = set(), set(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.__name__.partition(".")[0]
        self.names.add(name)
        self.n_waits += name in ("_local_scalar_dense", "nonzero", "is_nonzero", "equal")
        if name.endswith("mm"):
            self.product_types.add(args[-1].dtype)
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("dim", [3, 100])
@pytest.mark.parametrize("setting", ["highest", "high", "medium"])
def test_products_keep_their_digits_and_avoid_float64(setting, dim, device):
    x, y = torch.randn(2, 60, dim, device=device)
    loss = STLB(quadrature="mean", seed=0, backend="torch")
    expected = loss(x.double(), y.double())
    torch.set_float32_matmul_precision(setting)
    try:
        with Recorder() as seen:
            values = loss(x.requires_grad_(), y), loss.pairwise([x, y])[0, 1]
            values[0].backward()
    finally:
        torch.set_float32_matmul_precision("highest")
    on_bfloat16 = setting == "medium" and device == "cpu"
    assert seen.product_types == {torch.float64 if on_bfloat16 else torch.float32}
    close(torch.stack(values), expected, 1e-5)


@pytest.mark.parametrize("options", [{}, {"epsilon": 0.1, "tolerance": 1e-3}])
def test_the_exact_losses_avoid_float64_products_too(options, device):
    x, y = (space(n, n, dim=12).to(device, torch.float32) for n in (70, 66))
    with Recorder() as seen:
        value = FTLB(backend="torch", **options)(x, y)
    assert seen.product_types == {torch.float32}
    close(value, FTLB(**options)(x.to(torch.float64), y.to(torch.float64)), 1e-4)


@pytest.mark.parametrize("dim", [9, 768])
def test_split_products_keep_close_pairs_and_give_true_gradients(dim):
    x = torch.randn(1, 40, dim) + 100 * torch.randn(1, 2, dim).repeat(1, 20, 1)
    x[0, 7] = x[0, 5]
    wide = x.double().requires_grad_()
    exact = torch.cdist(wide, wide, compute_mode="donot_use_mm_for_euclid_dist")
    found = Rows(x.requires_grad_(), True).map(lambda tile: tile, as_on_gpu=True)
    torch.testing.assert_close(found.double(), exact, rtol=1e-6, atol=0)
    close(torch.autograd.grad(found.mean(), x)[0], torch.autograd.grad(exact.mean(), wide)[0], 1e-6)


@pytest.mark.parametrize("loss", [STLB(), TLB()], ids=["STLB", "TLB"])
def test_a_ragged_matrix_seldom_waits(loss, monkeypatch):
    trips, download = [], exact.download
    monkeypatch.setattr(exact, "download", lambda tensors: trips.append(1) or download(tensors))
    graphs = [Space.from_graph(nx.random_labeled_tree(4 + k % 20, seed=k)) for k in range(50)]
    with Recorder() as seen:
        loss.pairwise(graphs)
    assert seen.n_waits + len(trips) <= 10


def test_a_step_on_the_device_uploads_nothing_and_takes_no_qr():
    x, loss = on_meta((2, 8), 3), SFTLB(quadrature=KNOTS)
    loss(x, x)
    assert watched(loss, x, x).n_uploads == 0
    with Recorder() as seen:
        loss(x, x)
    assert "linalg_qr" not in seen.names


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
