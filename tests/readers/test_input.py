"""Ordinary input just works; bad input is named, with a remedy."""

import numpy as np
import pytest
import torch

from helpers import close, every_loss, slow, space
from torch_sftlb import FLB, FTLB, SFTLB, SLB, STLB, TLB, AnchorEnergy, Space, nearest

X = torch.arange(12.0).view(4, 3).sin()
FEATURED = Space.from_points(X, X)
HUGE = Space.from_points(torch.zeros(1, 1).expand(500_000, 1), torch.zeros(500_000))
points, matrix = Space.from_points, Space.from_distances


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: points(X / 0), "points contains NaN or infinity"),
        (lambda: points(X, X * torch.nan), "features contains NaN"),
        (lambda: points(X, weights=[1, 1, 1, np.nan]), "weights contains NaN"),
        (lambda: matrix([[0, np.inf], [1, 0]]), "disconnected graph"),
        (lambda: matrix(X), "distances must be square.*from_points"),
        (lambda: points(X[0]), r"points\[:, None\]"),
        (lambda: points(X[:0]), "empty"),
        (lambda: points(X * 1j), "real numbers"),
        (lambda: points([X, X[:2]]), "Space.stack"),
        (lambda: points(X, weights=[1, 1, -1, 1]), "weights has negative"),
        (lambda: points(X.expand(2, 4, 3), weights=[[1] * 4, [0] * 4]), "all zero"),
        (lambda: points(X, weights=[1, 1]), "weights has shape.*4 points"),
        (lambda: points(X, X.T), "features has shape"),
        (lambda: points(X, X.to("meta")), "points is on cpu but features is on meta"),
        (lambda: points(X, metric="l1"), "metric must be one of"),
        (lambda: Space(X), "Space.from_points"),
        (lambda: Space.stack([]), "empty"),
        (lambda: Space.stack([FEATURED, X]), "features of one width"),
        (lambda: Space.stack([X.expand(2, 4, 3)]), "itself a batch"),
        (lambda: len(FEATURED), "single space"),
        (lambda: FEATURED.to(torch.int32), "floating type"),
        (lambda: STLB()(X, None), "y is None"),
        (lambda: STLB()([X] * 2, [X] * 3), "batch of 2.*pairwise"),
        (lambda: STLB()(X, X.to("meta")), r"x is on cpu but y is on meta.*\.to"),
        (lambda: SFTLB()(FEATURED, X), "y has no features.*STLB"),
        (lambda: FTLB()(X, X), "x and y have no features.*TLB"),
        (lambda: nearest(X, FEATURED), "queries has no features"),
        (lambda: nearest(X, [X], k=2), "k must be between 1 and 1"),
        (lambda: SFTLB()(FEATURED, points(X, X[:, 0])), "x has 3 but y has 1"),
        (lambda: STLB(None)(points(X, weights=[1, 2, 3, 4]), X), "quadrature='mean'"),
        (lambda: STLB(None).pairwise([X, X[:2]]), "quadrature='mean'"),
        (lambda: STLB(projections=torch.eye(3))(X, X), r"\(L, 10\)"),
        (lambda: STLB(projections=torch.ones(2, 10)), "unit length"),
        (lambda: STLB().embed([X]), "seed=0"),
        (lambda: STLB(seed=0).embed([X, X[:2]]), "length is needed"),
        (lambda: FTLB()(HUGE, HUGE), "GB.*SFTLB.*coarsened"),
        (lambda: TLB(epsilon=1).pairwise([HUGE, HUGE]), "GB.*STLB.*coarsened"),
        (lambda: AnchorEnergy(10)(HUGE, X), "GB.*STLB.*coarsened"),
        (lambda: SLB()(HUGE, X), "GB.*STLB.*coarsened"),
        (lambda: STLB(None)(HUGE, HUGE), "GB.*coarsened"),
        (lambda: HUGE.distances, "GB.*STLB.*coarsened"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (SFTLB, {"alpha": 1.1}),
        (FTLB, {"alpha": np.nan}),
        (STLB, {"n_quantiles": 0.5}),
        (STLB, {"n_projections": 0}),
        (STLB, {"seed": -1}),
        (STLB, {"rescale": "no"}),
        (STLB, {"projections": "sobol"}),
        (STLB, {"backend": "cuda"}),
        (STLB, {"quadrature": "gauss"}),
        (STLB, {"quadrature": ([0.0], [1])}),
        (STLB, {"quadrature": ([0.5], [0])}),
        (TLB, {"quadrature": ([0.5], [1, 1])}),
        (TLB, {"epsilon": 0}),
        (TLB, {"epsilon": 1, "p": 3}),
        (FLB, {"p": 0.5}),
        (SLB, {"reduction": "max"}),
    ],
)
def test_bad_options(kind, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        kind(**options)


@pytest.mark.parametrize("n", [2, 5, 26, 300])
@pytest.mark.parametrize(("dim", "offset"), [(3, 0), (3, 100), (768, 10)])
def test_a_bare_distance_matrix_is_refused(n, dim, offset):
    cloud = torch.randn(n, dim) + offset
    distances = torch.cdist(cloud, cloud)
    for bare in (distances, distances.numpy(), distances.expand(2, n, n), [distances]):
        with pytest.raises(ValueError, match=r"Space\.from_distances"):
            STLB()(bare, X)
    for coordinates in (points(distances), torch.randn(n, n), torch.zeros(n, n)):
        assert STLB()(coordinates, X) > 0


@every_loss
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, slow(-torch.inf)])
def test_unchecked_faults_never_give_a_finite_loss(make_loss, bad, backend, device):
    loss, y = make_loss(), space(5, 0, device=device)
    loss.backend = backend
    for n in (6, 140) if "STLB" in repr(loss) or "SFTLB" in repr(loss) else (6,):
        for build, width in ((points, 3), (points, 40), (matrix, n)):
            for weighted, spoiled in [(False, 0), (False, 1), (True, 0), (True, 1), (True, 2)]:
                if spoiled == 1 and not loss.fused:
                    continue
                tensors = [torch.rand(shape, device=device) for shape in ((n, width), (n, 2), n)]
                tensors[2][0] = 0  # not even a weightless point may hide one
                tensors[spoiled].view(-1)[1] = bad
                x = build(*tensors[: 2 + weighted], validate=False)
                assert not loss(x, y).isfinite(), (n, width, weighted, spoiled)


