"""What all the estimators share: fitting, paths and scores."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._progress import Progress
from .._validation import checked, count, single
from ._data import Data, on_host, read_data, read_design
from ._losses import Loss
from ._path import RegularizationPath
from ._penalties import Custom, Penalty
from ._solver import Fit, Solver


class Task(NamedTuple):
    """Data with no weightless rows, and its loss."""

    data: Data
    loss: Loss
    classes: np.ndarray | None = None
    offset: float = 0.0  # taken out of the targets, and owed to the intercept


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(BaseEstimator):
    """Options and results that every estimator has.

    Args:
        fit_intercept: Whether to fit an intercept. It is never penalized.
        tol: The fit ends when `certificate_` is at most this.
        max_iter: The most rounds: each checks all the features, then improves a working set.
        device: Where to compute. `None` is the device of X, and the CPU for arrays.
        progress: Whether to show a progress bar. By default it appears on a terminal after 2 s.

    Attributes:
        coef_ (numpy.ndarray): The coefficients, in double precision.
        intercept_ (float | numpy.ndarray): The intercept.
        certificate_ (float): The duality gap over the objective, which bounds the objective's
            relative error. With `alpha=0` or a custom prox, the relative optimality residual.
        n_iter_ (int): The rounds that the fit took.
    """

    fit_intercept: bool = True
    tol: float = 1e-5
    max_iter: int = 300
    device: str | torch.device | None = None
    progress: bool | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit to arrays, data frames, SciPy sparse matrices or tensors. Returns the estimator.

        Warns with `ConvergenceWarning` if `tol` is not reached. An error keeps the last fit.
        """
        before = dict(self.__dict__)
        try:
            self._fit(read_data(self, X, y, sample_weight))
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def alpha_max(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The smallest alpha at which every coefficient is zero. The estimator does not change."""
        return self._alpha_max(self._task(read_data(clone(self), X, y, sample_weight)))

    def path(
        self, X: Any, y: Any, sample_weight: Any = None, *, alphas: Any = 100, eps: float = 1e-3
    ) -> RegularizationPath:
        """Fit a range of alphas, each from the last solution. The estimator does not change.

        `alphas` lists them, or counts those to space evenly in the logarithm from `alpha_max` down
        to `eps` times that.
        """
        task = self._task(read_data(clone(self), X, y, sample_weight))
        grid = self._grid(task, alphas, eps)
        fits = self._solve(task, grid)
        coefs, intercepts = zip(*(self._arrays(task, fit) for fit in fits))
        certificates = np.array([fit.certificate for fit in fits])
        return RegularizationPath(grid, np.array(coefs), np.array(intercepts), certificates)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit(self, data: Data) -> None:
        raise NotImplementedError

    def _task(self, data: Data) -> Task:
        raise NotImplementedError

    def _held_out_loss(self, task: Task, data: Data) -> Loss:
        """The loss of other data, in the terms of this task. Its weights are not normalized."""
        raise NotImplementedError

    def _penalty(self, alpha: float, data: Data) -> Penalty:
        raise NotImplementedError

    def _arrays(self, task: Task, fit: Fit) -> tuple[np.ndarray, Any]:
        """`coef_` and `intercept_`, shaped as scikit-learn's."""
        coefficients, intercept = (
            t.cpu().numpy().copy() for t in (fit.coefficients.T, fit.intercept)
        )
        if task.classes is None:
            return coefficients[0], float(intercept[0]) + task.offset
        # A shift that all classes share changes nothing, so pick the one that adds up to zero.
        return coefficients, intercept - (intercept.mean() if len(intercept) > 1 else 0)

    def _fit_at(self, task: Task, alpha: float, warm_start: bool = False, polish: int = 0) -> None:
        (fit,) = self._solve(task, np.array([alpha]), warm_start, polish)
        self.coef_, self.intercept_ = self._arrays(task, fit)
        self.certificate_, self.n_iter_ = fit.certificate, max(fit.rounds, 1)
        if task.classes is not None:
            self.classes_ = task.classes

    def _solve(
        self, task: Task, alphas: np.ndarray, warm_start: bool = False, polish: int = 0
    ) -> list[Fit]:
        tol, max_iter = single("tol", self.tol), count("max_iter", self.max_iter, 1)
        with torch.no_grad(), Progress(type(self).__name__, None, self.progress) as bar:
            solver = Solver(task.data.design, task.loss, bool(self.fit_intercept))
            if warm_start and hasattr(self, "coef_"):
                coefficients, intercept = self._fitted(task.data.design.device)
                if coefficients.shape == solver.coefficients.shape:
                    solver.start_from(coefficients, intercept - task.offset)
            penalties = (self._penalty(alpha, task.data) for alpha in alphas.tolist())
            fits = [solver.solve(penalty, tol, max_iter, bar) for penalty in penalties]
            if polish:
                finer = solver.solve(
                    self._penalty(float(alphas[-1]), task.data), 1e-12, polish, bar
                )
                if finer.certificate < fits[-1].certificate <= tol:
                    fits[-1] = finer._replace(rounds=fits[-1].rounds + finer.rounds)
        if short := [(a, f.certificate) for a, f in zip(alphas, fits) if not f.certificate <= tol]:
            warnings.warn(
                f"{type(self).__name__} did not converge in max_iter={max_iter} rounds at "
                f"alpha={short[0][0]:.3g}: the certificate {short[0][1]:.3g} exceeds tol={tol}. "
                f"Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return fits

    def _alpha_max(self, task: Task) -> float:
        penalty = self._penalty(1.0, task.data)
        if isinstance(penalty, Custom) or not getattr(penalty, "l1_ratio", 1):
            raise ValueError("a custom prox or l1_ratio=0 has no alpha_max: list the alphas")
        return Solver(task.data.design, task.loss, bool(self.fit_intercept)).alpha_max(penalty)

    def _grid(self, task: Task, alphas: Any, eps: float) -> np.ndarray:
        if isinstance(alphas, Integral):
            eps = single("eps", checked("eps", eps, "in (0, 1]", lambda v: 0 < v <= 1))
            spread = np.geomspace(1, eps, count("alphas", alphas, 1))
            return (self._alpha_max(task) or 1e-15) * spread
        grid = np.asarray(on_host(alphas), dtype=np.float64)
        if grid.ndim != 1 or not grid.size or not (np.isfinite(grid) & (grid >= 0)).all():
            raise ValueError(f"alphas must be a count, or non-negative numbers, got {alphas!r}")
        return np.sort(grid)[::-1].copy()

    def _fitted(self, device: torch.device) -> tuple[Tensor, Tensor]:
        arrays = np.atleast_2d(self.coef_).T, np.atleast_1d(self.intercept_)
        coefficients, intercept = (torch.tensor(np.ascontiguousarray(a, float)) for a in arrays)
        return coefficients.to(device), intercept.to(device)

    def _scores(self, X: Any) -> Tensor:
        check_is_fitted(self, "coef_")
        design = read_design(self, X, None, reset=False)
        coefficients, intercept = self._fitted(design.device)
        return design.times(coefficients) + intercept
