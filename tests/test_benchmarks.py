"""Every benchmark runs in its quick mode, and the results that need no clock hold on real data."""

import importlib
import pickle
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch

import baselines
import classification
import isomorphism
import overhead
import public_data
import recipes
from torch_sftlb import FTLB, SFTLB, STLB, TLB, barycenter, nearest

FOLDER = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = sorted(file.stem for file in FOLDER.glob("*.py") if "__main__" in file.read_text("utf-8"))


@pytest.mark.parametrize("name", SCRIPTS)
@pytest.mark.slow
def test_quick_mode(name, device, monkeypatch, capsys):
    if device == "pretend":
        pytest.skip("the stand-in has no times")
    monkeypatch.setattr("sys.argv", [name, "--quick", "--device", device])
    importlib.import_module(name).main()
    output = capsys.readouterr().out
    assert output.count("\n| ") >= 3 and "nan" not in output


def test_a_step_takes_few_python_calls():
    loss, x, y = STLB(), torch.randn(100, 3, requires_grad=True), torch.randn(100, 3)
    assert 20 < overhead.python_calls(lambda: loss(x, y)) <= 140


def test_plain_torch_and_the_recipe_compute_stlb():
    x = torch.randn(2, 50, 3)
    for baseline in (recipes.plain_torch, overhead.recipe):
        mean = torch.stack([baseline(x, 2 * x) for _ in range(30)]).mean()
        assert abs(mean / STLB(n_projections=5000)(x, 2 * x) - 1) < 0.06


def test_ties_favour_no_method():
    isomorphic = np.array([True, True, False, False])
    assert isomorphism.accuracy([0, 0, 1e-9, 1e-9], isomorphic) == 50
    assert isomorphism.accuracy([0, 1, 1, 2], isomorphic) == 75
    assert isomorphism.accuracy([0, 1, 2, 2], isomorphic) == 100


def test_weisfeiler_lehman_tells_small_graphs_apart():
    graphs = [nx.gnm_random_graph(5, 5, seed) for seed in range(12)]
    matrix = baselines.weisfeiler_lehman([*map(nx.to_scipy_sparse_array, graphs)], [[0] * 5] * 12)
    assert ((matrix < 1e-6) == [[nx.is_isomorphic(g, h) for h in graphs] for g in graphs]).all()


def test_the_shape_file_cannot_run_code(tmp_path):
    (tmp_path / "lgw").mkdir()
    (tmp_path / "lgw" / "dithPos.dat").write_bytes(pickle.dumps(print))
    with pytest.raises(pickle.UnpicklingError, match="print"):
        public_data.shapes_2d(tmp_path)


def test_the_2d_shapes_are_classified(data):
    spaces, labels = public_data.shapes_2d(data)
    assert classification.accuracy(STLB(seed=0).pairwise(spaces).numpy(), labels, 200).mean() >= 99


@pytest.mark.parametrize("first", [0, 20, 50, 60])  # the stars from 50 are the hardest set known
@pytest.mark.slow
def test_the_barycenter_beats_the_best_shape(first, data):
    xs, loss = public_data.shapes_2d(data).spaces[first : first + 5], TLB(squared=True)
    assert loss(barycenter(xs, seed=0).space, xs) <= 0.97 * loss.pairwise(xs).mean(1).min()


@pytest.mark.slow
def test_disconnected_enzymes_and_search_on_mutag(data):
    matrix = SFTLB().pairwise(public_data.molecules(data, "ENZYMES").spaces[::5])
    assert matrix.shape == (120, 120) and matrix.isfinite().all()
    spaces, _ = public_data.molecules(data, "MUTAG")
    found, full = nearest(spaces[::40], spaces[1:], 3), FTLB().pairwise(spaces[::40], spaces[1:])
    assert (found.distances - full.sort().values[:, :3]).abs().max() < 1e-9
    assert found.n_solved <= 0.3 * full.numel()
