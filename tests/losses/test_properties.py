"""Laws that hold for all sizes, weights and seeds."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import close, every_loss, space
from torch_sftlb import FLB, FTLB, SFTLB, SLB, STLB, TLB, Space
from torch_sftlb.transport import sliced

seeds = st.integers(0, 2**32 - 1)


def spaces(kinds=("euclidean", "cosine", "matrix", "ties")):
    options = {"weighted": st.booleans(), "kind": st.sampled_from(kinds)}
    return st.builds(space, st.integers(1, 14), seeds, **options)


@every_loss
@settings(max_examples=8)
@given(x=spaces(["euclidean"]), y=spaces(), seed=seeds)
def test_invariant_under_isometries_and_relabelling(make_loss, x, y, seed):
    rng, loss = np.random.default_rng(seed), make_loss()
    order = rng.permutation(len(x.weights))
    embedding = torch.tensor(np.linalg.qr(rng.normal(size=(5, 3)))[0].T)
    moved = Space.from_points(x.points[order] @ embedding + 4, x.features[order], x.weights[order])
    close(loss(moved, y), loss(y, x))
    close(loss(moved, x), 0, 1e-7 if "Energy" in repr(loss) else 1e-12)  # a root of rounding


@pytest.mark.parametrize("loss", [STLB(seed=0), SFTLB(quadrature="mean", seed=0), FTLB(p=1), SLB()])
@given(x=spaces(), y=spaces(), z=spaces())
def test_triangle_inequality(loss, x, y, z):
    assert loss(x, z) <= loss(x, y) + loss(y, z) + 1e-12


@given(spaces(), spaces(), st.floats(0, 1), st.integers(1, 12), st.integers(0, 20), seeds)
def test_the_certified_bound(x, y, alpha, r, extra, seed):
    certified = SFTLB(alpha, r, r + 2 + extra, quadrature="mean", rescale=True, seed=seed)
    assert certified(x, y) <= FTLB(alpha)(x, y) + 1e-12


@given(spaces(), spaces(), st.floats(1, 4))
def test_the_third_bound_is_the_tightest(x, y, p):
    assert max(FLB(p)(x, y), SLB(p)(x, y)) <= TLB(p=p)(x, y) + 1e-12


@pytest.mark.parametrize("seed", [None, 3])
@pytest.mark.parametrize(("count", "expected"), [(3, 3), (5, 5), (6, 10)])
def test_orthogonal_directions_come_in_whole_bases(count, expected, seed, device):
    directions = sliced.directions(torch.empty(0, device=device), count, 5, True, seed)
    assert directions.shape == (expected, 5)
    for basis in directions.split(5):
        close(basis @ basis.T, torch.eye(len(basis)), 1e-5)


@pytest.mark.parametrize("orthogonal", [False, True])
def test_directions_are_uniform(orthogonal):
    directions = sliced.directions(torch.empty(0), 30_000, 3, orthogonal, None)[::3]
    close(directions.mean(0), torch.zeros(3), 0.03)
    close(directions.pow(4).mean(0), torch.full((3,), 1 / 5), 0.01)


def test_seeds(device):
    x, y = torch.randn(2, 20, 3).to(device)
    assert STLB()(x, y) != STLB()(x, y)
    values = []
    for _ in range(2):
        torch.manual_seed(5)
        values.append(STLB()(x, y))
    assert values[0] == values[1]
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    assert STLB(seed=81)(x, y) == STLB(seed=81)(x, y) != STLB(seed=82)(x, y)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    close(STLB(seed=81)(x, y), STLB(seed=81)(x.cpu().double(), y.cpu()), 1e-5)
