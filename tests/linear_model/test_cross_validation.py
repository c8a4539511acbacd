import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as sklearn_models
from sklearn import model_selection as splits
from sklearn.metrics import mean_poisson_deviance

from torch_adapg import AdaPGWarning, linear_model
from torch_adapg.linear_model import LassoCV, PoissonRegressionCV, SparseLogisticRegressionCV

from ..linear_problems import COUNTS, LABELS, MODELS, TASKS, X, Y, each_model, relative_error

ALPHAS, SITES = np.geomspace(1, 1e-3, 10), np.arange(80) % 4
BY_SITE = [(np.flatnonzero(k != SITES), np.flatnonzero(k == SITES)) for k in range(4)]


def lasso_losses(cv, **more):
    return LassoCV(alphas=ALPHAS, tol=1e-10, cv=cv).fit(X, Y, **more).loss_path_


@pytest.mark.parametrize(
    "cv",
    [
        None,
        3,
        splits.ShuffleSplit(3, test_size=0.3, random_state=0),
        splits.TimeSeriesSplit(3),
        splits.PredefinedSplit(SITES - 1),
        [(np.arange(80) // 2, np.arange(-30, 0))],
        [(k != SITES, k == SITES) for k in range(4)],
    ],
)
def test_matches_scikit_learn(cv):
    ours = LassoCV(alphas=ALPHAS, tol=1e-10, cv=cv).fit(scipy.sparse.csr_array(X), Y)
    theirs = sklearn_models.LassoCV(alphas=ALPHAS, tol=1e-12, max_iter=10**5, cv=cv).fit(X, Y)
    # A gap bounds w by its root.
    assert_allclose(2 * ours.loss_path_, theirs.mse_path_.reshape(10, -1), rtol=1e-4)
    assert ours.alpha_ == theirs.alpha_


def test_multi_task_matches_scikit_learn():
    ours = linear_model.MultiTaskLassoCV(alphas=ALPHAS, tol=1e-10).fit(X, TASKS)
    theirs = sklearn_models.MultiTaskLassoCV(alphas=ALPHAS, tol=1e-12).fit(X, TASKS)
    # The loss is half the sum over two tasks.
    assert_allclose(ours.loss_path_, theirs.mse_path_, rtol=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        torch.tensor,
        lambda rows: pd.Series(np.isin(np.arange(80), rows)),
        lambda rows: rows.astype(np.uint8),
        lambda rows: rows[::-1],
    ],
)
def test_every_form_of_fold(form):
    folds = ((form(train), form(test)) for train, test in BY_SITE)
    assert_allclose(lasso_losses(folds), lasso_losses(BY_SITE), rtol=1e-4)


@pytest.mark.parametrize("cv", [4, splits.GroupKFold(4), splits.LeaveOneGroupOut()])
def test_groups_stay_in_one_fold(cv):
    found = lasso_losses(cv, groups=np.array(list("abcd"))[SITES])
    assert_allclose(np.sort(found), np.sort(lasso_losses(BY_SITE)), rtol=1e-4)


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.coo_array, pd.DataFrame, torch.tensor, np.ndarray.tolist]
)
@pytest.mark.parametrize(
    "scoring", ["roc_auc", "accuracy", lambda model, X, y: -np.count_nonzero(model.coef_)]
)
def test_scoring_matches_a_grid_search(scoring, form):
    options, labels = {"scoring": scoring, "cv": 3}, np.where(LABELS, "yes", "no")
    ours = SparseLogisticRegressionCV(alphas=ALPHAS[3:7], tol=1e-10, **options)
    with pytest.warns(AdaPGWarning, match="best alpha"):  # Each score is best at an edge.
        ours.fit(form(X), labels)
    single = linear_model.SparseLogisticRegression(tol=1e-10)
    search = splits.GridSearchCV(single, {"alpha": ALPHAS[3:7]}, **options).fit(X, labels)
    assert_allclose(-ours.loss_path_.mean(1), search.cv_results_["mean_test_score"])
    assert ours.alpha_ == search.best_params_["alpha"]


@pytest.mark.parametrize(("scoring", "factor"), [(None, 2), ("neg_mean_poisson_deviance", 1)])
def test_offsets_and_weights_follow_their_rows(scoring, factor):
    offset, weights, (train, test) = np.sin(np.arange(80)), 1.0 + np.arange(80) % 3, BY_SITE[1]
    ours = PoissonRegressionCV(alphas=[0.05], cv=BY_SITE, scoring=scoring, tol=1e-10)
    ours.fit(X, COUNTS, weights, offset)
    fold = linear_model.PoissonRegression(0.05, tol=1e-10)
    fold.fit(X[train], COUNTS[train], weights[train], offset[train])
    means = fold.predict(X[test], offset[test])
    expected = mean_poisson_deviance(COUNTS[test], means, sample_weight=weights[test])
    assert factor * ours.loss_path_[0, 1] == pytest.approx(expected, rel=1e-4)
    assert_allclose(ours.predict(X), np.exp(X @ ours.coef_ + ours.intercept_))


def test_the_one_standard_error_rule_and_its_plot():
    model = LassoCV(alphas=40, one_standard_error=True).fit(X, Y)
    theirs = sklearn_models.LassoCV(alphas=model.alphas_, tol=1e-10).fit(X, Y)
    means, errors = theirs.mse_path_.mean(1), theirs.mse_path_.std(1, ddof=1) / 5**0.5
    expected = theirs.alphas_[means <= means.min() + errors[means.argmin()]].max()
    assert model.alpha_ == model.alpha_1se_ == expected > model.alpha_min_ == theirs.alpha_
    assert_allclose(
        model.coef_, sklearn_models.Lasso(expected, tol=1e-12).fit(X, Y).coef_, atol=1e-6
    )
    curve, _, (bars,) = model.plot().containers[0]
    assert_array_equal(curve.get_xdata(), model.alphas_)
    assert_allclose([np.ptp(bar[:, 1]) for bar in bars.get_segments()], errors, rtol=1e-2)


@each_model
def test_each_cross_validated_class_has_the_options_and_ends_at_an_optimum(name):
    single, y = MODELS[name]
    options = {k: v for k, v in single.get_params().items() if k not in ("alpha", "warm_start")}
    model = getattr(linear_model, f"{type(single).__name__}CV")(alphas=4, eps=0.02, **options)
    model.set_params(positive=True, cv=2).fit(X, y)
    single = type(single)(model.alpha_, **options).set_params(positive=True).fit(X, y)
    single.coef_, single.intercept_ = model.coef_, model.intercept_
    assert abs(relative_error(single, X, y)) < 1e-6


@pytest.mark.parametrize(
    ("options", "more", "message"),
    [
        ({"cv": [([0, 80], [1])]}, {}, "80 samples.*80"),
        ({"cv": [([], [1])]}, {}, "no samples to train"),
        ({"cv": [([0, 1], [])]}, {}, "holds out no sample"),
        ({}, {"groups": SITES[:9]}, r"groups.*\(9,\)"),
        ({"scoring": ["r2"]}, {}, "one name"),
        ({"scoring": lambda *_: np.nan}, {}, "finite score"),
    ],
)
def test_bad_folds_and_scores_are_named(options, more, message):
    with pytest.raises(ValueError, match=message):
        LassoCV(alphas=3, **options).fit(X, Y, **more)
