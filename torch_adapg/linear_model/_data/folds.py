"""Folds in any form that scikit-learn accepts, as arrays of rows."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv

from .reading import on_host


def folds(
    cv: Any, X: Any, y: np.ndarray, groups: Any, *, classifier: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """With `groups`, a mere count of folds keeps each group in one of them."""
    if groups is not None:
        groups = on_host(groups)
        if np.shape(groups) != (len(y),):
            raise ValueError(f"groups has shape {np.shape(groups)}, for {len(y)} samples")
        if cv is None or isinstance(cv, Integral):
            cv = (StratifiedGroupKFold if classifier else GroupKFold)(5 if cv is None else cv)
    for train, test in check_cv(cv, y, classifier=classifier).split(X, y, groups):
        rows = _rows(train, len(y))
        if not len(rows):
            raise ValueError(f"a fold of cv has no samples to train on, got {train!r}")
        yield rows, _rows(test, len(y))


def _rows(part: Any, samples: int) -> np.ndarray:
    """The rows that indices, a mask or a slice select."""
    index = part if isinstance(part, slice) else np.asarray(on_host(part))
    try:
        return np.arange(samples)[index if isinstance(index, slice) or index.size else []].ravel()
    except IndexError as error:
        raise ValueError(f"a fold of cv does not index {samples} samples: {error}") from None
