"""Launches, waits, float64 and memory. These are counts, and say nothing of time."""

from copy import copy

import networkx as nx
import pytest
import torch

import pretend
from card.counts import JOBS, STEPS, cloud, clouds, counted, sliced_step, step, trained, weights
from card.standing_in import needs_triton, with_triton
from helpers import KNOTS, close
from torch_sftlb import (
    FGW,
    FLB,
    FTLB,
    GW,
    SFTLB,
    SLB,
    STLB,
    TLB,
    AnchorEnergy,
    GraphCrossEntropy,
    Space,
    barycenter,
)
from torch_sftlb.losses import dense
from torch_sftlb.space import record_of
from torch_sftlb.support import memory


def assert_within(counts, case):
    for kind in ("launches", "syncs", "float64", "peak"):
        most = getattr(case, kind)
        assert most is None or getattr(counts, kind) <= most, (kind, counts, counts.places)


def featured(shape, dim, weighted=False):
    """Points in ``dim`` dimensions, or a matrix if it is None, with all tensors trained."""
    tensors = [cloud(*shape, dim or shape[-1]), cloud(*shape, 2), weights(*shape)][: 2 + weighted]
    build = Space.from_points if dim else Space.from_distances
    return build(*(tensor.requires_grad_() for tensor in tensors), validate=False)


def test_the_stand_in_keeps_the_rules_and_counts():
    x = cloud(3)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pretend.counting() as counts:
        float((x.double() * 2).sum())
    assert (counts.launches, counts.syncs, counts.float64, counts.largest) == (3, 1, 9, 24)


@needs_triton
@pytest.mark.parametrize("name", [name for name, case in STEPS.items() if case.launches])
def test_a_step(name):
    with with_triton():
        counts = counted(STEPS[name].prepare())
    assert counts.launches > 0
    assert_within(counts, STEPS[name])


@needs_triton
def test_a_step_that_trains_both_sides_or_a_larger_batch():
    with with_triton():
        both, small, large = (
            counted(sliced_step(**sizes)).launches
            for sizes in ({"both": True}, {"count": 2, "n": 3}, {"count": 5, "n": 3})
        )
    assert both <= 45 and small == large


@needs_triton
def test_the_mean_rule_goes_back_without_a_square_tensor():
    n, loss = 40, STLB(2, 2, quadrature="mean", backend="triton")
    with with_triton():
        value = loss(cloud(n, 2).requires_grad_(), cloud(3, 2))
        with pretend.counting() as counts:
            value.backward()
    assert 0 < counts.largest < n * n


def test_weights_take_no_square_tensor_in_float64():
    n = 200
    counts = counted(step(STLB(), lambda x: Space.from_points(x, None, weights(n)), n=n))
    assert counts.largest_float64 == 2 * n


@pytest.mark.parametrize("name", JOBS)
def test_a_job(name):
    assert_within(counted(JOBS[name].prepare()), JOBS[name])


@pytest.mark.parametrize(
    "call", [FLB().pairwise, lambda xs: STLB(seed=0).embed(xs, 16)], ids=["FLB", "embed"]
)
def test_other_ragged_collections_take_buckets_too(call):
    xs = clouds(100, 20, 120)
    counts = counted(lambda: call(xs))
    assert counts.launches <= 1000 and counts.syncs <= 4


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
    ],
    ids=repr,
)
@pytest.mark.parametrize("dim", [3, 40, None])
@pytest.mark.parametrize("tile", [40, memory.GPU_TILE])
def test_nothing_waits_or_leaves_the_card(loss, dim, tile, monkeypatch):
    monkeypatch.setattr(memory, "GPU_TILE", tile)

    def run():
        ragged = Space.stack([Space.from_points(*parts, validate=False) for parts in members])
        for x in (batch, ragged.normalized()):
            loss(x, y).backward()

    batch, y = featured((2, 8), dim), featured((6,), dim)
    members = [(cloud(5, 3), cloud(5, 2)), (cloud(7, 3), cloud(7, 2), weights(7).requires_grad_())]
    counts = counted(run)
    assert counts.syncs == counts.to_host == 0, counts.places


@pytest.mark.parametrize("options", [{}, {"quadrature": "mean", "seed": 0}])
@pytest.mark.parametrize("ragged", [False, True])
def test_launches_ignore_batch_size_and_directions(options, ragged):
    def count(batch, n_projections):
        x, y = cloud(batch, 30, 3).requires_grad_(), featured((batch, 25), None)
        x = Space.stack([cloud(20 + k, 3) for k in range(batch)]) if ragged else x
        return counted(trained(STLB(10, n_projections, **options), x, y)).launches

    assert count(2, 20) == count(16, 20) == count(2, 500)


def test_a_step_uploads_nothing_and_takes_no_qr():
    x = featured((2, 8), 3)
    counts = counted(trained(SFTLB(quadrature=KNOTS), x, x))
    assert counts.to_device == 0 and not any(key[0] == "linalg_qr" for key in counts.operators)


@pytest.mark.parametrize("loss", [FTLB(), FTLB(epsilon=0.1), FGW(), FGW(epsilon=0.1)], ids=repr)
def test_a_small_job_takes_one_transfer_each_way(loss):
    xs, y = Space.stack([featured((n,), 3, n == 7) for n in (5, 7, 5, 9)]), featured((6,), None)
    xs = Space(record_of(xs))  # or the call would stack the learned tensors again
    with pretend.counting() as forward:
        value = loss(xs, y)
    with pretend.counting() as backward:
        value.backward()
    assert value.is_cuda and (forward.syncs, backward.syncs) == (1, 2) and forward.launches <= 3


