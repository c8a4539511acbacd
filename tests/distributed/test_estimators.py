"""Estimators with other rows on each rank."""

import numpy as np
import pytest
import scipy.sparse
import torch.distributed as dist
from sklearn.base import clone

from torch_adapg import linear_model, prox

from .. import linear_problems

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks]
X, WEIGHTS = linear_problems.X + np.eye(12)[3] * 1e4, 1.0 * (np.arange(80) % 4)
FREE = {"penalty_weights": [0, 1, 1, 0] * 3}
VARIANTS = [
    *((name, {}) for name in linear_problems.MODELS),
    *((name, {"alpha": 0.0} if name == "group lasso" else FREE) for name in linear_problems.MODELS),
    ("logistic", {"class_weight": "balanced"}),
    ("logistic", {"prox": prox.Box(-0.2, 0.3)}),
]


def my_part():
    """Rank 0 lacks some classes, and rank 1 has a sparse matrix."""
    rows = np.split(np.argsort(linear_problems.Y), [13])[dist.get_rank()]
    return rows, scipy.sparse.csr_array(X[rows]) if dist.get_rank() else X[rows]


@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_every_rank_gets_the_model_of_all_rows(name, options):
    model, y = linear_problems.MODELS[name]
    rows, own = my_part()
    # A gap pins a fit only to sqrt(2 * gap / curvature). The flattest problem here has a curvature
    # of 7e-4 and an objective of 0.3, so each fit is within 1e-5 of the optimum.
    tol, atol = (1e-9, 1e-6) if "prox" in options else (1e-13, 2e-5)
    expected = clone(model).set_params(tol=tol, **options)
    found = clone(clone(expected).set_params(process_group=dist.group.WORLD))
    found.fit(own, y[rows], WEIGHTS[rows])
    expected.fit(X, y, WEIGHTS)
    assert found.certificate_ <= tol
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=atol)
    np.testing.assert_allclose(found.predict(X), expected.predict(X), atol=atol)
    dist.all_gather_object(both := [None, None], found)
    for attribute in ("coef_", "intercept_"):
        np.testing.assert_array_equal(*(getattr(each, attribute) for each in both))


def test_cross_validation_adds_up_the_held_out_losses():
    y, held_out, (rows, own) = linear_problems.Y, np.arange(80) % 3 == 0, my_part()
    found = linear_model.LassoCV(
        alphas=5, cv=[(~held_out[rows], held_out[rows])], tol=1e-11, process_group=True
    )
    expected = linear_model.LassoCV(alphas=5, cv=[(~held_out, held_out)], tol=1e-11).fit(X, y)
    np.testing.assert_allclose(found.fit(own, y[rows]).loss_path_, expected.loss_path_, rtol=1e-5)


def test_an_estimator_with_no_process_group_stays_alone():
    rows, own = my_part()
    coef = linear_model.Lasso(0.1).fit(own, linear_problems.Y[rows]).coef_[0]
    dist.all_gather_object(both := [None, None], coef)
    assert both[0] != both[1]


@pytest.mark.parametrize("message", ["NaN", r"columns.*12.*11"])
def test_bad_data_on_one_rank_raises_on_all(message):
    (rows, _), rank = my_part(), dist.get_rank()
    data = X[rows] * (np.nan if rank else 1) if message == "NaN" else X[rows, rank:]
    with pytest.raises(ValueError, match=message):
        linear_model.Lasso(process_group=True).fit(data, linear_problems.Y[rows])
