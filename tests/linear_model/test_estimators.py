import contextlib
import warnings
from unittest import SkipTest

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as sklearn_models
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_class_weight_classifiers,
    estimator_checks_generator,
)

from torch_adapg import _compiled, linear_model, prox
from torch_adapg.linear_model import (
    ElasticNet,
    Lasso,
    SparseLogisticRegression,
)

from ..linear_problems import LABELS, MODELS, X, Y, each_model, fitted, make_data, relative_error
from ..optional import cp, pd
from ..problems import solve


@pytest.mark.parametrize("name", [name for name in linear_model.__all__ if "Path" not in name])
def test_scikit_learn_conformance(name):
    model = getattr(linear_model, name)(
        **({"alphas": 2, "eps": 0.02, "cv": 2} if "CV" in name else {})
    )
    for estimator, check in estimator_checks_generator(model, mark=None):
        with warnings.catch_warnings(), contextlib.suppress(SkipTest):
            # Class weights of 1e7 to 1 can keep this multinomial gap open, which rightly warns.
            if (name, check.func) == ("SparseLogisticRegressionCV", check_class_weight_classifiers):
                warnings.simplefilter("default", ConvergenceWarning)
            check(estimator)


@each_model
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"alpha": 0.0}, {"tol": 1e-5}])
def test_reaches_the_optimum_that_its_certificate_promises(name, options, device):
    model = fitted(name, device=device, **options)
    assert model.certificate_ <= model.tol
    assert -1e-7 < relative_error(model, X, MODELS[name][1]) <= model.certificate_ + 1e-8


@each_model
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("case", ["degenerate", "scales", "means", "wide"])
def test_hard_columns(name, case, layout):
    hard, y = X.copy(), MODELS[name][1]
    if case == "degenerate":
        hard[:, 5], hard[:, 6], hard[:, 7], hard[:, 8] = (
            0,
            1e3 / 3,
            hard[:, 0],
            hard[:, 1] - hard[:, 2],
        )
    elif case == "scales":
        hard *= np.tile([1e3, 1e-3, 1, 1e6], 3)
    elif case == "means":
        hard += np.tile([1e6, 0, -1e3], 4)
    else:
        hard, y = np.hstack([X, make_data(80, 138, 1)[0]])[:30], y[:30]
    assert abs(relative_error(fitted(name, layout(hard), y, tol=1e-8), hard, y)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "fraction"), [(5, 0.3), (5, 1e-3), (30, 1e-4)])
@pytest.mark.parametrize("seed", range(4))
def test_far_more_columns_than_rows(rows, fraction, seed):
    wide, y = make_data(rows, 300, seed)
    model = fitted("lasso", wide, y, alpha=fraction * Lasso().alpha_max(wide, y), tol=1e-8)
    assert abs(relative_error(model, wide, y)) < 1e-6


def test_one_class_in_a_thousand():
    rare, scores = make_data(3000)
    labels = scores + 3 * np.random.default_rng(1).normal(size=3000)
    labels = labels >= np.sort(labels)[-3]
    assert abs(relative_error(fitted("logistic", rare, labels, alpha=1e-4), rare, labels)) < 1e-6


@pytest.mark.parametrize(
    ("rows", "columns", "density"), [(200, 50, 1), (60, 400, 1), (3000, 2000, 0.004)]
)
@pytest.mark.parametrize("l1_ratio", [1.0, 0.3])
def test_regressors_match_scikit_learn(rows, columns, density, l1_ratio, device):
    data, y = make_data(rows, columns, density=density)
    data = data if density == 1 else scipy.sparse.csc_matrix(data)
    alpha = 0.03 * ElasticNet(l1_ratio=l1_ratio).alpha_max(data, y)
    ours = ElasticNet(alpha, l1_ratio=l1_ratio, tol=1e-10, device=device).fit(data, y)
    theirs = sklearn_models.ElasticNet(alpha, l1_ratio=l1_ratio, tol=1e-12, max_iter=10**5).fit(
        data, y
    )
    values = [
        np.mean((m.predict(data) - y) ** 2) / 2
        + alpha * (l1_ratio * np.abs(m.coef_).sum() + (1 - l1_ratio) * m.coef_ @ m.coef_ / 2)
        for m in (ours, theirs)
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-8)


