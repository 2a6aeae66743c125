"""A ``Match`` knows whose value each is: by label, by vertex, and by weight within a cell."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
import trimesh

from helpers import close
from torch_sftlb import GW, Space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAMES = list("abcdefgh")


def frames(index=NAMES):
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 2)), index=index)
    return x, 5 - x


def stored(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "as_side",
    [
        lambda frame: frame,
        lambda frame: Space.from_points(frame).normalized().to(torch.float32),
        lambda frame: stored(Space.from_points(frame)),
        lambda frame: Space.stack([frame[:3], frame])[1],
        lambda frame: Space.from_points(frame).coarsened(8),
        lambda frame: Space.from_points(frame.to_numpy(), frame),
    ],
)
@pytest.mark.parametrize("index", [NAMES, pd.date_range("2020", periods=8), range(8, 0, -1)])
def test_values_are_read_by_label(as_side, index):
    x, y = frames(index)
    match, values = GW().match(as_side(x), as_side(y)), y[0]
    for one in (match, stored(match), match.reversed()):
        close(one.carry(values[::-1]), values.to_numpy(), 1e-6)
        close(one.carry(dict(values[::-1])), values.to_numpy(), 1e-6)
    matrix, shift = match.motion(x[::-1], y.sample(frac=1, random_state=0))
    close(x.to_numpy() @ matrix + shift, y.to_numpy(), 1e-6)


def test_doubtful_labels_are_warned_of():
    x, y = frames(None)
    with pytest.warns(UserWarning, match="default index. It is read by label"):
        close(GW().match(x, y).carry(y[0][::-1]), y[0].to_numpy())
    with pytest.warns(UserWarning, match="default index. It is read by position"):
        close(GW().match(x, y[::-1]).carry(y[0][::-1].reset_index(drop=True)), y[0].to_numpy())
    close(GW().match(x, y).carry(y[0].set_axis(NAMES)), y[0].to_numpy())
    with pytest.warns(UserWarning, match="has no entry for 'a'"):
        GW().match(*frames()).carry(y[0].set_axis(list("stuvwxyz")))


def test_a_start_is_read_by_label():
    ring, turned = nx.cycle_graph(NAMES), (torch.arange(8) + 3) % 8
    match = GW().match(ring, ring, pairs=[("a", "d"), ("b", "e")])
    frame = pd.DataFrame(match.plan.to_dense().numpy(), NAMES, NAMES)
    for start in (match, frame):
        partners = GW().match(nx.cycle_graph(NAMES[::-1]), ring, start=start).partners
        assert torch.equal(partners.flip(0), turned)


def test_pairs_by_name():
    ring, wanted = nx.cycle_graph(NAMES), [("a", "f"), ("b", "e")]
    for pairs in (wanted, dict(wanted), np.array(wanted), pd.DataFrame(wanted), [(0, "f"), (1, 4)]):
        match = GW().match(ring, Space.from_graph(ring), pairs=pairs)
        assert "".join(match.carry(NAMES)) == "fedcbahg"
    grid = nx.grid_2d_graph(2, 3)
    assert GW().match(grid, grid, pairs=[((0, 0), (1, 2))]).partners.tolist() == [5, 4, 3, 2, 1, 0]
    with pytest.raises(ValueError, match="'z', but no single point of y"):
        GW().match(ring, ring, pairs=[("a", "z")])


def test_integers_stay_positions():
    path = nx.path_graph([3, 2, 1, 0])
    with pytest.warns(UserWarning, match="also labels of y"):
        assert GW().match(nx.path_graph(4), path, pairs=[(0, 0)]).partners[0] == 0
    assert GW().match(nx.path_graph(4), path, pairs=[(0, "0")]).partners[0] == 3
    assert GW().match(nx.path_graph(4), path, pairs=torch.tensor([[0, 0]])).partners[0] == 0


def test_values_for_all_vertices_of_a_mesh():
    ball = trimesh.creation.icosphere(1)
    vertices = ball.vertices + 0.1 * np.random.default_rng(0).normal(size=(42, 3))
    whole, some, reordered = (
        Space.from_mesh(vertices, ball.faces, n_points=count) for count in (None, 20, 42)
    )
    close(GW().match(whole, whole).carry(vertices), vertices)
    match = stored(GW().match(some, some))
    for values in (vertices, torch.tensor(vertices), vertices[some.indices]):
        close(match.carry(values), vertices[some.indices])
    close(match.motion(vertices, vertices + 1)[1], [1, 1, 1])
    with pytest.raises(ValueError, match=r"y.indices among 42 vertices"):
        match.carry(vertices[:30])
    with pytest.warns(UserWarning, match=r"values\[y.indices\]"):
        GW().match(whole, reordered).carry(vertices)


def test_points_count_by_their_weight_within_a_cell(device):
    y = torch.tensor([0, 0.1, 0.2, 9, 9.1, 9.2], device=device)[:, None]
    x = Space.from_points([[0.0], [9.0]]).to(device)
    coarse = Space.from_points(y, weights=[3, 1, 0, 2, 0, 2]).coarsened(2)
    match = GW().match(x, coarse, pairs=[[0, 0]])
    close(match.carry(np.array([1, 5, np.nan, 2, -999, 4])), [2, 3], 1e-6)
    assert match.carry(list("abbcdc")).tolist() == ["a", "c"]
    masked = y.masked_fill(y == 0.2, torch.nan)
    close(match.motion(x.points, masked)[1], [0.0625], 1e-5)


@pytest.mark.parametrize("offset", [5_400_000_000, 16_000_000])
@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_motion_keeps_the_digits_of_large_integers(offset, kind):
    small = np.random.default_rng(0).integers(0, 1000, (20, 2))
    x, y = kind(small + offset), kind(small[:, ::-1] * [1, -1] + offset)
    matrix, shift = map(np.asarray, GW().match(x, y).motion(x, y))
    assert np.abs(np.asarray(x) @ matrix + shift - np.asarray(y)).max() < 1e-3
    near = kind(small.astype("f4"))
    matrix, shift = GW().match(near, y).motion(near, y)
    assert abs(near @ matrix + shift - y).max() < 1e-2


def test_motion_with_a_scale():
    x, turn = torch.randn(30, 3).double(), torch.linalg.qr(torch.randn(3, 3).double())[0]
    y = 1000 * x @ turn + 7
    matrix, shift = GW().match(x, y).motion(x, y, scale=True)
    close(matrix, 1000 * turn)
    close(shift, [7, 7, 7])


def test_a_sparse_tensor_is_carried():
    x = torch.randn(5, 2)
    close(GW().match(x, x).carry(torch.eye(5).to_sparse()), torch.eye(5), 1e-6)
