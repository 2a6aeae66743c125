"""Under GW and FGW, large spaces have sparse plans, and clouds form no matrix."""

import pytest
import torch

import public_data
from helpers import close
from shapes import chair, turned
from torch_sftlb import FGW, GW, Space, barycenter
from torch_sftlb.barycenter import rivals
from torch_sftlb.kernels.rows import Rows
from torch_sftlb.support import memory
from torch_sftlb.transport.gromov import factored


@pytest.fixture(autouse=True)
def _small_is_large(monkeypatch):
    monkeypatch.setattr(factored, "MIN_SIZE", 100)


def chairs(sizes=(300, 300, 300)):
    return [turned(chair(n, height)) for n, height in zip(sizes, (0.6, 1.4, 0.8), strict=True)]


def cost_of(plan, x, y):
    g, h, p, q = x.distances, y.distances, plan.sum(1), plan.sum(0)
    return p @ g.square() @ p + q @ h.square() @ q - 2 * (g @ plan @ h * plan).sum()


@pytest.mark.parametrize("kind", ["equal", "ragged", "weighted", "matrices", "matrix support"])
def test_the_plans_are_couplings_and_give_the_value(kind):
    xs = [*map(Space.from_points, chairs((300, 340, 60) if kind == "ragged" else (300,) * 3))]
    if kind == "weighted":
        xs = [Space.from_points(x.points, weights=torch.randint(3, [300])) for x in xs]
    if kind == "matrices":
        xs = [Space.from_distances(x.distances) for x in xs]
    options = {"support": "matrix"} if kind == "matrix support" else {"dim": 3}
    mean = barycenter(xs, loss=GW(), seed=0, **options)
    for plan, x in zip(mean.plans, xs, strict=True):
        close(plan.sum(0), x.weights, 1e-6)
        close(plan.sum(1), mean.space.weights, 1e-6)
    close(mean.value, sum(map(cost_of, mean.plans, [mean.space] * 3, xs)) / 3, 1e-4)
    assert mean.value < 0.95 * GW(squared=True).pairwise(xs).mean(1).min()


def test_clouds_form_no_matrix_and_beyond_the_memory_plans_are_sparse(monkeypatch):
    monkeypatch.setattr(Rows, "matrix", None)
    monkeypatch.setattr(memory, "_capacity", lambda device: 1e7)
    x = chair(400)
    xs = [Space.from_points(turned(scale * x), x[:, 2] + scale) for scale in (1, 3, 9)]
    mean = barycenter(xs, loss=FGW(), lambdas=[1, 1, 0], seed=0)
    assert all(plan.is_sparse and plan.shape == (400, 400) for plan in mean.plans)
    assert FGW()(mean.space, Space.from_points(2 * x, x[:, 2] + 2)) < 0.01


def test_the_rival_is_the_best_input():
    line = torch.linspace(-1, 1, 200)[:, None]
    xs = [line * torch.tensor([[1.0, 0]]), *(torch.cat([line, k * line.abs()], 1) for k in (1, 2))]
    seen, among_large = [], rivals._among_large
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rivals, "_among_large", lambda *a: seen.append(among_large(*a)) or seen[0])
        barycenter(xs, loss=GW(), steps=1, seed=0)
    values = GW(squared=True).pairwise(xs).mean(1)
    assert seen[0].place == values.argmin()
    close(seen[0].value, values.min(), 1e-3)


@pytest.mark.parametrize("support", ["points", "matrix"])
def test_a_small_mean_forms_no_matrix_of_its_large_inputs(support, monkeypatch):
    sizes, matrix = [], Rows.matrix
    monkeypatch.setattr(Rows, "matrix", lambda rows: sizes.append(rows.n_columns()) or matrix(rows))
    barycenter(chairs(), 40, loss=GW(), support=support, steps=2, seed=0)
    assert 0 < max(sizes) < 300


def test_huge_inputs_are_judged_by_samples(monkeypatch):
    monkeypatch.setattr(rivals, "LEAST_SAMPLE", 120)
    xs = chairs()
    mean = barycenter(xs, 90, loss=GW(), seed=0)
    assert mean.value < 1.1 * GW(squared=True)(chair(90, 0.93), xs)


@pytest.mark.slow
def test_the_start_that_the_plans_suggest_beats_the_best_input(data, monkeypatch):
    clouds, among_large = public_data.surface_clouds(data, 1500), rivals._among_large
    sets = [clouds[k : k + 5] for k in (4, 10, 16)]
    ours = [barycenter(xs, loss=GW(), seed=0).value for xs in sets]

    def from_best_input(*args):
        rival = among_large(*args)
        return rival._replace(starts=(rival.place,), plans=None)

    monkeypatch.setattr(rivals, "_among_large", from_best_input)
    assert sum(ours) < sum(barycenter(xs, loss=GW(), seed=0).value for xs in sets)
