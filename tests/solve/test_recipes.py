"""The recipes of the manual, as they stand there, against statsmodels and scikit-learn."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import QuantileRegressor, lasso_path

from ..programs import ROOT


@pytest.fixture(scope="module")
def found():
    page = (ROOT / "docs/guides/recipes.md").read_text("utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return {key: each.detach().numpy() for key, each in names.items() if hasattr(each, "grad")}


def test_quantile_regression(found):
    peer = QuantileRegressor(quantile=0.9, alpha=0).fit(found["X"], found["y"])
    assert found["quantile"] == pytest.approx([*peer.coef_, peer.intercept_], rel=1e-5)


def test_gamma_regression(found):
    family = sm.families.Gamma(sm.families.links.Log())
    peer = sm.GLM(found["costs"], found["with_ones"], family).fit(tol=1e-13)
    assert found["gamma"] == pytest.approx(peer.params, rel=1e-5)


def test_cox_regression_with_ties_and_censoring(found):
    assert len(set(found["days"])) < 300
    peer = sm.PHReg(found["days"], found["X"], found["has_event"], ties="breslow").fit()
    assert found["cox"] == pytest.approx(peer.params, rel=1e-5)


def test_the_tuned_penalty_is_the_best_of_a_fine_grid(found):
    X, y = found["features"], found["targets"]
    alphas, weights, _ = lasso_path(X[:60], y[:60], alphas=np.geomspace(1, 0.01, 400), tol=1e-10)
    held_out = np.square(X[60:] @ weights - y[60:, None]).mean(0)
    assert np.square(X[60:] @ found["w"] - y[60:]).mean() <= 1.001 * held_out.min()
    assert np.exp(found["log_alpha"]) == pytest.approx(alphas[held_out.argmin()], rel=0.1)
