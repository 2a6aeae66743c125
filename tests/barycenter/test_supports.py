"""Barycenters under GW and FGW, and barycenters that are matrices."""

import networkx as nx
import numpy as np
import ot
import pytest
import torch

import reference
from helpers import close, every_loss, example, space
from torch_sftlb import FGW, GW, TLB, Space, barycenter
from torch_sftlb.barycenter import couplings


def test_the_plans_are_couplings_and_give_the_value(device):
    inputs = [example(n, n, weighted=n == 9, device=device) for n in (7, 9, 8)]
    xs = [x for x, _ in inputs]
    xs[0] = Space.from_points(xs[0].points, xs[0].features, torch.arange(7).to(device))
    seen, shares = [], [0.25, 0.75, 0]
    result = barycenter(
        xs, 6, loss=FGW(0.3), lambdas=shares, seed=0, callback=lambda *a: seen.append(a)
    )
    own = reference.Plain(
        result.space.distances.cpu().numpy(), result.features.cpu().numpy(), np.ones(6)
    )
    costs = []
    for plan, x, (_, plain) in zip(result.plans, xs, inputs, strict=True):
        close(plan.sum(0), x.weights)
        close(plan.sum(1), result.space.weights)
        costs.append(reference.fgw_of_plan(own, plain, plan.cpu().numpy(), 0.3) ** 2)
    close(result.value, np.dot(costs, shares))
    assert (
        result.value
        < 0.99 * barycenter(xs, 6, loss=FGW(0.3), lambdas=shares, seed=0, steps=0).value
    )
    assert torch.equal(seen[-1][1], result.points)
    assert barycenter(xs, steps=0).plans is None


@pytest.mark.parametrize("support", ["points", "matrix"])
def test_scaled_copies_meet_at_their_mean_scale(support):
    x = space(80, 0, dim=2).points
    result = barycenter([x, -3 * x.flip(0)], loss=GW(), lambdas=[3, 1], support=support, seed=0)
    order = result.plans[0].argmax(0)
    close(result.space.distances[order][:, order], 1.5 * torch.cdist(x, x), 1e-5)


def test_copies_of_a_molecule_give_that_molecule():
    graph, rng = nx.lollipop_graph(4, 3), np.random.default_rng(0)
    hops, atoms = Space.from_graph(graph).distances, torch.eye(3)[[0, 0, 1, 0, 2, 0, 1]]
    orders = [rng.permutation(7) for _ in range(3)]
    copies = [Space.from_distances(hops[p][:, p], atoms[p]) for p in orders]
    result = barycenter(copies, loss=FGW(), support="matrix")
    assert result.points is None and FGW()(result.space, copies[0]) == 0
    assert nx.is_isomorphic(nx.from_numpy_array(result.space.distances.numpy() == 1), graph)


def test_a_matrix_beats_every_graph_under_the_default_loss():
    graphs, loss = [nx.gnp_random_graph(16, 0.25, seed) for seed in range(3)], TLB(squared=True)
    mean = barycenter(graphs, support="matrix", steps=150, seed=0).space
    assert loss(mean, graphs) < 0.95 * loss.pairwise(graphs).mean(1).min()


def test_a_matrix_is_as_good_as_that_of_pot():
    matrices = [space(20, k, dim=2).distances.numpy() for k in range(3)]
    theirs = ot.gromov.gromov_barycenters(20, matrices, max_iter=20, random_state=0)
    ours = barycenter([*map(Space.from_distances, matrices)], loss=GW(), support="matrix", seed=0)
    assert ours.value <= np.mean([ot.gromov_wasserstein2(theirs, other) for other in matrices])


@every_loss
def test_a_matrix_keeps_the_symmetry_of_its_inputs_under_every_loss(make_loss):
    options = {"loss": make_loss(), "support": "matrix", "steps": 2, "seed": 0}
    xs = [space(6, 0), space(8, 1, weighted=True)]
    result = barycenter(xs, **options)
    matrix = result.space.distances
    assert torch.equal(matrix, matrix.T) and not matrix.diagonal().any()
    assert result.value < barycenter(xs, **options | {"steps": 0}).value
    matrix = barycenter([space(6, 0, kind="matrix")], **options).space.distances
    assert (matrix != matrix.T).any() and matrix.diagonal().all()


@pytest.mark.parametrize("support", ["points", "matrix"])
def test_own_start_and_optimizer_under_gw(support):
    x = space(8, 0, dim=2)
    init = 1.3 * (x.points if support == "points" else x.distances)
    options = {"loss": GW(), "support": support, "init": init}
    close(barycenter([x], steps=0, **options).space.distances, 1.3 * x.distances)
    result = barycenter([x], optimizer=lambda p: torch.optim.SGD(p, 3.0), steps=50, **options)
    assert result.value < 1e-3 and result.plans[0].shape == (8, 8)


def test_inputs_give_the_same_mean_one_at_a_time(monkeypatch):
    xs = [example(n, seed)[0] for seed, n in enumerate((9, 9, 7, 9, 7))]
    options = {"loss": FGW(0.3), "lambdas": [1, 2, 3, 4, 5], "seed": 0, "steps": 3}
    together = barycenter(xs, init=example(8, 9)[0], **options)
    monkeypatch.setattr(couplings, "MAX_BATCH_ENTRIES", 1)
    alone = barycenter(xs, init=example(8, 9)[0], **options)
    close(alone.points, together.points)
    close(alone.features, together.features)
    close(torch.cat(alone.plans, 1), torch.cat(together.plans, 1))
