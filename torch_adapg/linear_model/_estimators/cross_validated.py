"""Estimators that choose alpha by the held-out loss along a path."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._plotting import axes
from .._data import Data, cut, folds, upload
from .._solvers.problem import Fit
from .base import LinearModel, Task
from .models import AnyPenalty, ElasticPenalty, GroupPenalty, LassoPenalty
from .tasks import Classifier, HuberRegressor, MultiTaskRegressor, PoissonRegressor, Regressor

FITS_AT_ONCE = 16  # So many share one product with the held-out data.


@dataclass(eq=False, repr=False, kw_only=True)
class CrossValidated(LinearModel):
    """Options and results that every cross-validated estimator has.

    Args:
        alphas: The alphas to try, or how many, as in `path`.
        eps: The smallest of those over the largest.
        cv: Folds, in any form that scikit-learn accepts; five by default.
        scoring: The name of a scikit-learn scorer, or a function `(estimator, X, y)`, in place of
            the estimator's own loss. Larger scores are better.
        one_standard_error: Whether to choose `alpha_1se_`, and not `alpha_min_`.

    Attributes:
        alpha_ (float): The chosen alpha. The final fit uses it.
        alpha_min_ (float): The alpha with the least mean held-out loss.
        alpha_1se_ (float): The largest alpha whose mean is within one standard error of that.
        alphas_ (numpy.ndarray): The alphas that were tried, in decreasing order.
        loss_path_ (numpy.ndarray): The held-out loss, or minus the score, by alpha and fold.
    """

    alphas: Any = 30
    eps: float = 1e-3
    cv: Any = None
    scoring: Any = None
    one_standard_error: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Any:
        """Choose alpha, and fit all the data with it. Returns the estimator.

        `groups` labels samples that must stay in the same fold, as for `GroupKFold`.
        """
        return self._fit_atomically(X, y, sample_weight, groups=groups)

    @property
    def alpha_min_(self) -> float:
        return float(self.alphas_[self._curve()[0].argmin()])

    @property
    def alpha_1se_(self) -> float:
        means, errors = self._curve()
        return float(self.alphas_[(means <= (means + errors)[means.argmin()]).argmax()])

    def plot(self, ax: Any = None) -> Any:
        """Draw the mean held-out loss, its standard errors and both alphas. Returns the axes."""
        (means, errors), ax = self._curve(), axes(ax)
        sign = 1 if self.scoring is None else -1
        ax.errorbar(self.alphas_, sign * means, errors, fmt="o-", markersize=3, capsize=2)
        ax.axvline(self.alpha_min_, color="gray", linestyle="--", label="best")
        ax.axvline(self.alpha_1se_, color="gray", linestyle=":", label="within one standard error")
        name = self.scoring if isinstance(self.scoring, str) else "loss" if sign > 0 else "score"
        ax.set(xscale="log", xlabel="alpha", ylabel=f"held-out {name}")
        ax.invert_xaxis()
        ax.legend()
        return ax

    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean over the folds, and its standard error. A NaN counts as the worst."""
        check_is_fitted(self, "loss_path_")
        losses = np.where(np.isnan(self.loss_path_), np.inf, self.loss_path_)
        count, finite = losses.shape[1], np.where(np.isfinite(losses), losses, 0)
        return losses.mean(1), finite.std(1) / np.sqrt(max(count - 1, 1))

    def _fit(self, data: Data, X: Any, groups: Any) -> None:
        scorer = None if self.scoring is None else _scorer(self, self.scoring)
        with self._path_solver(task := self._task(data)) as solver:
            self.alphas_ = self._grid(solver, self.alphas, self.eps)
        if not isinstance(X, Tensor) and not hasattr(X, "iloc"):
            X = X.tocsr() if scipy.sparse.issparse(X) and scorer else X
            X = X if scipy.sparse.issparse(X) else np.asarray(X)
        losses, ranks = [], data.design.ranks
        splits: Iterable[Any] = folds(self.cv, X, data.y, groups, classifier=is_classifier(self))
        if ranks.size > 1:
            with ranks.raising_together():
                splits = list(splits)
            if len(set(counts := ranks.gather(len(splits)))) > 1:
                raise ValueError(f"all ranks need the same number of folds, got {counts}")
            if scorer:
                raise ValueError(
                    f"scoring={self.scoring!r} cannot be added up over ranks: use None"
                )
        for train, test in splits:
            if not any(ranks.gather(data.weights[test].any())):
                continue
            with self._path_solver(fold := self._task(data.rows(train))) as solver:
                fits = self._solve(solver, self.alphas_)
            if scorer:
                losses.append(self._negated_scores(scorer, fold, fits, X, data, test))
            elif own := self._held_out_losses(fold, fits, data.rows(test)):
                losses.append(own)
        if not losses:
            raise ValueError(f"cv={self.cv!r} holds out no sample with any weight")
        self.loss_path_ = np.array(losses).T
        if not np.isfinite(self._curve()[0]).any():
            raise ValueError(f"no alpha has a finite score in every fold: got {self.loss_path_[0]}")
        self.alpha_ = self.alpha_1se_ if self.one_standard_error else self.alpha_min_
        self._fit_at(task, self.alpha_, polish=True)  # It costs little beside the folds.

    def _held_out_losses(self, fold: Task, fits: list[Fit], held_out: Data) -> list[float]:
        """The list is empty if no held-out sample counts."""
        loss, design = self._held_out_loss(fold, held_out), held_out.design
        loss.ranks = design.ranks
        losses, total = [], design.ranks.sum(loss.weights.sum()).item()
        for first in range(0, len(fits) if total else 0, FITS_AT_ONCE):
            some = fits[first : first + FITS_AT_ONCE]
            scores = design.times(np.hstack([fit.coefficients(design.shape[1]) for fit in some]))
            scores += upload(np.concatenate([fit.intercept for fit in some]), design.device)
            if loss.offsets is not None:
                scores += loss.offsets
            outputs = len(some[0].intercept)
            losses += [loss.value(each).item() / total for each in cut(scores, outputs, 1)]
        return losses

    def _negated_scores(
        self, scorer: Any, fold: Task, fits: list[Fit], X: Any, data: Data, test: np.ndarray
    ) -> list[float]:
        if isinstance(X, Tensor):  # Scorers work on the host.
            rows = data.design.rows(test).on_host()
        else:
            rows = _safe_indexing(X, test)
        weights, offsets = data.weights[test], None if data.offsets is None else data.offsets[test]
        options = {"sample_weight": weights} if np.ptp(weights) else {}
        scores = []
        for alpha, fit in zip(self.alphas_, fits):
            twin = copy.copy(self)
            twin.__dict__.update(self._results(fold, fit), alpha_=alpha, _held_out_offset=offsets)
            scores.append(-float(scorer(twin, rows, data.y[test], **options)))
        return scores


