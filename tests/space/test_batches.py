"""A batch, a list and a distance matrix all give what each pair gives alone."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import squareform
from sklearn.neighbors import KNeighborsClassifier
from torch.utils.data import DataLoader

from helpers import close, every_loss, leaves, slow, space
from torch_sftlb import SFTLB, STLB, TLB, Space
from torch_sftlb.losses import base, pairwise


def collection(sizes, seed, mixed, device="cpu"):
    """Spaces of several dimensions, some weighted and, if ``mixed``, some given as matrices."""
    spaces, tensors = [], []
    for k, n in enumerate(sizes):
        matrix = mixed and k == 1
        parts = leaves(n, seed + k, matrix=matrix, dim=2 + k % 2, device=device)[: 2 + (k == 3)]
        spaces.append((Space.from_distances if matrix else Space.from_points)(*parts))
        tensors += parts
    return spaces, tensors


def same_with_gradients(actual, expected, tensors):
    close(actual, expected)
    incoming = torch.rand_like(expected)
    grads = (
        torch.autograd.grad(value, tensors, incoming, materialize_grads=True, retain_graph=True)
        for value in (actual, expected)
    )
    for pair in zip(*grads, strict=True):
        close(*pair, 1e-7)


@every_loss
@pytest.mark.parametrize("mixed", [slow(False), True])
def test_ragged_batches(make_loss, mixed, device):
    xs, x_tensors = collection([7, 10, 7, 4, 1], 0, mixed, device)
    ys, y_tensors = collection([5, 10, 5, 9, 3], 10, False, device)
    loss = make_loss(reduction="none")
    alone = torch.stack([loss(x, y) for x, y in zip(xs, ys, strict=True)])
    same_with_gradients(loss(Space.stack(xs), ys), alone, x_tensors + y_tensors)
    close(make_loss()(xs, ys), alone.mean())
    close(make_loss(reduction="sum", squared=True)(xs, ys), alone.square().sum())
    with torch.no_grad():
        close(loss(xs, ys), alone)
        close(loss(xs[3], ys), torch.stack([loss(xs[3], y) for y in ys]))
        close(loss(xs, ys[:1]), torch.stack([loss(x, ys[0]) for x in xs]))


@every_loss
@pytest.mark.parametrize("block", [slow(1), 2**24])
def test_pairwise(make_loss, block, device, monkeypatch):
    monkeypatch.setattr(pairwise, "BLOCK_ENTRIES", block)
    monkeypatch.setattr(base, "MAX_CHUNK_MEMBERS", 2)
    xs, tensors = collection([6, 8, 6, 4, 6], 0, True, device)
    loss, zero = make_loss(), torch.zeros((), dtype=torch.float64, device=device)
    rows = [[loss(x, y) if i < j else zero for j, y in enumerate(xs)] for i, x in enumerate(xs)]
    upper = torch.stack([torch.stack(row) for row in rows])
    alone = upper + upper.T
    matrix = loss.pairwise(xs)
    same_with_gradients(matrix, alone, tensors)
    assert torch.equal(matrix, matrix.T) and not matrix.diagonal().any()
    with torch.no_grad():
        close(loss.pairwise(Space.stack(xs)), alone)
        close(loss.pairwise(xs[:2], Space.stack(xs[2:])), alone[:2, 2:])
        close(loss.pairwise(xs[0], xs[1]), alone[:1, 1:2])
        assert loss.pairwise(xs[:1]).tolist() == [[0]]


def test_plans_of_a_ragged_batch_are_padded():
    xs, y = [space(4, 0), space(7, 1, weighted=True), space(4, 2)], space(5, 3)
    plans = TLB().plan(xs, y)
    close(plans.sum(2), Space.stack(xs).weights)
    close(plans[2, :4], TLB().plan(xs[2], y))


@pytest.mark.parametrize("clustered", [False, True])
def test_close_pairs_keep_their_digits_in_float32(clustered, device):
    clouds = torch.randn(60, 50, 3, device=device)
    if clustered:
        clouds = clouds[:2].repeat(30, 1, 1) + 1e-3 * clouds
    clouds[7], clouds[9] = clouds[3].flip(0), clouds[3] + 1e-3 * clouds[5]
    loss = STLB(seed=0)
    matrix = loss.pairwise(clouds)
    assert matrix[3, 7] < 1e-5 * matrix.mean()
    assert loss.pairwise(clouds, clouds.clone()).diagonal().max() < 1e-5 * matrix.mean()
    torch.testing.assert_close(
        matrix.double(), loss.pairwise(clouds.double()), rtol=1e-3, atol=1e-6
    )


def test_scipy_and_scikit_learn_take_the_matrix_as_it_is():
    labels = np.arange(12) % 2
    matrix = STLB().pairwise([torch.randn(30 + k, 2) * (1 + 4 * (k % 2)) for k in range(12)])
    assert squareform(matrix).shape == (66,)
    assert (
        KNeighborsClassifier(3, metric="precomputed").fit(matrix, labels).score(matrix, labels) == 1
    )


def test_fresh_directions_are_shared_by_a_whole_call():
    x, y = torch.randn(2, 20, 3)
    values = STLB(reduction="none")([x, x], [y, y])
    close(values[0], values[1], 1e-6)
    matrix = STLB().pairwise([x, y, x.repeat(2, 1)])
    close(matrix[0, 1], matrix[2, 1], 1e-5)


def test_progress(capsys):
    STLB().pairwise(torch.randn(4, 9, 2))
    assert not capsys.readouterr().err
    STLB().pairwise(torch.randn(4, 9, 2), progress=True)
    assert "6/6" in capsys.readouterr().err


def test_structure_losses_ignore_whatever_features_a_list_has():
    x, loss = torch.randn(9, 2), STLB(seed=0, reduction="none")
    mixed = [x, Space.from_points(x, x), Space.from_points(x, x[:, 0])]
    close(loss(mixed, 2 * x), loss(x, 2 * x), 1e-6)


def test_members_come_back_without_padding():
    xs, _ = collection([7, 10, 7, 4], 0, False)
    batch = Space.stack(xs)
    assert len(batch) == 4 and batch.points.shape == (4, 10, 3)
    for member, x in zip(batch, xs, strict=True):
        for field in ("points", "features", "weights", "distances"):
            close(getattr(member, field), getattr(x, field))
    close(batch[-1].points, xs[3].points)
    for index in (slice(None, None, 2), [0, 2], torch.tensor([True, False, True, False])):
        close(batch[index].points, torch.stack([xs[0].points, xs[2].points]))
    with pytest.raises(IndexError):
        batch[4]


def test_a_data_loader_collates_spaces():
    items = [(space(5 + k, k), k) for k in range(4)]
    batch, labels = next(iter(DataLoader(items, batch_size=3)))
    assert labels.tolist() == [0, 1, 2]
    close(batch[1].points, items[1][0].points)
    assert [len(b) for b in DataLoader([x for x, _ in items], batch_size=3)] == [3, 1]


@pytest.mark.parametrize("options", [{}, {"rescale": True, "squared": True}, {"n_quantiles": None}])
def test_vectors_are_as_far_apart_as_their_spaces(options, backend, device):
    xs = [space(12, k, device=device) for k in range(4)]
    loss = SFTLB(seed=1, backend=backend, **options)
    vectors = loss.embed(xs)
    close(torch.cdist(vectors, vectors) ** (1 + loss.squared), loss.pairwise(xs))


def test_vectors_of_other_sizes_give_a_lower_bound():
    xs = [space(n, n, weighted=n == 9) for n in (12, 7, 12, 9)]
    loss = SFTLB(seed=1)
    matrix, coarse, fine = loss.pairwise(xs), loss.embed(xs, 4), loss.embed(xs, 2000)
    assert (torch.cdist(coarse, coarse) <= matrix).all()
    close(torch.cdist(fine, fine), matrix, 1e-3)
    close(coarse[1:2], loss.embed(xs[1], 4))


def test_many_sizes_and_close_pairs_among_them(device):
    xs = [torch.randn(1 + k % 23, 3, device=device) for k in range(40)]
    xs += [xs[9].repeat(2, 1), xs[9].repeat(3, 1) * 1.001]
    loss = STLB(quadrature="mean", seed=0, reduction="none")
    alone = torch.stack([loss(x.double(), xs) for x in xs])
    for matrix, expected in (
        (loss.pairwise(xs), alone),
        (loss.pairwise(xs[5:], xs[:30]), alone[5:, :30]),
    ):
        torch.testing.assert_close(matrix.double(), expected, rtol=1e-4, atol=1e-6)
