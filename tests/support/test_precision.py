"""Arithmetic that keeps its gradients."""

import pytest
import torch

from torch_sftlb.support.precision import root


@pytest.mark.parametrize("degree", [2, 3])
def test_a_root_has_the_plain_value_and_no_slope_at_zero(degree, device):
    entries = [0, 1e-30, 0.5, 1, 7, torch.inf, torch.nan]
    values = torch.tensor(entries, device=device, requires_grad=True)
    roots = root(values, degree)
    torch.testing.assert_close(roots, values ** (1 / degree), atol=0, rtol=1e-6, equal_nan=True)
    (slopes,) = torch.autograd.grad(roots, values, torch.ones_like(roots))
    torch.testing.assert_close(slopes[1:5], (roots / values / degree)[1:5])
    assert slopes[0] == 0