def _scorer(estimator: CrossValidated, scoring: Any) -> Any:
    if not (isinstance(scoring, str) or callable(scoring)):
        raise ValueError(f"scoring must be one name or one function, got {scoring!r}")
    return check_scoring(estimator, scoring)


@dataclass(eq=False, repr=False)
class LassoCV(CrossValidated, LassoPenalty, Regressor):
    """`Lasso`, with alpha chosen by cross-validation."""


@dataclass(eq=False, repr=False)
class ElasticNetCV(CrossValidated, ElasticPenalty, Regressor):
    """`ElasticNet`, with alpha chosen by cross-validation."""


@dataclass(eq=False, repr=False)
class GroupLassoCV(CrossValidated, GroupPenalty, Regressor):
    """`GroupLasso`, with alpha chosen by cross-validation."""


@dataclass(eq=False, repr=False)
class MultiTaskLassoCV(CrossValidated, AnyPenalty, MultiTaskRegressor):
    """`MultiTaskLasso`, with alpha chosen by cross-validation."""


@dataclass(eq=False, repr=False)
class SparseLogisticRegressionCV(CrossValidated, AnyPenalty, Classifier):
    """`SparseLogisticRegression`, with alpha chosen by cross-validation."""


@dataclass(eq=False, repr=False)
class PoissonRegressionCV(CrossValidated, AnyPenalty, PoissonRegressor):
    """`PoissonRegression`, with alpha chosen by cross-validation."""

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, *, groups: Any = None
    ) -> Any:
        """As for the other cross-validated estimators, with an offset."""
        return self._fit_atomically(X, y, sample_weight, offset, groups)


@dataclass(eq=False, repr=False)
class HuberRegressionCV(CrossValidated, AnyPenalty, HuberRegressor):
    """`HuberRegression`, with alpha chosen by cross-validation."""
