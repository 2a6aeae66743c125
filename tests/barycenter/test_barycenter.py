import math

import networkx as nx
import numpy as np
import pytest
import torch

from helpers import close, every_loss, slow, space
from reference import Plain, fgw_of_plan
from torch_sftlb import GW, SFTLB, STLB, TLB, Space, barycenter
from torch_sftlb.losses import sliced


def circle(n, radius):
    angles = torch.arange(n) * 2 * math.pi / n
    return radius * torch.stack([angles.cos(), angles.sin()], 1)


def clouds(device="cpu"):
    return [space(n, n, dim=2).points.float().to(device) for n in (12, 15, 20)]


@pytest.mark.parametrize("n_points", [slow(None), 8])
def test_two_circles_meet_in_the_middle(n_points, device):
    points = barycenter(
        [circle(20, 1).to(device), circle(21, 3).to(device)], n_points, restarts=0
    ).points
    assert points.shape == (n_points or 20, 2) and points.device.type == device
    radii = (points - points.mean(0)).norm(dim=1)
    close(radii.mean(), 2, 0.005)
    close(radii, 2, 0.06)  # the optimum is not quite a circle: it copies the inputs' steps


def test_lambdas_interpolate():
    x = clouds()[1]
    assert TLB()(barycenter([x, 3 * x], lambdas=[3, 1], restarts=0).space, 1.5 * x) < 0.02


def test_one_input_is_recovered():
    xs = clouds()
    matrix = Space.from_distances(Space.from_points(xs[0]).distances)
    for result in (barycenter(xs[:1]), barycenter([matrix]), barycenter(xs, lambdas=[1, 0, 0])):
        assert TLB()(result.space, xs[0]) < 1e-5


@pytest.mark.slow
def test_it_beats_every_input():
    xs, loss = clouds(), TLB(squared=True)
    result = barycenter(xs, seed=0)
    assert loss(result.space, xs) < 0.9 * min(loss(x, xs) for x in xs)
    assert len(result.history) < 1000 and result.history[-1] == result.value


@pytest.mark.parametrize("loss", [None, GW()])
def test_the_units_do_not_matter(loss):
    results = [
        barycenter([x.double() * scale for x in clouds()], loss=loss, steps=15, seed=0).points
        / scale
        for scale in (1, 1e-3, 1e3)
    ]
    close(results[1], results[0], 1e-5)
    close(results[2], results[0], 1e-5)


@every_loss
def test_every_loss_descends_and_reports_its_objective(make_loss):
    xs = [space(6, 0), space(9, 1, weighted=True), space(7, 2, dim=2)]
    loss = make_loss(reduction="none")
    result = barycenter(xs, loss=loss, lambdas=[1, 2, 1], steps=8, restarts=1, seed=0)
    squares = loss(result.space, xs).square().numpy()
    if result.plans is not None:  # they have a history, and may beat a fresh search
        own, *others = (Plain(s.distances.numpy(), s.features, None) for s in (result.space, *xs))
        pairs, alpha = zip(others, result.plans, strict=True), loss.alpha or None
        squares = [fgw_of_plan(own, y, plan.numpy(), alpha) ** 2 for y, plan in pairs]
    close(result.value, np.average(squares, weights=[1, 2, 1]))
    # The last entry is that of the mean features, which a sliced loss may count as worse.
    assert result.history[-1 - isinstance(loss, SFTLB)] < result.history[0]
    assert result.points.shape == (7, 3)
    assert (result.features is not None) == loss.fused


def test_features_are_averaged():
    x = clouds()[0]
    result = barycenter(
        [Space.from_points(x, x[:, 0]), Space.from_points(x, x[:, 0] + 1)], restarts=0, seed=0
    )
    close(result.features[:, 0].sort().values, x[:, 0].sort().values + 0.5, 0.02)


