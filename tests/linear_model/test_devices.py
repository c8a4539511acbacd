"""Fits as a GPU takes them: on narrow data, with rough gradients, and with few passes."""

import contextlib

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import r2_score
from torch.testing import assert_close

from torch_adapg import _compiled
from torch_adapg.linear_model import Lasso, SparseLogisticRegression
from torch_adapg.linear_model._data import DenseDesign
from torch_adapg.linear_model._solvers import table

from ..linear_problems import LABELS, MODELS, X, Y, each_model, make_data

NARROW = torch.float32, torch.bfloat16, torch.float16
each_narrow_dtype = pytest.mark.parametrize("dtype", NARROW, ids=str)
PENALTIES = {"L1": 1.0, "elastic net": 0.3, "ridge": 0.0}


@pytest.fixture(autouse=True)
def as_on_cuda(monkeypatch):
    monkeypatch.setattr("torch_adapg.linear_model._data.design.is_local", lambda device: False)
    monkeypatch.setattr("torch_adapg.linear_model._data.design.RUN", 64)
    monkeypatch.setattr(_compiled, "LOAD_ERROR", "CUDA has no C++ loops")


@pytest.fixture(params=["working sets", "passes"])
def method(request, monkeypatch):
    if request.param == "passes":  # These small problems count as large, and as dense.
        for name in ("LARGE_DATA", "MANY_ON_A_DEVICE", "SHARE_ON_A_DEVICE", "FEWEST_ENTRIES"):
            monkeypatch.setattr(table, name, 0)


def labels_of(data, classes):
    rng = np.random.default_rng(0)
    columns = (data[:, :6] - data[:, :6].mean(0)) / data[:, :6].std(0)
    return (columns @ rng.normal(size=(6, classes)) + rng.gumbel(size=(len(data), classes))).argmax(
        1
    )


def logistic_objective(model, data, y):
    w = model.coef_
    scores = data @ w.T + model.intercept_
    scores = np.c_[0 * scores, scores] if len(w) == 1 else scores
    losses = scipy.special.logsumexp(scores, 1) - scores[np.arange(len(y)), y]
    penalty = model.l1_ratio * np.abs(w).sum() + (1 - model.l1_ratio) * np.square(w).sum() / 2
    return losses.mean() + model.alpha * penalty


def assert_certificate_holds(model, data, y):
    """The host's exact fit to the same numbers in float64 may be lower by no more than it says."""
    exact = data.cpu().to_dense().double().numpy()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch_adapg.linear_model._data.design.is_local", lambda device: True)
        best = clone(model).set_params(tol=1e-11).fit(exact, y)
    found, least = (logistic_objective(each, exact, y) for each in (model, best))
    assert model.certificate_ <= model.tol
    assert -1e-10 < 1 - least / found <= model.certificate_ + 1e-12


