"""The stand-in gives the CPU's values and gradients, on the ways that only a card takes."""

from contextlib import nullcontext

import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.data import Data

import pretend
import public_data
from card.standing_in import needs_triton, with_triton
from helpers import close, every_loss, leaves, space
from torch_sftlb import FGW, FLB, GW, SFTLB, STLB, TLB, Space, barycenter, maybe_isomorphic, nearest
from torch_sftlb.barycenter.starts import densest_part
from torch_sftlb.kernels.gpu import selection, trial
from torch_sftlb.losses import dense, pairwise
from torch_sftlb.sklearn import SpaceDistances, SpaceKernel, SpaceVectors
from torch_sftlb.support import memory

CARD = "pretend"
either_kernel = pytest.mark.parametrize(
    "kernel", [nullcontext, pytest.param(with_triton, marks=needs_triton)], ids=["torch", "triton"]
)


def assert_agree(function, tensors, tolerance=1e-7):
    """In its value, and in the gradient of a weighted sum of that."""
    results = []
    for device in ("cpu", CARD):
        own = [tensor.detach().to(device).requires_grad_() for tensor in tensors]
        value = function(*own)
        shares = torch.linspace(1, 2, value.numel()).view(value.shape).to(device)
        results.append([value, *torch.autograd.grad(value, own, shares, materialize_grads=True)])
    for on_cpu, on_card in zip(*results, strict=True):
        assert on_card.is_cuda and on_card.dtype == on_cpu.dtype
        close(on_card, on_cpu, tolerance)


@every_loss
@pytest.mark.parametrize("is_on_host", [True, False])
def test_a_loss_and_its_matrix(make_loss, is_on_host, monkeypatch):
    if not is_on_host:
        monkeypatch.setattr(dense.DenseLoss, "_placed", lambda self, sides, paired: sides)

    def values(*tensors):
        x, loss = Space.from_points(*tensors), make_loss()
        ys = [space(n, n, kind="matrix", device=x.device) for n in (8, 11)]
        return torch.cat([loss(x, ys)[None], loss.pairwise([x, *ys])[0]])

    assert_agree(values, leaves(10, 0))


def test_plans_and_matches_come_back_from_the_host():
    x, y = space(12, 0, weighted=True), space(9, 1)
    hints = {"pairs": [[0, 0], [3, 1]], "start": GW().plan(x, y).to(CARD)}
    with torch.autocast("cpu"), torch.device(CARD), pretend.counting() as counts:
        plan, match = (
            FGW().plan(x.to(CARD), y.to(CARD)),
            GW().match(x.to(CARD), y.to(CARD), **hints),
        )
    assert plan.is_cuda and match.distance.is_cuda and match.plan.is_cuda and counts.launches < 150
    close(plan, FGW().plan(x, y))
    close(match.plan.to_dense(), GW().match(x, y, **hints).plan.to_dense())


SIZES = [1, 2, 5, 5, 5, 5, 9, 17, 17, 18, 30, 31, 44, 44, 70, 90]


