"""A barycenter's features and edge features are means of the inputs', and a part can be kept."""

import networkx as nx
import numpy as np
import ot
import pytest
import torch
from torch.nn.functional import one_hot

import reference
from graph_barycenter import as_graph
from helpers import close, every_loss, slow, space
from molecules import generated
from shapes import turned
from torch_sftlb import FGW, FTLB, GW, SFTLB, TLB, Space, barycenter
from torch_sftlb.transport import blocks, sliced
from torch_sftlb.transport.plans import as_dense

FUSED = [None, SFTLB(), slow(FTLB()), FGW()]
pytestmark = pytest.mark.filterwarnings("ignore:An input is a better")


def halves(n, opening, unit, growth):
    """An arc, or with growth a spiral, whose two halves have one-hot labels."""
    t = (torch.randperm(n) + torch.rand(n)) / n
    points = torch.view_as_real(torch.polar(1 + growth * t, opening * t))
    return Space.from_points(unit * turned(points), one_hot((t > 0.5).long()))


def tissue(n, d, unit=1.0):
    """Four round slices with noisy genes, and the first one's genes without noise."""
    waves, genes, found = 3 * torch.randn(2, 8), torch.randn(8, d) / 2, []
    for _ in range(4):
        spots = torch.view_as_real(torch.polar(torch.rand(n).sqrt(), 6.283 * torch.rand(n)))
        found.append((spots, (spots @ waves + 1).sin() @ genes))
    noisy = [Space.from_points(unit * turned(x), z + torch.randn(n, d) / 2) for x, z in found]
    return noisy, found[0][1]


@pytest.mark.parametrize("loss", FUSED, ids=repr)
def test_a_constant_feature_stays(loss, device):
    xs = [Space.from_points(k * torch.rand(40, 3), torch.full([40], 0.5)) for k in (100, 200, 300)]
    mean = barycenter([x.to(device) for x in xs], loss=loss, steps=20, seed=0)
    assert (mean.features == 0.5).all()


