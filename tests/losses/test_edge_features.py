"""Edge features against the definitions: each channel is one more matrix."""

import pickle
from itertools import permutations

import networkx as nx
import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from torch.autograd import gradcheck
from torch.nn.functional import one_hot

import public_data
import reference
from helpers import close, unit_rows
from reference import Plain
from torch_sftlb import (
    FGW,
    FLB,
    FTLB,
    GW,
    SFTLB,
    SLB,
    STLB,
    TLB,
    AnchorEnergy,
    Space,
    barycenter,
    fgw_bounds,
    maybe_isomorphic,
    nearest,
)

LOSSES = {
    "STLB": lambda **k: STLB(3, 8, seed=0, **k),
    "SFTLB": lambda **k: SFTLB(0.3, 3, 8, quadrature="mean", seed=0, **k),
    "TLB": TLB,
    "FTLB": lambda **k: FTLB(0.3, **k),
    "FTLB-entropic": lambda **k: FTLB(0.3, 3, quadrature="mean", epsilon=0.5, **k),
    "GW": GW,
    "FGW": lambda **k: FGW(0.3, **k),
}
every_loss = pytest.mark.parametrize("make_loss", LOSSES.values(), ids=LOSSES)


def arrays(n, seed, weighted=False):
    """Distances, features, weights, and two channels of edge features that are not symmetric."""
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(n, 2)), rng.uniform(0.2, 1, n) if weighted else np.ones(n)
    return cdist(points, points), rng.normal(size=(n, 2)), weights, rng.normal(size=(n, n, 2))


def built(g, z, a, e):
    return Space.from_distances(g, z, a, edge_features=e)


def channels(g, z, a, e):
    return [Plain(matrix, z, a) for matrix in (g, *np.moveaxis(e, 2, 0))]


def cost_of_plan(x, y, plan, alpha):
    pairs = zip(channels(*x), channels(*y), strict=True)
    structure = sum(reference.fgw_of_plan(u, v, plan, None) ** 2 for u, v in pairs)
    return (1 - alpha) * structure + alpha * (plan * cdist(x[1], y[1]) ** 2).sum()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("rule", ["midpoint", "mean"])
def test_the_bounds_follow_their_definitions(rule, weighted, backend, device):
    x, y = arrays(7, 0, weighted), arrays(5, 1, weighted)
    first, second = built(*x).to(device), built(*y).to(device)
    xs, ys, on_features = channels(*x), channels(*y), cdist(x[1], y[1]) ** 2
    for r in (None, 4):
        rows = sum(reference.ground_cost(u, v, None, rule, r) for u, v in zip(xs, ys, strict=True))
        loss = FTLB(0.3, r, quadrature=rule, squared=True, backend=backend)
        close(loss(first, second), ot.emd2(xs[0].p, ys[0].p, 0.7 * rows + 0.3 * on_features))
    u, v = (
        np.hstack(
            [*(0.7**0.5 * reference.lift(c, None, rule, 4) for c in own), 0.3**0.5 * own[0].z]
        )
        for own in (xs, ys)
    )
    directions = unit_rows(6, 3 * 4 + 2)
    loss = SFTLB(0.3, 4, quadrature=rule, projections=directions, backend=backend)
    expected = ot.sliced_wasserstein_distance(u, v, xs[0].p, ys[0].p, projections=directions.T)
    close(loss(first, second), expected)
    close(loss.lift(first).points, u)
    close(loss(loss.lift(first), second), expected)


@pytest.mark.parametrize(("n", "m"), [(7, 5), (80, 30)])
@pytest.mark.parametrize("options", [{}, {"overlap": 0.7}], ids=str)
def test_fgw_is_the_cost_of_its_plan(n, m, options, device):
    x, y = arrays(n, 0, True), arrays(m, 1)
    pair, loss = (built(*x).to(device), built(*y).to(device)), FGW(0.3, squared=True, **options)
    close(loss(*pair), cost_of_plan(x, y, loss.plan(*pair).cpu().numpy(), 0.3))
    if n < 10:
        match = loss.match(*pair)
        close(match.distance, cost_of_plan(x, y, match.plan.to_dense().cpu().numpy(), 0.3))


@given(st.integers(1, 5), st.integers(0, 999), st.sampled_from([0.0, 0.3, 0.9]))
def test_the_bounds_are_below_every_plan(n, seed, alpha):
    x, y = arrays(n, seed), arrays(n, seed + 1)
    best = min(cost_of_plan(x, y, np.eye(n)[[*p]] / n, alpha) for p in permutations(range(n)))
    pair = built(*x), built(*y)
    sliced = SFTLB(alpha, 3, 11, quadrature="mean", rescale=True)(*pair)
    assert sliced - 1e-9 <= FTLB(alpha)(*pair) <= min(FGW(alpha)(*pair), best**0.5) + 1e-9


@every_loss
def test_ragged_batches_and_pairwise(make_loss, device):
    xs = [built(*arrays(n, n, n % 2)).to(device) for n in (4, 7, 6, 1)]
    ys = [built(*arrays(n, 9 + n)).to(device) for n in (6, 3, 6, 2)]
    loss = make_loss(reduction="none")
    alone = torch.stack([torch.stack([loss(x, y) for y in ys]) for x in xs])
    close(loss(Space.stack(xs), Space.stack(ys)), alone.diagonal(), 1e-6)
    close(loss(xs, ys[0]), alone[:, 0], 1e-6)
    close(loss.pairwise(xs, ys), alone, 1e-6)
    close(Space.stack(xs)[1].edge_features, xs[1].edge_features)


