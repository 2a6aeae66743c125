"""A barycenter has its start's weights, and says so if an input is better."""

import networkx as nx
import numpy as np
import pytest
import torch

from helpers import close, every_loss, space
from shapes import chair
from torch_sftlb import GW, SFTLB, STLB, TLB, Space, barycenter
from torch_sftlb.barycenter.starts import resized

pytestmark = pytest.mark.filterwarnings("error:An input is a better")


@pytest.mark.parametrize("support", ["points", "matrix"])
@every_loss
def test_weighted_copies_give_that_space(make_loss, support):
    x = Space.from_points([[0, 0], [1, 0], [0, 3]], [0, 1, 2], weights=[8, 1, 1])
    mean = barycenter([x, x], loss=make_loss(), support=support, steps=20)
    assert mean.value < 1e-9
    close(mean.space.weights, x.weights, 1e-6)


@pytest.mark.parametrize("count", [2, 12])
def test_scaled_weighted_copies_meet_in_the_middle(count, device):
    x, weights = chair(60).to(device), torch.rand(60).to(device) + 0.1
    xs = [Space.from_points(scale * x, weights=weights) for scale in np.linspace(1, 3, count)]
    loss = STLB(32, 512, quadrature="mean", rescale=True, squared=True, seed=0)
    mean = barycenter(xs, loss=loss)
    assert TLB()(mean.space, Space.from_points(2 * x, weights=weights)) < 0.03
    close(mean.value, loss(mean.space, xs), 1e-4)


@pytest.mark.parametrize("count", [1, 4, 9, 10, 25])
def test_a_start_of_another_size_keeps_the_heavy_points(count):
    weights = np.array([40, 1, 1, 20, 1, 2, 1, 1, 2, 1]) / 70
    x = Space.from_points(np.arange(10.0)[:, None], weights=weights)
    chosen, masses = resized(x, count, np.random.RandomState(0))
    assert len(chosen) == count and masses.min() > 0
    close(masses.sum(), 1)
    totals = np.bincount(chosen, masses, 10)
    heavy = [] if count == 1 else [0, 3] if count < 10 else [*range(10)]
    close(totals[heavy], weights[heavy])


@pytest.mark.parametrize("loss", [None, TLB(), GW()], ids=repr)
def test_a_better_input_is_named_with_its_remedy(loss):
    options = {"loss": loss, "seed": 0, "steps": 60}
    xs = [torch.rand(n, 2) for n in (30, 10, 12, 100)]
    with pytest.warns(UserWarning, match=r"spaces\[3\].*n_points=100"):
        barycenter(xs, lambdas=[0, 1e-9, 1e-9, 1], **options)
    barycenter(xs, 100, lambdas=[0, 1e-9, 1e-9, 1], **options)
    for metric in ("sqeuclidean", "cosine"):
        copies = [space(12, 0, kind=metric)] * 2
        with pytest.warns(UserWarning, match="support='matrix'"):
            barycenter(copies, **options)
        assert barycenter(copies, support="matrix", **options).value < 1e-12
    with pytest.warns(UserWarning, match="dim=3"):
        barycenter([torch.randn(20, 3)] * 2, dim=1, **options)


def test_among_many_inputs_the_best_is_found():
    xs = [torch.rand(10, 2) * (1 + k) for k in range(20)] + [torch.rand(60, 2)]
    with pytest.warns(UserWarning, match=r"spaces\[20\].*n_points=60"):
        barycenter(xs, lambdas=[1e-9] * 20 + [1], steps=20, seed=0)


def test_averaged_noise_is_a_fault_only_under_a_chosen_sliced_loss():
    xs = [Space.from_points(chair(60), torch.randn(60, 20)) for _ in range(4)]
    barycenter(xs, seed=0)
    with pytest.warns(UserWarning, match=r"loss=FTLB\(\)"):
        barycenter(xs, loss=SFTLB(), seed=0)


def test_a_matrix_ends_with_steps_on_the_exact_loss():
    graphs, loss = [nx.gnp_random_graph(30, 0.2, seed) for seed in range(3)], TLB(squared=True)
    mean = barycenter(graphs, support="matrix", seed=0).space
    assert loss(mean, graphs) < 0.67 * loss.pairwise(graphs).mean(1).min()
