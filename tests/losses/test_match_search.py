"""The search finds the true partners whatever the units, a crop, a far point or a symmetry."""

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.optimize import quadratic_assignment

from helpers import close, slow
from torch_sftlb import FGW, GW, Space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rotation(dim=3):
    turn = torch.linalg.qr(torch.randn(dim, dim))[0]
    turn[0] *= turn.det()
    return turn


def share(partners, truth):
    return float((partners.cpu() == truth).double().mean())


def cost_of(match, x, y):
    g, h = (side.to("cpu", torch.float64).distances for side in (x, y))
    (i, j), mass = match.plan.indices().cpu(), match.plan.values().cpu().double()
    return (mass @ (g[i][:, i] - h[j][:, j]).square() @ mass).sqrt()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("sizes", [(9, 9), (30, 41), (150, 90)])
def test_units_change_no_plan(sizes, backend):
    x, y = (torch.randn(n, 4).double() for n in sizes)
    loss = GW(backend=backend)
    for scale in (1e-6, 7, 1e6):
        close(loss.plan(x, scale * y), loss.plan(x, y), 1e-6)


def test_only_the_product_of_the_units_counts_against_features():
    (x, y), (u, v) = torch.randn(2, 80, 3).double(), torch.randn(2, 80, 2).double()
    plans = [FGW().plan(Space.from_points(x * c, u), Space.from_points(y / c, v)) for c in (1, 300)]
    close(*plans, 1e-6)


def test_a_symmetric_copy_in_other_units():
    hops, order = Space.from_graph(nx.petersen_graph()).distances, torch.randperm(10)
    copy = hops[order][:, order]
    partners = GW().plan(*map(Space.from_distances, (hops, 0.37 * copy))).argmax(1)
    assert torch.equal(copy[partners][:, partners], hops)


@pytest.mark.slow
def test_digits_and_their_whitened_components():
    from sklearn.datasets import load_digits
    from sklearn.decomposition import PCA

    digits, order = load_digits().data[:500], torch.randperm(500)
    match = GW().match(digits[order], PCA(10, whiten=True).fit_transform(digits))
    assert share(match.partners, order) >= 0.9


def test_unlike_units_are_warned_of_with_overlap():
    x = torch.randn(80, 3)
    with pytest.warns(UserWarning, match="units matter, but y"):
        GW(overlap=0.7)(x, 1000 * x)
    with pytest.warns(UserWarning, match="units matter, but x"):
        GW(overlap=0.7).match(10 * x, x)
    GW(overlap=(1, 0.1))(x[x.norm(dim=1).argsort()[:8]], x)  # a small part is no other unit


@pytest.mark.parametrize(("n", "shared"), [(50, 25), (100, 50), slow(200, 140)])
def test_overlapping_scans(n, shared):
    placed = []
    for _ in range(7):
        cloud, order = torch.randn(2 * n - shared, 3), torch.randperm(n)
        cloud = cloud[cloud[:, 0].argsort()]
        spacing = torch.cdist(cloud, cloud).sort(1).values[:, 1].mean()
        y = (cloud[-n:] + 0.05 * spacing * torch.randn(n, 3))[order] @ rotation()
        partners = GW(overlap=shared / n).match(cloud[:n], y).partners
        placed.append(share(partners[-shared:], order.argsort()[:shared]) > 0.8)
    assert sum(placed) >= 6


@pytest.mark.parametrize("n", [40, slow(200)])
@pytest.mark.parametrize("far", [-99, -999, -9999, 1e32])
def test_one_far_point(far, n, device):
    x, loss = torch.randn(n, 3), GW(overlap=0.95)
    y = x + 0.003 * torch.randn(n, 3)
    y[0] = far
    x, y = (Space.from_points(points.to(device)) for points in (x, y))
    for start in (None, torch.eye(n)):
        match = loss.match(x, y, start=start)
        assert share(match.partners, torch.arange(n)) >= 0.92 and match.distance < 0.01
        close(match.distance / cost_of(match, x, y), 1, 1e-3)
    assert far == 1e32 or loss(x, y) < 0.01