@pytest.mark.parametrize("classes", [2, 4])
def test_large_sparse_logistic_meets_the_optimality_condition(classes):
    data, scores = make_data(1500, 1200, density=0.01)
    data, y = scipy.sparse.csr_matrix(data), np.argsort(np.argsort(scores)) * classes // 1500
    model = SparseLogisticRegression(5e-4, l1_ratio=0.5, tol=1e-11).fit(data, y)
    errors = (model.predict_proba(data) - np.eye(classes)[y])[:, -len(model.coef_) :] / 1500
    moved = model.coef_ - (data.T @ errors).T - 2.5e-4 * model.coef_
    assert_allclose(moved - moved.clip(-2.5e-4, 2.5e-4), model.coef_, atol=1e-7)
    assert np.abs(errors.sum(0)).max() < 1e-6 and np.count_nonzero(model.coef_) > 300


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def wide_indices(array):
    sparse = scipy.sparse.csr_array(array)
    sparse.indices, sparse.indptr = sparse.indices.astype("i8"), sparse.indptr.astype("i8")
    return sparse


def duplicated_entries(array):
    half = scipy.sparse.csc_array(array / 2)
    return scipy.sparse.csc_array(
        (half.data.repeat(2), half.indices.repeat(2), 2 * half.indptr), array.shape
    )


FORMS = [
    *(lambda a, t=t: a.astype(t) for t in (bool, "i1", "i8", "f4", ">f8")),
    *(
        lambda a, f=f: scipy.sparse.coo_matrix(a).asformat(f)
        for f in ("coo", "csr", "csc", "lil", "dok", "bsr")
    ),
    *(
        lambda a, m=m: getattr(torch.tensor(a), m)()
        for m in ("float", "bool", "to_sparse", "to_sparse_csr", "to_sparse_csc", "requires_grad_")
    ),
    *(
        np.asfortranarray,
        lambda a: pd.DataFrame(a),
        read_only,
        wide_indices,
        duplicated_entries,
        np.ndarray.tolist,
    ),
    lambda a: a[::-1].copy()[::-1],
]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_same_answer_and_is_untouched(form):
    binary = 1.0 * (X > 0)
    data, reference = form(binary), fitted("logistic", binary)
    model = fitted("logistic", data, np.where(LABELS, "yes", "no"))
    assert_allclose(model.coef_, reference.coef_, atol=1e-7)
    assert_array_equal(model.predict(data) == "yes", reference.predict(binary))
    if scipy.sparse.issparse(data):
        assert data.nnz == form(binary).nnz
        data = data.toarray()
    assert_array_equal(data.detach().to_dense() if torch.is_tensor(data) else data, binary)


@pytest.mark.slow
@each_model
@pytest.mark.parametrize("sparse", [False, True])
def test_second_device(name, sparse, second_device):
    y, on_device = MODELS[name][1], torch.tensor(X).to(second_device)
    data = scipy.sparse.csr_array(X) if sparse else on_device
    model = fitted(
        name,
        data,
        torch.tensor(y).to(second_device),
        tol=0.03,
        device=second_device if sparse else None,
    )
    assert relative_error(model, X, y) <= 0.03
    assert model.predict(on_device).device == second_device
    assert model.score(on_device, y) == pytest.approx(model.score(X, y))


@each_model
def test_integer_weights_equal_repeated_rows(name):
    counts, y = np.arange(80) % 4, MODELS[name][1]
    repeated = fitted(name, X.repeat(counts, 0), y.repeat(counts, 0))
    assert_allclose(fitted(name, sample_weight=counts).coef_, repeated.coef_, atol=1e-6)


