"""A held lift stands for its space, and the CPU's fused steps for their definitions."""

import io

import ot
import pytest
import torch
from torch.utils.data import DataLoader

import reference
from helpers import KNOTS, RULES, close, example, leaves, space
from torch_sftlb import FTLB, GW, SFTLB, STLB, TLB, Lift, Space, barycenter, nearest
from torch_sftlb.readers import fields


@pytest.mark.parametrize(("quadrature", "r"), RULES)
def test_a_lift_is_the_cloud_of_the_definition(quadrature, r, device):
    exact = r is None and quadrature == "midpoint"
    (x, u), (y, _) = (example(n, n, weighted=not exact, device=device) for n in (9, 6))
    loss = SFTLB(0.3, r, quadrature=quadrature, seed=0)
    held, other = loss.lift(x), SFTLB(0.3, r, 7, quadrature=quadrature, seed=5).lift(y)
    close(held.points, reference.lift(u, 0.3, quadrature, r, u))
    close(held.weights, u.p)
    for pair in ((held, y), (x, other), (held, other)):
        close(loss(*pair), loss(x, y))
    if not exact:
        cost = ot.emd2(held.weights, other.weights, ot.dist(held.points, other.points))
        close(cost, FTLB(0.3, r, quadrature=quadrature, squared=True)(x, y))


def test_batches_lists_and_collections_of_lifts():
    xs, y = [space(n, n, weighted=n == 5) for n in (8, 5, 8)], space(6, 1)
    loss = STLB(quadrature="mean", seed=0, reduction="none")
    lifts = [loss.lift(x) for x in xs]
    collated, _ = next(iter(DataLoader([(one, 0) for one in lifts], batch_size=3)))
    file = io.BytesIO()
    torch.save(collated, file)
    for side in (
        lifts,
        loss.lift(xs),
        torch.load(io.BytesIO(file.getvalue())),
        [xs[0], *lifts[1:]],
    ):
        close(loss(side, y), loss(xs, y))
        close(loss.pairwise(side, xs), loss.pairwise(xs))
        close(loss.embed(side, 4), loss.embed(xs, 4))
    assert isinstance(collated, Lift) and len(collated) == 3 and collated[1].shape == (5, 10)
    assert collated.to(torch.float32).points.dtype == torch.float32
    assert collated.to("meta").points.is_meta


def test_a_lift_is_a_differentiable_snapshot():
    tensors, y, loss = leaves(7, 0), space(6, 1), SFTLB(quadrature="mean", seed=0)
    x = Space.from_points(*tensors)
    held, expected = loss.lift(x), loss(x, y)
    for pair in zip(
        *(torch.autograd.grad(v, tensors) for v in (loss(held, y), expected)), strict=True
    ):
        close(*pair)
    with torch.no_grad():
        for tensor in tensors:
            tensor.square_()
        close(loss(held, y), expected)


def test_a_lift_serves_only_its_own_rule():
    x = space(6, 0)
    held = SFTLB().lift(x)
    for other in (
        STLB(),
        SFTLB(0.4),
        SFTLB(0.5, 9),
        SFTLB(quadrature="mean"),
        SFTLB(quadrature=KNOTS),
    ):
        with pytest.raises(ValueError, match="y was lifted with.*Lift it again"):  # noqa: RUF043
            other(x, held)
    for call in (TLB(), GW().pairwise, nearest, lambda *sides: barycenter(list(sides))):
        with pytest.raises(TypeError, match="only STLB and SFTLB"):
            call(x, held)


@pytest.mark.parametrize("sizes", [(30, 30), (300, 211)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_fused_steps_give_the_portable_values_and_gradients(sizes, weighted, tied, two_threads):
    """Rounding orders tied points, so among ties only the derivatives that keep them must agree."""
    clouds = [torch.randint(9, (2, n, 3)) + (not tied) * torch.rand(2, n, 3) for n in sizes]
    points = [x.double().requires_grad_() for x in clouds]
    weights = [torch.randint(3, x.shape[:2]) if weighted else None for x in points]
    factors = torch.ones(2, 2, dtype=torch.float64, requires_grad=True)
    spaces = [
        Space.from_points(x * stretch, x.sin() * contrast, w)
        for x, w, (stretch, contrast) in zip(points, weights, factors, strict=True)
    ]
    results = []
    for backend in ("auto", "torch"):
        value = SFTLB(seed=0, backend=backend)(*spaces)
        sources = [factors] if tied else points
        results.append([value, *torch.autograd.grad(value, sources, retain_graph=True)])
    for pair in zip(*results, strict=True):
        close(*pair)


def test_batched_gradients_pass_through_the_fused_steps():
    x, y = (leaves(n, n)[0] for n in (6, 5))
    loss = STLB(3, seed=0)
    for derivative in (torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
        close(*(derivative(lambda t: loss(t, y), x, vectorize=v) for v in (True, False)))


def test_a_lift_is_no_space():
    lift = STLB().lift(torch.randn(2, 6, 3))
    assert not isinstance(lift, Space) and not isinstance(lift[0], Space)
    for call in (Space.stack, Space.from_points, lambda one: barycenter(list(one))):
        with pytest.raises(TypeError, match="only STLB and SFTLB"):
            call(lift)


def test_a_call_reads_each_input_once(monkeypatch):
    names, read = [], fields.read_bare
    monkeypatch.setattr(fields, "read_bare", lambda x, name: names.append(name) or read(x, name))
    STLB()((torch.randn(n, 3) for n in (5, 6)), torch.randn(4, 2))
    assert names == ["x[0]", "x[1]", "y"]
