"""The Triton passes over a dense matrix, held to torch in float64, and the fits that use them."""

import os
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

from torch_adapg import AdaPGWarning, _compiled
from torch_adapg._kernels.gpu import matrix as gpu
from torch_adapg.linear_model import SparseLogisticRegression

from ..linear_problems import make_data

IS_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = "cpu" if IS_INTERPRETED else "cuda"
CAN_LAUNCH = IS_INTERPRETED or (torch.cuda.is_available() and find_spec("triton"))
pytestmark = [
    pytest.mark.triton,
    pytest.mark.skipif(not CAN_LAUNCH, reason="it needs CUDA, or `make test-triton`"),
]
each_dtype = pytest.mark.parametrize(
    "dtype", [torch.float32, torch.bfloat16, torch.float16, torch.float64], ids=str
)


def draw(*shape):
    return torch.randn(shape, dtype=torch.float64).to(DEVICE)


@each_dtype
@pytest.mark.parametrize("shape", [(1, 1), (67, 3), (130, 264), (5, 1029)])
@pytest.mark.parametrize("by_columns", [False, True])
def test_products_are_as_exact_as_float64(dtype, shape, by_columns, monkeypatch):
    monkeypatch.setattr(gpu, "WARPS_IN_ALL", 16)  # So programs take several tiles.
    matrix = (draw(*shape[::-1]).T if by_columns else draw(*shape)).to(dtype)
    vector, down, across = draw(shape[1], 2)[:, 0], draw(shape[0], 1), draw(shape[1])
    wide = matrix.double()
    found = [
        gpu.times_vector(matrix, vector),
        gpu.times_vector(matrix, vector, row_centres=down),
        gpu.times_vector(matrix, vector, column_centres=across),
    ]
    expected = [each @ vector for each in (wide, (wide - down) ** 2, (wide - across) ** 2)]
    assert_close(found, expected, atol=1e-11, rtol=0)


@each_dtype
@pytest.mark.parametrize("shape", [(1, 1), (167, 3), (41, 264), (9, 1029), (3, gpu.WIDEST)])
def test_the_logistic_pass_matches_autograd(dtype, shape, monkeypatch):
    monkeypatch.setattr(gpu, "WARPS_IN_ALL", gpu.MOST_WARPS)
    rows, columns = shape
    matrix = draw(rows * columns + 1).to(dtype)[1:].view(shape)  # It starts at an odd address.
    move = (draw(columns + 1, 1) / columns**0.5).requires_grad_()
    scores, targets, weights = draw(rows, 1), draw(rows, 1).sign(), draw(rows, 1).abs()
    moved = scores + matrix.double() @ move[:-1] + move[-1]
    loss = -(weights * torch.nn.functional.logsigmoid(targets * moved)).sum()
    expected = loss, *torch.autograd.grad(loss, [moved, move])
    samples = {"scores": scores, "targets": targets, "weights": weights}
    found = gpu.logistic_pass_(matrix, move.detach(), **samples)
    assert_close([scores, *found], [moved, *expected], atol=1e-12, rtol=0)


@pytest.mark.parametrize("margin", [-800.0, -40.0, 0.0, 20.0, 40.0, 600.0])
def test_a_saturated_sample_keeps_its_digits(margin):
    one = torch.ones(1, 1, dtype=torch.float64, device=DEVICE)
    samples = {"scores": margin * one, "targets": one, "weights": one}
    loss, slopes, _ = gpu.logistic_pass_(one, one.new_zeros(2, 1), **samples)
    assert_allclose(loss.item(), np.logaddexp(0, -margin), rtol=1e-14)
    assert_allclose(slopes.item(), -np.exp(-np.logaddexp(0, margin)), rtol=1e-13)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("by_columns", [False, True])
def test_a_ridge_fit_by_the_kernels_matches_scikit_learn(dtype, by_columns, monkeypatch):
    monkeypatch.setattr("torch_adapg.linear_model._data.design.is_local", lambda device: False)
    monkeypatch.setattr("torch_adapg.linear_model._solvers.table.LARGE_DATA", 0)
    monkeypatch.setattr(_compiled, "LOAD_ERROR", "turned off for Triton")
    data, scores = make_data(120, 20)
    X = torch.tensor(data * np.geomspace(0.1, 30, 20) + 5).to(DEVICE, dtype)
    X = X.T.contiguous().T if by_columns else X
    weights = 1 + np.arange(120) % 3
    with (
        _compiled.allowed(True),
        mock.patch.object(gpu, "logistic_pass_", wraps=gpu.logistic_pass_) as passes,
    ):
        ours = SparseLogisticRegression(0.01, l1_ratio=0, tol=1e-12).fit(X, scores > 1, weights)
    theirs = LogisticRegression(C=100 / weights.sum(), solver="newton-cholesky", tol=1e-12)
    theirs.fit(X.double().cpu().numpy(), scores > 1, weights)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert passes.called != by_columns


@pytest.mark.parametrize("kernel", ["times_vector", "logistic_pass_"])
def test_a_fit_does_without_a_kernel_that_fails_its_trial(kernel, untried, monkeypatch):
    monkeypatch.setattr("torch_adapg.linear_model._data.design.is_local", lambda device: False)
    monkeypatch.setattr("torch_adapg.linear_model._solvers.table.LARGE_DATA", 0)
    monkeypatch.setattr(gpu, "FEWEST_ENTRIES", 0)
    monkeypatch.setattr(gpu, "can_launch", lambda _: _compiled.may_bypass_torch())
    sound = getattr(gpu, kernel)
    monkeypatch.setattr(gpu, kernel, lambda X, v, **more: sound(X, 1.01 * v, **more))
    data, scores = make_data(120, 20)
    X, model = torch.tensor(data).to(DEVICE), SparseLogisticRegression(l1_ratio=0, tol=1e-12)
    with pytest.warns(AdaPGWarning, match="differ from torch"):
        found = model.fit(X, scores > 1).coef_
    with _compiled.allowed(False):
        assert_allclose(found, model.fit(X, scores > 1).coef_, atol=1e-6)
