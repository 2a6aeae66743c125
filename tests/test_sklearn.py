import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.utils import estimator_checks

import public_data
from helpers import close, space
from torch_sftlb import FLB, SFTLB, SLB, STLB, TLB, AnchorEnergy, Space
from torch_sftlb.sklearn import SpaceDistances, SpaceKernel, SpaceVectors

LABELS = np.arange(12) % 2
CLOUDS = [space(20 + k, k).points.numpy() * (1 + 2 * label) for k, label in enumerate(LABELS)]
PIPELINES = [
    make_pipeline(SpaceDistances(), KNeighborsClassifier(1, metric="precomputed")),
    make_pipeline(SpaceKernel(), SVC(kernel="precomputed")),
    make_pipeline(SpaceVectors(), LogisticRegression()),
]
every_transformer = pytest.mark.parametrize("kind", [SpaceDistances, SpaceKernel, SpaceVectors])


@pytest.mark.parametrize("pipeline", PIPELINES)
def test_pipelines_classify(pipeline):
    assert cross_val_score(pipeline, CLOUDS, LABELS, cv=2, error_score="raise").min() == 1


def test_the_values_are_those_of_the_loss():
    train, test, loss = CLOUDS[:8], CLOUDS[8:], STLB(seed=0)
    close(SpaceDistances().fit(train).transform(test), loss.pairwise(test, train))
    close(SpaceVectors(length=3).fit(train).transform(test), loss.embed(test, 3))
    gamma = 1 / np.median(TLB().pairwise(train).numpy()[np.triu_indices(8, 1)] ** 2)
    for given in (TLB(), TLB(squared=True)):
        found = SpaceKernel(given).fit(train).transform(test)
        close(found, (-gamma * TLB().pairwise(test, train) ** 2).exp())


@pytest.mark.parametrize("loss", [STLB(), AnchorEnergy(), FLB(), SLB()])
def test_the_kernel_is_positive_definite(loss):
    assert np.linalg.eigvalsh(SpaceKernel(loss).fit_transform(CLOUDS)).min() > -1e-10


@every_transformer
def test_a_fit_is_fixed_and_leaves_the_loss_alone(kind):
    loss, clouds = STLB(), [cloud.copy() for cloud in CLOUDS]
    with pytest.raises(NotFittedError):
        kind(loss).transform(clouds)
    fitted = kind(loss)
    expected = fitted.fit_transform(clouds)
    clouds[0] *= 5
    close(pickle.loads(pickle.dumps(fitted)).transform(CLOUDS[:3]), expected[:3])
    close(clone(fitted).fit(CLOUDS).transform(CLOUDS), expected)
    assert loss.seed is None and len(fitted.get_feature_names_out()) == expected.shape[1]


@every_transformer
def test_any_collection_is_taken_and_a_table_is_not(kind):
    graphs, objects = [nx.path_graph(4), nx.star_graph(5)], np.empty(2, object)
    objects[0], objects[1] = CLOUDS[:2]
    for X in (graphs, objects, torch.randn(2, 9, 3), Space.stack(graphs), STLB().lift(graphs)):
        assert len(kind().fit_transform(X)) == 2
    with pytest.raises(ValueError, match="one space per sample"):
        kind().fit(CLOUDS[0])


@every_transformer
def test_named_features_keep_their_fitted_order(kind):
    frames = [pd.DataFrame(cloud, columns=list("abc")) for cloud in CLOUDS[:3]]
    train, test = (
        [Space.from_points(f, f[list(order)]) for f in frames] for order in ("abc", "cab")
    )
    fitted = kind().fit(train)
    assert isinstance(fitted.loss_, SFTLB)
    close(fitted.transform(test), fitted.transform(train))


@every_transformer
@pytest.mark.parametrize(
    "check",
    [
        "estimator_cloneable",
        "estimator_repr",
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "get_params_invariance",
        "set_params",
        "mixin_order",
        "valid_tag_types",
        "do_not_raise_errors_in_init_or_set_params",
    ],
)
def test_the_checks_of_scikit_learn(kind, check):
    getattr(estimator_checks, f"check_{check}")(kind.__name__, kind())


@pytest.mark.slow
def test_a_parallel_search_over_losses():
    grid = {"spacekernel__loss": [STLB(), TLB()]}
    search = GridSearchCV(PIPELINES[1], grid, cv=2, n_jobs=2, error_score="raise")
    assert search.fit(CLOUDS, LABELS).best_score_ == 1


def test_the_2d_shapes(data):
    assert cross_val_score(PIPELINES[1], *public_data.shapes_2d(data)).mean() >= 0.95


@pytest.mark.parametrize("given", [None, SFTLB(0.5, seed=0)])
@pytest.mark.parametrize("pipeline", PIPELINES)
def test_a_grid_search_tunes_the_loss(pipeline, given):
    """The classes differ in their features alone, which alpha=0 ignores."""
    spaces = [Space.from_points(CLOUDS[0], np.full(20, 5.0 * label)) for label in LABELS]
    step = pipeline.steps[0][0]
    model = clone(pipeline).set_params(**{f"{step}__loss": given})
    grid = {f"{step}__loss__alpha": [0, 0.9], f"{step}__loss__n_quantiles": [3]}
    search = GridSearchCV(model, grid, cv=2, error_score="raise").fit(spaces, LABELS)
    assert search.cv_results_["mean_test_score"].tolist() == [0.5, 1]
    loss = clone(search.best_estimator_).fit(spaces, LABELS)[0].loss_
    assert (loss.alpha, loss.n_quantiles) == (0.9, 3)
    assert search.best_estimator_.get_params()[f"{step}__loss__alpha"] == 0.9
    assert given is None or given.alpha == 0.5


def test_bad_options_of_the_loss_are_named():
    with pytest.raises(ValueError, match="loss__alpha is no option of TLB"):
        SpaceKernel(TLB()).set_params(loss__alpha=0.2)
    with pytest.raises(ValueError, match="alpha must be"):
        SpaceKernel(SFTLB()).set_params(loss__alpha=2)