@pytest.mark.parametrize("apart", [1, 20])
def test_a_stand_in_for_infinity(apart):
    x = torch.randn(60, 3)
    g, h = (Space.from_points(points).distances for points in (x, x + 0.003 * torch.randn(60, 3)))
    for matrix in (g, h):
        matrix[:apart, apart:] = matrix[apart:, :apart] = 1e9
    for loss in (GW(), GW(overlap=0.95)):
        match = loss.match(Space.from_distances(g), Space.from_distances(h))
        assert share(match.partners, torch.arange(60)) >= 0.9 and match.distance < 0.01


def test_squares_that_overflow_are_named():
    x = torch.randn(9, 3).double()
    with pytest.raises(ValueError, match="squares overflow"):
        GW().match(x, 1e200 * x)


def symmetric_pair(n, noise):
    half = torch.randn(n // 2, 3) * torch.tensor([1, 0.7, 0.2]) + torch.tensor([0, 0, 0.6])
    x, turn, order = (
        torch.cat([half, half * torch.tensor([1, 1, -1])]),
        rotation(),
        torch.randperm(n),
    )
    x, y = x + noise * torch.randn(2, n, 3)
    return x, (y @ turn + 3)[order], order.argsort(), turn


@pytest.mark.parametrize("n", [40, slow(160)])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_pairs_or_handedness_choose_the_mirror_side(n, noise, device):
    for _ in range(4):
        x, y, truth, turn = symmetric_pair(n, noise)
        pairs, x, y = torch.stack([torch.arange(n), truth], 1), x.to(device), y.to(device)
        for options in ({"pairs": pairs}, {"pairs": pairs[:3]}, {"mirror": False}):
            match = GW().match(x, y, **options)
            close(match.motion(x, y, mirror=False)[0], turn, 0.1)
            close(match.distance, cost_of(match, *map(Space.from_points, (x, y))), 1e-5)


def test_wrong_pairs_are_warned_of_and_cost_nothing():
    x = torch.randn(60, 3)
    y, wrong = x + 0.01 * torch.randn(60, 3), [[k, 59 - k] for k in range(20)]
    with pytest.warns(UserWarning, match="contradicts most of pairs"):
        match = GW().match(x, y, pairs=wrong)
    assert match.distance <= GW()(x, y) and share(match.partners, torch.arange(60)) > 0.9


def test_seeded_graphs_do_as_well_as_scipy():
    rng, n = np.random.default_rng(0), 100
    edges, others = rng.random((2, n, n)) < 0.2
    g, h = (np.triu(e, 1) * 1.0 for e in (edges, np.where(rng.random((n, n)) < 0.2, others, edges)))
    order = rng.permutation(n)
    g, h, truth = g + g.T, (h + h.T)[order][:, order], order.argsort()
    seeds = np.c_[np.arange(12), truth[:12]]
    theirs = quadratic_assignment(g, h, options={"maximize": True, "partial_match": seeds}).col_ind
    ours = GW().match(*map(Space.from_distances, (g, h)), pairs=seeds).partners.numpy()
    assert np.mean(ours == truth) >= max(np.mean(theirs == truth), 0.9)


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_a_mirror_image_still_gets_a_plan_that_keeps_the_handedness(dim):
    x = torch.rand(40, dim) ** 2
    y = torch.cat([-x[:, :1], x[:, 1:]], 1)
    with pytest.warns(UserWarning, match="mirror image.*mirror=False"):
        GW().match(x, y).motion(x, y, mirror=False)
    assert GW().match(x, y, mirror=False).motion(x, y)[0].det() > 0


def test_a_single_point_has_no_handedness():
    x = torch.randn(9, 3)
    match = GW(squared=True).match(x[:1], x, mirror=False)
    close(match.distance, torch.cdist(x, x).square().mean(), 1e-5)


def test_handedness_needs_clouds_of_one_dimension():
    x = torch.randn(9, 3)
    for y, message in ((x[:, :2], "one dimension"), (nx.path_graph(9), "needs points")):
        with pytest.raises(ValueError, match=message):
            GW().match(x, y, mirror=False)
