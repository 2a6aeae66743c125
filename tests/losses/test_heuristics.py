"""Each heuristic of the GW search earns its place: on some data, plans are worse without it.

A job gives a cost, or an error. It runs once as it is, and once with one
heuristic switched off. The margins are far below the measured gains, since ties and rounding decide
single pairs.
"""

import warnings
from functools import partial
from itertools import islice

import networkx as nx
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from helpers import slow
from matching import shuffled, slices
from torch_sftlb import FGW, GW, Space
from torch_sftlb.transport.gromov import (
    choice,
    closest_points,
    factored,
    isomorphism,
    multiscale,
    pairs,
    preparation,
    search,
    starts,
    strays,
    tables,
)

COST = GW(squared=True)


def bent(n, dim=3):
    points = torch.rand(n, dim) * torch.linspace(2, 1, dim)
    return points + torch.rand(dim) * points.roll(1, 1).square()


def noisy(x, noise):
    turn = torch.linalg.qr(torch.randn(x.shape[1], x.shape[1]))[0]
    return ((x + noise * torch.randn_like(x)) @ turn)[torch.randperm(len(x))]


def adjacency(graph, features=None):
    return Space.from_distances(torch.tensor(nx.to_numpy_array(graph)).float(), features)


def shapes(n, count=30):
    return COST([bent(n) for _ in range(count)], [bent(n) for _ in range(count)])


def embeddings(n, noise, count=6):
    xs = [torch.randn(n, 30) for _ in range(count)]
    return COST(xs, [noisy(x, noise) for x in xs])


def labelled_trees():
    labels = [torch.eye(3)[torch.randint(3, (30,))] for _ in range(40)]
    xs = [adjacency(nx.random_labeled_tree(30, seed=k), z) for k, z in enumerate(labels)]
    ys = [Space.from_distances(x.distances + 0.05 * torch.randn(30, 30), x.features) for x in xs]
    return FGW(squared=True)(xs, [shuffled(y)[0] for y in ys])


def edited_graphs():
    graphs = [nx.gnp_random_graph(150, 0.04, seed) for seed in range(6)]
    edited = [nx.restricted_view(graph, [], [next(iter(graph.edges))]) for graph in graphs]
    return COST([*map(adjacency, graphs)], [shuffled(adjacency(graph))[0] for graph in edited])


def round_slices():
    cases = islice(slices(False), 9)
    return sum(FGW(alpha, squared=True)(x, shuffled(y)[0]) for x, y, alpha in cases)


def copies(*graphs):
    spaces = [*map(adjacency, graphs)]
    return COST(spaces, [shuffled(space)[0] for space in spaces])


def parts():
    wholes = [bent(50) for _ in range(12)]
    cut = [noisy(x[x[:, 1].argsort()[:20]], 0.05) for x in wholes]
    return GW(overlap=(1, 0.4), squared=True)(cut, wholes)


def scans():
    clouds = [x[x[:, 0].argsort()] for x in torch.randn(6, 150, 3)]
    halves = [x[:100] for x in clouds], [noisy(x[50:], 0.003) for x in clouds]
    return GW(overlap=0.5, squared=True)(*halves)


def matched(make, count):
    return sum(COST.match(*make()).distance for _ in range(count))


def noisy_embedding(n, dim, noise):
    x = torch.randn(n, dim)
    return x, noisy(x, noise)


def digits():
    pixels, wrong = load_digits().data[:500], 0
    components = PCA(10, whiten=True, random_state=0).fit_transform(pixels)
    for seed in range(2):
        order = torch.randperm(500, generator=torch.Generator().manual_seed(seed))
        wrong += (GW().match(pixels[order], components).partners != order).sum()
    return wrong


def far_point():
    xs = torch.randn(4, 40, 3).index_fill(1, torch.tensor([0]), 1e9)
    return COST(xs, (xs + 0.003 * torch.randn_like(xs))[:, torch.randperm(40)])


def mirror_images():
    total = 0
    for _ in range(6):
        x = torch.rand(40, 3) ** 2
        match = GW().match(x, x * torch.tensor([1, 1, -1]), mirror=False)
        total += float(match.motion(x, x * torch.tensor([1, 1, -1]))[0].det() < 0)
    return total


def large_copy(x, noise=0.0):
    return COST(x, noisy(x, noise))


def spiral(n, stretch):
    t = torch.rand(n)
    return 2 * torch.stack(
        [stretch * t * (12 * t).cos(), t * (12 * t).sin()], 1
    ) + 0.02 * torch.randn(n, 2)


def spirals():
    return sum(COST(spiral(1000, 1), spiral(1100, 1.3)) for _ in range(8))


def curves():
    def helix(n, height):
        t = torch.rand(n)
        return torch.stack([(15 * t).cos(), (15 * t).sin(), height * t], 1) + 0.05 * torch.randn(
            n, 3
        )

    return sum(COST(helix(1000, 3), helix(1100, 3.9)) for _ in range(3))


def with_strays(far, count):
    x, y = bent(900), bent(900)
    x[:count], y[:count] = far * torch.randn(2, count, 3)
    return COST(x, y)


def with_one_stray():
    x, y = bent(900), bent(900)
    x[0] = y[0] = 1e7
    return COST(x, y)


def scattered_features():
    return FGW(squared=True)(*(Space.from_points(bent(800), torch.randn(800, 8)) for _ in "xy"))


def large_shapes():
    return COST([bent(800) for _ in range(40)], [bent(800) for _ in range(40)])


