"""Large clouds of low dimension keep the factored search, whatever their strays or symmetry."""

import numpy as np
import ot
import pytest
import torch

from helpers import close, slow
from torch_sftlb import FGW, GW, Space
from torch_sftlb.transport.gromov import dispatch, factored

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COST = GW(squared=True)


@pytest.fixture(autouse=True)
def dense(monkeypatch):
    """The dense search is out of reach, but for the function that this gives."""

    def by_dense_search(call):
        with monkeypatch.context() as patch:
            patch.setattr(dispatch, "prepare", prepare)
            patch.setattr(factored, "MIN_SIZE", 10**6)
            return call()

    prepare = dispatch.prepare
    monkeypatch.setattr(dispatch, "prepare", None)
    return by_dense_search


def shape(n):
    a, b, c = torch.rand(3, n)
    return torch.stack([3 * a * a, 2 * a * b + a**3, 0.7 * c * c + a * b], 1)


def copy(x):
    return (x @ torch.linalg.qr(torch.randn(x.shape[1], x.shape[1]))[0])[torch.randperm(len(x))]


@pytest.mark.parametrize("far", [100, 1e4])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_copy_with_a_far_point(far, as_matrix, device):
    x = shape(1000)
    x[0] = far
    sides = [Space.from_points(points.to(device)) for points in (x, copy(x))]
    assert (
        GW()(*([Space.from_distances(s.distances) for s in sides] if as_matrix else sides)) < 1e-3
    )


@pytest.mark.parametrize("counts", [(1, 0), (1, 1), slow((5, 3)), slow((30, 30)), slow((300, 0))])
def test_strays_get_the_partners_that_the_dense_search_gives_them(counts, dense):
    x, y = shape(800), shape(850)
    for cloud, count in zip((x, y), counts, strict=True):
        cloud[:count] += 100 * torch.nn.functional.normalize(torch.randn(count, 3))
    value, plan = COST(x, y), COST.plan(x, y).double()
    assert value < 1.1 * dense(lambda: COST(x, y))
    close(plan.sum(1) * 800, 1, 1e-6)
    close(plan.sum(0) * 850, 1, 1e-6)


def test_learned_weights_see_where_a_stray_really_is(monkeypatch):
    x, y, found = shape(800), shape(800), []
    x[0] = 50
    for limit in (1000, 0):
        monkeypatch.setattr(dispatch, "MAX_EXACT_DUALS", limit)
        weights = torch.ones(800, requires_grad=True)
        COST(Space.from_points(x, weights=weights), y).backward()
        found.append(weights.grad[0])
    close(found[1] / found[0], 1, 0.05)


@pytest.mark.parametrize("sides", [(100, 100), (14, 14, 14), (40, 25)])
def test_a_regular_grid_against_its_copy(sides):
    grid = torch.cartesian_prod(*(torch.arange(float(n)) for n in sides))
    assert GW()(grid, copy(grid)) < 1e-4


@pytest.mark.parametrize("m", [1, 3, 40, 300])
def test_a_large_cloud_against_a_small_one(m, dense):
    x, y = shape(1200), 2 * shape(m)
    assert COST(x, y) < 1.01 * dense(lambda: COST(x, y))
    close(COST(y, x), COST(x, y), 1e-5)


@pytest.mark.parametrize("sizes", [(700, 1000), (1000, 700), (50, 900), (1000, 1000)])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_mirror_image_gets_a_plan_that_keeps_the_handedness(sizes, metric):
    x, y = shape(sizes[0]) - 0.5, (shape(sizes[1]) - 0.5) * torch.tensor([1, 1, -1])
    sides = [Space.from_points(points, metric=metric) for points in (x, y)]
    assert GW().match(*sides, mirror=False).motion(x, y)[0].det() > 0


@pytest.mark.parametrize("height", [0, 2])
def test_the_order_of_the_rows_hardly_matters_on_a_curve(height):
    def spiral(n, stretch):
        t = torch.rand(n)
        points = torch.stack([stretch * t * (12 * t).cos(), t * (12 * t).sin(), height * t], 1)
        return points + 0.01 * torch.randn(n, 3)

    x, y = spiral(1000, 1), spiral(1100, 1.3)
    costs = [float(COST(x[torch.randperm(1000)], y[torch.randperm(1100)])) for _ in range(4)]
    assert max(costs) < 1.05 * min(costs)


@pytest.mark.parametrize("width", [1, 8, 512])
def test_features_alone_are_plain_transport(width):
    (z, w), weights = torch.randn(2, 800, width).double(), torch.rand(800).double()
    x, y = Space.from_points(shape(800), z, weights), Space.from_points(shape(800), w)
    expected = ot.emd2(x.weights.numpy(), np.full(800, 1 / 800), ot.dist(z.numpy(), w.numpy()))
    close(FGW(1, squared=True)(x, y) / expected, 1, 1e-4)
