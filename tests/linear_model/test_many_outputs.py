"""The solvers of several classes and tasks: the compiled loops, and the matrix products."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as sklearn_models
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss

from torch_adapg import _compiled
from torch_adapg.linear_model import (
    MultiTaskLasso,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
)
from torch_adapg.linear_model._data import SparseDesign
from torch_adapg.linear_model._solvers.dense import MatrixProducts
from torch_adapg.operators._matrix import CompressedRows

from ..audit import audited
from ..linear_problems import THREE, X, make_data, needs_kernels, relative_error

PENALTIES = {
    "ridge": {"l1_ratio": 0.0},
    "elastic net": {"l1_ratio": 0.1},
    "L1": {},
    "groups": {"groups": 1},
}
LAYOUTS = [np.ascontiguousarray, np.asfortranarray, scipy.sparse.csr_array]


def classes_of(rows, columns, count, seed=0, density=0.6):
    data, rng = make_data(rows, columns, seed, density)[0], np.random.default_rng(seed)
    scores = data[:, :10] @ rng.normal(size=(10, count))
    return data, np.unique((scores + rng.gumbel(size=scores.shape)).argmax(1), return_inverse=True)[
        1
    ]


def residual(model, data, y):
    """How far a proximal gradient step moves the model, in NumPy. It is 0 at the optimum alone."""
    data, w = data.astype(np.float64), model.coef_
    scores = data @ w.T + model.intercept_
    if y.ndim == 1:
        scores, y = scipy.special.softmax(scores, 1), np.eye(len(w))[y]
    errors, l1 = (scores - y) / len(y), model.alpha * model.l1_ratio
    moved = w - (data.T @ errors).T - (model.alpha - l1) * w
    is_joined = model.groups or isinstance(model, MultiTaskLasso)
    norms = np.linalg.norm(moved, axis=0) if is_joined else np.abs(moved)
    kept = np.maximum(1 - l1 / np.maximum(norms, 1e-300), 0)
    return max(np.abs(moved * kept - w).max(), np.abs(errors.sum(0)).max())


@pytest.fixture
def iterations(monkeypatch):
    """It gets an entry for each iteration of the matrix products."""
    found, original = [], MatrixProducts._try
    monkeypatch.setattr(MatrixProducts, "_try", lambda *a: found.append(None) or original(*a))
    return found


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("rows", "columns", "count"), [(400, 40, 12), (60, 200, 5)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_classes_meet_the_optimality_condition(
    penalty, layout, rows, columns, count, dtype, device
):
    data, y = classes_of(rows, columns, count)
    model = SparseLogisticRegression(0.01, tol=1e-12, device=device, **PENALTIES[penalty])
    data = layout(data.astype(dtype))
    assert residual(model.fit(data, y), data, y) < 1e-6


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("rows", "columns"), [(400, 40), (60, 200)])
def test_many_tasks_meet_the_optimality_condition(l1_ratio, layout, rows, columns, device):
    data, y = classes_of(rows, columns, 9)
    model, targets = MultiTaskLasso(0.01, l1_ratio=l1_ratio, tol=1e-12, device=device), np.eye(9)[y]
    assert residual(model.fit(layout(data), targets), data, targets) < 1e-6


def test_ridge_on_raw_digits_matches_scikit_learn(iterations, device):
    data, y = (each[:600] for each in load_digits(return_X_y=True))
    ours = SparseLogisticRegression(1 / 600, l1_ratio=0, tol=1e-11, device=device).fit(data, y)
    theirs = sklearn_models.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(data, y)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert 0 < len(iterations) < 200  # With a diagonal for its blocks it takes several hundred.


def test_a_solution_that_turns_dense_goes_on_by_products(iterations):
    data, y = classes_of(500, 200, 15)
    model = SparseLogisticRegression(0.3, l1_ratio=0.05, tol=1e-12)
    path = model.path(data, y, alphas=[3.0, 1.0])
    assert path.coefs.any() and not iterations
    model.set_params(alpha=0.005).fit(data, y)
    assert iterations and residual(model, data, y) < 1e-6 and not model.coef_.all()


@pytest.mark.parametrize("solver_path", ["compiled", "by products"], indirect=True)
@pytest.mark.parametrize("penalty", ["ridge", "L1"])
@pytest.mark.parametrize("case", ["scales", "means", "outliers", "a class of one", "constant"])
@pytest.mark.parametrize("wide", [False, True])
def test_hard_data(case, penalty, wide, solver_path):
    data, y = (np.c_[X, make_data(80, 48, 1)[0]][:30], THREE[:30]) if wide else (X.copy(), THREE)
    if case == "scales":
        data[:, :4] *= [1e3, 1e-3, 1, 1e5]
    elif case == "means":
        data[:, :3] += [1e5, 0, -1e3]
    elif case == "outliers":
        data[:2, :6] *= 300
    elif case == "a class of one":
        y = np.r_[3, y[1:]]
    else:
        data[:, 5], data[:, 6], data[:, 7] = 0, 1e3 / 3, data[:, 0]
    model = SparseLogisticRegression(0.01, tol=1e-8, **PENALTIES[penalty]).fit(data, y)
    if case == "outliers":  # cvxpy's solvers fail on them.
        assert residual(model, data, y) < 1e-4
    else:
        assert abs(relative_error(model, data, y)) < 1e-6


@pytest.mark.parametrize("penalty", ["L1", "groups"])
def test_rare_words_of_many_classes_do_not_overshoot(penalty):
    """From chances of 1/40, a plain Newton step moves a score by about 40."""
    rng, y = np.random.default_rng(0), np.arange(800) % 40
    topics = np.eye(40)[y].repeat(3, 1) * (rng.random((800, 120)) < 0.4)
    data = scipy.sparse.csr_array(topics + (rng.random((800, 120)) < 0.001))
    model = SparseLogisticRegression(2e-4, tol=1e-10, **PENALTIES[penalty]).fit(data, y)
    assert residual(model, data, y) < 1e-6


@needs_kernels
@pytest.mark.parametrize("penalty", ["L1", "groups"])
def test_classes_on_sparse_columns_that_are_all_but_equal(penalty):
    """Descent crawls on these, and so do Newton steps whose Hessian is a percent off."""
    rng = np.random.default_rng(0)
    words = scipy.sparse.random_array((3000, 40), density=0.03, format="csc", random_state=rng)
    twins = words.copy()
    twins.data *= 1 + 1e-3 * rng.normal(size=words.nnz)
    data = scipy.sparse.hstack([words, twins], format="csc")
    y = (words @ rng.normal(size=(40, 5)) + rng.gumbel(size=(3000, 5))).argmax(1)
    model = SparseLogisticRegression(1e-6, tol=1e-8, max_iter=16, **PENALTIES[penalty])
    assert residual(model.fit(data, y), data, y) < 1e-4 * model.alpha


def test_tasks_on_columns_that_are_all_but_parallel():
    """With no intercept to take out the means, descent crawls."""
    data, y = classes_of(100, 250, 4, density=1)
    data, targets = data + np.geomspace(1, 1e4, 250), np.eye(4)[y]
    model = MultiTaskLasso(0.01, fit_intercept=False, tol=1e-7).fit(data, targets)
    pulls = (targets - model.predict(data)).T @ data / 100
    used, norms = model.coef_.any(0), np.linalg.norm(model.coef_, axis=0)
    assert_allclose(pulls[:, used], 0.01 * model.coef_[:, used] / norms[used], atol=1e-4)
    assert np.linalg.norm(pulls, axis=0).max() < 0.01001


def test_ridge_with_large_means_and_no_intercept():
    data, y = classes_of(500, 300, 3, density=1)
    data, options = data + np.geomspace(1, 1e4, 300), {"fit_intercept": False, "tol": 1e-9}
    ours = SparseLogisticRegression(0.1, l1_ratio=0, max_iter=30, **options).fit(data, y)
    theirs = sklearn_models.LogisticRegression(C=1 / 50, solver="newton-cholesky", **options)
    assert_allclose(ours.coef_, theirs.fit(data, y).coef_, atol=1e-4)


@pytest.mark.parametrize("shape", [(300, 50), (40, 120)])
def test_ridge_along_a_path_and_from_an_uncentred_start(shape):
    data, y = classes_of(*shape, 7)
    model = SparseLogisticRegression(0.02, warm_start=True, tol=1e-12).fit(data, y)
    assert abs(model.coef_.sum(0)).max() > 0.1
    assert residual(model.set_params(l1_ratio=0).fit(data, y), data, y) < 1e-6
    path = model.path(data, y, alphas=[1, 0.1, 0.02])
    assert_allclose(path.coefs[-1], model.coef_, atol=1e-5)
    data[:, 0] = 0.1  # Its coefficients must go, though no slope asks for that.
    assert residual(model.fit(data, y), data, y) < 1e-6


@needs_kernels
@pytest.mark.parametrize("kind", [SparseLogisticRegression, MultiTaskLasso])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_large_data_in_c_order_is_read_in_place_on_any_number_of_threads(kind, dtype):
    """Its working set has too many entries for a copy."""
    data, y = classes_of(120_001, 40, 3)
    data, y = data.astype(dtype), np.eye(3)[y] if kind is MultiTaskLasso else y
    model = kind(1e-4, tol=1e-11).fit(data, y)
    assert residual(model, data, y) < 1e-7 and model.coef_.any(0).sum() > 35
    try:
        torch.set_num_threads(3)
        assert residual(model.fit(data, y), data, y) < 1e-7
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("solver_path", ["by products"], indirect=True)
@pytest.mark.parametrize("penalty", ["ridge", "elastic net"])
@pytest.mark.parametrize("layout", ["to_dense", "to_sparse_csr"])
def test_an_iteration_of_products_reads_once_and_suits_cuda(
    penalty, layout, solver_path, monkeypatch
):
    data, y = classes_of(300, 30, 6)
    counts, original = [], MatrixProducts._try
    monkeypatch.setattr(
        MatrixProducts, "_try", lambda *a: counts.append(audit.reads) or original(*a)
    )
    model, tensor = (
        SparseLogisticRegression(1e-3, **PENALTIES[penalty]),
        getattr(torch.tensor(data).float(), layout)(),
    )
    with audited() as audit:
        model.fit(tensor, y)
    more = [after - before for before, after in itertools.pairwise(counts) if after - before != 1]
    assert len(counts) > 10 and len(more) < model.n_iter_  # Those are the ends of the rounds.
    assert not (torch.backends.cuda.is_built() and audit.faults())


@pytest.mark.parametrize("solver_path", ["by products"], indirect=True)
@pytest.mark.parametrize("penalty", ["ridge", "elastic net"])
@pytest.mark.parametrize("rows", [80, 7])
def test_products_on_a_second_device(penalty, rows, solver_path, second_device):
    data, y = X[:rows], THREE[:rows]
    model = SparseLogisticRegression(0.5, tol=0.03, **PENALTIES[penalty])
    model.fit(torch.tensor(data).to(second_device), y)
    assert model.coef_.any() and relative_error(model, data, y) <= 0.03


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize(
    ("rows", "columns", "outputs"), [(9001, 80, 3), (4500, 200, 37), (1, 5, 16)]
)
def test_sparse_products_match_scipy_on_any_number_of_threads(rows, columns, outputs, rough):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < rng.random(columns))
    data[:, [0, -1]] = 0
    data = scipy.sparse.csc_array(data)
    design = SparseDesign(CompressedRows.of(data.T))
    right, left = rng.normal(size=(columns, outputs)), rng.normal(size=(outputs, rows)).T

    def products(threads):
        torch.set_num_threads(threads)
        try:
            correlations = (
                design.correlate(torch.from_numpy(left), rough, s) for s in (False, True)
            )
            return [design.product(torch.from_numpy(right), rough), *correlations]
        finally:
            torch.set_num_threads(1)

    operands = (data, right), (data.T, left), ((data**2).T, left)
    for one, three, (sparse, dense) in zip(products(1), products(3), operands):
        bound = (1e-5 if rough else 1e-13) * (abs(sparse) @ abs(dense))
        assert (abs(one.numpy() - sparse @ dense) <= bound).all()
        assert _compiled.LOAD_ERROR or torch.equal(one, three)


@pytest.mark.parametrize("solver_path", ["by products"], indirect=True)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_data_that_takes_many_chunks(layout, solver_path, device, monkeypatch):
    monkeypatch.setattr("torch_adapg.linear_model._data.design.SMALL_TEMPORARY", 2**10)
    data, y = classes_of(403, 40, 7)
    data = layout(data.astype(np.float32))
    model = SparseLogisticRegression(0.01, l1_ratio=0, tol=1e-12, device=device).fit(data, y)
    assert residual(model, data, y) < 1e-6


@pytest.mark.parametrize("chunk", [1, 100, 2**20])
@pytest.mark.parametrize("density", [0, 0.3, 1])
def test_sparse_moments_match_numpy(chunk, density, monkeypatch):
    monkeypatch.setattr("torch_adapg.linear_model._data.design.SMALL_TEMPORARY", chunk)
    rng = np.random.default_rng(0)
    data = rng.normal(3, size=(30, 12)) * (rng.random((30, 12)) < density)
    data[:, [0, 5, 6, -1]], weights = 0, rng.dirichlet(np.ones(30))
    design = SparseDesign(CompressedRows.of(scipy.sparse.csr_array(data.T)))
    means, variances = design.moments(torch.from_numpy(weights[:, None]))
    assert_allclose(means[:, 0], weights @ data)
    assert_allclose(variances[:, 0], weights @ (data - weights @ data) ** 2)


@pytest.mark.parametrize("missing", ["a", "c", "e"])
def test_a_held_out_class_that_a_fold_never_saw_does_not_count(missing):
    data, y = classes_of(200, 10, 5)
    y = np.array(list("abcde"))[y]
    train, test = np.flatnonzero(y[:150] != missing), np.arange(150, 200)
    search = SparseLogisticRegressionCV(alphas=[0.02], cv=[(train, test)], tol=1e-12).fit(data, y)
    model = SparseLogisticRegression(0.02, tol=1e-12).fit(data[train], y[train])
    known = test[y[test] != missing]
    assert len(known) < len(test)
    assert_allclose(search.loss_path_, log_loss(y[known], model.predict_proba(data[known])), 1e-5)


def test_products_hold_a_few_arrays_of_scores_and_no_copy_of_the_data(monkeypatch):
    data, y = classes_of(6000, 300, 4)
    monkeypatch.setattr("torch_adapg.linear_model._data.design.SMALL_TEMPORARY", 2**13)
    monkeypatch.setattr("torch_adapg.linear_model._solvers.dense.preconditioner.SMALL_BLOCKS", 0)
    tensor = torch.tensor(data)
    with audited() as audit:
        SparseLogisticRegression(0.1, l1_ratio=0).fit(tensor, y)
    assert_array_equal(tensor, data)
    assert audit.peak < 14 * 6000 * 4 * 8 < data.nbytes / 5


@needs_kernels
@pytest.mark.parametrize("penalty", ["L1", "groups"])
def test_thousands_of_columns_with_an_entry_or_two(penalty):
    rng = np.random.default_rng(0)
    data = scipy.sparse.random_array((1000, 8000), density=0.002, format="csr", random_state=rng)
    y = rng.integers(4, size=1000)
    model = SparseLogisticRegression(1e-4, tol=1e-10, **PENALTIES[penalty]).fit(data, y)
    assert model.coef_.any(0).sum() > 500
    assert residual(model, data, y) < 1e-7