@every_loss
def test_any_layout_works_and_stays_untouched(make_loss):
    loss, y = make_loss(), space(5, 1)
    array = np.random.default_rng(0).integers(0, 50, (8, 3))
    frozen, tensor = array.astype(float), torch.tensor(array).double()
    expected = loss(points(tensor, tensor[:, :2], tensor[:, 0]), y)
    frozen.flags.writeable = False
    for given in (
        array,
        frozen,
        frozen[::-1],
        array.astype(">f8"),
        array.astype(np.uint16),
        np.asfortranarray(array),
        tensor.T.contiguous().T,
        tensor.expand(2, 8, 3),
        tensor.half(),
    ):
        close(loss(points(given, given[..., :2], given[..., 0]), y), expected)
    assert (tensor.numpy() == array).all()


@pytest.mark.parametrize("loss", [STLB(seed=0), TLB(), FLB()])
@pytest.mark.parametrize(
    ("first", "second", "result"),
    [
        (torch.float32, torch.float64, torch.float64),
        (torch.int64, torch.float64, torch.float64),
        (torch.bool, torch.int32, torch.float32),
        (torch.float16, torch.float16, torch.float32),
        (torch.bfloat16, torch.int8, torch.float32),
    ],
)
def test_types_promote(loss, first, second, result, device):
    x, y = (9 * X).to(device, first), (5 * X[1:, :2]).to(device, second)
    value = loss(x, y)
    assert value.dtype == result == loss.pairwise([x], [y]).dtype
    close(value, loss(x.double(), y.double()), 1e-6)


@pytest.mark.parametrize("dim", [3, 20, 768])
@pytest.mark.parametrize("loss", [STLB, lambda **k: STLB(quadrature="mean", **k)])
def test_float32_far_from_the_origin(dim, loss, backend, device):
    x, y = torch.randn(2, 150, dim, device=device) + 1e4
    x[:50] -= 2e4 * (dim == 20)  # centring alone would not save two clusters
    loss = loss(seed=0, backend=backend)
    close(loss(x, y) / loss(x.double(), y.double()), 1, 1e-5)
    exact = torch.cdist(x.double(), x.double(), compute_mode="donot_use_mm_for_euclid_dist")
    close(points(x).distances, exact, 1e-6)


@pytest.mark.parametrize("kind", ["euclidean", "sqeuclidean", "cosine", "matrix"])
def test_normalized(kind, device):
    xs = [space(n, n, kind=kind, dim=n // 3, device=device) for n in (6, 9)]
    for x, scaled in zip(xs, Space.stack(xs).normalized(), strict=True):
        close(scaled.distances, x.distances / x.distances.abs().max())
        close(x.normalized().distances, scaled.distances)


def test_normalized_ignores_weightless_points_and_is_differentiable():
    line = torch.tensor([[0.0], [1], [2], [100]], dtype=torch.float64, requires_grad=True)
    assert points(line, weights=[1, 1, 1, 0]).normalized().distances[0, 2] == 1
    assert torch.autograd.gradcheck(lambda x: points(x).normalized().distances, line)
    assert not points(torch.ones(3, 2)).normalized().distances.any()


def test_the_zero_vector_is_orthogonal_to_all_others():
    cosine = points([[0.0, 0], [0, 0], [1e-30, 0], [-3, 0]], metric="cosine")
    close(cosine.distances[[0, 2]], [[0, 0, 1, 1], [1, 1, 0, 2]], 1e-6)


def test_the_room_for_projections_counts_each_side_once():
    loss, x = STLB(n_projections=10**13), torch.randn(30, 2)
    with pytest.raises(ValueError, match="Projecting 50 points"):
        loss(x, torch.randn(20, 2))
    with pytest.raises(ValueError, match="Projecting 60 points"):
        loss.pairwise([x, x])
