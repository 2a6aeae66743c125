import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import close, every_loss, leaves, space
from torch_sftlb import FTLB, STLB, TLB, Space, barycenter, nearest

KINDS = ["euclidean", "sqeuclidean", "cosine", "matrix", "ties"]


def assert_pooled(fine, coarse, exponent=2):
    """The definition, from a table of which point is in which cell."""
    members = torch.nn.functional.one_hot(coarse.cells).double() * fine.weights[:, None]
    close(coarse.weights, members.sum(0))
    shares = members / members.sum(0)
    close(coarse.distances**exponent, shares.T @ fine.distances**exponent @ shares)
    if fine.features is not None:
        close(coarse.features, shares.T @ fine.features)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("count", "dim"), [(1, 3), (7, 1), (23, 9), (59, 2)])
def test_cells_pool_their_points(kind, count, dim, device):
    fine = space(60, 0, weighted=True, kind=kind, dim=dim + (kind == "cosine"), device=device)
    coarse = fine.coarsened(count)
    assert coarse.size == count and coarse.cells.shape == (60,) and fine.cells is None
    assert_pooled(fine, coarse, 1 if kind in ("sqeuclidean", "cosine") else 2)


def test_cells_have_about_equal_mass_and_lie_across_the_long_axis():
    points = torch.rand(5000, 2) * torch.tensor([100.0, 1])
    coarse = Space.from_points(points).coarsened(11)
    close(coarse.weights * 11, 1, 0.03)
    assert coarse.cells[points[:, 0].argsort()].diff().count_nonzero() < 100


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([1, 2, 3, 8]), st.booleans())
def test_a_moved_and_shuffled_copy_gives_the_same_space(seed, count, dim, weighted):
    x, rng = space(150, seed, weighted=weighted, dim=dim), np.random.default_rng(seed)
    order, turn = rng.permutation(150), np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    data = x.features[order], x.weights[order]
    moved = Space.from_points(-x.points[order] @ torch.tensor(turn) + 50, *data)
    matrix = Space.from_distances(x.distances, x.features, x.weights)
    for first, second in ((x, moved), (matrix, Space.from_distances(moved.distances, *data))):
        assert torch.equal(first.coarsened(count).cells[order], second.coarsened(count).cells)


@pytest.mark.parametrize("seed", range(3))
def test_ties_in_grids_and_graphs_do_not_depend_on_the_order(seed):
    rng = np.random.default_rng(seed)
    grid = np.stack(np.meshgrid(*[np.arange(6.0)] * 3), -1).reshape(-1, 3)
    turned = rng.permutation(grid) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    hops, order = (
        Space.from_graph(nx.gnp_random_graph(90, 0.05, seed)).distances,
        rng.permutation(90),
    )
    for x, y in (
        map(Space.from_points, (grid, turned)),
        map(Space.from_distances, (hops, hops[order][:, order])),
    ):
        assert TLB()(x.coarsened(20), y.coarsened(20)) < 1e-6


@pytest.mark.parametrize("matrix", [False, True])
def test_weightless_points_have_a_cell_and_no_effect(matrix):
    build = (
        (lambda x, **k: Space.from_distances(torch.cdist(x, x), **k))
        if matrix
        else Space.from_points
    )
    points = torch.randn(80, 3).double()
    points[70:] *= 1e4
    for n_real, count in ((70, 16), (5, 16)):
        padded = build(points, weights=torch.arange(80) < n_real).coarsened(count)
        assert padded.size == min(n_real, count) and padded.cells.min() == 0
        assert TLB()(padded, build(points[:n_real]).coarsened(count)) < 1e-3


def test_degenerate_clouds():
    line = torch.randn(200, 1).double() * torch.tensor([1.0, 2, 0])
    outlier = torch.cat([line, torch.full((1, 3), 1e5)])
    for points, n_cells in ((line, 16), (line[:5].repeat(40, 1), 5), (0 * line, 1), (outlier, 16)):
        fine = Space.from_points(points.clone().requires_grad_())
        coarse = fine.coarsened(16)
        assert coarse.size == n_cells
        assert_pooled(fine, coarse)
        assert torch.autograd.grad(coarse.distances.sum(), fine.points)[0].isfinite().all()


@pytest.mark.parametrize("matrix", [False, True])
def test_gradients_reach_every_point_feature_and_weight(matrix):
    build = Space.from_distances if matrix else Space.from_points
    tensors, y = leaves(14, 0, matrix=matrix), space(5, 1)
    value = lambda *given: FTLB()(build(*given).coarsened(4), y)  # noqa: E731
    assert torch.autograd.gradcheck(value, tensors, fast_mode=True)
    assert all(grad.all() for grad in torch.autograd.grad(value(*tensors), tensors))


@pytest.mark.parametrize("kind", ["euclidean", "matrix"])
def test_a_ragged_batch_gives_what_each_member_gives_alone(kind):
    xs = [space(n, n, kind=kind, weighted=n == 30) for n in (50, 6, 30)]
    alone = [x.coarsened(8) for x in xs]
    assert torch.equal(alone[1].cells, torch.arange(6)) and alone[1].metric == xs[1].metric
    for batch in (Space.stack(xs).coarsened(8), pickle.loads(pickle.dumps(Space.stack(alone)))):
        assert (batch.cells[1, 6:] == -1).all() and batch.to(
            torch.float32
        ).cells.dtype == torch.int64
        for member, expected in zip(batch, alone, strict=True):
            assert torch.equal(member.cells, expected.cells)
            close(member.distances, expected.distances)
            close(member.weights, expected.weights)


@every_loss
def test_every_loss_comes_near_its_full_value(make_loss):
    x, y = space(120, 0, dim=2), space(100, 1, dim=2)
    x, y = (Space.from_points(k * s.points, k * s.points[:, :1]) for k, s in ((1, x), (2, y)))
    close(make_loss()(x.coarsened(40), y.coarsened(40)) / make_loss()(x, y), 1, 0.04)


def test_search_and_barycenters_take_coarse_spaces():
    coarse = [Space.from_points(k * torch.randn(300, 3)).coarsened(20) for k in (1, 2, 4)]
    assert nearest(coarse[1], coarse).indices == 1
    assert barycenter(coarse, steps=2).points.shape == (20, 3)


@pytest.mark.parametrize("shape", [(2, 50, 3), (50, 20), (50, 50)])
def test_it_stays_on_the_device(shape):
    data = torch.empty(shape, device="meta", requires_grad=True)
    build = Space.from_distances if shape == (50, 50) else Space.from_points
    coarse = build(data, data).coarsened(6)
    STLB()(coarse, coarse).backward()
    assert coarse.cells.is_meta and data.grad.is_meta
