"""`Lasso` and `ElasticNet` on a y of several columns, beside scikit-learn's."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from sklearn import linear_model as sklearn_models
from torch.testing import assert_close

from torch_adapg import linear_model

from ..linear_problems import TASKS, X, Y, make_data

TARGETS = np.c_[TASKS, 5 - Y / 4]
pytestmark = pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])


def both(name, alpha=0.05, **options):
    ours = getattr(linear_model, name)(alpha, tol=1e-12, **options)
    return ours, getattr(sklearn_models, name)(alpha, tol=1e-14, max_iter=100_000)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array, pd.DataFrame])
def test_fit_predict_and_score_match_scikit_learn(name, layout):
    weights = np.arange(80) % 3 + 1.0
    ours, theirs = both(name)
    ours.fit(layout(X), pd.DataFrame(TARGETS), weights)
    theirs.fit(X, TARGETS, weights)
    # torch's comparison also checks the shape and the dtype.
    assert_close(ours.coef_, theirs.coef_, atol=1e-7, rtol=1e-7)
    assert_close(ours.intercept_, theirs.intercept_, atol=1e-7, rtol=1e-7)
    assert_close(ours.predict(layout(X)), theirs.predict(X), atol=1e-6, rtol=1e-7)
    assert ours.score(layout(X), TARGETS) == pytest.approx(theirs.score(X, TARGETS))


def test_tensors_give_a_tensor_of_predictions(name):
    ours, theirs = both(name)
    predictions = ours.fit(torch.tensor(X), torch.tensor(TARGETS)).predict(torch.tensor(X))
    assert isinstance(predictions, torch.Tensor)
    assert_allclose(predictions, theirs.fit(X, TARGETS).predict(X), atol=1e-6)


def test_a_target_of_small_scale_is_as_exact_as_the_rest(name):
    targets = np.c_[1e6 * Y, Y]
    ours, theirs = both(name)
    ours.set_params(tol=1e-8).fit(X, targets)
    assert_allclose(ours.coef_[1], theirs.fit(X, Y).coef_, atol=1e-4)


def test_a_warm_start_follows_a_changing_number_of_targets(name):
    ours, theirs = both(name, warm_start=True)
    for targets in TARGETS, TARGETS[:, 1:], Y, TARGETS:
        assert_allclose(ours.fit(X, targets).coef_, theirs.fit(X, targets).coef_, atol=1e-7)


def test_each_target_starts_from_its_own_last_fit(name):
    data, y = make_data(80, 200)
    targets = np.c_[y, -y]
    model = both(name, warm_start=True)[0].fit(data, targets)
    assert model.n_iter_ > 2
    assert model.fit(data, targets).n_iter_ == 1


def test_a_path_starts_where_the_first_target_gets_a_feature(name):
    ours, theirs = both(name)
    path = ours.path(X, TARGETS, alphas=4)
    correlations = np.abs(X.T @ (TARGETS - TARGETS.mean(0))) / len(X)
    assert path.alphas[0] == pytest.approx(correlations.max() / theirs.l1_ratio)
    for alpha, coefs, intercepts in zip(path.alphas, path.coefs, path.intercepts):
        theirs.set_params(alpha=alpha).fit(X, TARGETS)
        assert_allclose(coefs, theirs.coef_, atol=1e-6)
        assert_allclose(intercepts, theirs.intercept_, atol=1e-6)
