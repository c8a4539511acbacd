"""Estimators that choose alpha by the held-out loss along a path."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import is_classifier
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._errors import warn
from ..._plotting import axes
from .._data import Data, cut, folds, on_host, read, read_design, upload
from .._solvers.problem import Fit
from .base import LinearModel, Task
from .grid import MOST_DECADES, is_on_a_plateau, may_improve_below, next_decade, read_grid
from .models import AnyPenalty, ElasticPenalty, GroupPenalty, LassoPenalty
from .scoring import read_scorer, with_all_classes
from .tasks import Classifier, HuberRegressor, MultiTaskRegressor, PoissonRegressor, Regressor

FITS_AT_ONCE = 16  # So many share one product with the held-out data.


@dataclass(eq=False, repr=False, kw_only=True)
class CrossValidated(LinearModel):
    """Options and results that every cross-validated estimator has.

    Where there is an `l1_ratio`, it may be a list to choose from. `loss_path_` and an automatic
    `alphas_` then have one more first dimension.

    Args:
        alphas: The alphas to try, or how many, as in `path`. If the smallest of such a count is the
            best, the search goes on below it. If the best of a list is at its edge, it warns.
        eps: The smallest of those over the largest.
        cv: Folds, in any form that scikit-learn accepts; five by default.
        scoring: The name of a scikit-learn scorer, or a function `(estimator, X, y)`, in place of
            the estimator's own loss. Larger scores are better. `score` gives it too.
        one_standard_error: Whether to choose `alpha_1se_`, and not `alpha_min_`.

    Attributes:
        alpha_ (float): The chosen alpha. The final fit uses it.
        l1_ratio_ (float): The chosen `l1_ratio`, where that is an option.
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

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The score that `scoring` names, or by default that of the estimator with one alpha."""
        if self.scoring is None:
            return super().score(X, y, sample_weight)  # type: ignore[misc]
        return self._score_by_scorer(X, y, sample_weight)

    @property
    def alpha_min_(self) -> float:
        alphas, means, _ = self._curve()
        return float(alphas[means.argmin()])

    @property
    def alpha_1se_(self) -> float:
        alphas, means, errors = self._curve()
        return float(alphas[(means <= (means + errors)[means.argmin()]).argmax()])

    def plot(self, ax: Any = None) -> Any:
        """Draw the mean held-out loss, its standard errors and both alphas. Returns the axes."""
        alphas, means, errors = self._curve()
        ax = axes(ax)
        sign = 1 if self.scoring is None else -1
        ax.errorbar(alphas, sign * means, errors, fmt="o-", markersize=3, capsize=2)
        ax.axvline(self.alpha_min_, color="gray", linestyle="--", label="best")
        ax.axvline(self.alpha_1se_, color="gray", linestyle=":", label="within one standard error")
        name = self.scoring if isinstance(self.scoring, str) else "loss" if sign > 0 else "score"
        ax.set(xscale="log", xlabel="alpha", ylabel=f"held-out {name}")
        ax.invert_xaxis()
        ax.legend()
        return ax

    def _best_ratio(self) -> int:
        return int(_by_ratio(self.loss_path_).mean(2).min(1).argmin())

    def _curve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At the best `l1_ratio`: the alphas, the mean over the folds, and its standard error."""
        check_is_fitted(self, "loss_path_")
        best = self._best_ratio()
        losses = _by_ratio(self.loss_path_)[best]
        count = losses.shape[1]
        finite = np.where(np.isfinite(losses), losses, 0)
        alphas = self.alphas_[best] if self.alphas_.ndim > 1 else self.alphas_
        return alphas, losses.mean(1), finite.std(1) / np.sqrt(max(count - 1, 1))

    def _fit(self, data: Data, X: Any, groups: Any) -> None:
        task = self._task(data)
        ratios = self._ratios()
        scorer = None if self.scoring is None else read_scorer(self, task.classes)
        if scipy.sparse.issparse(X):
            X = X.tocsr() if scorer else X
        elif not (isinstance(X, Tensor) or data.names):
            X = np.asarray(X)

        def held_out(fold: Task, alphas: np.ndarray, fits: list[Fit], test: np.ndarray) -> Any:
            if not scorer:
                return self._held_out_losses(fold, fits, data.rows(test))
            results = (self._results(fold, fit) | {"alpha_": a} for a, fit in zip(alphas, fits))
            models = (with_all_classes(each, task.classes) for each in results)
            return self._negated_scores(scorer, models, X, data, test)

        self._search(
            task, ratios, partial(self._losses, data, self._splits(data, X, groups), held_out)
        )
        alphas, means, _ = self._curve()
        task = task._replace(l1_ratio=ratios[self._best_ratio()])
        self.alpha_ = self.alpha_1se_ if self.one_standard_error else self.alpha_min_
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = task.l1_ratio
        # A nonconvex fit depends on its start, so it must come the way that the folds came.
        way = alphas[alphas >= self.alpha_] if self.nonconvex else np.array([self.alpha_])
        self._fit_at(task, way, polish=True)  # Polishing costs little beside the folds.
        if may_improve_below(alphas, means):
            _warn_of_edge(alphas[-1], "smallest")
        elif len(means) > 1 and means[0] < means[1:].min() and self._may_go_higher(task, alphas[0]):
            _warn_of_edge(alphas[0], "largest")

    def _search(
        self, task: Task, ratios: list[float], losses_at: Callable[..., np.ndarray]
    ) -> None:
        """Sets `alphas_` and `loss_path_`. An automatic grid grows while that may help."""
        grids = np.array([self._grid(task._replace(l1_ratio=ratio)) for ratio in ratios])
        last: dict[tuple[int, int], Fit] = {}
        losses = losses_at(ratios, grids, last)
        is_automatic = isinstance(self.alphas, Integral)
        for decades_left in range(MOST_DECADES * is_automatic, -1, -1):
            self.loss_path_ = losses if len(ratios) > 1 else losses[0]
            self.alphas_ = grids if len(ratios) > 1 and is_automatic else grids[0]
            alphas, means, errors = self._curve()
            fit = last[self._best_ratio(), 0]
            if not np.isfinite(means).any():
                raise ValueError(
                    f"no alpha has a finite score in every fold: got {losses[0, 0]}. "
                    "Use fewer folds or another scoring, so that each fold can be scored."
                )
            if not decades_left:
                break
            if not may_improve_below(alphas, means):
                is_level = is_on_a_plateau(alphas, means, errors)
                if not (is_level and self._has_small_columns_left(task, fit, alphas)):
                    break
            below = next_decade(grids)
            more = losses_at(ratios, below, last)
            grids = np.hstack([grids, below])
            losses = np.hstack([losses, more])

    def _has_small_columns_left(self, task: Task, fit: Fit, alphas: np.ndarray) -> bool:
        """A column a thousand times smaller than the largest enters at alphas that much smaller."""
        if self.standardize:
            return False
        variances = read(task.data.design.moments(task.loss.weights)[1])[0][:, 0]
        unused = np.delete(variances, fit.features[fit.rows.any(1)])
        least = unused[unused > 0].min(initial=np.inf) / max(variances.max(), 1e-300)
        return task.data.design.ranks.from_first_rank(least**0.5 / 100 < alphas[-1] / alphas[0])

    def _may_go_higher(self, task: Task, alpha: float) -> bool:
        if isinstance(self.alphas, Integral):
            return False
        with self._path_solver(task) as solver:
            return alpha < solver.alpha_max() if solver.has_alpha_max else bool(self.coef_.any())

    def _ratios(self) -> list[Any]:
        ratios = np.asarray(on_host(getattr(self, "l1_ratio", 1.0)))
        if ratios.ndim > 1 or not ratios.size:
            raise ValueError(f"l1_ratio must be a number or a list of them, got {ratios!r}")
        return ratios.ravel().tolist()

    def _grid(self, task: Task) -> np.ndarray:
        with self._path_solver(task) as solver:
            return read_grid(self.alphas, self.eps, solver.alpha_max)

    def _splits(self, data: Data, X: Any, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        """The folds that hold out some weight."""
        ranks = data.design.ranks
        with ranks.raising_together():
            splits = list(folds(self.cv, X, data.y, groups, classifier=is_classifier(self)))
        counts = ranks.gather(len(splits))
        if len(set(counts)) > 1:
            raise ValueError(f"all ranks need the same number of folds, got {counts}")
        if ranks.size > 1 and self.scoring is not None:
            raise ValueError(f"scoring={self.scoring!r} cannot be added up over ranks: use None")
        return [each for each in splits if any(ranks.gather(data.weights[each[1]].any()))]

    def _losses(
        self,
        data: Data,
        splits: list[tuple[np.ndarray, np.ndarray]],
        held_out: Any,
        ratios: list[float],
        grids: np.ndarray,
        last: dict[tuple[int, int], Fit],
    ) -> np.ndarray:
        """The losses by ratio, alpha and fold. Each path goes on from its fit in `last`."""
        losses = []
        for k, (train, test) in enumerate(splits):
            fold = self._task(data.rows(train))
            own = []
            for row, (ratio, alphas) in enumerate(zip(ratios, grids)):
                fit = last.get((row, k))
                start = fit and (fit.coefficients(data.design.shape[1]), fit.intercept)
                with self._path_solver(fold._replace(l1_ratio=ratio)) as solver:
                    fits = self._solve(solver, alphas, start)
                    last[row, k] = fits[-1]
                own.append(held_out(fold, alphas, fits, test))
            if own[0]:
                losses.append(own)
        if not losses:
            raise ValueError(f"cv={self.cv!r} holds out no sample with any weight")
        return np.array(losses).transpose(1, 2, 0)

    def _held_out_losses(self, fold: Task, fits: list[Fit], held_out: Data) -> list[float]:
        """The held-out loss of each fit. Empty if no held-out sample counts."""
        loss = self._held_out_loss(fold, held_out)
        design = held_out.design
        loss.ranks = design.ranks
        losses = []
        total = design.ranks.sum(loss.weights.sum()).item()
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
        self, scorer: Any, models: Iterable[dict[str, Any]], X: Any, data: Data, test: np.ndarray
    ) -> list[float]:
        # Scorers work on the host.
        rows = (
            data.design.rows(test).on_host() if isinstance(X, Tensor) else _safe_indexing(X, test)
        )
        weights = data.weights[test]
        offsets = None if data.offsets is None else data.offsets[test]
        options = {"sample_weight": weights} if np.ptp(weights) else {}
        twins = (self._for_scorer(offsets, each) for each in models)
        return [-float(scorer(twin, rows, data.y[test], **options)) for twin in twins]

    def _score_by_scorer(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> float:
        check_is_fitted(self, "coef_")
        scorer = read_scorer(self, getattr(self, "classes_", None))
        X = read_design(self, X, None, reset=False).on_host() if isinstance(X, Tensor) else X
        options = {} if sample_weight is None else {"sample_weight": on_host(sample_weight)}
        return float(scorer(self._for_scorer(offset, {}), X, on_host(y), **options))

    def _for_scorer(self, offset: Any, fitted: dict[str, Any]) -> Any:
        """A copy that knows the offset, and whose `score` does not call the scorer in turn."""
        twin = copy.copy(self)
        twin.__dict__.update(fitted, scoring=None, _held_out_offset=offset)
        return twin


def _warn_of_edge(alpha: float, edge: str) -> None:
    message = f"the best alpha, {alpha:.3g}, is the {edge} that was tried, and one beyond it may"
    warn(f"{message} be better: give alphas that go further")


def _by_ratio(loss_path: np.ndarray) -> np.ndarray:
    """A NaN counts as the worst."""
    return np.where(np.isnan(loss_path), np.inf, loss_path).reshape(-1, *loss_path.shape[-2:])


@dataclass(eq=False, repr=False)
class LassoCV(CrossValidated, LassoPenalty, Regressor):
    """`Lasso`, with alpha chosen by cross-validation.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from torch_adapg.linear_model import LassoCV
        >>> X, y = load_diabetes(return_X_y=True)
        >>> model = LassoCV(one_standard_error=True).fit(X, y)
        >>> model.coef_.nonzero()[0].tolist()
        [1, 2, 3, 6, 8, 9]
    """


@dataclass(eq=False, repr=False)
class ElasticNetCV(CrossValidated, ElasticPenalty, Regressor):
    """`ElasticNet`, with alpha chosen by cross-validation.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from torch_adapg.linear_model import ElasticNetCV
        >>> X, y = load_diabetes(return_X_y=True)
        >>> round(ElasticNetCV(l1_ratio=[0.5, 1.0]).fit(X, y).score(X, y), 1)
        0.5
    """


@dataclass(eq=False, repr=False)
class GroupLassoCV(CrossValidated, GroupPenalty, Regressor):
    """`GroupLasso`, with alpha chosen by cross-validation.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from torch_adapg.linear_model import GroupLassoCV
        >>> X, y = load_diabetes(return_X_y=True)
        >>> model = GroupLassoCV(groups=[[0], [1], [2], [3], [4, 5, 6, 7, 8, 9]]).fit(X, y)
        >>> bool(model.coef_[4:].all())  # the six blood tests enter together
        True
    """


@dataclass(eq=False, repr=False)
class MultiTaskLassoCV(CrossValidated, AnyPenalty, MultiTaskRegressor):
    """`MultiTaskLasso`, with alpha chosen by cross-validation.

    Examples:
        >>> from sklearn.datasets import load_linnerud
        >>> from torch_adapg.linear_model import MultiTaskLassoCV
        >>> X, y = load_linnerud(return_X_y=True)
        >>> MultiTaskLassoCV(standardize=True).fit(X, y).coef_.shape
        (3, 3)
    """


@dataclass(eq=False, repr=False)
class SparseLogisticRegressionCV(CrossValidated, AnyPenalty, Classifier):
    """`SparseLogisticRegression`, with alpha chosen by cross-validation.

    Examples:
        >>> from sklearn.datasets import load_breast_cancer
        >>> from torch_adapg.linear_model import SparseLogisticRegressionCV
        >>> X, y = load_breast_cancer(return_X_y=True)
        >>> model = SparseLogisticRegressionCV(scoring="roc_auc", standardize=True).fit(X, y)
        >>> model.score(X, y) > 0.99
        True
    """


@dataclass(eq=False, repr=False)
class PoissonRegressionCV(CrossValidated, AnyPenalty, PoissonRegressor):
    """`PoissonRegression`, with alpha chosen by cross-validation.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from torch_adapg.linear_model import PoissonRegressionCV
        >>> X, y = load_diabetes(return_X_y=True)
        >>> round(PoissonRegressionCV().fit(X, y).score(X, y), 1)
        0.5
    """

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, *, groups: Any = None
    ) -> Any:
        """As for the other cross-validated estimators, with an offset."""
        return self._fit_atomically(X, y, sample_weight, offset, groups)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """As for the other cross-validated estimators, with an offset."""
        if self.scoring is None:
            return PoissonRegressor.score(self, X, y, sample_weight, offset)
        return self._score_by_scorer(X, y, sample_weight, offset)


@dataclass(eq=False, repr=False)
class HuberRegressionCV(CrossValidated, AnyPenalty, HuberRegressor):
    """`HuberRegression`, with alpha chosen by cross-validation.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from torch_adapg.linear_model import HuberRegressionCV
        >>> X, y = load_diabetes(return_X_y=True)
        >>> round(HuberRegressionCV(delta=70.0).fit(X, y).score(X, y), 1)
        0.5
    """
