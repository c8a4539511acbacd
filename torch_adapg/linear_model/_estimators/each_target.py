"""Several targets as separate problems on the same data, as scikit-learn's lasso takes them."""

import copy
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from .._data import Data, Targets, check_coefficients
from .base import LinearModel
from .grid import read_grid
from .path import RegularizationPath


class EachTarget(LinearModel):
    """Each target gets its own certificate, so one of a small scale is as exact as the rest."""

    _targets: ClassVar[Targets] = "one or several"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _fit(self, data: Data, X: Any, groups: Any) -> None:
        if data.y.ndim == 1:
            return super()._fit(data, X, groups)
        shape = data.y.shape[1], data.design.shape[1]
        check_coefficients(*shape)
        has_last_fit = np.shape(getattr(self, "coef_", ())) == shape
        twins = []
        for target, own in enumerate(_by_target(data)):
            twin = copy.copy(self)
            if has_last_fit:  # For a warm start.
                twin.coef_ = self.coef_[target]
                twin.intercept_ = self.intercept_[target]
            twin._fit(own, X, groups)  # noqa: SLF001
            twins.append(twin)
        self.coef_ = np.stack([twin.coef_ for twin in twins])
        self.intercept_ = np.array([twin.intercept_ for twin in twins])
        self.certificate_ = float(np.max([twin.certificate_ for twin in twins]))
        self.n_iter_ = max(twin.n_iter_ for twin in twins)

    def _alpha_max_of(self, data: Data) -> float:
        if data.y.ndim == 1:
            return super()._alpha_max_of(data)
        return max(map(self._alpha_max_of, _by_target(data)))

    def _path_of(self, data: Data, alphas: Any, eps: float) -> RegularizationPath:
        if data.y.ndim == 1:
            return super()._path_of(data, alphas, eps)
        grid = read_grid(alphas, eps, lambda: self._alpha_max_of(data))
        check_coefficients(data.design.shape[1], data.y.shape[1], len(grid))
        paths = [self._path_of(own, grid, eps) for own in _by_target(data)]
        return RegularizationPath(
            alphas=grid,
            coefs=np.stack([path.coefs for path in paths], 1),
            intercepts=np.stack([path.intercepts for path in paths], 1),
            certificates=np.max([path.certificates for path in paths], 0),
        )


def _by_target(data: Data) -> Iterator[Data]:
    return (data._replace(y=column) for column in data.y.T)
