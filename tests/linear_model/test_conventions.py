"""What scikit-learn's tools and users expect beyond its conformance checks."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as sklearn_models
from sklearn import metrics
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.feature_selection import SelectFromModel

from torch_adapg import AdaPGWarning, linear_model
from torch_adapg.linear_model import (
    ElasticNetCV,
    GroupLasso,
    Lasso,
    LassoCV,
    PoissonRegression,
    PoissonRegressionCV,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
)
from torch_adapg.operators import Matrix

from ..linear_problems import COUNTS, LABELS, MODELS, THREE, X, Y, each_model

NAMES = list("lkjihgfedcba")
FRAME, OFFSET = pd.DataFrame(X, columns=NAMES), np.sin(np.arange(80)) * 2


@each_model
@pytest.mark.parametrize("folded", [False, True])
def test_select_from_model_keeps_every_nonzero_feature_of_an_l1_fit(name, folded):
    model, y = clone(MODELS[name][0]), MODELS[name][1]
    if folded:
        model = getattr(linear_model, f"{type(model).__name__}CV")(alphas=4, eps=0.01, cv=2)
    if hasattr(model, "l1_ratio"):
        model.set_params(l1_ratio=1.0)
    selector = SelectFromModel(model).fit(X, y)
    sizes = np.abs(np.atleast_2d(selector.estimator_.coef_)).sum(0)
    assert_array_equal(selector.get_support(), sizes > 0)
    assert sizes[sizes > 0].min() < sizes.mean()


def test_select_from_model_takes_the_mean_of_a_ridge_fit():
    selector = SelectFromModel(SparseLogisticRegression(l1_ratio=0)).fit(X, LABELS)
    assert selector.threshold_ == pytest.approx(np.abs(selector.estimator_.coef_).mean())


@pytest.mark.parametrize("alphas", [[2, 0.5, 0.15, 0.05, 0.01], 12])
def test_several_l1_ratios_are_searched_as_in_scikit_learn(alphas):
    options = {"l1_ratio": [0.1, 1.0, 0.5], "alphas": alphas, "cv": 4}
    ours = ElasticNetCV(tol=1e-10, **options).fit(X, Y)
    if isinstance(alphas, int) and sklearn_models.ElasticNetCV().alphas is None:
        options["n_alphas"] = options.pop("alphas")  # This is its name before scikit-learn 1.7.
    theirs = sklearn_models.ElasticNetCV(tol=1e-12, max_iter=10**5, **options).fit(X, Y)
    assert_allclose(ours.alphas_, theirs.alphas_)
    assert_allclose(2 * ours.loss_path_, theirs.mse_path_, rtol=1e-4)
    assert (ours.l1_ratio_, ours.alpha_) == pytest.approx((theirs.l1_ratio_, theirs.alpha_))
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert len(ours.plot().containers[0][0].get_xdata()) == theirs.mse_path_.shape[1]


@pytest.mark.parametrize("l1_ratio", [[], [[0.5]], [0.5, 2]])
def test_bad_l1_ratios_are_named(l1_ratio):
    with pytest.raises(ValueError, match="l1_ratio"):
        ElasticNetCV(l1_ratio=l1_ratio).fit(X, Y)


@pytest.mark.parametrize("l1_ratio", [1.0, [0.9, 1.0]])
def test_an_automatic_grid_goes_on_past_its_edge(l1_ratio):
    data, y = load_breast_cancer(return_X_y=True)
    model = SparseLogisticRegressionCV(alphas=10, cv=3, l1_ratio=l1_ratio).fit(data, y)
    grid = np.atleast_2d(model.alphas_)[-1]
    assert len(grid) > 10 and model.alphas_.min() < model.alpha_ < grid[9] / 10
    assert_allclose(grid[1:] / grid[:-1], 1e-3 ** (1 / 9))
    whole = SparseLogisticRegressionCV(alphas=grid, cv=3).fit(data, y)
    assert_allclose(model.loss_path_.reshape(-1, len(grid), 3)[-1], whole.loss_path_, rtol=1e-2)


def test_a_grid_crosses_the_plateau_of_one_huge_column():
    data = X * np.r_[1e5, np.ones(11)]
    assert LassoCV(alphas=10).fit(data, Y).score(data, Y) > 0.95 * Lasso(0).fit(X, Y).score(X, Y)


def test_a_grid_stays_short_where_nothing_is_left_to_gain():
    assert len(LassoCV(alphas=10).fit(X, X[:, 0]).alphas_) == 10


@pytest.mark.parametrize(("alphas", "edge"), [([2, 1, 0.5], "smallest"), ([1e-2, 1e-3], "largest")])
def test_a_given_grid_warns_of_its_edge(alphas, edge):
    with pytest.warns(AdaPGWarning, match=f"is the {edge}") as caught:
        model = LassoCV(alphas=alphas).fit(X, Y)
    assert model.alphas_.tolist() == alphas and caught[0].filename == __file__


def test_no_alpha_lies_beyond_zero_or_an_empty_model():
    assert LassoCV(alphas=[1, 0]).fit(X, Y).alpha_ == 0
    assert LassoCV(alphas=[100, 1e-3]).fit(X, np.cos(np.arange(80) ** 2)).alpha_ == 100


@pytest.mark.parametrize(
    "rare", [[0, 1], [0]], ids=["not in a test fold", "not in a training fold"]
)
@pytest.mark.parametrize("common", [LABELS * 1, THREE])
def test_a_scorer_is_told_the_labels(rare, common):
    y, folds = (
        common.copy(),
        [(np.arange(1, 60), np.r_[0, 60:70]), (np.arange(70), np.arange(70, 80))],
    )
    y[rare] = 9
    model = SparseLogisticRegressionCV(alphas=[0.03], cv=folds, scoring="neg_log_loss").fit(X, y)
    for found, (train, test) in zip(model.loss_path_[0], folds):
        fold = SparseLogisticRegression(0.03).fit(X[train], y[train])
        chances = np.zeros((len(test), len(model.classes_)))
        chances[:, : len(fold.classes_)] = fold.predict_proba(X[test])
        assert found == pytest.approx(
            metrics.log_loss(y[test], chances, labels=model.classes_), rel=1e-3
        )


def test_a_scorer_is_told_the_positive_label():
    words, numbers = (
        SparseLogisticRegressionCV(alphas=[0.03], scoring="f1").fit(X, y).loss_path_
        for y in (np.where(LABELS, "yes", "no"), LABELS * 1)
    )
    assert_array_equal(words, numbers)


@pytest.mark.parametrize("frame", [FRAME, pl.DataFrame(X, schema=NAMES)])
def test_a_scorer_gets_the_users_kind_of_frame_and_may_call_score(frame):
    def scoring(model, rows, y):
        assert type(rows) is type(frame) and list(rows.columns) == NAMES
        return model.score(rows, y)

    model, expected = (LassoCV(alphas=[0.1], scoring=s).fit(frame, Y) for s in (scoring, "r2"))
    assert_allclose(model.loss_path_, expected.loss_path_)
    assert model.score(frame, Y) == pytest.approx(metrics.r2_score(Y, model.predict(frame)))


@pytest.mark.parametrize("form", [np.asarray, torch.tensor])
def test_score_is_that_of_scoring(form):
    weights = 1.0 + np.arange(80) % 3
    model = SparseLogisticRegressionCV(alphas=[0.03], scoring="roc_auc").fit(X, LABELS)
    expected = metrics.roc_auc_score(LABELS, model.decision_function(X), sample_weight=weights)
    assert model.score(form(X), form(LABELS), form(weights)) == pytest.approx(expected)
    model = PoissonRegressionCV(alphas=[0.1], scoring="neg_mean_poisson_deviance")
    means = model.fit(X, COUNTS, offset=OFFSET).predict(X, OFFSET)
    expected = -metrics.mean_poisson_deviance(COUNTS, means)
    assert model.score(form(X), COUNTS, offset=OFFSET) == pytest.approx(expected)


@pytest.mark.parametrize("model", [PoissonRegression(0.05), PoissonRegressionCV(alphas=[0.05])])
def test_the_null_model_of_a_poisson_score_has_the_offset(model):
    weights, exposures = 1.0 + np.arange(80) % 3, np.exp(OFFSET)
    means = model.fit(X, COUNTS, weights, OFFSET).predict(X, OFFSET)
    null = exposures * (weights @ COUNTS) / (weights @ exposures)
    own, most = (
        metrics.mean_poisson_deviance(COUNTS, m, sample_weight=weights) for m in (means, null)
    )
    assert model.score(X, COUNTS, weights, OFFSET) == pytest.approx(1 - own / most)


@pytest.mark.parametrize("names", [NAMES, list(range(12))[::-1]])
@pytest.mark.parametrize("form", [dict, pd.Series])
def test_options_go_by_name(form, names):
    frame, weights = pd.DataFrame(X, columns=names), np.linspace(0, 3, 12)
    by_name = form(dict(sorted(zip(names, weights))))
    expected = Lasso(0.2, penalty_weights=weights).fit(X, Y).coef_
    assert_allclose(Lasso(0.2, penalty_weights=by_name).fit(frame, Y).coef_, expected, atol=1e-6)
    path = Lasso(penalty_weights=by_name, tol=1e-10).path(frame, Y, alphas=[0.2])
    assert_allclose(path.coefs[0], expected, atol=1e-4)

    groups = form(dict(sorted(zip(names, ["z"] * 5 + ["y"] * 7))))
    model = GroupLasso(0.2, groups=groups, weights=form({"z": 0.5, "y": 2})).fit(frame, Y)
    expected = GroupLasso(0.2, groups=[0] * 5 + [1] * 7, weights=[0.5, 2]).fit(X, Y).coef_
    assert_allclose(model.coef_, expected, atol=1e-6)


def test_lists_of_names_class_weights_and_a_series_with_no_names():
    expected = GroupLasso(0.2, groups=6).fit(X, Y).coef_
    assert_allclose(
        GroupLasso(0.2, groups=[NAMES[:6], NAMES[6:]]).fit(FRAME, Y).coef_, expected, atol=1e-6
    )
    lists, weights = (
        pd.Series({"a": list(range(6)), "b": list(range(6, 12))}),
        pd.Series(1.0, ["a", "b"]),
    )
    assert_allclose(
        GroupLasso(0.2, groups=lists, weights=weights).fit(FRAME, Y).coef_, expected, atol=1e-6
    )
    for option, given, y in [
        ("penalty_weights", (pd.Series(np.arange(12.0)), np.arange(12.0)), LABELS),
        ("class_weight", (pd.Series({2: 1.0, 0: 3.0, 1: 2.0}), {0: 3, 1: 2}), THREE),
    ]:
        found, expected = (
            SparseLogisticRegression(**{option: each}).fit(FRAME, y) for each in given
        )
        assert_array_equal(found.coef_, expected.coef_)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (Lasso(penalty_weights=pd.Series(1.0, list("abcdefghijkz"))), FRAME, "lacks the name 'l'"),
        (Lasso(penalty_weights=pd.Series(1.0, [*NAMES, "a"])), FRAME, "repeats the name 'a'"),
        (Lasso(penalty_weights={"a": 1}), X, "no column names"),
        (GroupLasso(groups=[NAMES, ["z"]]), FRAME, "'z'.*no column"),
    ],
)
def test_names_that_do_not_fit_are_refused(model, data, message):
    with pytest.raises(ValueError, match=message):
        model.fit(data, Y)


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_csc])
@pytest.mark.parametrize("repeats", [1, 2])
def test_sparse_tensors_may_have_unsorted_and_repeated_indices(layout, repeats, device):
    lines = torch.tensor(X if layout is torch.sparse_csr else X.T)
    indices = torch.arange(lines.shape[1]).flip(0).repeat(repeats)
    starts, values = (
        torch.arange(len(lines) + 1) * len(indices),
        lines[:, indices].ravel() / repeats,
    )
    data = torch.sparse_compressed_tensor(
        starts, indices.repeat(len(lines)), values, X.shape, layout=layout, check_invariants=False
    ).to(device)
    model = Lasso(0.05, tol=1e-10)
    assert_allclose(clone(model).fit(data, Y).coef_, model.fit(X, Y).coef_, atol=1e-6)
    assert_allclose(model.predict(data).cpu(), model.predict(X))
    assert_allclose(Matrix(data).adjoint(torch.tensor(Y, device=device)).cpu(), X.T @ Y)
