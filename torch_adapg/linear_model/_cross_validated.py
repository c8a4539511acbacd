"""Estimators that choose alpha by the held-out loss along a path."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from ._base import LinearModel
from ._data import Data
from ._estimators import ElasticNetFamily, GroupLassoFamily, LassoFamily, LogisticFamily


@dataclass(eq=False, repr=False, kw_only=True)
class CrossValidated(LinearModel):
    """Options and results that every cross-validated estimator has.

    Args:
        alphas: The alphas to try, or how many, as in `path`.
        eps: The smallest of those over the largest.
        cv: Folds, in any form that scikit-learn accepts; five by default.

    Attributes:
        alpha_ (float): The alpha with the least mean held-out loss. The final fit uses it.
        alphas_ (numpy.ndarray): The alphas that were tried, in decreasing order.
        loss_path_ (numpy.ndarray): The held-out loss, by alpha and fold.
    """

    alphas: Any = 30
    eps: float = 1e-3
    cv: Any = None

    def _fit(self, data: Data) -> None:
        task = self._task(data)
        self.alphas_ = self._grid(task, self.alphas, self.eps)
        folds = check_cv(self.cv, data.y, classifier=is_classifier(self))
        losses = []
        for train, test in folds.split(np.empty((len(data.y), 0)), data.y):
            fold, held_out = self._task(data.rows(train)), data.rows(test)
            loss = self._held_out_loss(fold, held_out)
            if total := loss.weights.sum().item():
                fits = self._solve(fold, self.alphas_)
                scores = (held_out.design.times(fit.coefficients) + fit.intercept for fit in fits)
                losses.append([loss.value(each).item() / total for each in scores])
        if not losses:
            raise ValueError(f"cv={self.cv!r} holds out no sample with any weight")
        self.loss_path_ = np.array(losses).T
        self.alpha_ = float(self.alphas_[self.loss_path_.mean(axis=1).argmin()])
        self._fit_at(
            task, self.alpha_, polish=12
        )  # more rounds, which cost little beside the folds


@dataclass(eq=False, repr=False)
class LassoCV(CrossValidated, LassoFamily):
    """`Lasso`, with alpha chosen by cross-validation."""


@dataclass(eq=False, repr=False)
class ElasticNetCV(CrossValidated, ElasticNetFamily):
    """`ElasticNet`, with alpha chosen by cross-validation."""


@dataclass(eq=False, repr=False)
class GroupLassoCV(CrossValidated, GroupLassoFamily):
    """`GroupLasso`, with alpha chosen by cross-validation."""


@dataclass(eq=False, repr=False)
class SparseLogisticRegressionCV(CrossValidated, LogisticFamily):
    """`SparseLogisticRegression`, with alpha chosen by cross-validation."""
