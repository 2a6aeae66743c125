"""GW between large spaces: against the definition, the dense search, and planted partners."""

import networkx as nx
import numpy as np
import ot
import pytest
import torch
from scipy.spatial import KDTree

from helpers import close, slow
from shapes import chair, lamp, turned
from torch_sftlb import FGW, GW, Space, barycenter
from torch_sftlb.kernels.cpu import blocks
from torch_sftlb.support import memory
from torch_sftlb.transport.gromov import dispatch, factored

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def by_factors(monkeypatch):
    """Every size takes the factored search, and the dense one is out of reach."""
    monkeypatch.setattr(factored, "MIN_SIZE", 1)
    monkeypatch.setattr(dispatch, "has_memory", lambda *_: False)


def blob(n, dim=3):
    points = torch.rand(n, dim).double() * torch.linspace(2, 1, dim)
    return points + 0.3 * points.roll(1, 1).square()


def noisy_copy(x, noise=0.04):
    spacing, order = KDTree(x).query(x[:200], 2)[0][:, 1].mean(), torch.randperm(len(x))
    turn = torch.linalg.qr(torch.randn(x.shape[1], x.shape[1], dtype=x.dtype))[0]
    return ((x + noise * spacing * torch.randn_like(x)) @ turn)[order], order.argsort()


def cost_of(plan, x, y, alpha=0):
    g, h, a, b = x.distances, y.distances, plan.sum(1), plan.sum(0)
    structure = a @ g**2 @ a + b @ h**2 @ b - 2 * (g @ plan @ h.T * plan).sum()
    if not alpha:
        return structure
    gaps = (x.features[:, None] - y.features).square().sum(2)
    return (1 - alpha) * structure + alpha * (plan * gaps).sum()


def test_one_block_is_solved_as_by_pot():
    rng = np.random.default_rng(0)
    p, q = rng.normal(size=(2, 40, 5)).astype("f4")
    arcs = np.stack([*rng.integers(40, size=(2, 100)), rng.integers(1, 1000, 100)])
    i, j, mass = blocks.solve_blocks(p, q, arcs, 100)
    a, b = (np.bincount(ends, arcs[2], 40) for ends in arcs[:2])
    assert (np.bincount(i, mass, 40) == a).all() and (np.bincount(j, mass, 40) == b).all()
    costs = ot.dist(p.astype(float), q.astype(float))
    close(costs[i, j] @ mass / ot.emd2(a, b, costs), 1)


@pytest.mark.parametrize("kind", ["euclidean", "sqeuclidean", "cosine", "matrix", "long"])
@pytest.mark.parametrize("sizes", [(150, 150), (300, 77), (1, 90), (2, 3)])
def test_value_and_gradients_are_those_of_a_coupling(kind, sizes, by_factors, device):
    def side(points, features, weights):
        if kind == "matrix":
            return Space.from_distances(Space.from_points(points).distances, features, weights)
        points = points.repeat(1, 40) if kind == "long" else points
        return Space.from_points(
            points, features, weights, metric=kind.replace("long", "euclidean")
        )

    tensors = [[t.to(device).requires_grad_() for t in (blob(n), blob(n, 2))] for n in sizes]
    weights = torch.arange(sizes[1]).double().to(device) ** 3
    x, y, loss = side(*tensors[0], None), side(*tensors[1], weights), FGW(0.3, squared=True)
    plan, value, leaves = loss.plan(x, y), loss(x, y), [*tensors[0], *tensors[1]]
    close(plan.sum(1), x.weights, 1e-13)
    close(plan.sum(0), y.weights, 1e-13)
    expected = cost_of(plan, x, y, 0.3)
    close(value, expected)
    found = torch.autograd.grad(value, leaves, retain_graph=True)
    for pair in zip(found, torch.autograd.grad(expected, leaves), strict=True):
        close(*pair)
    assert loss.match(x, y).distance <= value + 1e-12


def test_second_derivatives(by_factors):
    x, y = blob(12).requires_grad_(), blob(9)
    plan = GW().plan(x, y)
    hessians = [
        torch.autograd.functional.hessian(function, x)
        for function in (
            lambda x: GW(squared=True)(x, y),
            lambda x: cost_of(plan, *map(Space.from_points, (x, y))),
        )
    ]
    close(*hessians)


def test_the_weights_gradient_from_cells_is_near_the_exact_one(by_factors, monkeypatch):
    weights, (x, y), found = torch.rand(400).double(), (blob(400), 2 * blob(300)), []
    weights[:3] = 0
    for limit in (1000, 0):
        monkeypatch.setattr(dispatch, "MAX_EXACT_DUALS", limit)
        own = weights.clone().requires_grad_()
        FGW(0.3)(Space.from_points(x, x + 1, own), Space.from_points(y, y)).backward()
        found.append(own.grad)
    assert (found[0] - found[1]).norm() < 0.05 * found[0].norm()


@pytest.mark.parametrize("size", [800, slow(1500)])
def test_it_is_as_good_as_the_dense_search_and_repeats(size, monkeypatch):
    pairs = [(chair(size), lamp(size)), (blob(size).float(), chair(size + 50, 1.5))]
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    values = [GW()(*pair) for pair in pairs]
    assert values == [GW()(*pair) for pair in pairs]
    assert torch.equal(state, torch.get_rng_state())
    assert (numpy_state == np.random.get_state()[1]).all()
    monkeypatch.setattr(factored, "MIN_SIZE", 10**6)
    assert all(value < 1.03 * GW()(*pair) for value, pair in zip(values, pairs, strict=True))