@pytest.mark.parametrize("options", [{}, {"restarts": 2}, {"optimizer": torch.optim.Adam}], ids=str)
@pytest.mark.parametrize("loss", FUSED, ids=repr)
def test_the_labels_of_graphs_stay_probabilities(loss, options):
    graphs = [nx.gnp_random_graph(12 + k, 0.3, k) for k in range(3)]
    xs = [Space.from_graph(g, one_hot(torch.randint(3, [len(g)]), 3)) for g in graphs]
    z = barycenter(xs, loss=loss, support="matrix", steps=15, seed=0, **options).features
    assert z.min() >= 0 and z.max() <= 1
    close(z.sum(1), 1, 1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize("shape", [(8, 3), (4, 0)], ids=["spiral", "symmetric arc"])
def test_labels_and_shapes_are_right_in_every_unit(shape, unit):
    opening, growth = shape
    xs = [halves(120 + 10 * k, opening + 0.2 * k, unit, growth) for k in range(4)]
    mean, middle = barycenter(xs, seed=0), halves(200, opening + 0.3, 1, growth)
    match = GW().match(mean.points / unit, middle.points)
    right = (middle.features[match.partners] * mean.features).sum(1).mean()
    assert (right if growth else max(right, 1 - right)) > 0.9
    assert match.distance < 0.1 * middle.distances.mean()


@pytest.mark.parametrize("loss", [None, FGW()], ids=repr)
def test_of_many_features_the_search_sees_few(loss, monkeypatch):
    widths, sorted_lines = [], sliced.sorted_lines
    monkeypatch.setattr(
        sliced,
        "sorted_lines",
        lambda c, *a: widths.append(c.points.shape[2]) or sorted_lines(c, *a),
    )
    xs, _ = tissue(40, 300)
    mean = barycenter(xs, loss=loss, seed=0)
    assert len(widths) > 20 and sum(width > 300 for width in widths) <= 2
    exact = FGW(squared=True)
    assert exact(mean.space, xs) < 0.7 * exact.pairwise(xs).mean(1).min()
    close(
        barycenter([xs[0], xs[0]], loss=loss, seed=0).features.sum(0), xs[0].features.sum(0), 1e-3
    )


def test_given_directions_serve_many_features():
    xs, directions = tissue(20, 50)[0], torch.nn.functional.normalize(torch.randn(30, 54))
    loss = SFTLB(n_quantiles=4, projections=directions, squared=True)
    mean = barycenter(xs, loss=loss, steps=10, seed=0)
    close(mean.value, loss(mean.space, xs), 1e-4)


@pytest.mark.parametrize("weighted", [False, True])
def test_transport_in_blocks_is_a_coupling_and_nearly_optimal(weighted, monkeypatch):
    monkeypatch.setattr(blocks, "MAX_EXACT_ARCS", 60**2)
    x, y = torch.randn(1, 200, 2).double() * torch.tensor([3, 1]), torch.randn(3, 170, 2).double()
    a, b = ((torch.rand(t.shape[:2]).double() ** weighted).softmax(1) for t in (x, y))
    arcs, costs = blocks.solve(blocks.Cloud(x, a), blocks.Cloud(y, b))
    plans, ground = as_dense(arcs, 200, 170), torch.cdist(x, y).square()
    close(plans.sum(2), a.expand(3, -1))
    close(plans.sum(1), b)
    close(costs, (plans * ground).sum((1, 2)))
    assert 1 < costs[0] / ot.emd2(a[0], b[0], ground[0]) < 1.1
    assert blocks.solve(blocks.Cloud(x, a), blocks.Cloud(x.flip(1), a.flip(1)))[1] < 1e-9


@pytest.mark.parametrize("keep", ["structure", "features"])
@every_loss
def test_the_kept_part_comes_back_exactly(make_loss, keep):
    xs, loss, given = [space(7, 0), space(9, 1, weighted=True)], make_loss(), space(6, 2)
    init = Space.from_points(given.points + 100, given.features, [1, 2, 0, 1, 1, 3])
    options = {"loss": loss, "init": init, "keep": keep, "seed": 0, "restarts": 1}
    mean, start = barycenter(xs, steps=5, **options), barycenter(xs, steps=0, **options)
    assert torch.equal(mean.points, init.points) == (keep == "structure")
    if keep == "features":
        assert torch.equal(mean.features, init.features)
    assert mean.value < start.value or (keep == "structure" and not loss.fused)
    close(mean.space.weights, init.weights)


def test_a_kept_part_needs_an_init_that_has_it():
    xs = [space(5, 0), space(6, 1)]
    for options in ({"keep": "structure"}, {"keep": "features", "init": xs[0].points}):
        with pytest.raises(ValueError, match=r"keep=.*init"):
            barycenter(xs, **options)
    with pytest.raises(ValueError, match="keep must be one of"):
        barycenter(xs, init=xs[0], keep="points")


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("is_bare", [False, True])
def test_a_consensus_of_slices_has_less_noise_than_one_slice(is_bare, unit):
    xs, truth = tissue(150, 40, unit)
    mean = barycenter(xs, init=xs[0].points if is_bare else xs[0], keep="structure")
    assert (mean.features - truth).square().mean() < (xs[0].features - truth).square().mean()


def test_a_consensus_is_as_good_as_that_of_pot():
    xs = [x.to(torch.float64) for x in tissue(60, 5)[0]]
    zs, gs = [x.features.numpy() for x in xs], [x.distances.numpy() for x in xs]
    options = {"fixed_structure": True, "init_C": gs[0], "stop_criterion": "loss"}
    theirs = ot.gromov.fgw_barycenters(60, zs, gs, random_state=0, **options)[0]
    ours = barycenter(xs, loss=FGW(), init=xs[0], keep="structure")
    own = reference.Plain(gs[0], ours.features.numpy(), None)
    costs = [
        reference.fgw_of_plan(own, reference.Plain(g, z, None), plan.numpy(), 0.5) ** 2
        for g, z, plan in zip(gs, zs, ours.plans, strict=True)
    ]
    close(ours.value, np.mean(costs))
    assert ours.value <= FGW(squared=True)(Space.from_points(xs[0].points, theirs), xs)


def test_mean_labels_on_a_template_graph():
    template, orders = nx.path_graph(5), [np.random.RandomState(k).permutation(5) for k in range(2)]
    hops, labels = Space.from_graph(template).distances, torch.tensor([0.0, 2, 4, 2, 0])
    xs = [Space.from_distances(hops[p][:, p], labels[p] + k) for k, p in enumerate(orders)]
    mean = barycenter(xs, init=template, keep="structure")
    assert torch.equal(mean.space.distances, hops)
    close(mean.features[:, 0], labels + 0.5, 1e-6)


def molecule(nodes, edges):
    kept = (nodes > 0).nonzero()[:, 0]
    kept = kept[torch.randperm(len(kept))]
    bonds = edges[kept][:, kept]
    hops = Space.from_graph(bonds > 0).distances
    return Space.from_distances(hops, one_hot(nodes[kept], 4), edge_features=one_hot(bonds, 4))


@pytest.mark.parametrize("loss", [None, GW(), SFTLB(), TLB()], ids=repr)
def test_bonds_are_averaged(loss):
    nodes, edges = generated(3, 10)
    copies = [molecule(nodes[0], edges[0]) for _ in range(3)]
    assert GW()(barycenter(copies, loss=loss, support="matrix").space, copies[0]) < 1e-3
    xs = [*map(molecule, nodes, edges)]
    bonds = barycenter(xs, loss=loss, support="matrix", steps=10, seed=0).space.edge_features
    assert bonds.min() == 0 and bonds.max() <= 1 and ((bonds > 0.01) & (bonds < 0.99)).any()
    with pytest.raises(ValueError, match=r"edge features.*support='matrix'"):
        barycenter(xs, loss=loss)


def test_a_bond_that_differs_gets_its_share():
    hops, bonds = Space.from_graph(nx.path_graph(4)).distances, torch.zeros(2, 4, 4, 1)
    bonds[1, 1, 2] = bonds[1, 2, 1] = 1
    xs = Space.from_distances(hops.expand(2, 4, 4), edge_features=bonds)
    mean = barycenter(xs, lambdas=[3, 1], support="matrix").space
    close(mean.edge_features.flatten().sort().values[-3:], [0, 0.25, 0.25], 1e-6)


def test_the_recipe_gives_a_connected_graph():
    hops = 2 * Space.from_graph(nx.cycle_graph(6)).distances.numpy()  # no entry is under 1.5
    assert nx.is_isomorphic(as_graph(hops, 6), nx.cycle_graph(6))
