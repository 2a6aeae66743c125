"""Every loss against the slow reference, POT and closed forms."""

import math

import numpy as np
import ot
import pytest
import torch

import reference
from helpers import RULES, close, example, slow, space, unit_rows
from torch_sftlb import FLB, FTLB, SFTLB, SLB, STLB, TLB, AnchorEnergy, Space
from torch_sftlb.transport import exact

KINDS = ["euclidean", "sqeuclidean", "cosine", "matrix", "ties"]
SIZES = [(10, 10), (12, 9), (1, 5)]


def pair(sizes, weighted, **options):
    x, plain_x = example(sizes[0], 1, weighted=weighted, **options)
    y, plain_y = example(sizes[1], 2, weighted=weighted and sizes[0] != sizes[1], **options)
    return x, y, (plain_x, plain_y)


@pytest.mark.parametrize(("quadrature", "r"), RULES)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_four_losses(kind, weighted, quadrature, r, backend, device):
    options = {"quadrature": quadrature, "backend": backend}
    for n, m in SIZES:
        x, y, plain = pair((n, m), weighted, kind=kind, device=device)
        close(TLB(r, **options)(x, y), reference.third_bound(*plain, None, quadrature, r))
        close(FTLB(0.3, r, **options)(x, y), reference.third_bound(*plain, 0.3, quadrature, r))
        exact_rule = r is None and quadrature == "midpoint"
        if weighted and exact_rule:
            continue
        size = n + m - math.gcd(n, m) if exact_rule else r or 3
        directions = unit_rows(6, size)
        value = STLB(r, projections=directions, **options)(x, y)
        close(value, reference.sliced(*plain, None, quadrature, r, directions))
        directions = unit_rows(6, size + 2)
        value = SFTLB(0.3, r, projections=directions, rescale=True, **options)(x, y)
        close(value, (size + 2) ** 0.5 * reference.sliced(*plain, 0.3, quadrature, r, directions))
        assert value.device.type == device and value.shape == ()


@pytest.mark.parametrize("dim", [3, 50])
@pytest.mark.parametrize("weighted", [False, True])
def test_rows_long_enough_for_the_histogram(dim, weighted, backend, device):
    x, y, plain = pair((200, 150), weighted, dim=dim, device=device)
    directions = unit_rows(6, 12)
    value = SFTLB(projections=directions, backend=backend)(x, y)
    close(value, reference.sliced(*plain, 0.5, "midpoint", 10, directions))


@pytest.mark.parametrize("p", [1, 1.5, 2, 3])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["euclidean", "matrix"])
def test_any_order(kind, weighted, p, device):
    x, y, plain = pair((12, 9), weighted, kind=kind, device=device)
    close(FLB(p)(x, y), reference.first_bound(*plain, p))
    close(SLB(p, squared=True)(x, y), reference.second_bound(*plain, p) ** 2)
    for quadrature, r in RULES:
        loss, cost = FTLB(0.3, r, quadrature=quadrature, p=p), (*plain, 0.3, quadrature, r, p)
        close(loss(x, y), reference.third_bound(*cost))
        plan = loss.plan(x, y).cpu().numpy()
        close(plan.sum(1), plain[0].p)
        close(plan.sum(0), plain[1].p)
        close((plan * reference.ground_cost(*cost)).sum() ** (1 / p), loss(x, y))


@pytest.mark.parametrize("r", [None, 4])
@pytest.mark.parametrize("weighted", [False, True])
def test_anchor_energy(weighted, r, device):
    x, y, plain = pair((12, 9), weighted, device=device)
    close(AnchorEnergy(r)(x, y), reference.anchor_energy(*plain, r))


def test_the_first_bound_can_exceed_the_second():
    x, y = (np.array([s], float).T for s in ([0, 1, 4, 10, 12, 17], [0, 1, 8, 11, 13, 17]))
    assert SLB()(x, y) == 0
    close(FLB()(x, y), 0.611, 1e-3)


def test_the_limits_in_alpha():
    x, y, (plain_x, plain_y) = pair((30, 20), False)
    close(FTLB(0)(x, y), TLB()(x, y))
    close(FTLB(1, squared=True)(x, y), ot.emd2([], [], ot.dist(plain_x.z, plain_y.z)))
    r, d, many = 5, 2, 20_000
    structure = STLB(r, many, seed=0)(x, y)
    close(SFTLB(0, r, many, seed=1)(x, y) / structure, math.sqrt(r / (r + d)), 5e-3)
    features = ot.sliced_wasserstein_distance(plain_x.z, plain_y.z, n_projections=many, seed=0)
    close(SFTLB(1, r, many, seed=1)(x, y) / features, math.sqrt(d / (r + d)), 5e-3)


@pytest.mark.parametrize("n", [20, 100, 300, slow(1000)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_knots_on_jumps_ignore_rounding(n, dtype, backend, device):
    x, y = torch.randn(2, n, 3, dtype=dtype, device=device)
    loss, equal = STLB(seed=0, backend=backend), x.new_full((n,), 1 / n)
    explicit = Space.from_points(x, weights=equal, validate=False)
    padded = Space.from_points(torch.cat([y[:7], x]), weights=torch.cat([0 * equal[:7], equal]))
    tolerance = 50 * torch.finfo(dtype).eps
    close(loss(explicit, x), 0, tolerance)
    close(loss(padded, x), 0, tolerance)
    counts = torch.tensor([1, 3], device=device).repeat(n // 2)
    weighted = Space.from_points(x, weights=counts.to(dtype) / counts.sum())
    close(loss(weighted, y), loss(x.repeat_interleave(counts, 0), y), tolerance)
    knots = (torch.arange(10, dtype=dtype) + 0.5) / 10
    given = STLB(quadrature=(knots, [0.1] * 10), seed=0, backend=backend)
    close(given(x, y), loss(x, y), tolerance)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_exact_transport_at_any_scale(scale):
    x, y = space(40, 0).points, space(33, 1).points
    close(TLB()(x * scale, y * scale) / scale, TLB()(x, y))


def test_an_unfinished_simplex_is_never_returned(monkeypatch):
    monkeypatch.setattr(exact, "iteration_limit", lambda n, m: 5)
    with pytest.raises(RuntimeError, match="did not solve"), pytest.warns(UserWarning):
        TLB(backend="torch")(space(30, 0), space(30, 1))


@pytest.mark.slow
def test_the_simplex_outlasts_the_default_limit_of_pot():
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(3200, 10)), rng.normal(size=(3199, 10))
    with pytest.warns(UserWarning, match="numItermax"):
        ot.emd([], [], ot.dist(u, v))
    x, y = (Space.from_points(np.zeros((len(z), 1)), z) for z in (u, v))
    close(FTLB(1, 1, squared=True)(x, y), ot.emd2([], [], ot.dist(u, v), numItermax=10**8))
