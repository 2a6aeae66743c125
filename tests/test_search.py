import itertools
import weakref

import networkx as nx
import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import reference
from helpers import close, example, space
from torch_sftlb import FTLB, GW, SFTLB, STLB, TLB, Space, fgw_bounds, maybe_isomorphic, nearest
from torch_sftlb.bounds import Bounder

examples = st.builds(
    example,
    st.integers(1, 9),
    st.integers(0, 10**6),
    weighted=st.booleans(),
    kind=st.sampled_from(["euclidean", "matrix", "ties"]),
)


@given(examples, examples, st.floats(0, 1))
def test_the_upper_bound_is_the_cost_of_a_coupling(first, second, alpha):
    (x, plain_x), (y, plain_y) = first, second
    lower, upper, plan = fgw_bounds(x, y, alpha)
    close(lower, FTLB(alpha)(x, y))
    close(plan.sum(1), plain_x.p)
    close(plan.sum(0), plain_y.p)
    cost = reference.fgw_of_plan(plain_x, plain_y, plan.numpy(), alpha)
    close(upper, cost)
    assert lower <= cost + 1e-7  # upper itself is never allowed below lower


@pytest.mark.parametrize("seed", range(5))
def test_the_bounds_against_every_permutation_and_pot(seed):
    (x, u), (y, v) = example(5, seed), example(5, seed + 9)
    plans = [np.eye(5)[list(order)] / 5 for order in itertools.permutations(range(5))]
    lower, upper, _ = fgw_bounds(x, y, 0.2)
    assert lower <= min(reference.fgw_of_plan(u, v, plan, 0.2) for plan in plans)
    assert upper**2 <= ot.fused_gromov_wasserstein2(ot.dist(u.z, v.z), u.g, v.g, alpha=0.8) + 1e-12
    bare = fgw_bounds(x.points, y.points, 0.9)
    close(bare.lower, TLB()(x, y))
    close(bare.upper, reference.fgw_of_plan(u, v, bare.plan.numpy(), None))


def test_bounds_of_copies_batches_and_tiny_spaces(device):
    x, y = space(12, 0, device=device).points, space(9, 1, device=device).points
    bounds = fgw_bounds(x, [x.flip(0), y])
    assert bounds.upper[0] == 0 and bounds.plan.shape == (2, 12, 12)
    assert bounds.plan.device.type == device
    close(bounds.upper[1], fgw_bounds(x * 1e-6, y * 1e-6).upper * 1e6, 1e-6)


@pytest.mark.parametrize("distance", ["sftlb", "ftlb", "fgw"])
@pytest.mark.parametrize("fused", [False, True])
def test_nearest_equals_brute_force(distance, fused, device):
    def scaled(k):
        x = space(6 + k % 5, k, weighted=k % 3 == 0, device=device)
        return Space.from_points(x.points * (1 + k / 4), x.features if fused else None, x.weights)

    database = [scaled(k) for k in [*range(20), 4, 4, 4]]
    queries = [scaled(4), scaled(13), scaled(22)]
    options = {"quadrature": "mean", "rescale": True, "seed": 0}
    solve = {
        "sftlb": SFTLB(0.3, 16, 64, **options) if fused else STLB(16, 64, **options),
        "ftlb": FTLB(0.3) if fused else TLB(),
        "fgw": lambda x, y: fgw_bounds(x, y, 0.3).upper,
    }[distance]
    values, indices = torch.tensor([[solve(x, y) for y in database] for x in queries]).sort(
        stable=True
    )
    found = nearest(queries, database, 3, alpha=0.3, distance=distance)
    close(found.distances, values[:, :3])
    assert found.indices.tolist() == indices[:, :3].tolist()
    assert found.indices[0].tolist() == [4, 20, 21]
    assert found.n_solved == 69 if distance == "sftlb" else 9 <= found.n_solved < 45


@given(st.integers(1, 40), st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e6]), st.booleans())
def test_a_relabelled_float32_copy_may_be_isomorphic(n, seed, scale, weighted):
    x, rng = space(n, seed, weighted=weighted).to(torch.float32), np.random.default_rng(seed)
    order, rotation = rng.permutation(n), torch.tensor(np.linalg.qr(rng.normal(size=(3, 3)))[0])
    points, moved = x.points * scale, x.points[order] @ rotation.float() * scale
    data = x.features[order], x.weights[order] * 0.7
    original = Space.from_points(points, x.features, x.weights)
    assert maybe_isomorphic(original, Space.from_points(moved + 1e4 * scale, *data)) is True
    assert maybe_isomorphic(original, Space.from_distances(torch.cdist(moved, moved), *data))


def test_differences_are_proved():
    ring, triangles = nx.cycle_graph(6), nx.disjoint_union(nx.cycle_graph(3), nx.cycle_graph(3))
    assert maybe_isomorphic(Space.from_graph(ring), Space.from_graph(triangles)) is False
    dense = nx.gnp_random_graph(300, 0.5, seed=0)
    before = Space.from_graph(dense).to(torch.float32)
    dense.remove_edge(*next(iter(dense.edges)))
    assert not maybe_isomorphic(before, Space.from_graph(dense))

    x = 1e6 * torch.randn(20, 2)
    plain, marked = Space.from_points(x, torch.zeros(20)), Space.from_points(x, torch.eye(20)[0])
    assert not maybe_isomorphic(plain, marked)
    assert maybe_isomorphic(x, marked)
    assert not maybe_isomorphic(x, 1.01 * x) and maybe_isomorphic(x, 1.01 * x, rtol=0.05)


def test_the_upper_bound_is_tighter_than_the_loss_on_small_graphs():
    graphs = [nx.connected_watts_strogatz_graph(18 + k, 4, 0.3, seed=k) for k in range(9)]
    xs = [Space.from_graph(graph).to(torch.float64) for graph in graphs]
    upper, quick = fgw_bounds(xs[:-1], xs[1:]).upper, GW(reduction="none")(xs[:-1], xs[1:])
    assert (upper < 1.01 * quick).all() and upper.mean() < 0.999 * quick.mean()


def test_few_matrices_are_held_at_once(monkeypatch):
    clouds, encode = [space(10, seed).points for seed in range(12)], Bounder.encode
    expected = nearest(clouds[:2], clouds, 12, distance="fgw")
    alive, counts = weakref.WeakSet(), []

    def counted(self, member):
        alive.add(encoded := encode(self, member))
        counts.append(len(alive))
        return encoded

    monkeypatch.setattr(Bounder, "encode", counted)
    monkeypatch.setattr("torch_sftlb.search.MAX_KEPT_ENTRIES", 200)
    found = nearest(clouds[:2], clouds, 12, distance="fgw")
    assert torch.equal(found.indices, expected.indices) and max(counts) <= 4
    counts.clear()
    fgw_bounds(clouds[0], clouds)
    assert len(counts) == 13 and max(counts) <= 4
