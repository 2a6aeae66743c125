"""Plans from bounds and a few true costs are those from all costs."""

import networkx as nx
import numpy as np
import ot
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import close, example, leaves
from reference import third_bound
from shapes import chair, lamp
from torch_sftlb import FTLB, TLB, Space, fgw_bounds, nearest
from torch_sftlb.losses import profile_bounds, tlb
from torch_sftlb.transport import lazy, line


@pytest.fixture
def counted(monkeypatch):
    """Small spaces count as large. The list gets the number of true costs in each request."""
    monkeypatch.setattr(tlb, "MIN_LAZY_WORK", 0)
    monkeypatch.setattr(tlb, "MIN_LAZY_SIZE", 4)
    monkeypatch.setattr(tlb, "N_SAMPLED", 4)
    counts, arc_costs = [], line.arc_costs
    monkeypatch.setattr(line, "arc_costs", lambda *a: counts.append(len(a[2])) or arc_costs(*a))
    return counts


@pytest.fixture
def forced(counted, monkeypatch):
    """With bounds so coarse that they take several rounds, and no way out of those."""
    monkeypatch.setattr(profile_bounds, "N_BINS", 4)
    monkeypatch.setattr(profile_bounds, "N_PLAIN_BINS", 3)
    monkeypatch.setattr(profile_bounds, "N_COMPONENTS", 2)
    monkeypatch.setattr(tlb.ThirdBound, "_effort", lambda *_: tlb._Effort(1, 1e-9))
    monkeypatch.setattr(lazy, "WIDE", 1)
    return counted


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1, 1.5, 2, 3]), st.booleans(), st.booleans())
def test_the_bounds_are_below_the_costs(seed, p, weighted, has_ties):
    rng, sides = np.random.default_rng(seed), []
    for n, atoms in ((20, rng.integers(1, 600)), (30, rng.integers(1, 600))):
        values = torch.tensor(rng.normal(size=(1, n, atoms)) * 3)
        mass = torch.tensor(rng.integers(0, 3, (1, atoms)) + np.eye(1, atoms)) if weighted else None
        sides.append(line.sort(values.round() if has_ties else values, mass, "auto"))
    u, v = profile_bounds.shortened(*sides, p)
    true = line.cost_matrix(*(side.unsqueeze(2) for side in sides), p, "torch")
    bounds = line.distance_powers(u, v, p) / u.shape[2]
    assert (bounds <= true * (1 + 1e-9) + 1e-12).all() and bounds.sum() > 0.5 * true.sum()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("atoms", [3, 50])
def test_compiled_bins_are_those_of_torch(atoms, weighted):
    mass = torch.randint(3, (2, atoms)).double() + torch.eye(1, atoms) if weighted else None
    lines = line.sort(torch.randn(2, 5, atoms, dtype=torch.float64), mass, "auto")
    tracked = lines._replace(values=lines.values.clone().requires_grad_())
    for own, other in zip(
        line.in_equal_bins(lines, 7), line.in_equal_bins(tracked, 7), strict=True
    ):
        close(own, other)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("kind", ["euclidean", "matrix", "ties"])
@pytest.mark.parametrize(("m", "weighted"), [(14, False), (11, False), (11, True)])
def test_the_value_is_that_of_the_definition(m, weighted, kind, p, forced, device):
    (x, u), (y, v) = (
        example(n, n + k, kind=kind, weighted=weighted, device=device)
        for k, n in enumerate((14, m))
    )
    close(FTLB(0.3, p=p)(x, y), third_bound(u, v, 0.3, p=p))
    assert len(forced) >= 2


def results(loss, sides, **options):
    inputs = [t for side in sides for t in side if t is not None]
    x, y = (Space.from_distances(*side[:3], edge_features=side[3]) for side in sides)
    value = loss(x, y, **options)
    return value, *torch.autograd.grad(value.sum(), inputs, materialize_grads=True)


@pytest.mark.parametrize("extra", ["none", "edges", "cost", "alpha", "batch", "weightless"])
def test_values_and_gradients_are_those_from_all_costs(extra, forced):
    sides = [[*leaves(n, n, matrix=True), None] for n in (13, 10)]
    alpha, options = torch.tensor(0.3) if extra == "alpha" else 0.3, {}
    for side in sides if extra == "edges" else []:
        side[3] = torch.randn(*side[0].shape, 2, dtype=torch.float64, requires_grad=True)
    if extra == "cost":
        options["cost"] = torch.rand(13, 10, dtype=torch.float64)
    if extra == "batch":
        sides[0][:3] = [torch.rand(3, *t.shape).double().requires_grad_() for t in sides[0][:3]]
    if extra == "weightless":
        sides[0][2].data[:3] = 0
    ours, theirs = (
        results(FTLB(alpha, reduction="none", backend=backend), sides, **options)
        for backend in ("auto", "torch")
    )
    for own, other in zip(ours, theirs, strict=True):
        close(own, other)
    assert bool(forced) == (extra != "weightless")


def test_float32_finds_the_plan_of_float64(counted):
    """The rows' units differ, so their costs share all the digits that float32 has."""
    x, y = (Space.from_points(torch.randn(300, 3) * scale).distances for scale in (1, 1e3))
    x, y = Space.from_distances(x), Space.from_distances(y)
    rows = [side.distances.sort().values.double() for side in (x, y)]
    best = ot.emd(*[torch.ones(300).double()] * 2, -rows[0] @ rows[1].T + 1e9)
    assert (TLB().plan(x, y).argmax(1) == best.argmax(1)).double().mean() > 0.98 and counted


def test_shapes_take_few_true_costs_in_two_rounds(counted, monkeypatch):
    monkeypatch.setattr(tlb, "N_SAMPLED", 64)
    x, y = (shape(500) + torch.randn(500, 3) / 50 for shape in (chair, lamp))
    value = TLB()(x, y)
    assert len(counted) <= 4 and 500 <= sum(counted) < 20 * 500
    close(value, TLB(backend="torch")(x, y), 1e-6)
    counted.clear()
    close(nearest(x, [y] * 9).distances[0, 0], value, 1e-6)
    assert counted


@pytest.mark.parametrize("is_foreseen", [True, False])
def test_loose_bounds_give_way_to_all_costs(is_foreseen, counted, monkeypatch):
    monkeypatch.setattr(tlb, "N_SAMPLED", 64)
    monkeypatch.setattr(lazy, "MAX_EXPECTED", lazy.MAX_EXPECTED if is_foreseen else np.inf)
    x, y = (
        nx.barabasi_albert_graph(400, 2, 0),
        nx.connected_watts_strogatz_graph(300, 4, 0.1, seed=0),
    )
    close(TLB()(x, y), TLB(backend="torch")(x, y), 1e-6)
    assert len(counted) == (0 if is_foreseen else 1)


def test_the_lower_bound_of_fgw_takes_it(forced):
    (x, u), (y, v) = example(9, 0), example(8, 1)
    close(fgw_bounds(x, y, 0.3).lower, third_bound(u, v, 0.3))
    assert forced


@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
def test_a_fault_reaches_the_loss(fault, forced):
    g = torch.rand(12, 12)
    g[5, 7] = fault
    assert not TLB()(Space.from_distances(g, validate=False), torch.rand(9, 2)).isfinite()
