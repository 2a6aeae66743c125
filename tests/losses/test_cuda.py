"""What only a card can show. Without one, this file is not collected."""

import pytest
import torch

from helpers import close, every_loss, leaves, space
from torch_sftlb import STLB, Space


@pytest.mark.parametrize("quadrature", ["midpoint", "mean"])
def test_a_step_in_a_cuda_graph(quadrature):
    loss = STLB(quadrature=quadrature, seed=0)
    x, y = (torch.randn(300, 3, device="cuda", requires_grad=True) for _ in range(2))
    graphed = torch.cuda.make_graphed_callables(lambda x, y: loss(x, y), (x, y))
    close(*(torch.autograd.grad(function(x, y), x)[0] for function in (graphed, loss)), 1e-5)


@every_loss
def test_cuda_matches_the_cpu(make_loss):
    results = []
    for device in ("cpu", "cuda"):
        tensors = leaves(30, 0, device=device)
        ys = [space(n, n, kind="matrix", device=device) for n in (20, 31)]
        value = make_loss()(Space.from_points(*tensors), ys)
        results.append([value, *torch.autograd.grad(value, tensors, materialize_grads=True)])
    for on_cpu, on_cuda in zip(*results, strict=True):
        assert on_cuda.is_cuda
        close(on_cuda, on_cpu, 1e-7)
