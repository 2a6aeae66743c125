import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from reference import Plain
from torch_sftlb import FGW, FLB, FTLB, GW, SFTLB, SLB, STLB, TLB, AnchorEnergy, Space

KNOTS = ((0.7, 0.1, 0.5), (0.2, 0.5, 0.4))
RULES = [("midpoint", 5), ("mean", 4), (KNOTS, None), ("midpoint", None)]

LOSSES = {
    "STLB": lambda **k: STLB(4, 8, seed=0, **k),
    "SFTLB": lambda **k: SFTLB(0.3, 4, 8, seed=0, **k),
    "SFTLB-mean": lambda **k: SFTLB(0.3, 4, 8, quadrature="mean", seed=0, rescale=True, **k),
    "TLB": lambda **k: TLB(**k),
    "FTLB": lambda **k: FTLB(0.3, **k),
    "FTLB-p1-mean": lambda **k: FTLB(0.3, 3, quadrature="mean", p=1, **k),
    "FTLB-entropic": lambda **k: FTLB(0.3, epsilon=0.1, **k),
    "GW": lambda **k: GW(**k),
    "FGW": lambda **k: FGW(0.3, **k),
    "FLB": lambda **k: FLB(**k),
    "SLB": lambda **k: SLB(3, **k),
    "AnchorEnergy": lambda **k: AnchorEnergy(**k),
}
every_loss = pytest.mark.parametrize("make_loss", LOSSES.values(), ids=LOSSES)


def slow(*values):
    """A case that only ``-m slow`` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def example(n, seed, *, weighted=False, kind="euclidean", dim=3, device="cpu"):
    """One random float64 space, for the package and for the reference."""
    rng = np.random.default_rng(seed)
    points, features = rng.normal(size=(n, dim)), rng.normal(size=(n, 2))
    weights = rng.uniform(0.1, 1, n) if weighted else None
    if kind in ("matrix", "ties"):  # asymmetric, signed, and with a diagonal
        matrix = rng.normal(size=(n, n)) if kind == "matrix" else rng.integers(0, 4, (n, n)) * 1.0
        space = Space.from_distances(matrix, features, weights)
    else:
        matrix = cdist(points, points, kind)
        space = Space.from_points(points, features, weights, metric=kind)
    return space.to(device), Plain(matrix, features, np.ones(n) if weights is None else weights)


def space(n, seed, **options):
    return example(n, seed, **options)[0]


def leaves(n, seed, *, matrix=False, dim=3, device="cpu", dtype=torch.float64):
    """Structure, features and weights that require gradients."""
    rng = np.random.default_rng(seed)
    arrays = (
        rng.normal(size=(n, n if matrix else dim)),
        rng.normal(size=(n, 2)),
        rng.random(n) + 0.2,
    )
    return [torch.tensor(a, dtype=dtype, device=device, requires_grad=True) for a in arrays]


def unit_rows(count, dim):
    rows = np.random.default_rng(7).normal(size=(count, dim))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def close(actual, expected, tolerance=1e-8):
    actual, expected = (
        value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)
        for value in (actual, expected)
    )
    assert expected.ndim == 0 or actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)
