"""What all the estimators share: fitting, paths and scores."""

import copy
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._errors import level_of_user
from ..._validation import count, single
from .._data import Data, Targets, check_coefficients, read_data, read_design, upload
from .._losses import Loss
from .._penalties import flag, read_penalty
from .._solvers.path import PathSolver, Start, path_solver
from .._solvers.problem import Fit, Problem
from .grid import read_grid
from .path import RegularizationPath

TINY_DATA = 4000  # On so few entries, full precision costs no more than the call itself.


class Task(NamedTuple):
    """Data with no weightless rows, and its loss."""

    data: Data
    loss: Loss
    classes: np.ndarray | None = None
    centre: Any = 0.0  # Taken out of the targets, and added to the intercept later.
    l1_ratio: float | None = None  # It stands in for the estimator's own.


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(BaseEstimator):
    """Options and results that every estimator has.

    Args:
        fit_intercept: Whether to fit an intercept. It is never penalized.
        positive: Whether to keep every coefficient at zero or above.
        standardize: Whether the penalty acts on the coefficients of columns with unit variance, as
            in glmnet. `coef_` is in the units of X all the same.
        nonconvex: "mcp" or "scad" makes the L1 term level off, so that it does not shrink large
            coefficients. The fit is then a stationary point, and maybe not the best one.
        gamma: With those, the term is flat from gamma·alpha·l1_ratio on. By default it is 3 for
            MCP and 3.7 for SCAD.
        prox: Any g that `AdaPG` accepts, for the penalty alpha·g(w) in place of the estimator's
            own. It sees w as a vector, or with a row for each task or each of several classes.
        tol: The fit ends when `certificate_` is at most this.
        max_iter: The most rounds: each checks all the features, then improves a working set.
        device: Where to compute. `None` is the device of X, and the CPU for arrays.
        progress: Whether to show a progress bar. By default it appears on a terminal after 2 s.
        process_group: With a `torch.distributed` group, or `True` for all ranks, each rank passes
            its own rows and gets the model of them all. It is not pickled.

    Attributes:
        coef_ (numpy.ndarray): The coefficients, in double precision.
        intercept_ (float | numpy.ndarray): The intercept.
        certificate_ (float): The duality gap over the objective, which bounds the objective's
            relative error. With a custom prox, MCP or SCAD, the relative optimality residual.
        n_iter_ (int): The rounds that the fit took.
    """

    _targets: ClassVar[Targets] = "one"
    if TYPE_CHECKING:  # A dataclass must not take these results for options.
        coef_: np.ndarray = field(init=False)
        intercept_: Any = field(init=False)
        certificate_: float = field(init=False)
        n_iter_: int = field(init=False)

    fit_intercept: bool = True
    positive: bool = False
    standardize: bool = False
    nonconvex: str | None = None
    gamma: float | None = None
    prox: Any = None
    tol: float = 1e-5
    max_iter: int = 300
    device: str | torch.device | None = None
    progress: bool | None = None
    process_group: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit to arrays, data frames, SciPy sparse matrices or tensors. Returns the estimator.

        Warns with `ConvergenceWarning` if `tol` is not reached. An error keeps the last fit.
        """
        return self._fit_atomically(X, y, sample_weight)

    def alpha_max(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The smallest alpha at which all penalized coefficients are zero. It changes nothing."""
        return self._alpha_max_of(self._read_without_fitting(X, y, sample_weight, None))

    def path(
        self, X: Any, y: Any, sample_weight: Any = None, *, alphas: Any = 100, eps: float = 1e-3
    ) -> RegularizationPath:
        """Fit a range of alphas, each from the last solution. The estimator does not change.

        `alphas` lists them, or counts those to space evenly in the logarithm from `alpha_max` down
        to `eps` times that.
        """
        return self._path_of(self._read_without_fitting(X, y, sample_weight, None), alphas, eps)

    @property
    def penalty(self) -> str:
        """The kind of penalty, "l1", "elasticnet" or "l2", which `SelectFromModel` reads."""
        ratios = np.asarray(getattr(self, "l1_ratio_", getattr(self, "l1_ratio", 1)))
        if self.prox is not None or (ratios == 1).all():
            return "l1"
        return "elasticnet" if ratios.any() else "l2"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "process_group": None}

    def __sklearn_clone__(self) -> Any:
        """A process group cannot be copied, so clones share it."""
        twin = BaseEstimator.__sklearn_clone__(copy.copy(self))
        twin.process_group = self.process_group
        return twin

    def _fit(self, data: Data, X: Any, groups: Any) -> None:
        raise NotImplementedError

    def _task(self, data: Data) -> Task:
        raise NotImplementedError

    def _held_out_loss(self, task: Task, data: Data) -> Loss:
        """The loss of other data, in the terms of this task. Its weights are not normalized."""
        raise NotImplementedError

    def _shaped(self, task: Task, rows: np.ndarray, intercepts: np.ndarray) -> tuple[Any, Any]:
        """`coef_` and `intercept_` as scikit-learn shapes them, with one more first dimension."""
        raise NotImplementedError

    def _fit_atomically(
        self, X: Any, y: Any, sample_weight: Any, offset: Any = None, groups: Any = None
    ) -> Any:
        before = dict(self.__dict__)
        try:
            data = read_data(self, X, y, sample_weight, offset, self._targets)
            self._fit(data, X, groups)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _read_without_fitting(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Data:
        twin = copy.copy(self)
        twin.process_group = self.process_group
        return read_data(twin, X, y, sample_weight, offset, self._targets)

    def _alpha_max_of(self, data: Data) -> float:
        with self._path_solver(self._task(data)) as solver:
            return solver.alpha_max()

    def _path_of(self, data: Data, alphas: Any, eps: float) -> RegularizationPath:
        task = self._task(data)
        with self._path_solver(task) as solver:
            grid = read_grid(alphas, eps, solver.alpha_max)
            check_coefficients(data.design.shape[1], task.loss.outputs, len(grid))
            fits = self._solve(solver, grid)
        certificates = np.array([fit.certificate for fit in fits])
        return RegularizationPath(grid, *self._arrays(task, fits), certificates)

    def _path_solver(self, task: Task) -> AbstractContextManager[PathSolver]:
        design = task.data.design
        check_coefficients(design.shape[1], task.loss.outputs)
        ratio = getattr(self, "l1_ratio", 1.0) if task.l1_ratio is None else task.l1_ratio
        penalty = read_penalty(self, task.data, ratio, joins_outputs=self._targets == "several")
        task.loss.ranks = design.ranks
        problem = Problem(design, task.loss, bool(self.fit_intercept))
        standardize = flag("standardize", self.standardize)
        return path_solver(problem, penalty, standardize, type(self).__name__, self.progress)

    def _arrays(self, task: Task, fits: list[Fit]) -> tuple[np.ndarray, np.ndarray]:
        coefs = np.zeros((len(fits), len(fits[0].intercept), task.data.design.shape[1]))
        for coef, fit in zip(coefs, fits):
            coef[:, fit.features] = fit.rows.T
        own = np.array([fit.intercept for fit in fits])
        intercepts = task.data.design.ranks.from_first_rank(own)
        return self._shaped(task, coefs, intercepts)

    def _fit_at(
        self, task: Task, alphas: np.ndarray, warm_start: bool = False, polish: bool = False
    ) -> None:
        """At the last of these alphas, by way of the others."""
        design = task.data.design
        start = None
        own = warm_start and hasattr(self, "coef_") and self._fitted()
        last = design.ranks.from_first_rank(own) if warm_start else None
        if last:
            coefficients, intercept = last
            if coefficients.shape == (design.shape[1], task.loss.outputs):
                start = coefficients, intercept - task.centre
        tiny = design.stored <= TINY_DATA and design.device.type == "cpu" and self.prox is None
        tiny = tiny and design.ranks.size == 1
        with self._path_solver(task) as solver:
            fit = self._solve(solver, alphas, start)[-1]
            if (polish or tiny) and fit.certificate <= self.tol:
                fit = solver.polished(fit)
        self.__dict__.update(self._results(task, fit))

    def _results(self, task: Task, fit: Fit) -> dict[str, Any]:
        (coef,), (intercept,) = self._arrays(task, [fit])
        results = {"coef_": coef, "intercept_": intercept if intercept.ndim else float(intercept)}
        results.update(certificate_=fit.certificate, n_iter_=max(fit.rounds, 1))
        return results if task.classes is None else results | {"classes_": task.classes}

    def _solve(
        self, solver: PathSolver, alphas: np.ndarray, start: Start | None = None
    ) -> list[Fit]:
        tol = single("tol", self.tol)
        max_iter = count("max_iter", self.max_iter, 1)
        fits = solver.solve(alphas.tolist(), tol, max_iter, start)
        for alpha, fit in zip(alphas, fits):
            if not fit.certificate <= tol:
                message = _shortfall(type(self).__name__, alpha, fit, tol, max_iter)
                warnings.warn(message, ConvergenceWarning, stacklevel=level_of_user())
                break
        return fits

    def _fitted(self) -> Start:
        arrays = np.atleast_2d(self.coef_).T, np.atleast_1d(self.intercept_)
        coefficients, intercept = (np.array(a, float, order="C") for a in arrays)
        return coefficients, intercept

    def _scores(self, X: Any) -> Tensor:
        check_is_fitted(self, "coef_")
        design = read_design(self, X, None, reset=False)
        coefficients, intercept = self._fitted()
        return design.times(coefficients) + upload(intercept, design.device)


def _shortfall(name: str, alpha: float, fit: Fit, tol: float, max_iter: int) -> str:
    if fit.is_separable:
        return (
            f"{name} has no minimum at alpha={alpha:.3g}: the classes are separable by features "
            f"with no penalty, so their coefficients grow without end. Penalize those features."
        )
    return (
        f"{name} did not converge in max_iter={max_iter} rounds at alpha={alpha:.3g}: the "
        f"certificate {fit.certificate:.3g} exceeds tol={tol}. Raise max_iter or tol, or look for "
        f"columns that are nearly dependent."
    )