@pytest.mark.parametrize("loss", [STLB(4, 8, seed=0), FLB(), FLB(3)], ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("budget", [2**11, pairwise.BLOCK_ENTRIES])
def test_buckets_give_the_matrix_of_the_members_alone(loss, dtype, budget, monkeypatch):
    monkeypatch.setattr(pairwise, "BLOCK_ENTRIES", budget)

    def matrices(*clouds):
        mass = torch.arange(1, 10, device=clouds[0].device)
        xs = [*clouds, Space.from_points(clouds[6], None, mass), Space.from_points(clouds[8])]
        xs.append(Space.from_distances(Space.from_points(clouds[9]).distances * 2))
        found = loss.pairwise(xs), loss.pairwise(Space.stack(clouds[3:]), xs[::2])
        assert torch.equal(found[0], found[0].T) and found[0][8, 17] < 1e-6
        return torch.cat([matrix.flatten() for matrix in found]).square()

    clouds = [torch.randn(n, 3, dtype=dtype) for n in SIZES]
    assert_agree(matrices, clouds, 1e-9 if dtype == torch.float64 else 3e-4)


def test_buckets_keep_the_digits_of_near_copies():
    base, loss = torch.randn(20, 3), STLB(seed=0)
    xs = [base.repeat(1 + k % 3, 1) + 1e-3 * torch.randn(20 + 20 * (k % 3), 3) for k in range(12)]
    exact = loss.pairwise([x.double() for x in xs]) + torch.eye(12)
    close((loss.pairwise([x.to(CARD) for x in xs]).cpu() + torch.eye(12)) / exact, 1, 2e-3)


def test_vectors_of_a_ragged_collection():
    clouds = [torch.randn(n, 3, dtype=torch.float64) for n in SIZES[::-1]]
    assert_agree(lambda *xs: STLB(4, 8, seed=0).embed(list(xs), 6), clouds)


@either_kernel
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_leaves_distances_alone(kernel, dtype):
    x = 100 * torch.randn(100, 20)
    on_card = Space.from_points(x.to(CARD))
    with kernel(), torch.autocast(CARD, dtype):
        found = on_card.distances, on_card.normalized().distances
    exact = torch.cdist(x.double(), x.double(), compute_mode="donot_use_mm_for_euclid_dist")
    close(found[0], exact, 1e-5)
    close(found[1], exact / exact.max(), 1e-5)


@either_kernel
@pytest.mark.parametrize("far", [slice(-1, None), slice(50, None)], ids=["point", "cluster"])
def test_far_points_leave_close_pairs_their_digits(kernel, far, monkeypatch):
    monkeypatch.setattr(dense.DenseLoss, "_placed", lambda self, sides, paired: sides)
    x, y = torch.randn(2, 100, 20)
    x[far] += 1e6
    y[far] = x[far]
    exact = torch.cdist(x.double(), x.double(), compute_mode="donot_use_mm_for_euclid_dist")
    with kernel():
        close(Space.from_points(x.to(CARD)).distances, exact, 1e-5)
        value = TLB()(x.to(CARD), y.to(CARD))
    close(value, TLB()(x.double(), y.double()), 3e-2)


def test_graphs_and_arrays_join_the_card():
    path, lengths = nx.path_graph(4), torch.tensor([1.0, 2.0, 4.0]).to(CARD)
    assert maybe_isomorphic(path, Space.from_graph(path).to(CARD))
    assert not maybe_isomorphic(Space.from_graph(nx.star_graph(3)).to(CARD), path)
    edges = torch.tensor([[0, 1, 2], [1, 2, 3]])
    for graph, given in [
        (path, lengths),
        (path, list(lengths)),
        (nx.to_numpy_array(path), lengths.diag(1) + lengths.diag(-1)),
        (Data(edge_index=edges.to(CARD), num_nodes=4), lengths),
    ]:
        found = Space.from_graph(graph, edge_length=given).distances
        assert found.is_cuda
        close(found[0], [0, 1, 3, 7])
    points = np.random.default_rng(0).normal(size=(6, 2))
    held = STLB(seed=0).lift(torch.tensor(points).to(CARD))
    close(STLB(seed=0).pairwise([held, points])[0, 1], 0)
    assert barycenter([points], init=torch.tensor(points).to(CARD), steps=1).points.is_cuda
    mesh = Space.from_mesh(np.eye(3), torch.tensor([[0, 1, 2]]).to(CARD))
    assert mesh.distances.is_cuda


@pytest.mark.parametrize("kind", [SpaceDistances, SpaceKernel, SpaceVectors])
def test_a_transformer_that_was_fitted_on_the_card_takes_arrays(kind):
    xs = list(torch.randn(4, 9, 2, dtype=torch.float64))
    queries = [x.numpy() * 2 for x in xs]
    found = kind().fit([x.to(CARD) for x in xs]).transform(queries)
    close(found, kind().fit(xs).transform(queries))


@either_kernel
@pytest.mark.parametrize("quadrature", ["midpoint", "mean"])
def test_a_step_can_be_captured(kernel, quadrature, monkeypatch):
    def step():
        weighted = Space.from_points(y, features, np.arange(1, 7))
        return torch.autograd.grad(loss(Space.from_points(x, features), weighted), x)[0]

    loss, (x, y, features) = SFTLB(quadrature=quadrature, seed=0), torch.randn(3, 6, 3).to(CARD)
    x.requires_grad_()
    with kernel():
        warmed_up = step()
        monkeypatch.setattr(pretend.card, "capturing", True)  # any wait now raises
        captured = step()
        monkeypatch.undo()
    close(captured, warmed_up, 1e-6)


@needs_triton
def test_the_self_check_is_small_under_the_interpreter():
    variant = trial.Variant(torch.device(CARD), 3, False, False)
    with with_triton():
        assert trial._hard_case(variant)[0].n_columns() < 10 and trial._agrees(variant)


@needs_triton
def test_the_race_launches_as_many_warps_as_the_job(monkeypatch):
    timed = []
    monkeypatch.setattr(trial, "is_interpreted", lambda: False)
    monkeypatch.setattr(trial, "timings", {})
    monkeypatch.setattr(trial, "_timed", lambda *args: timed.append(args) or trial.Timing(1, 2))
    trial.prefers_triton(trial.Variant(torch.device(CARD), 0, False, False), 10_000, 10, 10_000)
    variant, n, r, n_rows = timed[0]
    count, per_member, _ = trial._sample(variant, n, n_rows).data.shape
    assert selection.n_programs(count * per_member, n, r, variant.device) == (4096, 1)
    assert selection.n_programs(10_000, 10_000, 10, variant.device) == (4096, 1)


@needs_triton
def test_long_rows_get_more_warps_on_a_larger_card(monkeypatch):
    warps = []
    for size in (2e9, 24e9, 96e9):
        monkeypatch.setattr(memory, "_capacity", lambda device, size=size: size)
        warps.append(selection.n_programs(10**6, 10**6, 10, torch.device(CARD))[0])
    assert warps == [33, 187, 750]


def test_a_sparse_matrix_is_noticed_without_a_further_wait():
    ring = torch.eye(41).roll(1, 0).to(CARD)
    with pretend.counting() as counts, pytest.warns(UserWarning, match="quadrature='mean'"):
        STLB()(Space.from_distances(ring), Space.from_distances(0 * ring, validate=False))
    assert counts.syncs == 1


def test_a_capture_that_cannot_pin_says_so(monkeypatch):
    def refuse(tensor):
        raise RuntimeError("CUDA error: operation not permitted when stream is capturing")

    x = torch.randn(5, 2).to(CARD)
    monkeypatch.setattr(pretend.card, "capturing", True)
    monkeypatch.setattr(torch.Tensor, "pin_memory", refuse)
    with pytest.raises(RuntimeError, match="before the capture"):
        Space.from_points(x, weights=[1, 2, 3, 4, 5])


@needs_triton
def test_the_three_uses_on_real_shapes(data):
    """Horses, cats and lions, and 2D shapes. They are small, since the interpreter is slow."""
    animals = public_data.surface_clouds(data, 40, 10)
    shapes = [
        s.points[: 16 + k].float() for k, s in enumerate(public_data.shapes_2d(data)[0][::10])
    ]

    def uses(device, backend):
        loss, (x, y, *_) = STLB(seed=0, backend=backend), [a.to(device) for a in animals]
        xs, x = [shape.to(device) for shape in shapes], x.clone().requires_grad_()
        fused = SFTLB(seed=0, backend=backend)
        values = loss(x, y), fused(*(Space.from_points(z, z[:, 1]) for z in (x, y))), GW()(x, y)
        results = [*values, *(torch.autograd.grad(value, x)[0] for value in values)]
        mean = barycenter(xs[:2], loss=loss, init=xs[0], steps=3).points
        results += [mean, barycenter(xs[:2], loss=GW(), seed=0).value, loss.pairwise(xs)]
        return [*results, *nearest(mean, xs, k=3, distance="fgw")[:2]]

    with with_triton():
        for on_cpu, on_card in zip(uses("cpu", "auto"), uses(CARD, "triton"), strict=True):
            assert on_card.is_cuda
            close(on_card, on_cpu, 1e-4)


def test_hints_and_parts_run_under_deterministic_algorithms():
    x = torch.randn(200, 3).to(CARD)
    torch.use_deterministic_algorithms(True)
    try:
        match = GW().match(x, x.flip(0), pairs=[(0, 199), (1, 198), (2, 197)], mirror=False)
        assert len(densest_part(Space.from_points(x), 0.5).points) in (100, 101)
    finally:
        torch.use_deterministic_algorithms(False)
    assert match.partners.tolist() == list(range(199, -1, -1))
