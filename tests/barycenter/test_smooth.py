"""The default descent: it keeps the shape, and its one target stands for all inputs."""

import networkx as nx
import pytest
import torch
import trimesh

from barycenters import thickness
from helpers import close, slow, space
from shapes import chair, lamp, turned
from torch_sftlb import GW, SFTLB, STLB, Space, barycenter
from torch_sftlb.barycenter import smooth

JUDGE = STLB(32, 1024, quadrature="mean", rescale=True, squared=True, seed=1)


def chairs(n=120):
    return [turned(chair(n, height)) for height in (0.5, 0.7, 1.3, 1.5)]


@pytest.mark.parametrize("kind", ["plain", "ragged", "weighted", "fused"])
def test_wires_stay_thin_and_the_mean_is_the_middle_one(kind):
    xs = chairs(300)
    inputs = {
        "plain": xs,
        "ragged": [chair(230 + 40 * k, height) for k, height in enumerate((0.5, 0.7, 1.3, 1.5))],
        "weighted": [Space.from_points(x, weights=1 + torch.rand(300) / 2) for x in xs],
        "fused": [Space.from_points(x, x.norm(dim=1)) for x in xs],
    }[kind]
    result, middle = barycenter(inputs, 300, seed=0), chair(300, 1)
    assert thickness(result.points) < 0.035
    assert JUDGE(result.points, middle) < 0.25 * min(JUDGE(x, middle) for x in xs)
    assert result.history[-1] == result.value < 0.99 * result.history[0]


@pytest.mark.parametrize("weighted_init", [False, True])
@pytest.mark.parametrize("kind", [STLB, SFTLB])
def test_the_value_is_the_mean_loss_to_unlike_inputs(kind, weighted_init, device):
    xs = [space(n, n, weighted=n == 9).to(device) for n in (6, 9, 7, 7, 14)]
    init = space(7, 3, weighted=weighted_init).to(device)
    loss, lambdas = kind(seed=0, squared=True, reduction="none"), [0.1, 0.2, 0.3, 0.15, 0.25]
    result = barycenter(xs, loss=loss, lambdas=lambdas, init=init, steps=12)
    close(result.value, loss(result.space, xs).cpu() @ torch.tensor(lambdas).double())


@pytest.mark.parametrize("scale", [1, slow(1e-3), slow(1e3)])
def test_a_random_start_ends_as_low_as_an_input(scale):
    xs = chairs()
    value = barycenter(xs, init=scale * torch.randn(120, 3), seed=0).value
    assert value < 1.05 * barycenter(xs, seed=0).value


def test_a_good_start_in_other_units_keeps_its_shape():
    xs = chairs(300)
    points = barycenter(xs, init=1000 * xs[1], seed=0).points
    assert thickness(points) < thickness(xs[1]) + 0.035
    assert JUDGE(points, xs) < 0.8 * JUDGE(xs[1], xs)


def test_restarts_do_no_harm():
    xs = [chair(120), lamp(120), chair(120, 2)]
    values = [barycenter(xs, restarts=count, seed=0).value for count in (0, 2)]
    assert values[1] <= 1.001 * values[0]


def test_an_optimizer_gets_the_plain_gradient():
    xs, loss = chairs(30), STLB(seed=0, squared=True)
    init = chair(30).requires_grad_()
    loss(init, xs).backward()
    options = {"loss": loss, "init": init, "steps": 1}
    result = barycenter(xs, optimizer=lambda p: torch.optim.SGD(p, 10), **options)
    close(result.points, init - 10 * init.grad, 1e-5)


def test_a_large_cloud_follows_a_sample(monkeypatch):
    monkeypatch.setattr(smooth, "MAX_SAMPLE", 64)
    x, loss = chair(500), STLB(16, 64, quadrature="mean", rescale=True, squared=True, seed=0)
    close(barycenter([x, x], loss=loss).points, x, 1e-3)  # the sample's error moves nothing
    result = barycenter([x, 2 * x], loss=loss)
    assert JUDGE(result.points, 1.5 * x) < 1e-3 * JUDGE(x, 1.5 * x)
    close(result.value, loss(result.points, [x, 2 * x]), 1e-4)


@pytest.mark.filterwarnings("error:dim was not given")
@pytest.mark.parametrize("loss", [None, GW()])
def test_a_flat_mean_of_round_meshes_is_warned_of(loss):
    ball, options = Space.from_mesh(trimesh.creation.icosphere(1)), {"loss": loss, "steps": 1}
    with pytest.warns(UserWarning, match="dim was not given.*dim=3"):
        assert barycenter([ball, ball], **options).points.shape == (42, 2)
    barycenter([ball], dim=2, **options)
    barycenter([ball], support="matrix", **options)
    flat = Space.from_distances(space(20, 0, dim=2).distances)
    barycenter([flat, nx.cycle_graph(9)], **options)


def test_copies_in_unlike_units_keep_their_shape():
    x = chair(60)
    assert GW()(barycenter([turned(k * x) for k in (1, 3, 8)], seed=0).points, 4 * x) < 1e-3
