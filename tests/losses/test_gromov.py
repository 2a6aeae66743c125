"""GW and FGW against the definition, brute force and POT, and descent that arrives at the shape."""

import itertools

import networkx as nx
import numpy as np
import ot
import pytest
import torch

import reference
from gromov import flow, misfit
from helpers import close, example, leaves, slow, space
from matching import edited_graphs, shuffled, slices, true_cost
from torch_sftlb import FGW, FTLB, GW, STLB, Space, fgw_bounds
from torch_sftlb.kernels.cpu import gromov as compiled
from torch_sftlb.transport import exact
from torch_sftlb.transport.gromov import isomorphism, pairs, preparation, search
from torch_sftlb.transport.gromov.problem import Network, Settings, cost_of


@pytest.fixture(params=["direct", "through cells"])
def route(request, monkeypatch):
    if request.param == "through cells":
        monkeypatch.setattr(preparation, "MAX_COARSE_SIZE", 6)


@pytest.mark.parametrize("kind", ["euclidean", "cosine", "matrix", "ties"])
@pytest.mark.parametrize("epsilon", [None, slow(0.05)])
def test_the_value_is_the_cost_of_a_coupling(kind, epsilon, route, device):
    (x, u), (y, v) = (example(n, n, weighted=n == 9, kind=kind, device=device) for n in (9, 12))
    for loss, alpha in ((GW(epsilon=epsilon), None), (FGW(0.3, epsilon=epsilon), 0.3)):
        plan = loss.plan(x, y).cpu()
        close(plan.sum(1), u.p, 1e-12)
        close(plan.sum(0), v.p, 1e-12)
        close(loss(x, y), reference.fgw_of_plan(u, v, plan.numpy(), alpha))
        assert plan.min() >= 0 and loss(x, y) >= FTLB(alpha or 0)(x, y)


def test_it_is_as_good_as_brute_force_and_pot():
    ours, best = [], []
    for seed in range(8):
        (x, u), (y, v) = example(5, seed), example(5, seed + 9)
        plans = [np.eye(5)[list(order)] / 5 for order in itertools.permutations(range(5))]
        ours.append(float(GW()(x, y)))
        best.append(min(reference.fgw_of_plan(u, v, plan, None) for plan in plans))
    assert np.mean(ours) <= 1.01 * np.mean(best)
    xs = [space(100, k).points * torch.tensor([3, 1, 0.5]) ** k for k in range(4)]
    matrices = [Space.from_points(x).distances for x in xs]
    pot = np.mean([ot.gromov_wasserstein2(*pair) for pair in itertools.pairwise(matrices)])
    assert GW(squared=True)(xs[:-1], xs[1:]) <= 1.01 * pot


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(4),
        nx.petersen_graph(),
        nx.star_graph(9),
        nx.cycle_graph(70),
        nx.grid_2d_graph(9, 9),
        nx.hypercube_graph(4),
        nx.random_regular_graph(3, 20, 0),
        nx.random_regular_graph(3, 100, 0),
        nx.balanced_tree(3, 4),
        nx.disjoint_union_all([nx.cycle_graph(k) for k in (3, 3, 6, 6, 60)]),
        nx.cycle_graph(7, nx.DiGraph),
    ],
    ids=str,
)
def test_relabelled_copies_are_at_zero(graph):
    order = np.random.default_rng(0).permutation(len(graph))
    for matrix in (Space.from_graph(graph).distances, torch.tensor(nx.to_numpy_array(graph))):
        pair = [Space.from_distances(m) for m in (matrix, matrix[order][:, order])]
        assert GW()(*pair) == 0 == fgw_bounds(*pair).upper


def test_a_large_moved_copy_is_matched_point_by_point():
    x, order = torch.randn(200, 3), torch.randperm(200)
    y = x[order] @ torch.linalg.qr(torch.randn(3, 3))[0] + 1e-3 * torch.randn(200, 3)
    assert torch.equal(GW().plan(x, y).argmax(0), order)


def test_gradients_hold_the_plan_fixed(route):
    tensors = leaves(7, 0)[:2] + leaves(6, 1, matrix=True)[:2]
    x, y = Space.from_points(*tensors[:2]), Space.from_distances(*tensors[2:])
    for loss in (FGW(0.3, squared=True), FGW(0.3, epsilon=0.5, squared=True)):
        plan, gaps = loss.plan(x, y), (x.distances[:, None, :, None] - y.distances[:, None]) ** 2
        expected = 0.7 * torch.einsum("ij,ijkl,kl", plan, gaps, plan)
        expected = expected + 0.3 * (plan * torch.cdist(x.features, y.features) ** 2).sum()
        for pair in zip(
            *(torch.autograd.grad(v, tensors) for v in (loss(x, y), expected)), strict=True
        ):
            close(*pair)


