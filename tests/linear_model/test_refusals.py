"""Input that has no answer, or is past a limit, is named at once."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

from torch_adapg.linear_model import (
    GroupLasso,
    Lasso,
    LassoCV,
    MultiTaskLasso,
    SparseLogisticRegression,
)

from ..linear_problems import LABELS, THREE, X, Y, relative_error


def with_gap(values, gap):
    return [*values[:7], gap, *values[8:]]


WORDS = np.where(LABELS, "spam", "ham").tolist()
MISSING = {
    "None in a list": with_gap(WORDS, None),
    "NaN in a list of words": with_gap(WORDS, np.nan),
    "NaN among numbers": np.array(with_gap(LABELS, np.nan)),
    "pandas strings": pd.Series(with_gap(WORDS, None), dtype="string"),
    "pandas categories": pd.Series(with_gap(WORDS, None), dtype="category"),
    "pandas booleans": pd.Series(with_gap(LABELS, None), dtype="boolean"),
    "polars": pl.Series(with_gap(WORDS, None)),
    "a mask": np.ma.masked_array(THREE, np.arange(80) == 7),
}


@pytest.mark.parametrize("kind", MISSING)
def test_a_missing_label_is_named_with_its_row(kind):
    with pytest.raises(ValueError, match="missing value in row 7, and 1 in all"):
        SparseLogisticRegression(0.01).fit(X, MISSING[kind])


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("free", [1, 12])
def test_separable_classes_have_no_minimum(classes, free, solver_path):
    options = {"alpha": 0} if free == 12 else {"penalty_weights": np.arange(12) >= free}
    y = np.digitize(X[:, 0], [-0.5, 0.5][: classes - 1])
    with pytest.warns(ConvergenceWarning, match="separable") as caught:
        model = SparseLogisticRegression(max_iter=10, **options).fit(X, y)
    assert model.certificate_ == 1
    assert model.score(X, y) == 1
    assert caught[0].filename == __file__


def test_separable_classes_under_a_penalty_have_one():
    y = X[:, 0] > 0.5
    model = SparseLogisticRegression(1e-3, tol=1e-9, penalty_weights=np.arange(12) < 11).fit(X, y)
    assert model.score(X, y) == 1
    assert abs(relative_error(model, X, y)) < 1e-6


def empty(rows, columns):
    return scipy.sparse.csr_array((rows, columns))


MANY = 30_001
TOO_LARGE = {
    "2,000,000,000 columns": lambda: Lasso().fit(empty(80, 2 * 10**9), Y),
    "1,000,000,000 alphas": lambda: LassoCV(alphas=10**9).fit(X, Y),
    "3,000,000,000 alphas": lambda: Lasso().path(X, Y, alphas=range(3 * 10**9)),
    "30,001 classes": lambda: SparseLogisticRegression().fit(
        np.ones((3 * MANY, 1)), np.arange(3 * MANY) % MANY
    ),
    "20,000,000,000 coefficients": lambda: MultiTaskLasso().fit(
        empty(2, 10**6), np.ones((2, 20_000))
    ),
    "the feature 4000000000": lambda: GroupLasso(groups=[[0, 4 * 10**9]]).fit(X, Y),
}


@pytest.mark.parametrize("size", TOO_LARGE)
def test_a_size_past_its_limit_is_refused_before_it_is_allocated(size):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=size):
            TOO_LARGE[size]()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
