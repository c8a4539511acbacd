"""A run that fails because of f names what is wrong with f, and nothing else."""

import numpy as np
import pytest
import torch
from sklearn import datasets
from torch.nn import functional

from torch_adapg import AdaPG, AdaPGWarning, PrimalDual, minimize, operators, prox, solve

from ..optional import cp
from ..problems import closure_of, outcome, variable
from ..problems import solve as least

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
KINKS = {
    "absolute deviations": lambda scores, y, w: (scores - y).abs().mean(),
    "hinge": lambda scores, y, w: (1 - scores * y.sign()).relu().mean() + w @ w / 100,
    "largest error": lambda scores, y, w: (scores - y).abs().max(),
    "L1 inside f": lambda scores, y, w: (scores - y).square().mean() + w.abs().sum(),
}
CLASSIFIERS = {
    "binary cross entropy": functional.binary_cross_entropy_with_logits,
    "softplus": lambda scores, y: functional.softplus((1 - 2 * y) * scores).mean(),
}


@both_dtypes
@pytest.mark.parametrize("name", KINKS)
def test_a_kink_is_named(name, dtype):
    X = torch.randn(80, 6, dtype=dtype)
    y = 3 * X[:, 0] + 2 * torch.randn(80, dtype=dtype)
    with pytest.warns(AdaPGWarning, match="f is not smooth.*as a term"):
        result = solve(lambda w: KINKS[name](X @ w, y, w), X[0] / 10, max_steps=600)
    assert "TF32" not in result.message


@both_dtypes
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_separable_classes_have_no_minimum(name, dtype):
    X, classes = datasets.load_wine(return_X_y=True)
    X, y = torch.tensor(np.c_[X, np.ones(len(X))]).to(dtype), torch.tensor(classes == 0).to(dtype)
    with pytest.warns(AdaPGWarning, match="no minimum.*separable"):
        solve(lambda w: CLASSIFIERS[name](X @ w, y), 0 * X[0], max_steps=400)


@both_dtypes
@pytest.mark.parametrize("steps", [1, 5, 30])
@pytest.mark.parametrize("g", [None, prox.L1(0.01), prox.Box(-0.1, 0.1)])
def test_a_smooth_fit_that_is_only_cut_short_is_not_blamed(g, steps, dtype):
    X, classes = datasets.load_wine(return_X_y=True)
    X, y = torch.tensor(X[:, [0, 4, 12]]).to(dtype), torch.tensor(classes == 1).to(dtype)
    optimizer = AdaPG([w := variable(3, dtype=dtype)], g, stochastic=False)
    closure = closure_of(optimizer, lambda: CLASSIFIERS["softplus"](X @ w, y))
    with pytest.warns(AdaPGWarning, match="raise max_steps"):
        minimize(optimizer, closure, max_steps=steps)


def test_a_loss_that_is_vast_near_the_origin_has_a_minimum_all_the_same():
    kelvin = torch.linspace(300, 400, 50).double()
    rates = 1e12 * (-9000 / kelvin).exp()
    start = torch.tensor([2e12, 9200.0]).double()
    with pytest.warns(AdaPGWarning, match="raise max_steps"):
        solve(lambda b: (b[0] * (-b[1] / kelvin).exp() - rates).square().sum(), start, max_steps=5)


@pytest.mark.parametrize("weight", [0.1, None])
def test_a_gradient_that_is_not_finite_on_a_bound_is_never_converged_far_off(weight):
    counts, v = torch.tensor([0.0, 0, 4, 6, 5, 0]).double(), cp.Variable(6, nonneg=True)
    cost = cp.sum(v) - counts[2:5].numpy() @ cp.log(v[2:5]) + (weight or 0) * cp.tv(v)
    x = variable(6, value=1.0)
    if weight:
        terms = [(prox.L1(weight), operators.Difference())]
        optimizer = PrimalDual([x], prox.NonNegative(), terms=terms)
    else:
        optimizer = AdaPG([x], prox.NonNegative())
    closure = closure_of(optimizer, lambda: (x - torch.xlogy(counts, x)).sum())
    result = outcome(lambda: minimize(optimizer, closure, max_steps=500))
    assert result.objective > least(cost) + 0.1 and not result.converged
    assert "not finite" in result.message
