"""`standardize=True`, against the same problem on columns that the test has scaled."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as sklearn_models
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_adapg.linear_model import ElasticNet, Lasso, LassoCV
from torch_adapg.linear_model._data import SparseDesign, Standardization, read_design

from ..linear_problems import MODELS, X, Y, each_model, fitted, relative_error

RAW, WEIGHTS = X * np.geomspace(1e-3, 1e4, 12) + np.eye(12)[4] * 1e3, 1.0 + np.arange(80) % 3
DEVIATIONS = np.cov(RAW.T, fweights=WEIGHTS, bias=True).diagonal() ** 0.5


@each_model
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_it_is_the_optimum_on_scaled_columns_in_the_units_of_the_data(
    name, layout, fit_intercept, device
):
    raw = RAW if fit_intercept else RAW - np.eye(12)[4] * 1e3
    options = {"standardize": True, "fit_intercept": fit_intercept, "device": device, "tol": 1e-8}
    model = fitted(name, data := layout(raw.copy()), sample_weight=WEIGHTS, **options)
    assert_array_equal(scipy.sparse.csr_array(data).toarray(), raw)
    model.coef_ = model.coef_ * DEVIATIONS
    assert abs(relative_error(model, raw / DEVIATIONS, MODELS[name][1], WEIGHTS)) < 1e-6


@each_model
def test_paths_and_warm_starts_do_not_depend_on_units(name):
    model, y = clone(MODELS[name][0]).set_params(standardize=True, tol=1e-10), MODELS[name][1]
    found, expected = (model.path(data, y, alphas=4, eps=0.05) for data in (RAW, X))
    assert_allclose(found.alphas, expected.alphas)
    assert_allclose(found.coefs * np.geomspace(1e-3, 1e4, 12), expected.coefs, atol=1e-4)
    assert (
        model.set_params(warm_start=True).fit(RAW, y).set_params(tol=1e-6).fit(RAW, y).n_iter_ == 1
    )


def test_each_fold_is_scaled_by_its_own_training_rows():
    data, alphas = (
        RAW * np.where(np.arange(80) < 20, 5, 1)[:, None],
        [100, 10, 3, 1, 0.3, 0.03, 1e-3],
    )
    ours = LassoCV(alphas=alphas, standardize=True, cv=4, tol=1e-10).fit(data, Y)
    pipeline = make_pipeline(StandardScaler(), sklearn_models.Lasso(tol=1e-12, max_iter=10**6))
    options = {"cv": 4, "scoring": "neg_mean_squared_error"}
    search = GridSearchCV(pipeline, {"lasso__alpha": alphas}, **options).fit(data, Y)
    assert_allclose(2 * ours.loss_path_.mean(1), -search.cv_results_["mean_test_score"], rtol=1e-4)
    assert_allclose(ours.predict(data), search.predict(data), atol=1e-4)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_constant_columns_get_no_weight(layout):
    data = layout(np.c_[X, np.full(80, 1e3 / 3), np.zeros(80)])
    model = ElasticNet(1e-3, standardize=True, tol=1e-10).fit(data, Y)
    assert not model.coef_[-2:].any()
    assert_allclose(model.coef_[:-2], clone(model).fit(X, Y).coef_, atol=1e-6)


def test_single_precision_keeps_its_digits_beside_a_large_mean():
    whole = np.round(X * 4) + 1e6
    found, expected = (
        Lasso(0.05, standardize=True, tol=1e-12).fit(whole.astype(dtype), Y).coef_
        for dtype in (np.float32, np.float64)
    )
    assert_allclose(found, expected, atol=1e-6)


def test_sparse_data_stays_sparse():
    design = read_design(Lasso(), data := scipy.sparse.csr_array(X), None, reset=True)
    scaled = Standardization(design, torch.full((80, 1), 1 / 80).double(), True).design
    assert isinstance(scaled, SparseDesign) and scaled.stored == data.nnz


def test_a_value_that_is_no_flag_is_named():
    with pytest.raises(ValueError, match=r"standardize.*'yes'"):
        Lasso(standardize="yes").fit(X, Y)
