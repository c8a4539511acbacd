"""Columns of unit variance, and the way between their coefficients and the user's."""

import numpy as np
from torch import Tensor

from .design import Design, read


class Standardization:
    """As in glmnet, a variance is weighted and about the mean, with or without an intercept."""

    design: Design

    def __init__(self, design: Design, weights: Tensor, fit_intercept: bool) -> None:
        means, variances = design.moments(weights)
        # A constant column is of no use beside an intercept, and otherwise stays as it is.
        factors = variances.rsqrt().where(variances > 0, float(not fit_intercept))
        # Centring saves the digits of single precision. Ranks may differ in whether they can.
        centres = fit_intercept and design.ranks.size == 1
        self.design, shifts = design.rescaled(means * centres, factors)
        self.design.share(design.ranks)
        self.factors, self.shifts = read(factors, shifts[:, 0])

    def to_user(
        self, features: np.ndarray, rows: np.ndarray, intercept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = rows * self.factors[features]
        return rows, intercept - self.shifts[features] @ rows

    def from_user(self, rows: np.ndarray, intercept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows / np.where(self.factors, self.factors, np.inf), intercept + self.shifts @ rows