def test_plans_are_ordinary_tensors_that_autograd_can_use(route):
    x, y = torch.randn(9, 2), torch.randn(12, 3, requires_grad=True)
    for plan in (GW().plan(x, y), GW().match(x, y).plan.to_dense(), fgw_bounds(x, y).plan):
        (gradient,) = torch.autograd.grad((plan.mul_(12) @ y).sum(), y)
        close(gradient, torch.ones(12, 3), 1e-5)


def test_nothing_is_random_and_float32_agrees(route):
    x, y, state = space(30, 0), space(25, 1), torch.get_rng_state()
    assert GW()(x, y) == GW()(x, y) and torch.equal(state, torch.get_rng_state())
    close(GW()(x.to(torch.float32), y.to(torch.float32)), GW()(x, y), 1e-5)
    for scale in (1e-6, 1e6):
        close(GW()(x.points * scale, y.points * scale) / scale, GW()(x, y))


def test_a_ragged_batch_is_one_compiled_call(monkeypatch):
    calls, descend_all = [], compiled.descend_all
    monkeypatch.setattr(compiled, "descend_all", lambda *a: calls.append(1) or descend_all(*a))
    GW()([space(n, n) for n in (5, 9, 70, 9)], space(8, 0))
    assert len(calls) == 1


@pytest.mark.parametrize("n", [7, 30, 90])
@pytest.mark.parametrize("kind", ["euclidean", "matrix"])
@pytest.mark.parametrize("overlap", [1, (0.9, 0.7)])
def test_both_back_ends_take_the_same_steps(n, kind, overlap):
    x, y = space(n, 0, kind=kind, weighted=n == 30), space(min(n, 20), 1, kind=kind)
    losses = (FGW(0.3, overlap=overlap, backend=backend) for backend in ("auto", "torch"))
    close(*(loss(x, y) for loss in losses), 1e-4)


@pytest.mark.parametrize("n", [15, 80])
def test_tied_graphs_give_in_a_batch_what_they_give_alone(n):
    graphs = [nx.random_labeled_tree(n, seed=k) for k in range(5)]
    alone = torch.stack([GW()(graphs[0], graph) for graph in graphs])
    close(GW(reduction="none")(graphs[0], graphs), alone, 1e-5)
    close(GW().pairwise(graphs)[0], alone, 1e-5)


@pytest.mark.parametrize("dim", [3, 10, 50])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_near_copy_is_found_in_any_dimension(dim, metric):
    x, noise = np.random.default_rng(dim).normal(size=(2, 150, dim))
    x, y = (Space.from_points(cloud, metric=metric) for cloud in (x, x + 0.01 * noise))
    assert GW(squared=True)(x, shuffled(y)[0]) <= 1.05 * true_cost(x, y, 0)


def test_features_orient_a_round_slice_and_one_edge_is_no_obstacle():
    cases = [*itertools.islice(slices(False), 3)]
    cases += [c for hops in (False, True) for c in itertools.islice(edited_graphs(False, hops), 3)]
    for x, y, alpha in cases:
        loss = FGW(alpha, squared=True) if alpha else GW(squared=True)
        assert loss(x, shuffled(y)[0]) <= 1.05 * true_cost(x, y, alpha)


def test_seven_points_reach_the_optimum():
    xs, ys = torch.randn(2, 40, 7, 3, dtype=torch.float64)
    orders = torch.tensor([*itertools.permutations(range(7))])
    moved = torch.cdist(ys, ys)[:, orders[..., None], orders[:, None]]
    optima = (torch.cdist(xs, xs)[:, None] - moved).square().mean((2, 3)).amin(1)
    assert (GW(squared=True, reduction="none")(xs, ys) <= optima + 1e-9).double().mean() >= 0.9


def test_descent_arrives_at_the_shape_where_a_bound_does_not():
    t = torch.linspace(0, 1, 32)
    target = torch.stack([t * (9 * t).cos(), t * (9 * t).sin(), 2 * t], 1)
    assert misfit(flow(GW(squared=True), target, 120), target) < 0.03
    assert misfit(flow(STLB(rescale=True, squared=True), target, 120), target) > 0.06


def masked_trees(sizes, width):
    """Trees with labels, alone and scattered over a padded batch whose padding is not zero."""
    matrices, features = 9 * torch.rand(len(sizes), width, width), torch.rand(len(sizes), width, 3)
    mask, alone = torch.zeros(len(sizes), width), []
    for k, n in enumerate(sizes):
        tree, kept = nx.random_labeled_tree(n, seed=k), torch.randperm(width)[:n].sort().values
        alone.append(Space.from_graph(tree, torch.eye(3)[torch.randint(3, (n,))]))
        matrices[k, kept[:, None], kept] = alone[k].distances.float()
        features[k, kept], mask[k, kept] = alone[k].features, 1
    return Space.from_distances(matrices, features, mask), alone


