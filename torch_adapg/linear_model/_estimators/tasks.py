"""Regression and classification: how each reads its targets and makes its predictions."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from torch import Tensor

from ..._distributed import Ranks
from ..._validation import positive, single
from .._data import Data, Targets, check_size, on_host, read_column, upload
from .._losses import Huber, Logistic, Loss, Multinomial, Poisson, Squared
from .base import LinearModel, Task
from .path import RegularizationPath


class Regressor(RegressorMixin, LinearModel):
    """Least squares, unless a subclass has another `_loss`."""

    def predict(self, X: Any) -> Any:
        """The predictions: a tensor with the device and dtype of X if X is one, else an array."""
        return _like(X, self._predictions(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination, R²."""
        y, predictions, weights = map(on_host, (y, self._predictions(X), sample_weight))
        return r2_score(y, predictions, sample_weight=weights)

    def _predictions(self, X: Any) -> Tensor:
        scores = self._scores(X)
        return scores if np.ndim(self.coef_) == 2 else scores[:, 0]

    def _task(self, data: Data) -> Task:
        ranks = data.design.ranks
        with ranks.raising_together():
            y = np.asarray(data.y, dtype=np.float64)
            if not np.isfinite(y).all():
                raise ValueError(f"y must be finite, got {y[~np.isfinite(y)][0]}")
        data = _weighted_rows(data._replace(y=y))
        shares = data.weights / ranks.sum_numbers(data.weights.sum())
        centre = self._centre(data.y, shares, ranks) if self.fit_intercept else 0.0
        loss = self._loss(data._replace(y=data.y - centre, weights=shares))
        return Task(data, loss, None, centre)

    def _centre(self, y: np.ndarray, shares: np.ndarray, ranks: Ranks) -> Any:
        first = ranks.from_first_rank(y[0])  # Measuring from it keeps a constant's mean exact.
        own = np.einsum("i,i...", shares, y - first).tolist()
        return first + np.asarray(ranks.sum_numbers(own))

    def _loss(self, data: Data) -> Loss:
        return Squared(data.tensor(data.y), data.tensor(data.weights))

    def _held_out_loss(self, task: Task, data: Data) -> Loss:
        return self._loss(data._replace(y=np.asarray(data.y, dtype=np.float64) - task.centre))

    def _shaped(self, task: Task, rows: np.ndarray, intercepts: np.ndarray) -> tuple[Any, Any]:
        intercepts = intercepts + task.centre
        return (rows, intercepts) if self._targets == "several" else (rows[:, 0], intercepts[:, 0])


class MultiTaskRegressor(Regressor):
    _targets: ClassVar[Targets] = "several"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags


@dataclass(eq=False, repr=False, kw_only=True)
class HuberRegressor(Regressor):
    """Regression with the Huber loss.

    Args:
        delta: The residual, in the units of y, at which the loss turns from ½r² to a line.
    """

    delta: float = 1.0

    def _centre(self, y: np.ndarray, shares: np.ndarray, ranks: Ranks) -> Any:
        order = y.argsort()
        median = y[order[np.searchsorted(shares[order].cumsum(), shares.sum() / 2)]]
        return ranks.sum_numbers(median) / ranks.size

    def _loss(self, data: Data) -> Loss:
        delta = single("delta", self.delta, positive)
        return Huber(data.tensor(data.y), data.tensor(data.weights), delta)


