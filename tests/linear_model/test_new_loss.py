"""A loss from outside the package, which has only the base classes to go by."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torch_adapg.linear_model import Lasso
from torch_adapg.linear_model._losses.base import Loss, LossWithDual
from torch_adapg.linear_model._losses.regression import Squared

from ..linear_problems import X, Y
from ..optional import cp
from ..problems import solve


class PseudoHuber(Loss):
    """√(1 + r²) − 1 of the residual r."""

    def terms(self, scores):
        return (1 + (scores - self.targets).square()).sqrt() - 1

    def derivative(self, scores):
        return (scores - self.targets) / (self.terms(scores) + 1)

    def curvature(self, scores):
        return (self.terms(scores) + 1) ** -3


class PseudoHuberWithDual(PseudoHuber, LossWithDual):
    def fenchel_young_gap(self, scores, change):
        dual = self.derivative(scores) + change
        conjugate = 1 - (1 - dual.square()).sqrt()
        return self.terms(scores) + conjugate - dual * (scores - self.targets)


def estimator(loss, **options):
    class Regression(Lasso):
        def _loss(self, data):
            return loss(data.tensor(data.y), data.tensor(data.weights))

    return Regression(**options)


@pytest.mark.parametrize("loss", [PseudoHuber, PseudoHuberWithDual])
def test_a_new_loss_runs_through_a_fit(loss, device):
    w, b = cp.Variable(X.shape[1]), cp.Variable()
    terms = cp.norm(cp.vstack([np.ones(len(Y)), X @ w + b - Y]), axis=0) - 1
    solve(cp.mean(terms) + 0.05 * cp.norm1(w))
    model = estimator(loss, alpha=0.05, tol=1e-9, device=device).fit(X, Y)
    assert_allclose(model.coef_, w.value, atol=1e-4)
    assert model.intercept_ == pytest.approx(b.value, abs=1e-4) and not model.coef_.all()


@pytest.mark.parametrize("loss", [PseudoHuber, PseudoHuberWithDual])
def test_a_path_of_a_new_loss_starts_where_the_first_feature_enters(loss):
    path = estimator(loss, tol=1e-9).path(X, Y, alphas=2, eps=0.99)
    assert np.abs(path.coefs[0]).max() < 1e-6 and np.count_nonzero(path.coefs[1]) == 1


def test_a_subclass_of_a_loss_does_not_get_its_compiled_form():
    class Shifted(Squared):
        def terms(self, scores):
            return super().terms(scores - torch.from_numpy(X[:, :1]))

        def derivative(self, scores):
            return super().derivative(scores - torch.from_numpy(X[:, :1]))

    expected = Lasso(0.05, tol=1e-10).fit(X, Y + X[:, 0]).coef_
    assert_allclose(estimator(Shifted, alpha=0.05, tol=1e-10).fit(X, Y).coef_, expected, atol=1e-5)
