"""Generated regression and classification problems, from tiny to huge and from tall to wide."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.signal
import scipy.sparse

ENTRIES_PER_ROW = 10  # of a sparse matrix


class Shape(NamedTuple):
    rows: int
    columns: int
    sparse: bool

    def __str__(self) -> str:
        return f"{self.rows:,} × {self.columns:,}{', sparse' * self.sparse}"


def dense_features(shape: Shape, correlated: bool, rng: np.random.Generator) -> np.ndarray:
    """Correlated columns share a factor with a third of their variance, and follow a neighbour."""
    columns = rng.normal(size=(shape.columns, shape.rows))
    if correlated:
        columns = scipy.signal.lfilter([0.6], [1, -0.8], columns, axis=0)
        columns += rng.normal(size=shape.rows) / 2**0.5
    return np.asfortranarray(columns.T)


def sparse_features(shape: Shape, correlated: bool, rng: np.random.Generator) -> Any:
    """Correlated columns are like text: positive, as frequent as Zipf's law says, and in pairs."""
    size = shape.rows * ENTRIES_PER_ROW
    if correlated:
        chances = 1 / (np.arange(shape.columns - 1) + 10)
        firsts = rng.choice(len(chances), size // 2, p=chances / chances.sum())
        columns = np.stack([firsts, firsts + 1], 1).ravel()
        values = rng.lognormal(0, 0.3, size)
    else:
        columns = rng.integers(shape.columns, size=size)
        values = rng.normal(size=size)
    rows = np.arange(shape.rows).repeat(ENTRIES_PER_ROW)
    return scipy.sparse.csc_matrix((values, (rows, columns)), (shape.rows, shape.columns))


def generate(shape: Shape, correlated: bool, classes: int, seed: int = 0) -> tuple[Any, np.ndarray]:
    """Features, and noisy labels of so many classes. With no classes, the target is a number.

    One column in 20 matters, but of dense data at least 3 and at most one for 10 rows.
    """
    rng = np.random.default_rng(seed)
    features = (sparse_features if shape.sparse else dense_features)(shape, correlated, rng)
    informative = shape.columns // 20
    if not shape.sparse:
        informative = max(3, min(informative, shape.rows // 10))
    outputs = classes if classes > 2 else 1
    chosen = rng.choice(shape.columns, informative, replace=False)
    scores = features[:, chosen] @ rng.normal(size=(informative, outputs))
    scores = (scores - scores.mean(0)) / scores.std(0)
    if not classes:
        return features, scores[:, 0] + rng.normal(size=shape.rows) / 3
    if classes == 2:
        return features, 1.0 * (5 * scores[:, 0] > rng.logistic(size=shape.rows))
    labels = (3 * scores + rng.gumbel(size=scores.shape)).argmax(1)
    labels[: 2 * classes] = np.arange(2 * classes) % classes  # No class may be missing.
    return features, labels
