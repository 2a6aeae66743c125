"""The losses inside the rest of PyTorch."""

import copy
import io
import pickle

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from helpers import KNOTS, close, every_loss, leaves, space
from torch_sftlb import FTLB, GW, SFTLB, STLB, TLB, Space


def value_and_gradients(function, tensors):
    value = function(*tensors)
    return [value, *torch.autograd.grad(value, tensors, materialize_grads=True)]


def assert_same(function, other, tensors):
    for pair in zip(*(value_and_gradients(f, tensors) for f in (function, other)), strict=True):
        close(*pair)


@pytest.fixture
def fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize(
    ("options", "n_tensors", "dim"),
    [
        ({}, 3, 3),
        ({"quadrature": "mean"}, 3, 3),
        ({"quadrature": "mean", "backend": "torch"}, 2, 3),
        ({"quadrature": KNOTS}, 2, 40),
        ({"n_quantiles": None}, 2, 3),
    ],
)
@pytest.mark.slow
def test_one_graph_for_every_rule(options, n_tensors, dim, device, fresh_compiler):
    loss, y = SFTLB(seed=0, **options), space(9, 1, kind="matrix", device=device)

    def function(*tensors):
        return loss(Space.from_points(*tensors), y)

    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    for n in (12, 14):  # the second size is traced symbolically
        assert_same(compiled, function, leaves(n, 0, dim=dim, device=device)[:n_tensors])


@pytest.mark.slow
def test_the_default_compiler(device, fresh_compiler):
    loss = STLB(seed=0)
    tensors = [leaves(n, n, device=device)[0] for n in (20, 15)]
    assert_same(torch.compile(loss, fullgraph=True), loss, tensors)


@pytest.mark.slow
def test_compiled_lists_and_fresh_directions(fresh_compiler):
    loss, xs, y = STLB(), [torch.randn(n, 3) for n in (5, 8)], torch.randn(6, 2)
    values = []
    for function in (loss, torch.compile(loss, fullgraph=True, backend="aot_eager")):
        torch.manual_seed(1)
        values += [function(xs, y), function(Space.stack(xs), y)]
    close(torch.stack(values[:2]), torch.stack(values[2:]), 1e-6)


@pytest.mark.slow
def test_a_compiled_step_against_a_held_lift(fresh_compiler):
    loss = STLB(seed=0)
    held = loss.lift([space(n, n) for n in (7, 9)])

    def function(points):
        return loss(points, held)

    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    assert_same(compiled, function, leaves(8, 0)[:1])


@pytest.mark.slow
@pytest.mark.parametrize("loss", [TLB(), GW()], ids=["TLB", "GW"])
def test_an_exact_loss_inside_a_compiled_model(loss, fresh_compiler):
    tensors = [leaves(n, n)[0] for n in (7, 5)]
    assert_same(torch.compile(loss, backend="eager"), loss, tensors)


@pytest.mark.parametrize("quadrature", ["midpoint", "mean"])
@pytest.mark.parametrize("n_tensors", [2, 3])
def test_function_transforms(quadrature, n_tensors, backend, device):
    loss, y = SFTLB(quadrature=quadrature, seed=0, backend=backend), space(7, 9, device=device)

    def function(*tensors):
        return loss(Space.from_points(*tensors), y)

    items = [leaves(6, k, device=device)[:n_tensors] for k in range(3)]
    expected = [value_and_gradients(function, item) for item in items]
    batch = [torch.stack(field).detach() for field in zip(*items, strict=True)]
    close(torch.vmap(function)(*batch), torch.stack([e[0] for e in expected]))
    close(torch.vmap(torch.func.grad(function))(*batch), torch.stack([e[1] for e in expected]))
    points, *rest = items[0]
    hessian = torch.autograd.functional.hessian(lambda x: function(x, *rest), points)
    close(torch.func.hessian(function)(points, *rest), hessian)


@every_loss
def test_autocast_changes_nothing(make_loss, device):
    loss, xs = make_loss(), [space(9, k, dim=20).to(device, torch.float32) for k in range(2)]
    expected = loss(*xs), loss.pairwise(xs), xs[0].distances
    with torch.autocast(device, torch.bfloat16):
        found = loss(*xs), loss.pairwise(xs), xs[0].distances
    assert all(map(torch.equal, found, expected))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_gradients(dtype, device):
    x, y = torch.randn(2, 30, 3).to(device, dtype)
    half, full = (
        value_and_gradients(lambda t: STLB(seed=0)(t, y), [t.requires_grad_()])[1]
        for t in (x.clone(), x.float())
    )
    assert torch.equal(half, full.to(dtype))


@every_loss
def test_training_after_inference_mode_and_in_a_checkpoint(make_loss, device):
    with torch.inference_mode():
        loss, y = make_loss(), space(7, 1, weighted=True, device=device)
        loss.seed = 77  # so that the directions are first made here
        expected = loss(space(6, 0, weighted=True, device=device), y)
    x = space(6, 0, weighted=True, device=device)
    tensors = [x.points.requires_grad_(), x.features.requires_grad_()]

    def function(*tensors):
        return loss(Space.from_points(*tensors, x.weights), y)

    close(function(*tensors), expected)
    assert_same(lambda *t: checkpoint(function, *t, use_reentrant=False), function, tensors)


@every_loss
def test_pickle_and_deepcopy(make_loss):
    loss, x, y = make_loss(), Space.stack([space(5, 0), space(8, 1, weighted=True)]), space(6, 2)
    for clone in (copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))):
        assert clone(loss)(clone(x), y) == loss(x, y)
        assert clone(x)[0].points.shape == (5, 3)


def test_torch_load_opens_a_space_without_running_code():
    file, x = io.BytesIO(), Space.stack([space(5, 0), space(8, 1)])
    torch.save(x, file)
    file.seek(0)
    close(torch.load(file, weights_only=True)[0].points, x[0].points)


def test_given_directions_belong_to_the_module():
    assert list(STLB(3, projections=torch.eye(3)).state_dict()) == ["projections"]
    learned = STLB(3, projections=torch.nn.Parameter(torch.eye(3)))
    learned(torch.randn(9, 2), torch.randn(7, 2)).backward()
    assert next(learned.parameters()).grad.any()


def test_repr():
    assert repr(FTLB(0.2, p=1)).startswith("FTLB(alpha=0.2, n_quantiles=None, quadrature='midp")
    assert "projections=<tensor (3, 3)>" in repr(STLB(3, projections=torch.eye(3)))
    assert repr(Space.stack([space(5, 0), space(8, 1, weighted=True)])) == (
        "Space(batch=2, n=5..8, dim=3, metric='euclidean', features=2, weighted, "
        "dtype=torch.float64, device='cpu')"
    )