@pytest.mark.parametrize("widths", [(28, 28), (30, 19), (90, 28)])
def test_a_masked_batch_gives_what_each_pair_gives(widths, device):
    sizes = [1, 5, 9, 9, 12, 17, 19, 19], [3, 5, 9, 14, 12, 11, 19, 18]
    sizes[0][-1] = widths[0] - 2
    (x, xs), (y, ys) = map(masked_trees, sizes, widths)
    for loss in (FGW(reduction="none"), GW(reduction="none"), FTLB(reduction="none")):
        alone = torch.stack([loss(*pair) for pair in zip(xs, ys, strict=True)])
        close(loss(x.to(device), y.to(device)), alone, 1e-5)
        close(loss(xs, ys), alone, 1e-5)
        close(loss.pairwise(xs, ys).diagonal(), alone, 1e-5)
        plans = loss.plan(x.to(device), y.to(device))
        close(plans.sum(2), x.weights, 1e-6)
        close(plans.sum(1), y.weights, 1e-6)


@pytest.mark.parametrize("noise", [0, 0.002, 0.3])
def test_a_masked_batch_of_near_copies_takes_one_call_and_no_slow_path(noise, monkeypatch):
    calls, descend_all = [], compiled.descend_all
    monkeypatch.setattr(compiled, "descend_all", lambda *a: calls.append(1) or descend_all(*a))
    monkeypatch.setattr(pairs, "_with_far_entries", None)
    monkeypatch.setattr(isomorphism, "_plan", lambda *_: calls.append("isomorphism"))
    x, _ = masked_trees(range(13, 29), 28)
    bonds, order = (x.distances == 1).float(), torch.randperm(28)
    noisy = (bonds + noise * torch.randn(16, 28, 28))[:, order][..., order]
    copies = Space.from_distances(noisy, x.features[:, order], x.weights[:, order])
    costs = FGW(squared=True, reduction="none")(
        Space.from_distances(bonds, x.features, x.weights), copies
    )
    assert calls.count(1) == 1 and calls.count("isomorphism") <= 2 * (noise == 0)
    assert costs.median() <= 0.6 * noise**2


def test_a_ragged_batch_of_lower_bounds_is_one_problem(monkeypatch):
    counts, solve = [], exact.solve
    monkeypatch.setattr(
        exact, "solve", lambda some, *a: counts.append(len(some)) or solve(some, *a)
    )
    FTLB()([space(n, n) for n in range(5, 25)], [space(n, 0) for n in range(25, 5, -1)])
    assert counts == [1]


@pytest.mark.parametrize("sizes", [(7, 7, 7), (20, 20, 31), (100, 100, 40), slow((800, 800, 900))])
@pytest.mark.parametrize("loss", [GW(), FGW(0.1), slow(GW(overlap=0.8))], ids=repr)
def test_the_order_of_the_arguments_changes_nothing(sizes, loss):
    xs = [space(n if loss.overlap == 1 else min(n, 70), k) for k, n in enumerate(sizes)]
    close(loss.pairwise(xs, list(xs)), loss.pairwise(xs), 1e-6)
    close(loss.plan(xs[0], xs[1]), loss.plan(xs[1], xs[0]).T)


def test_the_search_for_a_copy_ends_within_its_budget(monkeypatch):
    """These rings look alike from every point, so backtracking alone would take for ever."""
    rounds, refined = [], isomorphism._Search._refined
    monkeypatch.setattr(isomorphism._Search, "_refined", lambda *a: rounds.append(1) or refined(*a))
    rings = ([6] * 20 + [3] * 2, [6] * 21)
    graphs = (nx.disjoint_union_all(map(nx.cycle_graph, sizes)) for sizes in rings)
    assert GW()(*(Space.from_distances(nx.to_numpy_array(graph)) for graph in graphs)) > 0
    assert 100 < len(rounds) < 4000


def test_channels_add_up():
    """The search takes several matrices for each space, and sums their squared differences."""
    g, order = torch.randn(2, 3, 9, 9).double(), torch.randperm(9)
    h = (g + 0.01 * torch.randn_like(g))[:, :, order][..., order]
    for backend in ("auto", "torch"):
        settings, x, y = (
            Settings(0, backend=backend),
            Network(g, None, None),
            Network(h, None, None),
        )
        sides = (preparation.prepare(side, settings) for side in (x, y))
        (plans,) = search.solve([pairs.paired(*sides, None)], settings)
        assert (plans.argmax(1) == order).all()
        close(
            cost_of(x, y, plans, 0), (g[:, :, order][..., order] - h).square().sum(1).mean((1, 2))
        )
