"""What weighs the features: a learned alpha, and a cost of one's own in their place."""

import pickle

import numpy as np
import ot
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.nn.utils import parametrize

import reference
from helpers import close, example, slow, space
from torch_sftlb import FGW, FTLB, GW, SFTLB, Space, barycenter
from torch_sftlb.transport.gromov import dispatch

FUSED = {
    "SFTLB": lambda alpha, **k: SFTLB(alpha, 4, 8, seed=0, **k),
    "FTLB": FTLB,
    "FTLB-entropic": lambda alpha, **k: FTLB(alpha, epsilon=0.5, **k),
    "FGW": FGW,
}
every_fused = pytest.mark.parametrize("make_loss", FUSED.values(), ids=FUSED)


def learned(value, device="cpu"):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64).to(device))


@every_fused
def test_alpha_is_read_at_each_call_and_has_its_slope(make_loss, device):
    xs, y = [space(n, n, device=device) for n in (6, 4)], space(5, 1, weighted=True, device=device)
    loss = make_loss(learned(0.9, device), squared=True)
    assert list(loss.state_dict()) == ["alpha"] and len(list(loss.parameters())) == 1
    loss(xs, y)
    loss.load_state_dict({"alpha": torch.tensor(0.25).to(device)})
    low, middle, high = (make_loss(0.25 + h, squared=True)(xs, y) for h in (-1e-5, 0, 1e-5))
    for value in (loss(xs, y), loss.pairwise(xs, [y]).mean()):
        close(value, middle, 1e-6)
        close(torch.autograd.grad(value, loss.alpha)[0], (high - low) / 2e-5, 1e-3)


@every_fused
@pytest.mark.parametrize(("value", "meant"), [(-0.5, 0), (0.0, 0), (1.0, 1), (1.5, 1)])
def test_alpha_is_clamped_and_its_gradient_is_finite(make_loss, value, meant):
    x, y, loss = space(6, 0), space(5, 1), make_loss(learned(value))
    close(loss(x, y), make_loss(meant)(x, y), 1e-6)
    assert torch.autograd.grad(loss(x, y), loss.alpha)[0].isfinite()


@every_fused
def test_alpha_through_a_sigmoid_and_in_a_pickle(make_loss):
    x, y, loss = space(6, 0), space(5, 1), make_loss(learned(0.0))
    close(pickle.loads(pickle.dumps(loss))(x, y), loss(x, y))
    parametrize.register_parametrization(loss, "alpha", nn.Sigmoid())
    close(loss(x, y), make_loss(0.5)(x, y), 1e-6)
    loss(x, y).backward()
    assert next(loss.parameters()).grad != 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SFTLB", "FTLB", "FGW"])
def test_a_compiled_loss_follows_alpha(name):
    x, y, loss = space(6, 0), space(5, 1), FUSED[name](learned(0.3))
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=name == "SFTLB")
    for value in (0.3, 0.8):
        loss.alpha.data.fill_(value)
        close(compiled(x, y), FUSED[name](value)(x, y), 1e-6)
        close(*(torch.autograd.grad(f(x, y), loss.alpha)[0] for f in (compiled, loss)), 1e-6)


def test_a_held_lift_follows_a_learned_alpha():
    x, y, loss = space(6, 0), space(5, 1), FUSED["SFTLB"](learned(0.3))
    held = loss.lift(y)
    loss.alpha.data.fill_(0.7)
    close(loss(x, held), FUSED["SFTLB"](0.7)(x, y))
    with pytest.raises(ValueError, match="alpha must be one real number"):
        FGW(torch.ones(2))


def test_a_large_cloud_passes_a_gradient_to_alpha():
    x, y, loss = space(900, 0), space(800, 1), FGW(learned(0.3), squared=True)
    value, plan = loss(x, y), loss.plan(x, y)
    on_features = (plan * torch.cdist(x.features, y.features) ** 2).sum()
    slope = on_features - (value - 0.3 * on_features) / 0.7
    close(torch.autograd.grad(value, loss.alpha)[0], slope, 1e-5)


@pytest.mark.parametrize("name", ["SFTLB", "FTLB", "FGW"])
def test_a_barycenter_leaves_alpha_alone(name):
    xs, loss = [space(6, 0), space(6, 1)], FUSED[name](learned(0.25))
    means = [barycenter(xs, loss=own, steps=3, seed=0) for own in (loss, FUSED[name](0.25))]
    close(means[0].features, means[1].features, 1e-6)
    assert loss.alpha.grad is None


