"""What can be proved about CUDA without one, on ``meta`` tensors; and CUDA against the CPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from conftest import NEEDS_CUDA
from helpers import KNOTS, close, every_loss, leaves, space
from torch_sftlb import FGW, FLB, FTLB, SFTLB, SLB, STLB, AnchorEnergy, Space
from torch_sftlb.kernels import tiles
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
@pytest.mark.parametrize("dim", [3, 40, None])
def test_nothing_leaves_the_device(loss, dim):
    ragged = Space.stack([on_meta((n,), dim, n == 7) for n in (5, 7)])
    for x in (on_meta((2, 8), dim), ragged.normalized()):
        assert watched(loss, x, on_meta((6,), dim)).n_downloads == 0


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

    def counted(problems):
        before = watch.n_downloads, watch.n_uploads
        solutions = solve(problems)
        trips.append((watch.n_downloads - before[0], watch.n_uploads - before[1]))
        return solutions

    monkeypatch.setattr(exact, "solve", counted)
    xs = Space.stack([on_meta((n,), 3) for n in (5, 7, 5, 9)])
    with Watch() as watch:
        watch.stand_in = 1.0
        value = FTLB()(xs, on_meta((6,), None))
        value.backward()
    assert trips == [(1, 1)] and watch.n_downloads == 1 and value.is_meta


def test_seeded_directions_are_made_once_per_device(device):
    x = torch.randn(9, 2, device=device)
    STLB(seed=123)(x, x)
    misses = sliced._cached.cache_info().misses
    STLB(seed=123)(x, x)
    assert sliced._cached.cache_info().misses == misses


@pytest.mark.parametrize("dim", [3, 100])
def test_no_float32_product_runs_at_reduced_precision(dim, backend, device):
    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if "mm" in operation.__name__:
                found.add(args[-1].dtype)
            return operation(*args, **(kwargs or {}))

    x, y = torch.randn(2, 60, dim, device=device)
    loss, found = STLB(seed=0, backend=backend), set()
    expected = loss(x, y)
    torch.set_float32_matmul_precision("medium")
    try:
        with Products():
            values = loss(x, y), loss.pairwise([x, y])[0, 1]
    finally:
        torch.set_float32_matmul_precision("highest")
    assert found == {torch.float64}
    close(torch.stack(values), expected, 1e-5)


@NEEDS_CUDA
@every_loss
def test_cuda_matches_the_cpu(make_loss):
    results = []
    for device in ("cpu", "cuda"):
        tensors = leaves(30, 0, device=device)
        ys = [space(n, n, kind="matrix", device=device) for n in (20, 31)]
        value = make_loss()(Space.from_points(*tensors), ys)
        results.append([value, *torch.autograd.grad(value, tensors, materialize_grads=True)])
    for on_cpu, on_cuda in zip(*results, strict=True):
        assert on_cuda.is_cuda
        close(on_cuda, on_cpu, 1e-7)
