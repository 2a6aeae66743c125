"""Partial matching against its definition, POT and brute force, and on parts and clutter."""

from itertools import combinations, permutations

import numpy as np
import ot
import pytest
import torch

import reference
from helpers import close, example, leaves, slow, space
from torch_sftlb import FGW, GW, Space, barycenter
from torch_sftlb.sklearn import SpaceDistances


def curve(n):
    t = torch.linspace(0, 1, n).double()
    return torch.stack([t * (9 * t).cos(), t * (9 * t).sin(), 2 * t**2], 1)


@pytest.mark.parametrize("overlap", [0.7, (1, 0.4), slow((0.5, 1)), slow((0.9, 0.2))])
@pytest.mark.parametrize(
    ("options", "n", "kind"),
    [
        ({}, 9, "matrix"),
        ({}, 70, "euclidean"),
        ({"backend": "torch"}, 9, "matrix"),
        slow({"backend": "torch"}, 70, "euclidean"),
        slow({"epsilon": 0.1}, 9, "matrix"),
        slow({"epsilon": 0.1}, 70, "euclidean"),
    ],
)
@pytest.mark.filterwarnings("ignore:With overlap, the units")  # random matrices have none
def test_the_value_is_the_cost_of_a_partial_plan(overlap, options, n, kind, device):
    (x, u), (y, v) = (example(k, k, weighted=k == n, kind=kind, device=device) for k in (n, 6))
    loss, (s, t) = FGW(0.3, overlap=overlap, **options), np.broadcast_to(overlap, 2)
    match, value = loss.match(x, y), loss(x, y)
    for found, plan in ((value, loss.plan(x, y)), (match.distance, match.plan.to_dense())):
        plan = plan.cpu().numpy()
        close(plan.sum(), 1)
        assert plan.min() >= 0
        assert (plan.sum(1) <= u.p / s + 1e-9).all() and (plan.sum(0) <= v.p / t + 1e-9).all()
        close(found, reference.fgw_of_plan(u, v, plan, 0.3))
    assert match.distance <= value


def test_pot_gives_the_same_value_on_our_plan_and_none_lower():
    (x, u), (y, v), loss = example(15, 0), example(12, 1), GW(overlap=0.8, squared=True)
    start = 0.8 * loss.plan(x, y).numpy() * (1 - 1e-12)
    warm, cold = (
        ot.gromov.partial_gromov_wasserstein2(u.g, v.g, u.p, v.p, 0.8, G0=plan) / 0.8**2
        for plan in (start, None)
    )
    close(loss(x, y), warm, 1e-4)
    assert loss(x, y) <= cold + 1e-4


def test_it_is_as_good_as_every_choice_of_points():
    found = []
    for seed in range(10):
        (x, u), (y, v) = example(5, seed), example(5, seed + 50)
        costs = [
            np.square(u.g[np.ix_(i, i)] - v.g[np.ix_(j, j)]).mean()
            for i in combinations(range(5), 3)
            for j in permutations(range(5), 3)
        ]
        found.append(GW(overlap=0.6, squared=True).match(x, y).distance <= min(costs) + 1e-9)
    assert sum(found) >= 9


@pytest.mark.parametrize("n", [40, 200])
def test_a_part_is_found_in_a_turned_and_cluttered_whole(n):
    whole, turn = curve(n) + 0.1 * torch.randn(n, 3), torch.linalg.qr(torch.randn(3, 3).double())[0]
    part, y = whole[n // 2 :], torch.cat([whole, 3 + torch.randn(n // 5, 3)]) @ turn + 1
    match = GW(overlap=(1, len(part) / len(y))).match(part, y)
    assert match.partners.tolist() == list(range(n // 2, n)) and match.distance < 1e-6
    close(match.motion(part, y)[0], turn, 1e-6)
    back = match.reversed()
    assert back.partners.tolist() == [-1] * (n // 2) + [*range(n // 2)] + [-1] * (n // 5)
    assert torch.equal(back.carry(part).isnan().any(1), back.partners < 0)
    assert set(back.carry(["part"] * len(part))) == {"part", ""}


def test_gradients_reach_points_matrices_features_and_weights():
    def value(*tensors):
        pair = Space.from_points(*tensors[:3]), Space.from_distances(*tensors[3:])
        return FGW(0.3, overlap=(0.8, 0.6), squared=True)(*pair)

    tensors = leaves(5, 0) + leaves(4, 1, matrix=True)
    assert all(grad.any() for grad in torch.autograd.grad(value(*tensors), tensors))
    assert torch.autograd.gradcheck(value, tensors, atol=1e-4, rtol=1e-2, fast_mode=True)


def test_batches_and_both_halves_of_a_matrix():
    xs = [space(n, n, weighted=n == 8) for n in (6, 8, 6)] + [space(90, 0).coarsened(20)]
    loss = GW(overlap=(1, 0.5), reduction="none")
    expected = torch.stack([torch.stack([loss(x, y) for y in xs]) for x in xs])
    close(loss.pairwise(xs), expected)
    close(loss(xs[1], xs), expected[1])
    close(SpaceDistances(loss).fit(xs).transform(xs[:2]), expected[:2])
    assert (expected - expected.T).abs().max() > 0.05
    close(GW(overlap=(1, 1)).pairwise(xs), GW().pairwise(xs), 0)


def test_a_barycenter_ignores_outliers():
    shape = curve(30)
    inputs = [torch.cat([shape, 4 * torch.randn(5, 3)]) for _ in range(3)]
    robust, plain = (
        barycenter(inputs, 30, loss=GW(overlap=overlap), seed=0) for overlap in ((1, 30 / 35), 1)
    )
    assert GW()(robust.space, shape) < 0.02 and GW()(plain.space, shape) > 0.5
    for overlap in (0.8, (0.8, 1)):
        with pytest.raises(ValueError, match=r"overlap=\(1, "):
            barycenter(inputs, loss=GW(overlap=overlap))


@pytest.mark.parametrize("overlap", [0, 1.1, -0.5, (1, 0), (1, 1, 1), (), np.nan, "half", None])
def test_a_bad_share_is_named(overlap):
    with pytest.raises((ValueError, TypeError), match="overlap must be"):
        GW(overlap=overlap)
