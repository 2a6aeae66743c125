import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from helpers import KNOTS, LOSSES, close, every_loss, leaves, slow
from torch_sftlb import FTLB, SFTLB, SLB, STLB, TLB, Space


@every_loss
@pytest.mark.parametrize("weighted", [False, True])
def test_gradcheck_on_both_sides(make_loss, weighted, device):
    loss = make_loss()
    x, y = leaves(6, 0, device=device), leaves(5, 1, matrix=True, device=device)
    k = 3 if weighted else 2

    def value(*tensors):
        return loss(Space.from_points(*tensors[:k]), Space.from_distances(*tensors[k:]))

    assert gradcheck(value, x[:k] + y[:k], atol=1e-6, nondet_tol=1e-12, fast_mode=True)


@pytest.mark.parametrize("metric", ["euclidean", slow("sqeuclidean"), slow("cosine")])
@pytest.mark.parametrize("rule", [("midpoint", 4), ("mean", 4), (KNOTS, 3), ("midpoint", None)])
def test_first_and_second_derivatives_of_every_rule(rule, metric, backend):
    quadrature, r = rule
    loss = SFTLB(0.4, r, 6, quadrature=quadrature, seed=0, backend=backend)
    tensors, y = leaves(5, 0)[: 3 if r else 2], Space.from_points(*leaves(4, 1)[:2])

    def value(*tensors):
        return loss(Space.from_points(*tensors, metric=metric), y)

    assert gradcheck(value, tensors, fast_mode=True)
    assert gradgradcheck(value, tensors, fast_mode=True)


@pytest.mark.parametrize("name", ["SFTLB", "SFTLB-mean", "FTLB", "FTLB-p1-mean"])
def test_a_recorded_gradient_is_the_plain_one(name, backend, device):
    """Also where one input of a hand-written pass is another, or is computed from it."""
    x = torch.randn(2, 9, 3, dtype=torch.float64).to(device).requires_grad_()
    loss, grads = LOSSES[name](backend=backend), []
    for create_graph in (False, True):
        weights = x.square().sum(2) + 1
        value = loss(Space.from_points(x, x, weights), Space.from_points(x.square(), x))
        grads += torch.autograd.grad(value, x, create_graph=create_graph)
    close(*grads)


def test_equal_weights_can_be_learned_and_both_kernels_agree_on_the_kinks():
    x, y = torch.randn(2, 20, 3, dtype=torch.float64)
    grads = []
    for backend in ("auto", "torch"):
        weights = torch.ones(20, dtype=torch.float64, requires_grad=True)
        loss = STLB(quadrature="mean", seed=0, backend=backend)
        grads += torch.autograd.grad(loss(Space.from_points(x, weights=weights), y), weights)
    close(*grads)
    assert grads[0].abs().max() > 1e-4


# Not the losses with a self term: rows of one space share jumps, so those have a kink here.
@pytest.mark.parametrize("loss", [LOSSES["SFTLB-mean"](), TLB(), SLB()])
def test_a_zero_weight_has_its_one_sided_derivative(loss):
    points, features, weights = leaves(6, 0)
    y, first = Space.from_points(*leaves(5, 1)), torch.eye(6, dtype=torch.float64)[0]
    weights = (weights * (1 - first)).detach().requires_grad_()
    values = [loss(Space.from_points(points, features, weights + h * first), y) for h in (0, 1e-7)]
    close(torch.autograd.grad(values[0], weights)[0][0], (values[1] - values[0]) / 1e-7, 1e-4)


def degenerate_clouds():
    cloud = torch.randn(8, 3)
    return {
        "equal": (cloud, cloud),
        "repeated": (cloud[:4].repeat(2, 1), cloud),
        "collapsed": (torch.zeros(8, 3), cloud),
        "both collapsed": (torch.zeros(8, 3), torch.ones(8, 3)),
        "one point": (cloud[:1], cloud),
        "one point each": (cloud[:1], cloud[:1]),
    }


@every_loss
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("weighted", [False, True])
def test_gradients_are_finite_on_degenerate_input(make_loss, metric, weighted, device):
    for name, clouds in degenerate_clouds().items():
        sides = [
            [
                t.to(device).clone().requires_grad_()
                for t in (c, c[:, :1], torch.arange(1.0, len(c) + 1) % 3)
            ]
            for c in clouds
        ]
        x, y = (Space.from_points(*side[: 2 + weighted], metric=metric) for side in sides)
        value = make_loss()(x, y)
        value.backward()
        grads = [t.grad for side in sides for t in side if t.grad is not None]
        assert value >= 0 and all(grad.isfinite().all() for grad in grads), name
        if name == "equal":
            assert value == 0 and not any(grad.any() for grad in grads)


@pytest.mark.parametrize("kind", [SFTLB, FTLB])
@pytest.mark.parametrize("alpha", [0, 1])
def test_the_ends_of_alpha_switch_one_gradient_off(kind, alpha):
    x = leaves(6, 0)
    kind(alpha)(Space.from_points(*x), Space.from_points(*leaves(5, 1))).backward()
    assert all(t.grad.isfinite().all() for t in x)
    assert x[alpha].grad.any() and not x[1 - alpha].grad.any()


@every_loss
@pytest.mark.parametrize("matrix", [False, True])
def test_a_weightless_point_has_no_effect_however_far(make_loss, matrix, device):
    build, loss = Space.from_distances if matrix else Space.from_points, make_loss()
    data, features, weights = leaves(7, 0, matrix=matrix, device=device, dtype=torch.float32)
    y = Space.from_points(*leaves(5, 1, device=device, dtype=torch.float32))
    weights = weights.detach()
    with torch.no_grad():
        weights[-1], data[-1], features[-1] = 0, 1e30, -1e30
        if matrix:
            data[:, -1] = 1e30
    value = loss(build(data, features, weights), y)
    close(value, loss(build(data[:6, :6], features[:6], weights[:6]), y), 1e-5)
    value.backward()
    assert data.grad.isfinite().all() and not data.grad[-1].any()


@pytest.mark.parametrize("quadrature", ["midpoint", "mean"])
@pytest.mark.parametrize("dim", [3, 40])
def test_points_store_no_square_matrix(quadrature, dim, backend):
    n, sizes = 600, []
    x = torch.randn(n, dim, requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()) or t, lambda t: t
    ):
        STLB(4, 8, quadrature=quadrature, backend=backend)(x, x + 1)
    assert 0 < max(sizes) < n * n / 3


@pytest.mark.parametrize("loss", [STLB(quadrature="mean", seed=0), TLB()])
def test_a_space_built_once_follows_the_optimizer(loss):
    points, _, weights = leaves(20, 0)
    x, y = Space.from_points(points, weights=weights), 2 * torch.randn(15, 2)
    optimizer, first = torch.optim.Adam([points, weights], 0.005), loss(x, y).item()
    for _ in range(20):
        optimizer.zero_grad()
        loss(x, y).backward()
        optimizer.step()
    close(loss(x, y), loss(Space.from_points(points, weights=weights), y))
    assert loss(x, y) < first


def test_learned_weights_count_after_they_stop_being_equal():
    weights, (x, y) = torch.ones(9, requires_grad=True), torch.randn(2, 9, 2)
    built_early = Space.from_points(x, weights=weights)
    with torch.no_grad():
        weights[0] = 5
        close(
            TLB().pairwise([built_early], [y]), TLB()(Space.from_points(x, None, weights), y), 1e-6
        )