@each_narrow_dtype
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("classes", [2, 4])
def test_narrow_data_keeps_the_certificate_of_float64(dtype, penalty, classes, method, device):
    raw = make_data(300, 60)[0] * np.geomspace(0.1, 100, 60) + np.geomspace(1, 300, 60)
    raw[:, 7], raw[:, 8] = 0, 1 / 3
    data, y = torch.tensor(raw).to(device, dtype), labels_of(raw, classes)
    model = SparseLogisticRegression(0.01, l1_ratio=PENALTIES[penalty], tol=1e-8).fit(data, y)
    assert_certificate_holds(model, data, y)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("layout", ["by columns", "CSR"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_other_layouts(penalty, layout, fit_intercept, method, device):
    raw = make_data(300, 60, density=0.3)[0]
    data, y = torch.tensor(raw).to(device, torch.float32), labels_of(raw, 2)
    data = data.to_sparse_csr() if layout == "CSR" else data.T.contiguous().T
    options = {"l1_ratio": PENALTIES[penalty], "fit_intercept": fit_intercept}
    model = SparseLogisticRegression(0.01, tol=1e-8, **options).fit(data, y)
    assert_certificate_holds(model, data, y)


@pytest.mark.parametrize(
    "options",
    [
        {"groups": 3},
        {"groups": 1},
        {"groups": 3, "l1_ratio": 0.0},
        {"positive": True},
        {"penalty_weights": [0, np.inf, 1, 2] * 3},
        {"standardize": True},
        {"class_weight": {0: 1, 1: 50}},
        {"alpha": 0.0},
        {"nonconvex": "mcp", "gamma": 300.0},
    ],
    ids=str,
)
def test_each_option_gives_the_fit_of_float64(options, method, device):
    data = torch.tensor(X).to(device, torch.bfloat16)
    model = SparseLogisticRegression(tol=1e-10, **options)
    found, expected = (clone(model).fit(each, LABELS).coef_ for each in (data, data.double()))
    assert_allclose(found, expected, atol=1e-3)


def test_a_path_of_narrow_data_is_certified_at_each_alpha(method, device):
    raw = make_data(300, 60)[0] + 20
    data, y = torch.tensor(raw).to(device, torch.float32), labels_of(raw, 2)
    model = SparseLogisticRegression(tol=1e-7)
    path = model.path(data, y, alphas=6, eps=0.01)
    exact = data.cpu().double().numpy()
    assert path.alphas[0] == pytest.approx(np.abs(exact.T @ (y - y.mean())).max() / 300, rel=1e-9)
    for fit in zip(path.alphas, path.coefs, path.intercepts, path.certificates):
        model.alpha, model.coef_, model.intercept_, model.certificate_ = fit
        assert_certificate_holds(model, data, y)


@pytest.mark.parametrize("noise", [0.0, 0.01, 10.0])
def test_a_rough_gradient_neither_certifies_nor_stalls_a_fit(noise, monkeypatch):
    """It is all zeros, or off by about alpha, or nothing but noise."""
    correlate = DenseDesign.correlate

    def spoilt(design, residuals, rough=False):
        found = correlate(design, residuals)
        return found * (noise > 0) + noise * torch.randn_like(found) if rough else found

    monkeypatch.setattr(DenseDesign, "correlate", spoilt)
    raw = make_data(200, 300)[0]
    data, y = torch.tensor(raw).float(), labels_of(raw, 2)
    assert_certificate_holds(SparseLogisticRegression(0.02, max_iter=30).fit(data, y), data, y)


def test_a_sparse_fit_widens_the_data_once(monkeypatch):
    passes, widened = [], DenseDesign._widened
    monkeypatch.setattr(DenseDesign, "_widened", lambda *a: passes.append(1) or widened(*a))
    data = torch.randn(3000, 300)
    y = data[:, :50] @ torch.linspace(-2, 2, 50) + 3 * torch.randn(3000) > 0
    model = SparseLogisticRegression(0.015).fit(data, y)
    assert model.n_iter_ > 1 and len(passes) == 1


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("rows", [100, 128, 1000])
@pytest.mark.parametrize("by_columns", [False, True])
@each_narrow_dtype
def test_products_in_chunks_and_runs(dtype, by_columns, rows, outputs, device, monkeypatch):
    monkeypatch.setattr("torch_adapg.linear_model._data.design.SMALL_TEMPORARY", 2**5)
    matrix = (torch.randn(7, rows).T if by_columns else torch.randn(rows, 7)).to(device, dtype)
    right, left = (torch.randn(n, outputs).to(device, torch.float64) for n in (7, rows))
    design, expected = DenseDesign(matrix), [matrix.double() @ right, matrix.double().T @ left]
    for rough, tolerance in [(True, 1e-4), (False, 1e-12)]:
        found = [design.product(right, rough), design.correlate(left, rough)]
        assert_close(found, expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("habit", ["autocast", "TF32"])
@pytest.mark.parametrize("classes", [2, 4])
def test_a_training_script_s_precision_does_not_reach_a_fit(habit, classes, method, device):
    raw = make_data(300, 60)[0] + 3
    data, y = torch.tensor(raw).to(device, torch.float32), labels_of(raw, classes)
    with contextlib.ExitStack() as stack:
        if habit == "autocast":
            stack.enter_context(torch.autocast(device.type, torch.bfloat16))
        else:
            stack.callback(torch.set_float32_matmul_precision, "highest")
            torch.set_float32_matmul_precision("high")
        model = SparseLogisticRegression(0.01, tol=1e-8).fit(data, y)
    assert_certificate_holds(model, data, y)


@each_model
@pytest.mark.parametrize("dtype", [*NARROW, torch.float64], ids=str)
def test_predictions_have_the_device_and_dtype_of_the_data(name, dtype, device):
    data = torch.tensor(X).to(device, dtype)
    model = clone(MODELS[name][0]).fit(data, MODELS[name][1])
    methods = ["predict_proba", "predict_log_proba", "decision_function"]
    for method in methods if hasattr(model, "classes_") else ["predict"]:
        expected = getattr(model, method)(data.cpu().double().numpy())
        assert_close(getattr(model, method)(data), torch.tensor(expected).to(device, dtype))


def test_half_precision_rounds_no_label_and_no_score(device):
    data, labels = torch.tensor(X).to(device, torch.bfloat16), 1001.0 + LABELS
    model = SparseLogisticRegression().fit(data, labels)
    assert set(model.predict(data).tolist()) == {1001.0, 1002.0}
    model = Lasso(0.05).fit(data, Y + 1000)
    predictions = data.cpu().double().numpy() @ model.coef_ + model.intercept_
    assert model.score(data, Y + 1000) == pytest.approx(r2_score(Y + 1000, predictions))
