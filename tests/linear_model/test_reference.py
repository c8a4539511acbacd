"""Published optima on real data. Skipped unless ADAPG_DATA names the folder."""

import numpy as np
import pytest
import torch

from benchmarks.closure_calls import count_calls
from benchmarks.datasets import LOGISTIC, load_binary
from torch_adapg import operators, prox
from torch_adapg.linear_model import SparseLogisticRegression


@pytest.mark.parametrize("name", LOGISTIC)
def test_every_solver_reaches_the_reference(name, data_folder, device):
    (features, labels), (alpha, optimum) = load_binary(data_folder, name), LOGISTIC[name]
    problem = operators.Matrix(features), torch.tensor(labels).to(device), alpha, optimum
    plain, fast = (count_calls(*problem, prox.L1(alpha), accelerate=on) for on in (False, True))
    assert fast < plain < 3000

    model = SparseLogisticRegression(alpha, tol=1e-6, device=device).fit(features, labels)
    scores = features @ model.coef_[0] + model.intercept_
    loss = np.mean(np.logaddexp(0, scores) - labels * scores)
    assert loss + alpha * np.abs(model.coef_).sum() == pytest.approx(optimum, rel=1e-6)
