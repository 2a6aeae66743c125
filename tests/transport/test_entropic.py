import warnings

import pytest
import torch

import reference
from helpers import close, example, slow, space
from torch_sftlb import FTLB, TLB, Space
from torch_sftlb.transport import entropic


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("weighted", [False, True])
def test_equals_plain_sinkhorn(p, weighted, device):
    x, plain_x = example(9, 0, weighted=weighted, device=device)
    y, plain_y = example(7, 1, device=device)
    loss = FTLB(0.3, p=p, epsilon=0.5)
    close(loss(x, y), reference.sinkhorn_divergence(plain_x, plain_y, 0.3, 0.5, p))
    plan = loss.plan(x, y)
    close(plan.sum(1), x.weights)
    close(plan.sum(0), y.weights)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("m", "weighted"), [slow(40, False), (33, True)])
def test_tends_to_the_exact_value_without_a_warning(m, weighted, dtype, device):
    x, y = space(40, 0).to(device, dtype), space(m, 1, weighted=weighted).to(device, dtype)
    exact = FTLB(squared=True)(x, y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for epsilon in (1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
            # Each regularised cost is within epsilon * log n of the exact one.
            assert abs(FTLB(epsilon=epsilon, squared=True)(x, y) - exact) < 4 * epsilon


@pytest.mark.parametrize("epsilon", [1e-4, 1e-2, 1, 1e4])
def test_zero_on_equal_inputs(epsilon):
    x = space(30, 0, weighted=True)
    copy = Space.from_points(x.points.flip(0), weights=x.weights.flip(0))
    assert TLB(epsilon=epsilon)(x, x) == 0
    assert TLB(epsilon=epsilon)(x, copy) == 0


def test_warns_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(entropic, "MAX_ROUNDS", 2)
    with pytest.warns(RuntimeWarning, match="not converged"):
        value = TLB(epsilon=1e-4)(space(30, 0), space(20, 1))
    assert 0 <= value < torch.inf


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3])
def test_tolerance_bounds_the_misplaced_mass(tolerance, device):
    x, y = (space(n, n, weighted=True).to(device, torch.float32) for n in (50, 40))
    rough, full = FTLB(epsilon=0.01, tolerance=tolerance), FTLB(epsilon=0.01)
    assert (rough.plan(x, y).sum(0) - y.weights).abs().sum() <= tolerance
    close(rough(x, y) / full(x, y), 1, tolerance)
    with pytest.raises(ValueError, match="tolerance"):
        TLB(epsilon=1, tolerance=0)
