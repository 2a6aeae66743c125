"""``match`` finds the true partners, and a ``Match`` carries values and motions along them."""

import io
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import reference
from helpers import close, example, slow, space
from torch_sftlb import FGW, GW, Match, Space


def moved_copy(n, dim=3, mirrored=False):
    x, order = torch.randn(n, dim).double(), torch.randperm(n)
    turn = torch.linalg.qr(torch.randn(dim, dim).double())[0]
    turn[0] *= turn.det() * (-1 if mirrored else 1)
    return x, (x @ turn + 5)[order], order.argsort(), turn


@pytest.mark.parametrize("sizes", [(9, 12), (70, 30), slow((150, 140))])
@pytest.mark.parametrize(
    "options", [{}, slow({"epsilon": 0.2}), {"backend": "torch", "squared": True}]
)
def test_the_distance_is_the_cost_of_a_coupling_and_no_worse(sizes, options, device):
    if sizes[0] > 100 and options:
        sizes = 66, 8
    x, y = (space(n, n, weighted=n == sizes[0], device=device) for n in sizes)
    loss, state = FGW(0.3, **options), torch.get_rng_state()
    match = loss.match(x, y)
    plan, g, h = match.plan.to_dense(), x.distances, y.distances
    close(plan.sum(1), x.weights)
    close(plan.sum(0), y.weights)
    cost = (
        x.weights @ g**2 @ x.weights
        + y.weights @ h**2 @ y.weights
        - 2 * (g @ plan @ h * plan).sum()
    )
    cost = 0.7 * cost + 0.3 * (plan * torch.cdist(x.features, y.features) ** 2).sum()
    close(match.distance, cost if loss.squared else cost.sqrt())
    assert match.distance <= loss(x, y) and match.plan.is_sparse and match.distance.ndim == 0
    close(plan.gather(1, match.partners[:, None])[:, 0], plan.amax(1))
    assert torch.equal(state, torch.get_rng_state())


def test_heavy_noise_and_noisy_networks():
    x, noise = np.random.default_rng(0).normal(size=(2, 200, 50))
    order = np.random.default_rng(1).permutation(200)
    assert GW().match((x + 0.2 * noise)[order], x).partners.tolist() == order.tolist()
    clean = nx.to_numpy_array(nx.powerlaw_cluster_graph(200, 5, 0.3, seed=0))
    noisy = np.maximum(clean, nx.to_numpy_array(nx.gnm_random_graph(200, 100, seed=0)))
    match = GW().match(*map(Space.from_distances, (noisy[order][:, order], clean)))
    assert np.mean(match.partners.numpy() == order) > 0.9


def test_hints_settle_a_symmetry():
    ring, turned = nx.cycle_graph(12), (torch.arange(12) + 5) % 12
    match = GW().match(ring, ring, pairs=[[0, 5], [1, 6]])
    assert torch.equal(match.partners, turned) and match.distance == 0
    for start in (match, match.plan, np.eye(12)[turned]):
        assert torch.equal(GW().match(ring, ring, start=start).partners, turned)
    x, y, truth, _ = moved_copy(20)
    with pytest.warns(UserWarning, match="contradicts most of pairs"):
        wrong = GW().match(x, y, start=np.ones((20, 20)), pairs=[[0, int(truth[1])]])
    assert torch.equal(wrong.partners, truth)


def test_carry_averages_floats_and_votes_on_the_rest():
    x = Space.from_points([[0.0], [10.0]], weights=[3, 2])
    match = GW().match(x, torch.tensor([[0.0], [0.1], [0.2], [10.0], [10.1]]))
    values = torch.tensor([1.0, 2, 6, 4, 8], requires_grad=True)
    close(match.carry(values), [3, 6], 1e-6)
    close(torch.autograd.grad(match.carry(values)[1], values)[0], [0, 0, 0, 0.5, 0.5], 1e-6)
    assert match.carry(np.ones((5, 2, 3), "f4")).shape == (2, 2, 3)
    text = ["b", "a", "a", "c", "c"]
    for labels, expected in [
        (torch.tensor([0, 9, 9, 4, 4]), [9, 4]),
        (np.array([1, 0, 0, 1, 1], bool), [False, True]),
        (text, ["a", "c"]),
        (pd.Series(text, dtype="category"), ["a", "c"]),
        ([None, 1, 1, "c", "c"], [1, "c"]),
        ([(0, 1), (2, 3), (2, 3), (4,), (4,)], [(2, 3), (4,)]),
        (np.array([[9, 9], [1, 2], [1, 2], [3, 0], [3, 0]], np.uint8), [[1, 2], [3, 0]]),
    ]:
        assert match.carry(labels).tolist() == expected
    assert match.reversed().carry(["near", "far"]).tolist() == ["near"] * 3 + ["far"] * 2