@pytest.mark.parametrize(("kind", "syncs"), [(SFTLB, 0), (FTLB, 1), (FGW, 1)])
def test_a_learned_alpha_adds_no_wait(kind, syncs):
    x, y, loss = featured((3, 7), 3), featured((6,), 3), kind(cloud(1)[0].requires_grad_())
    assert counted(lambda: loss(x, y)).syncs == syncs


def test_the_graph_cross_entropy_takes_one_round_trip():
    logits = cloud(4, 6, 3).requires_grad_(), cloud(4, 6, 6, 2).requires_grad_()
    targets = [own.detach().argmax(-1) for own in logits]
    assert counted(lambda: GraphCrossEntropy()(*logits, *targets).backward()).syncs == 1


@pytest.mark.parametrize("loss", [FTLB(), FGW()], ids=["FTLB", "FGW"])
def test_a_ragged_batch_on_the_card_takes_one_download(loss, monkeypatch):
    monkeypatch.setattr(dense.DenseLoss, "_placed", lambda self, sides, paired: sides)
    xs, y = Space.stack([featured((n,), 3) for n in (5, 7, 5, 9)]), featured((16,), None)
    counts = counted(lambda: loss(xs, y))
    n_prepared = sum(n for key, n in counts.operators.items() if key[0] == "_linalg_eigh")
    assert counts.syncs - n_prepared == 1


@pytest.mark.parametrize("loss", [STLB(), TLB()], ids=["STLB", "TLB"])
def test_a_ragged_matrix_with_copies_seldom_waits(loss):
    trees = [nx.random_labeled_tree(4 + k % 20, seed=k) for k in range(50)]
    graphs = [Space.from_graph(tree).to("pretend") for tree in trees]
    assert counted(lambda: loss.pairwise(graphs)).syncs <= 3


@pytest.mark.parametrize(
    "loss",
    [
        STLB(quadrature="mean", seed=0),
        TLB(),
        TLB(p=1, n_quantiles=8),
        TLB(epsilon=0.1, tolerance=1e-3),
    ],
    ids=repr,
)
def test_large_jobs_stay_on_the_card_and_take_no_float64_product(loss):
    x, y = cloud(200, 12), cloud(190, 12)
    with pretend.counting() as counts:
        value = loss(x, y)
    products = [key for key in counts.operators if key[0].endswith("mm") and "float64" in key]
    assert counts.launches > 30 and not products
    close(value, loss(x.cpu().double(), y.cpu().double()), 1e-4)


@pytest.mark.parametrize("kind", ["plain", "fused", "many weighted"])
def test_ten_steps_of_a_barycenter(kind):
    xs = {
        "plain": [cloud(40, 3) for _ in range(5)],
        "fused": [featured((40,), 3) for _ in range(5)],
        "many weighted": [featured((30 + k,), 3, True) for k in range(20)],
    }[kind]
    seen = []
    with pretend.counting() as counts:
        barycenter(xs, steps=20, seed=0, callback=lambda *_: seen.append(copy(counts)))
    short, long, most = seen[9], seen[19], 1600 if "weighted" in kind else 800
    assert 100 < long.launches - short.launches <= most and long.syncs - short.syncs == 1


def test_a_large_gw_pair_sends_only_its_factors():
    x, y = (Space.from_distances(Space.from_points(cloud(n, 2)).distances) for n in (1000, 900))
    with pretend.counting() as counts:
        value = GW()(x, y)
    assert 0 < counts.to_host < 400 * (1000 + 900) and counts.syncs < 20
    close(value, GW()(x.to("cpu"), y.to("cpu")), 0.01)


class Estimates:
    """Stands in for the card's capacity, and notes the largest estimate that is held against it."""

    largest = 0

    def __lt__(self, estimate):
        self.largest = max(self.largest, estimate)
        return False


@pytest.mark.parametrize(
    ("loss", "n", "kind"),
    [
        (TLB(), 400, "equal"),
        (TLB(p=1), 200, "fixed"),
        (TLB(backend="torch"), 256, "fixed"),
        (TLB(backend="torch"), 200, "learned"),
        (AnchorEnergy(), 120, "fixed"),
        (SLB(), 300, "fixed"),
        (GW(), 400, "equal"),
        (STLB(20, 2000), 100, "equal"),
        (STLB(20, 2000), 100, "fixed"),
        (STLB(20, 2000, quadrature="mean"), 100, "learned"),
    ],
    ids=repr,
)
def test_the_estimate_covers_the_peak_and_not_far_more(loss, n, kind, monkeypatch):
    estimates, mass = Estimates(), weights(n).requires_grad_(kind == "learned")
    monkeypatch.setattr(memory, "_capacity", lambda d: 1e12 if d.type == "cpu" else estimates)
    x, y = (
        Space.from_points(cloud(n, 3).requires_grad_(), None, None if kind == "equal" else mass)
        for _ in range(2)
    )
    with pretend.counting() as counts:
        loss(x, y).backward()
    assert 0.85 <= estimates.largest / counts.peak <= 3
