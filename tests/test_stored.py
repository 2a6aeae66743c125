"""What users have stored must keep opening. Never regenerate these files or numbers."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from helpers import close
from reference import Plain, lift
from torch_sftlb import GW, SFTLB, STLB, Space

STORED = Path(__file__).parent / "stored"
POINTS = np.array([[0, 0], [1, 0], [0, 2], [3, 1.0]])
FEATURES = np.array([[1], [0], [0.5], [2.0]])
FUSED_VECTOR = [
    0.32530205297,
    0.489477303737,
    0.541922422785,
    0.658691931583,
    -0.111003991852,
    0.089121616808,
    0.097984943946,
    0.135309729432,
    -0.181575658411,
    -0.147119860045,
    0.021465284377,
    0.029493244215,
]
IID_VECTOR = [-0.192419319103, -0.145349958714, -0.690466525458, -0.541106085393]


def test_vectors_are_pinned():
    vectors = SFTLB(0.5, 2, 3, seed=0).embed([Space.from_points(POINTS, FEATURES)])
    close(vectors[0], FUSED_VECTOR, 1e-11)
    close(STLB(3, 2, projections="iid", seed=7).embed([POINTS], 2)[0], IID_VECTOR, 1e-11)


@pytest.mark.parametrize(("count", "layout"), [(2, (1, 3, 2)), (5, (2, 3, 3))])
def test_vectors_follow_their_documented_format(count, layout):
    q, r = np.linalg.qr(np.random.RandomState(4).standard_normal(layout))
    directions = np.hstack(q * np.sign(r.diagonal(axis1=1, axis2=2))[:, None]).T
    space = Space.from_points(POINTS, FEATURES)
    lifted = lift(Plain(space.distances.numpy(), FEATURES, np.ones(4)), 0.5, "midpoint", 2)
    expected = np.sort(directions @ lifted.T).ravel()
    close(SFTLB(0.5, 2, count, seed=4).embed(space)[0], expected / len(expected) ** 0.5)


def test_format_1_opens_whole():
    stored = pickle.loads((STORED / "format_1.pickle").read_bytes())
    batch, mesh = stored["batch"], stored["mesh"]
    close(batch[0].points, POINTS)
    close(batch[1].weights, [0.25, 0.75])
    assert mesh.indices.tolist() == [3, 0, 2]
    for loss, value in stored["losses"]:
        close(loss(batch, mesh), torch.tensor(value, dtype=torch.float64))


def same_tensors(found, expected):
    for actual, stored in zip(found, expected, strict=True):
        assert actual is None if stored is None else torch.equal(actual, stored)


@pytest.mark.parametrize("name", ["format_1_whole.pickle", "format_1_whole.pt"])
def test_everything_that_format_1_could_hold(name):
    file = STORED / name
    stored = torch.load(file) if name.endswith(".pt") else pickle.loads(file.read_bytes())
    spaces, results, expected = stored["spaces"], stored["results"], stored["expected"]
    for key, s in spaces.items():
        for found, value in zip(
            [s.points, s.distances, s.features, s.weights, s.indices],
            expected["spaces"][key],
            strict=True,
        ):
            assert (found is None) == (value is None)
            close(0 if found is None else found, 0 if value is None else value)
    for loss, value in zip(stored["losses"], expected["losses"], strict=True):
        close(loss(spaces["batch"], spaces["mesh"]), value, 1e-6)
        assert repr(loss).startswith(type(loss).__name__)
    mean = results["barycenter"]
    same_tensors([mean.points, mean.features, mean.value, mean.history], expected["barycenter"])
    assert mean.plans is None and spaces["cloud"].cells is None
    same_tensors(results["bounds"], expected["bounds"])
    same_tensors(results["nearest"][:2], expected["nearest"][:2])


def test_format_2_opens_whole():
    stored = torch.load(STORED / "format_2.pt")
    x, coarse, (sliced, gw, fgw, entropic) = stored["space"], stored["coarse"], stored["losses"]
    assert torch.equal(coarse.cells, stored["cells"]) and coarse[1].cells.shape == (7,)
    close(stored["lift"].points, stored["points"])
    close(sliced(stored["lift"], coarse), stored["values"][0])
    close(entropic(x, coarse), stored["values"][3], 1e-6)
    for loss, value in zip((gw, fgw), stored["values"][1:3], strict=True):
        assert (
            loss.overlap == 1 and 0 < loss(x, coarse) < 1.05 * value
        )  # a later solver may do better
    swapped = pd.DataFrame(x.features.flip(1).numpy(), columns=["v", "u"])
    assert sliced(x, Space.from_points(x.points, swapped)) == 0 and entropic.tolerance == 1e-7
    assert stored["barycenter"].points is None and stored["barycenter"].plans[0].shape == (4, 12)


def test_format_3_opens_whole():
    stored = torch.load(STORED / "format_3.pt")
    match, loss = stored["match"], stored["loss"]
    assert torch.equal(match.partners, stored["partners"]) and loss.overlap == (1, 0.5)
    close(match.carry(stored["values"]), stored["carried"])
    close(match.distance, stored["distance"])


def test_format_4_opens_whole():
    stored = torch.load(STORED / "format_4.pt")
    assert stored["labelled"].carry({"c": 3, "b": 2, "a": 1}).tolist() == [3, 2, 1]
    close(stored["cells"].carry(np.array([1, np.nan, 4, 8])), [1, 7])
    mesh = stored["mesh"]
    assert torch.equal(GW().match(mesh, mesh).vertex_partners[mesh.indices], mesh.indices)
    assert GW().match(mesh, mesh).carry(np.arange(4)).tolist() == mesh.indices.tolist()


def test_format_5_opens_whole():
    stored = torch.load(STORED / "format_5.pt")
    x, y, (sliced, fgw, cross_entropy) = stored["x"], stored["y"], stored["losses"]
    assert torch.equal(x.edge_features, stored["edge_features"])
    assert [name for name, _ in fgw.named_parameters()] == ["alpha"]
    close(stored["lift"].points, stored["points"])
    close(sliced(stored["lift"], y), stored["values"][0])
    assert 0 < fgw(x, y) < 1.05 * stored["values"][1]  # a later solver may do better
    close(cross_entropy(*stored["prediction"]), stored["values"][2], 1e-6)
    assert stored["match"].vertex_partners.tolist() == stored["vertex_partners"]
    assert stored["graph match"].carry({"c": 3, "b": 2, "a": 1}).tolist() == [1, 2, 3]
    mean, sparse = stored["barycenter"], stored["sparse barycenter"]
    same_tensors([mean.space.edge_features, mean.space.weights, *mean.plans], stored["mean"])
    assert sparse.plans[0].is_sparse and torch.equal(sparse.plans[0].to_dense(), stored["plan"])


def released_snippets():
    pages = {}
    for part in (STORED / "snippets_0.1.0.txt").read_text("utf-8").split("#### ")[1:]:
        page, _, code = part.partition("\n")
        pages.setdefault(page + " with data" * ("DATA" in code), []).append(code)
    return [pytest.param(codes, id=page) for page, codes in pages.items()]


@pytest.mark.slow
@pytest.mark.parametrize("snippets", released_snippets())
def test_the_manual_of_the_first_release_still_runs(snippets, request):
    namespace = {"STLB": STLB}
    for snippet in snippets:
        if "DATA" in snippet:
            namespace["DATA"] = request.getfixturevalue("data")
        exec(snippet, namespace)


@pytest.mark.parametrize("value", [STLB(), Space.from_points(POINTS)])
def test_a_newer_format_is_refused(value):
    with pytest.raises(ValueError, match="newer"):
        value.__setstate__(value.__getstate__() | {"format": 99})