@pytest.mark.filterwarnings("ignore:The plan matches x to a mirror image")
@pytest.mark.parametrize("mirrored", [False, True])
def test_motion_lays_one_cloud_on_the_other(mirrored):
    x, y, truth, turn = moved_copy(80, mirrored=mirrored)
    match = GW().match(x, y)
    matrix, shift = match.motion(x, y)
    close(matrix, turn)
    close(x @ matrix + shift, y[truth])
    close(match.motion(x, y, mirror=False)[0].det(), 1)
    matrix, shift = match.reversed().motion(y.numpy(), x.numpy())
    close(y.numpy()[truth] @ matrix + shift, x)
    flat = x * torch.tensor([1, 1, 0])
    matrix, shift = GW().match(flat[:, :2], flat @ turn).motion(flat[:, :2], flat @ turn)
    close(flat[:, :2] @ matrix + shift, flat @ turn)


def test_coarsened_sides_take_and_give_original_points():
    x, y, truth, turn = moved_copy(2000)
    u, v = (Space.from_points(points).coarsened(100) for points in (x, y))
    match = GW().match(u, v, pairs=[[1999, int(truth[1999])]])
    assert match.plan.shape == (100, 100) and match.partners.shape == (100,)
    close(match.motion(x, y)[0], turn, 1e-6)
    assert (match.carry(y) - y[truth]).norm(dim=1).mean() < 0.6
    assert (match.carry(y[:, 0] > 5) == (y[truth, 0] > 5)).double().mean() > 0.85


def test_points_without_weight_are_left_out():
    x, y, truth, turn = moved_copy(10)
    padded = torch.cat([torch.full((1, 3), 1e9), x])
    match = GW().match(Space.from_points(padded, weights=[0] + [1] * 10), y, pairs=[[0, 0]])
    assert match.partners.tolist() == [-1, *truth.tolist()]
    assert match.carry(y)[0].isnan().all() and match.carry(torch.arange(10))[0] == -1
    close(match.motion(padded, y)[0], turn)


def test_a_match_can_be_stored():
    (x, u), (y, v) = example(9, 0), example(7, 1)
    match, file = GW().match(x, y), io.BytesIO()
    torch.save(match, file)
    for twin in (torch.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(match))):
        assert isinstance(twin, Match) and torch.equal(twin.carry(y.points), match.carry(y.points))
        close(twin.distance, reference.fgw_of_plan(u, v, twin.plan.to_dense().numpy(), None))


def test_progress_is_shown_on_request(capsys):
    GW().match(space(9, 0), space(7, 1), progress=True)
    assert "match: 100%" in capsys.readouterr().err


def test_bad_input_is_named():
    x, y = torch.randn(6, 2), torch.randn(5, 2)
    match = GW().match(x, y)
    for message, call in {
        "single spaces": lambda: GW().match([x, x], y),
        "start has shape": lambda: GW().match(x, y, start=match.reversed()),
        "start must hold": lambda: GW().match(x, y, start=np.zeros((6, 5))),
        "pairs must name points 0 to 4 of y": lambda: GW().match(x, y, pairs=[[0, 5]]),
        "pairs must have shape": lambda: GW().match(x, y, pairs=[0, 1]),
        "pairs must hold integer": lambda: GW().match(x, y, pairs=[[0.5, 1]]),
        "values has shape.*reversed": lambda: match.carry(x),
        "x_points has shape": lambda: match.motion(y, x),
        "NaN": lambda: GW().match(Space.from_points(x / 0, validate=False), y),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()