@pytest.mark.parametrize("kind", ["blob", "Gaussian", "matrix", "mixture", slow("large")])
def test_a_noisy_copy_gets_its_partners(kind, by_factors):
    x = {
        "Gaussian": torch.randn(2000, 3),
        "mixture": 3 * torch.randn(5, 32).repeat(300, 1) + torch.randn(1500, 32),
    }.get(kind, blob(30_000 if kind == "large" else 1000))
    y, truth = noisy_copy(x)
    x, y = (Space.from_points(points) for points in (x, 100 * y))
    sides = [Space.from_distances(s.distances) for s in (x, y)] if kind == "matrix" else (x, y)
    assert (GW().match(*sides).partners == truth).double().mean() > 0.95


def test_a_symmetric_copy_is_still_found():
    hops = Space.from_graph(nx.hexagonal_lattice_graph(20, 20, periodic=True)).distances
    order = torch.randperm(len(hops))
    assert GW()(*map(Space.from_distances, (hops, hops[order][:, order]))) == 0


@pytest.mark.parametrize("is_copy", [False, True])
def test_hints_choose_the_mirror_side(is_copy, by_factors):
    def body():
        half = blob(500) + torch.tensor([0, 0, 0.1])
        return torch.cat([half, half * torch.tensor([1, 1, -1])])

    x, flip = body(), torch.tensor([1, 1, -1.0]).double()
    y = x + 1e-3 * torch.randn_like(x) if is_copy else body()
    far = x[:, 2].abs().argsort()[-60::20]
    for image in (x, x * flip):
        pairs = torch.stack([far, torch.cdist(image[far], y).argmin(1)], 1)
        matrix, shift = GW().match(x, y, pairs=pairs).motion(x, y)
        assert (x @ matrix + shift - image).norm(dim=1).mean() < 0.2
    for other in (y, y * flip):
        assert GW().match(x, other, mirror=False).motion(x, other)[0].det() > 0


def test_a_start_is_kept_unless_it_is_beaten(by_factors):
    ring = Space.from_graph(nx.cycle_graph(200))
    partners = (torch.arange(200) + 37) % 200
    start = torch.eye(200)[partners].to_sparse()
    assert torch.equal(GW().match(ring, ring, start=start).partners, partners)
    x = blob(200)
    assert GW().match(x, x, start=start).distance == 0


def test_an_estimated_distance_is_within_a_percent(by_factors, monkeypatch):
    x, y = Space.from_points(blob(3000), weights=torch.rand(3000) ** 4), chair(2500).double()
    exact = GW().match(x, y).distance
    monkeypatch.setattr(factored, "MAX_EXACT_SIZE", 0)
    assert 0 < abs(GW().match(x, y).distance / exact - 1) < 0.01


def test_batches_and_collections_give_what_each_pair_gives(monkeypatch):
    monkeypatch.setattr(factored, "MIN_SIZE", 100)
    xs, loss = [blob(n) for n in (150, 150, 220, 60)], GW(reduction="none")
    alone = torch.stack([torch.stack([loss(x, y) for y in xs]) for x in xs])
    close(loss.pairwise(xs, xs[::-1]), alone.flip(1))
    close(loss(xs, xs[2]), alone[:, 2])
    close(loss(xs[2], torch.stack(xs[:2])), alone[2, :2])


def test_a_barycenter_takes_it(by_factors, monkeypatch):
    monkeypatch.setattr(dispatch, "prepare", None)
    xs = [turned(chair(200, height)) for height in (0.6, 1.4)]
    mean = barycenter(xs, loss=GW(), seed=0, steps=10)
    assert mean.value < 0.35 * GW(squared=True)(*xs)
    close(mean.plans[0].sum(0), 1 / 200, 1e-6)


def test_rough_spaces_keep_the_dense_search_and_a_large_one_is_announced(monkeypatch):
    adjacency = nx.to_numpy_array(nx.gnp_random_graph(800, 0.02, seed=0))
    apart = Space.from_points(blob(800)).distances
    apart[:300, 300:] = apart[300:, :300] = 1e6
    spaces = Space.from_distances(adjacency), torch.randn(800, 100), Space.from_distances(apart)
    with monkeypatch.context() as patch:
        patch.setattr(factored, "_candidates", None)
        assert all(GW()(space, space) == 0 for space in spaces)
        patch.setattr(dispatch, "MAX_SILENT_BYTES", 2**20)
        with pytest.warns(UserWarning, match=r"between 800 and 800 points, since a few.*0\.1 GB"):
            GW()(spaces[0], spaces[0])
    monkeypatch.setattr(dispatch, "has_memory", lambda *_: False)
    for space in spaces:
        with pytest.warns(UserWarning, match="too large for the dense search"):
            GW()(space, blob(800))


def test_degenerate_and_faulty_input(by_factors):
    x = blob(300)
    close(GW(squared=True)(torch.ones(200, 2).double(), x), torch.cdist(x, x).square().mean())
    assert GW()(x[:3].repeat(100, 1), x[:3].repeat(50, 1)) < 1e-7
    for k in (0, 1):
        parts = [x.clone(), x.clone()]
        parts[k][5] = torch.nan
        faulty = Space.from_points(*parts, validate=False)
        assert FGW()(faulty, Space.from_points(x, x)).isnan()
    for scale in (1e-12, 1e12):
        close(GW()((scale * x).float(), (scale * x[:200]).float()) / scale, GW()(x, x[:200]), 0.02)


def test_refusals_name_the_way_out(monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda _: 16e9)
    x = torch.zeros(100_000, 1)
    for message, call in {
        "up to 2,000,000 points": lambda: GW()(torch.zeros(2_000_001, 1), x),
        "call match": lambda: GW().plan(x, x),
        "coarsened": lambda: GW(overlap=0.5).match(x, x),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