def test_graphs_and_many_inputs():
    graphs = [Space.from_graph(nx.cycle_graph(10 + k % 3)) for k in range(20)]
    points = barycenter(graphs, steps=80, restarts=0, seed=0).points
    loss = TLB(squared=True)
    circles = [loss(circle(11, radius), graphs) for radius in torch.linspace(2, 2.5, 11)]
    assert points.shape == (11, 2) and loss(points, graphs) < min(circles)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_seed_callback_and_grad_modes(mode):
    xs, seen = [x.requires_grad_() for x in clouds()], []
    state = torch.get_rng_state()
    expected = barycenter(xs, steps=5, seed=1)
    assert torch.equal(state, torch.get_rng_state())
    with mode():
        result = barycenter(
            [x * 1 for x in xs], steps=5, seed=1, callback=lambda *a: seen.append(a)
        )
    assert torch.equal(result.points, expected.points) and torch.equal(seen[-1][1], result.points)
    assert [step for step, *_ in seen] == [0, 1, 2, 3, 4]
    assert all(x.grad is None for x in xs) and not result.points.requires_grad


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda p: torch.optim.SGD(p, 1.0),
        lambda p: torch.optim.LBFGS(p, line_search_fn="strong_wolfe"),
    ],
)
def test_own_start_and_optimizer(optimizer):
    x = clouds()[0]
    start = 1.2 * x
    result = barycenter([x], init=start, optimizer=optimizer, steps=60)
    close(result.points - result.points.mean(0), x - x.mean(0), 1e-2)
    assert torch.equal(start, 1.2 * x)


def test_the_inputs_are_lifted_once(monkeypatch):
    sizes, lift = [], sliced.cloud
    monkeypatch.setattr(
        sliced, "cloud", lambda s, *a: sizes.append(s.rows.n_columns()) or lift(s, *a)
    )
    barycenter(clouds(), 9, loss=STLB(), steps=5)
    assert sorted(size for size in sizes if size != 9) == [12, 15, 20]


def test_divergence_is_reported():
    with pytest.raises(RuntimeError, match="diverged"):
        barycenter(clouds(), optimizer=lambda p: torch.optim.SGD(p, 1e4))
    with pytest.warns(RuntimeWarning, match="diverged"):
        barycenter(clouds(), optimizer=lambda p: torch.optim.Adam(p, 10), steps=1)


def test_collapsed_inputs():
    assert not barycenter([torch.ones(3, 2), torch.zeros(1, 2)]).points.any()


@pytest.mark.parametrize(
    "options",
    [
        {"lambdas": [1, 1]},
        {"lambdas": [1, -1, 1]},
        {"n_points": 0},
        {"loss": TLB},
        {"init": torch.randn(5, 2), "n_points": 6},
        {"optimizer": "adam"},
        {"restarts": -1},
        {"support": "graph"},
        {"dim": 2, "support": "matrix"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        barycenter(clouds(), **options)


@pytest.mark.parametrize("kind", [slow("flat"), "tilted", slow("line"), slow("one point"), "pairs"])
def test_a_degenerate_start_is_left(kind):
    x = np.random.default_rng(0).normal(size=(30, 3))
    init = {
        "flat": x * [1, 1, 0],
        "tilted": x - x.mean(1, keepdims=True) + 5,
        "line": x * [1, 0, 0],
        "one point": 0 * x,
        "pairs": x[:15].repeat(2, 0),
    }[kind]
    assert barycenter([x, x], loss=GW(), init=init, seed=0).value < 1e-6
    points = barycenter([x, x], loss=STLB(), init=init, steps=100, seed=0).points
    assert torch.linalg.svdvals(points - points.mean(0))[-1] > 1 and torch.pdist(points).min() > 0
    matrix = Space.from_points(init).distances
    assert barycenter([x, x], loss=GW(), support="matrix", init=matrix, seed=0).value < 1e-6


def test_a_flat_start_that_is_right_stays():
    x = space(12, 0).points * torch.tensor([1, 1, 0])
    close(barycenter([x, x], loss=GW(), init=x).points, x)