def edited_networks():
    graphs = [nx.random_geometric_graph(800, 0.08, seed=seed) for seed in range(3)]
    edited = [nx.restricted_view(graph, [], list(graph.edges)[::100]) for graph in graphs]
    return COST(graphs, [shuffled(Space.from_graph(graph))[0] for graph in edited])


def symmetric_graph():
    hops = Space.from_graph(nx.random_labeled_tree(800, seed=0))
    return COST(hops, shuffled(hops)[0])


def mirror_sides():
    def body(n):
        half = torch.rand(n, 3) * torch.tensor([3, 2, 1]) + 0.1
        half[:, 1] += half[:, 0] ** 2 / 3
        return torch.cat([half, half * torch.tensor([1, 1, -1])])

    x, y, error = body(500), body(450), 0
    far = x[:, 2].abs().argsort()[-60::20]
    for image in (x, x * torch.tensor([1, 1, -1])):
        known = torch.stack([far, torch.cdist(image[far], y).argmin(1)], 1)
        error += (y[GW().match(x, y, pairs=known).partners] - image).norm(dim=1).mean()
    return error


BASIC, ON_POINTS = starts.basic, search.descend_together


def without_basic(k):
    return starts, "basic", lambda *args: [s for n, s in enumerate(BASIC(*args)) if n != k]


def without_on_points(k):
    def descend(problem, listed, rule):
        return ON_POINTS(problem, [s for n, s in enumerate(listed) if n != k], rule)

    return search, "descend_together", descend


def in_match(**changes):
    return search, "MATCH", search.MATCH._replace(**changes)


def no_local_anchors(problem, count, right=starts.local_anchors):
    i, j, is_rigid = right(problem, count)
    return i, j, is_rigid & False


def always(value):
    return lambda *_: value


SYMMETRIC = nx.balanced_tree(3, 4), nx.disjoint_union_all(map(nx.cycle_graph, (3, 3, 6, 6, 20)))
GRID = torch.cartesian_prod(*[torch.arange(100.0)] * 2)
# A job, how the heuristic is switched off, and the least factor by which the result is then worse.
HEURISTICS = {
    "profiles": (partial(embeddings, 60, 0.1, 20), without_basic(0), 1.2),
    "walks": (labelled_trees, without_basic(1), 1.05),
    "axes": (partial(shapes, 40), without_basic(2), 1.02),
    "ranked flips": (partial(shapes, 40), (preparation, "SHARPNESS", 0), 1.003),
    "swaps": (partial(shapes, 7, 100), (search, "_with_swaps", lambda _, found: found), 1.005),
    "isomorphism": (
        partial(copies, *SYMMETRIC),
        (isomorphism, "plans_of", always({})),
        2,
    ),
    "greedy completion": (
        partial(copies, nx.balanced_tree(2, 8)),
        (isomorphism._Search, "completed", lambda _, u, v: v.argsort()[u.argsort().argsort()]),
        2,
    ),
    "the cells' plan": (partial(shapes, 150, 10), without_on_points(0), 1.003),
    "profiles at full size": (partial(embeddings, 150, 0.02), without_on_points(1), 2),
    "their tie-break": (edited_graphs, (preparation, "TIE_BREAK", 0), 2),
    "walks at full size": (round_slices, without_on_points(2), 1.2),
    "partial anchors": (parts, (search, "_with_partial_anchors", lambda _, found, __: found), 1.2),
    "local anchors": (scans, (starts, "local_anchors", no_local_anchors), 2),
    "far entries": (far_point, (pairs.far, "GAP", (0, 0)), 2),
    "mirror descent": (
        partial(matched, partial(noisy_embedding, 200, 50, 0.2), 2),
        in_match(takes_mirror_descent=False),
        1.2,
    ),
    "drawn anchors": (
        partial(matched, partial(noisy_embedding, 50, 6, 0.25), 12),
        in_match(n_drawn=0),
        1.02,
    ),
    "drawn anchors on cells": (digits, in_match(n_cell_rounds=0), 2),
    "rotations": (mirror_images, (choice.Leaders, "rotations", always(None)), 2),
    "closest points": (
        lambda: large_copy(torch.randn(2000, 3), 0.003),
        (tables.Tables, "closest_points", always(None)),
        2,
    ),
    "frames": (partial(large_copy, GRID), (closest_points, "TIED", -1), 2),
    "dealt blocks": (curves, (multiscale, "DEALT_EVERY", 1000), 1.005),
    "one block": (spirals, (multiscale, "MAX_WHOLE", 0), 1.005),
    "the beam": (large_shapes, (multiscale, "NARROW", multiscale.Beam(1, 1, 0)), 1.0002),
    "the wide beam": (mirror_sides, (factored, "CLEARLY", 0), 1.5),
    "pulling strays in": (with_one_stray, (strays, "MAX_STRAYS", 0), 2),
    "placing strays": (partial(with_strays, 100, 8), (strays, "repaired", lambda *a: a[3]), 1.05),
    "exact steps": (scattered_features, (tables, "MAX_EXACT_ARCS", 0), 1.01),
    "blurred matrices": (edited_networks, (factored, "MAX_RETRIED", 0), 1.005),
    "missed copies": (symmetric_graph, (factored, "_is_missed_copy", always(False)), 2),
}


def run(job):
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(job())


@pytest.mark.parametrize("name", [slow(name) for name in HEURISTICS])
def test_plans_are_worse_without(name, monkeypatch):
    job, switch, factor = HEURISTICS[name]
    with_it = run(job)
    monkeypatch.setattr(*switch)
    assert run(job) > factor * with_it