@pytest.mark.parametrize(
    ("kind", "options"),
    [(FTLB, {}), (FGW, {}), (FGW, {"overlap": 0.7}), (FGW, {"epsilon": 0.5})],
    ids=str,
)
@pytest.mark.parametrize("n", [6, slow(90)])
def test_the_features_own_cost_gives_their_value(kind, options, n, device):
    x, y = space(n, 0, weighted=True, device=device), space(5, 1, device=device)
    cost, loss = torch.cdist(x.features, y.features) ** 2, kind(0.6, **options)
    bare = [Space.from_distances(s.distances, None, s.weights) for s in (x, y)]
    tolerance = 0.02 if kind is FGW else 1e-7  # the features also give a start
    close(loss(*bare, cost=cost), loss(x, y), tolerance)
    close(loss(x, y, cost=cost), loss(*bare, cost=cost))


def test_a_cost_against_pot_and_the_definition():
    (x, u), (y, v) = example(6, 0, weighted=True), example(5, 1)
    cost = np.random.default_rng(0).normal(size=(6, 5)) - 2
    ground = 0.4 * reference.ground_cost(u, v) + 0.6 * cost
    close(FTLB(0.6, squared=True)(x, y, cost=cost), ot.emd2(u.p, v.p, ground))
    close(FTLB(0.6).plan(x, y, cost=cost), ot.emd(u.p, v.p, ground))
    regularised = FTLB(0.6, epsilon=0.3).plan(x, y, cost=cost)
    close(regularised, ot.sinkhorn(u.p, v.p, ground, 0.3), 1e-5)

    loss = FGW(0.6, squared=True)
    match = loss.match(x, y, cost=cost)
    found = (loss(x, y, cost=cost), loss.plan(x, y, cost=cost)), (match.distance, match.plan)
    for value, plan in ((value, plan.to_dense().numpy()) for value, plan in found):
        close(value, 0.4 * reference.fgw_of_plan(u, v, plan, None) ** 2 + 0.6 * (plan * cost).sum())
        assert value <= ot.fused_gromov_wasserstein2(cost, u.g, v.g, u.p, v.p, alpha=0.4) + 1e-9


@pytest.mark.parametrize("loss", [FTLB(), FTLB(epsilon=0.5), FGW(), FGW(overlap=0.7)], ids=repr)
def test_the_gradient_in_a_cost(loss):
    x, y, cost = space(4, 0), space(5, 1), torch.rand(4, 5).double().requires_grad_()
    assert gradcheck(lambda cost: loss(x, y, cost=cost), [cost], atol=1e-4)


@pytest.mark.parametrize("kind", [FTLB, FGW])
def test_a_batch_of_costs(kind, device):
    xs, ys = ([space(n, n, device=device) for n in sizes] for sizes in ((4, 70, 3), (6, 5, 2)))
    loss, cost = kind(reduction="none"), torch.rand(3, 70, 6).double().to(device)
    alone = [
        loss(x, y, cost=own[: len(x.weights), : len(y.weights)])
        for x, y, own in zip(xs, ys, cost, strict=True)
    ]
    close(loss(xs, ys, cost=cost), torch.stack(alone))
    each = [loss(xs[0], ys[0], cost=own) for own in cost[:, :4]]
    close(loss(xs[0], ys[0], cost=cost[:, :4]), torch.stack(each))


@pytest.mark.parametrize("kind", [FTLB, FGW])
def test_a_faulty_cost(kind):
    x, y, cost = space(4, 0), space(5, 1), torch.rand(4, 5)
    for wrong, message in [
        (cost.T, "cost has shape"),
        (cost.where(cost > 0.5, torch.nan), "cost contains NaN"),
        (cost - 100, "squared=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            kind()(x, y, cost=wrong)
    with pytest.raises(TypeError, match="takes no cost"):
        GW().plan(x, y, cost=cost)


def test_a_large_pair_with_a_cost_announces_its_dense_search(monkeypatch):
    monkeypatch.setattr(dispatch, "MAX_SILENT_BYTES", 10**6)
    with pytest.warns(UserWarning, match="a given cost have no factors"):
        FGW()(torch.rand(800, 2), torch.rand(5, 2), cost=torch.rand(800, 5))


def test_weighted_templates_give_each_pair_its_own_value(device):
    loss = SFTLB(0.3, 4, 8, quadrature="mean", seed=0)
    graphs = [space(n, n, device=device) for n in (7, 1, 4, 7)]
    leaves = [torch.rand(3, 5, *rest).double().to(device) for rest in ((5,), (2,), ())]
    leaves[2][0, 1] = 0
    templates = Space.from_distances(*(leaf.requires_grad_() for leaf in leaves))
    alone = torch.stack([torch.stack([loss(x, templates[k]) for k in range(3)]) for x in graphs])
    wanted = torch.autograd.grad(alone.sum(), leaves)
    for matrix in (loss.pairwise(graphs, templates), loss.pairwise(templates, graphs).T):
        close(matrix, alone)
        for pair in zip(torch.autograd.grad(matrix.sum(), leaves), wanted, strict=True):
            close(*(grad * (leaves[2] > 0) if grad.ndim == 2 else grad for grad in pair), 1e-6)