class PoissonRegressor(Regressor):
    """`offset` is added to each sample's score: the logarithm of its exposure."""

    _held_out_offset: np.ndarray | None = None  # Scorers cannot pass an offset.

    def predict(self, X: Any, offset: Any = None) -> Any:
        """The expected counts, exp(Xw + b + offset). A tensor if X is a tensor."""
        return _like(X, self._predictions(X, offset))

    def _predictions(self, X: Any, offset: Any = None) -> Tensor:
        scores = self._scores(X)[:, 0]
        offset = self._held_out_offset if offset is None else offset
        if offset is not None:
            scores += upload(read_column("offset", offset, len(scores)).copy(), scores.device)
        return scores.exp()

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """D², the share of the Poisson deviance that is explained beyond the exposure."""
        y, predictions, weights = map(on_host, (y, self._predictions(X, offset), sample_weight))
        offset = self._held_out_offset if offset is None else offset
        if offset is not None:
            # A count's deviance is its exposure times that of its rate.
            offsets = read_column("offset", offset, len(predictions))
            exposures = np.exp(offsets - offsets.max())
            y = column_or_1d(y) / exposures
            predictions = predictions / exposures
            weights = exposures * (1 if weights is None else np.asarray(weights))
        return d2_tweedie_score(y, predictions, sample_weight=weights, power=1)

    def alpha_max(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """As for the other estimators, with an offset."""
        return self._alpha_max_of(self._read_without_fitting(X, y, sample_weight, offset))

    def path(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        alphas: Any = 100,
        eps: float = 1e-3,
    ) -> RegularizationPath:
        """As for the other estimators, with an offset."""
        return self._path_of(self._read_without_fitting(X, y, sample_weight, offset), alphas, eps)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _centre(self, y: np.ndarray, shares: np.ndarray, ranks: Ranks) -> Any:
        if not any(ranks.gather(y.any())):
            raise ValueError("every count in y is 0, so the intercept has no finite optimum")
        return 0.0

    def _loss(self, data: Data) -> Loss:
        ranks = data.design.ranks
        least = min(ranks.gather(data.y.min(initial=0)))
        if least < 0:
            raise ValueError(f"y must be counts or rates of at least 0, got {least}")
        offsets = None if data.offsets is None else data.tensor(data.offsets)
        mean_count = ranks.sum_numbers(float((data.weights * data.y).sum()))
        return Poisson(data.tensor(data.y), data.tensor(data.weights), offsets, mean_count)


@dataclass(eq=False, repr=False, kw_only=True)
class Classifier(ClassifierMixin, LinearModel):
    """Logistic regression, or multinomial regression for more than two classes.

    Args:
        class_weight: A dict of weights by label, or "balanced". They multiply `sample_weight`.

    Attributes:
        classes_ (numpy.ndarray): The labels, in order.
    """

    if TYPE_CHECKING:
        classes_: np.ndarray = field(init=False)

    class_weight: Any = None

    def decision_function(self, X: Any) -> Any:
        """The score of each class, or of the second of two. A tensor if X is a tensor."""
        scores = self._scores(X)
        return _like(X, scores[:, 0] if scores.shape[1] == 1 else scores)

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithm of `predict_proba`."""
        return _like(X, self._class_scores(X).log_softmax(1))

    def predict_proba(self, X: Any) -> Any:
        """The probability of each of `classes_`. A tensor if X is a tensor."""
        return _like(X, self._class_scores(X).softmax(1))

    def predict(self, X: Any) -> Any:
        """The likeliest class. A tensor if X is a tensor and the labels are numbers."""
        best = self._class_scores(X).argmax(1)
        if isinstance(X, Tensor) and self.classes_.dtype.kind in "biuf":
            # Labels do not take the dtype of X, whose rounding could turn one into another.
            return _moved(upload(self.classes_.copy(), best.device)[best], X.device)
        return self.classes_[best.cpu().numpy()]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        y, predictions, weights = map(on_host, (y, self.predict(X), sample_weight))
        return accuracy_score(y, predictions, sample_weight=weights)

    def _class_scores(self, X: Any) -> Tensor:
        scores = self._scores(X)
        return torch.nn.functional.pad(scores, (1, 0)) if scores.shape[1] == 1 else scores

    def _task(self, data: Data) -> Task:
        kind = data.y.dtype.kind
        ranks = data.design.ranks
        with ranks.raising_together():
            if kind not in "biuf" or (kind == "f" and (data.y.round() != data.y).any()):
                check_classification_targets(data.y)
        data = _weighted_rows(self._with_class_weights(data))
        classes = _classes(data)
        if len(classes) < 2:
            raise ValueError(f"y needs two classes with weight, but has one class: {classes[0]!r}")
        shares = data.weights / ranks.sum_numbers(data.weights.sum())
        return Task(data, _class_loss(data, classes, shares), classes)

    def _shaped(self, task: Task, rows: np.ndarray, intercepts: np.ndarray) -> tuple[Any, Any]:
        # A shift that all classes share changes nothing, so pick the one that adds up to zero.
        shared = intercepts.mean(1, keepdims=True) if intercepts.shape[1] > 1 else 0
        return rows, intercepts - shared

    def _with_class_weights(self, data: Data) -> Data:
        if self.class_weight is None:
            return data
        classes = _classes(data)
        codes = np.searchsorted(classes, data.y)
        if hasattr(self.class_weight, "items"):
            by_label = dict(self.class_weight.items())
            unknown = set(by_label) - set(classes.tolist())
            if unknown and not set(classes.tolist()) <= set(by_label):
                raise ValueError(f"class_weight names labels that y lacks: {unknown}")
            given = (by_label.get(label, 1) for label in classes)
            factors = np.array([single("class_weight", weight) for weight in given])
        elif self.class_weight == "balanced":
            totals = np.bincount(codes, data.weights, len(classes))
            totals = np.array(data.design.ranks.sum_numbers(totals.tolist()))
            factors = 1 / np.where(totals > 0, totals, 1)
        else:
            raise ValueError(
                f"class_weight must be a dict or 'balanced', got {self.class_weight!r}"
            )
        return data._replace(weights=data.weights * factors[codes])

    def _held_out_loss(self, task: Task, data: Data) -> Loss:
        assert task.classes is not None
        data = self._with_class_weights(data)
        return _class_loss(data, task.classes, data.weights * np.isin(data.y, task.classes))


def _classes(data: Data) -> np.ndarray:
    own, _ = np.unique(data.y, return_counts=True)  # With counts it sorts, at a tenth of the cost.
    classes = np.unique(np.concatenate(data.design.ranks.gather(own)))
    check_size("classes", len(classes))
    return classes


def _class_loss(data: Data, classes: np.ndarray, weights: np.ndarray) -> Loss:
    if len(classes) == 2:
        return Logistic(data.tensor(2.0 * (data.y == classes[1]) - 1), data.tensor(weights))
    # A held-out label that is none of the classes has no weight, so any number serves.
    numbers = np.searchsorted(classes, data.y).clip(max=len(classes) - 1)
    return Multinomial(data.tensor(numbers), data.tensor(weights), len(classes))


def _weighted_rows(data: Data) -> Data:
    ranks = data.design.ranks
    with ranks.raising_together():
        if not data.weights.any():
            raise ValueError("sample weights must not all be zero")
    all_count = all(ranks.gather(data.weights.all()))
    return data if all_count else data.rows(np.flatnonzero(data.weights))


def _like(X: Any, result: Tensor) -> Any:
    if not isinstance(X, Tensor):
        return result.numpy()
    return _moved(result.to(X.dtype) if X.is_floating_point() else result, X.device)


def _moved(result: Tensor, device: torch.device) -> Tensor:
    """A device with no float64 has had its work done by the CPU."""
    narrows = result.device != device and result.dtype is torch.float64
    return (result.float() if narrows else result).to(device)