def test_class_weights():
    for given, factors in [({True: 3}, [1, 3]), ("balanced", 1 / np.bincount(LABELS))]:
        expected = fitted("logistic", sample_weight=np.take(factors, LABELS * 1)).coef_
        assert_allclose(fitted("logistic", class_weight=given).coef_, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("g", "model"),
    [
        (prox.Box(-0.5, 0.3), lambda w: (0, [w >= -0.5, w <= 0.3])),
        (prox.LInf(2.0), lambda w: (0.02 * cp.norm_inf(w), [])),
        (
            lambda w, step: torch.nn.functional.softshrink(w, step),
            lambda w: (0.01 * cp.norm1(w), []),
        ),
    ],
)
def test_any_prox(g, model):
    w, b, data = cp.Variable(12), cp.Variable(), X * np.linspace(0.5, 3, 12) + 5
    penalty, constraints = model(w)
    solve(
        cp.sum(cp.logistic(cp.multiply(1 - 2.0 * LABELS, data @ w + b))) / 80 + penalty, constraints
    )
    assert_allclose(fitted("logistic", data, prox=g, tol=1e-8).coef_[0], w.value, atol=1e-4)


@each_model
def test_alpha_max_and_path(name):
    model, y = MODELS[name]
    largest = model.alpha_max(X, y)
    assert not fitted(name, alpha=largest * 1.001).coef_.any()
    assert fitted(name, alpha=largest * 0.99).coef_.any()
    path = clone(model).set_params(tol=1e-10).path(X, y, alphas=5, eps=0.01)
    assert path.alphas[[0, -1]] == pytest.approx([largest, largest / 100])
    assert_allclose(path.coefs[3], fitted(name, alpha=path.alphas[3]).coef_, atol=1e-5)
    assert path.plot().lines and not hasattr(model, "n_features_in_")


def test_pipeline_search_names_and_warm_start(capsys):
    frame = pd.DataFrame(X).add_prefix("x")
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), Lasso())
    best = GridSearchCV(pipeline, {"lasso__alpha": [10, 0.1]}).fit(frame, Y).best_estimator_[-1]
    assert best.alpha == 0.1 and list(best.feature_names_in_) == list(frame)
    wide = np.c_[X, make_data(80, 138, 1)[0]]
    model = fitted("logistic", wide, warm_start=True, progress=True)
    assert model.n_iter_ > 2 and model.fit(wide, LABELS).n_iter_ == 1
    assert "SparseLogisticRegression" in capsys.readouterr().err


@each_model
def test_running_out_of_rounds_warns_with_a_true_bound(name):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model = fitted(name, wide := np.c_[X, make_data(80, 138, 1)[0]], alpha=0.002, max_iter=1)
    error = relative_error(model, wide, MODELS[name][1])
    assert 1e-3 < error / (1 + error) <= model.certificate_


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.where(X > 3, np.nan, X), LABELS), {}, "NaN"),
        ((torch.tensor(X).log(), LABELS), {}, "NaN"),
        ((X[:, :3], np.ones(80)), {}, "one class"),
        ((X[:, :3], LABELS[:9]), {}, "80.*9"),
        ((X, LABELS, -np.ones(80)), {}, "sample_weight.*-1"),
        ((X, LABELS), {"alpha": -1}, "alpha.*-1"),
        ((X, LABELS), {"l1_ratio": 2}, "l1_ratio.*2"),
        ((X, LABELS), {"class_weight": {"cat": 2}}, "cat"),
    ],
)
def test_bad_input_is_named_and_keeps_the_last_fit(arguments, options, message):
    model = fitted("logistic")
    before = model.predict_proba(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(*arguments)
    assert_array_equal(model.predict_proba(X), before)


def test_broken_sparse_indices_are_refused():
    if _compiled.LOAD_ERROR:
        pytest.skip("only the loops look at them")
    data = scipy.sparse.csc_array(X)
    data.indices[-1] = 80
    with pytest.raises(ValueError, match="out of range"):
        Lasso().fit(data, Y)