@pytest.mark.parametrize("name", ["SFTLB", "FTLB", "FGW"])
def test_gradients(name):
    tensors = [torch.tensor(a, requires_grad=True) for a in arrays(4, 0, True)]
    loss, y = LOSSES[name](), built(*arrays(5, 1, True))
    tensors[0] = (tensors[0] + torch.rand(4, 4)).detach().requires_grad_()  # without ties
    tensors[2].requires_grad_(name != "FGW")
    assert gradcheck(lambda *own: loss(built(*own), y), tensors, atol=1e-4)


def test_search_and_embeddings_see_the_edges():
    g, z, a, _ = arrays(6, 0)
    xs = [built(g, z, a, arrays(6, seed)[3]) for seed in range(6)]
    loss = SFTLB(seed=0)
    vectors = loss.embed(xs, 6)
    close(torch.cdist(vectors, vectors), loss.pairwise(xs), 1e-6)
    exact = FTLB().pairwise(xs[:1], xs[1:])[0]
    close(nearest(xs[:1], xs[1:], 2, distance="ftlb").distances[0], exact.sort().values[:2])
    lower, upper, plan = fgw_bounds(xs[0], xs[1])
    close(lower, exact[0])
    both = [(g, z, a, arrays(6, seed)[3]) for seed in (0, 1)]
    close(upper**2, cost_of_plan(*both, plan.numpy(), 0.5))
    assert maybe_isomorphic(xs[0], xs[0]) and not maybe_isomorphic(xs[0], xs[1])


def test_what_cannot_use_edge_features_refuses_them():
    x, bare = built(*arrays(5, 0)), Space.from_distances(*arrays(5, 0)[:3])
    for loss in (FLB(), SLB(), TLB(p=1)):
        with pytest.raises(ValueError, match="cannot compare edge features"):
            loss(x, x)
    for call in (lambda: barycenter([x, x]), lambda: x.coarsened(2), lambda: GW()(x, bare)):
        with pytest.raises(ValueError, match="edge features"):
            call()
    with pytest.raises(ValueError, match="edge features differ in width"):
        Space.stack([x, bare])
    for wrong in (np.ones((5, 4, 2)), np.ones(5), np.full((5, 5, 1), np.nan)):
        with pytest.raises(ValueError, match="edge_features"):
            Space.from_distances(np.eye(5), edge_features=wrong)
    assert AnchorEnergy()(x, built(*arrays(5, 0)[:3], arrays(5, 1)[3])) > 0.1


def test_a_stored_space_and_lift_keep_their_channels():
    x, y, loss = built(*arrays(5, 0)), built(*arrays(4, 1)), STLB(seed=0)
    for kept in (x, loss.lift(x)):
        close(loss(pickle.loads(pickle.dumps(kept)), y), loss(x, y))


def test_graphs_of_each_library():
    geometric = pytest.importorskip("torch_geometric.data")
    graph = nx.Graph()
    graph.add_edges_from([(0, 1, {"bond": [1, 0]}), (1, 2, {"bond": [0, 2]})])
    expected = torch.zeros(3, 3, 2)
    expected[[0, 1], [1, 0], 0], expected[[1, 2], [2, 1], 1] = 1, 2
    index = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    data = geometric.Data(edge_index=index, edge_attr=expected[index[0], index[1]], num_nodes=3)
    adjacency = nx.to_numpy_array(graph)
    for source, given_as in [
        (graph, "bond"),
        (graph, [[1, 0], [0, 2]]),
        (graph, {(1, 0): [1, 0], (1, 2): [0, 2]}),
        (data, True),
        (data, "edge_attr"),
        (adjacency, expected),
    ]:
        space = Space.from_graph(source, edge_features=given_as, structure="adjacency")
        close(space.edge_features, expected)
        close(space.distances, adjacency)
    assert Space.from_graph(data).edge_features is None

    small = geometric.Data(edge_index=index[:, :2], edge_attr=torch.ones(2, 2), num_nodes=2)
    batch = geometric.Batch.from_data_list([small, data])
    bonds, atoms = torch.nn.Parameter(batch.edge_attr), torch.nn.Parameter(torch.rand(5, 2))
    spaces = Space.from_graph(batch, atoms, edge_features=bonds)
    close(spaces[1].edge_features, expected)
    FGW()(spaces[0], spaces[1]).backward()
    assert bonds.grad.any() and atoms.grad.any()
    with torch.no_grad():
        bonds *= 2
    with pytest.warns(UserWarning, match="changed since from_graph copied it"):
        GW()(spaces, spaces)


@pytest.mark.parametrize("structure", ["paths", "adjacency"])
def test_a_shuffled_molecule_keeps_its_bonds(structure, data):
    nodes, edges = public_data.bonded_molecules(data)
    order = torch.rand(nodes.shape).argsort(1)
    shuffled = edges.take_along_dim(order[..., None], 1).take_along_dim(order[:, None], 2)

    def spaces(atoms, bonds):
        parts = zip(bonds > 0, one_hot(atoms, 8), atoms > 0, one_hot(bonds, 5), strict=True)
        return [Space.from_graph(*p[:3], edge_features=p[3], structure=structure) for p in parts]

    x, y = spaces(nodes, edges), spaces(nodes.gather(1, order), shuffled)
    assert len(x) == 188 and not FGW(reduction="none")(x, y).any()
    plans = (FGW().plan(x, y) > 1e-3).float()
    assert torch.equal(plans @ shuffled.float() @ plans.mT, edges.float())
