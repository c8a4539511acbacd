"""The solutions along a range of alphas."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._plotting import axes


@dataclass(frozen=True)
class RegularizationPath:
    """Solutions from the largest alpha to the smallest; each array has an entry for each alpha.

    Attributes:
        alphas: The alphas, in decreasing order.
        coefs: The `coef_` at each.
        intercepts: The `intercept_` at each.
        certificates: The `certificate_` at each.

    Examples:
        >>> from torch_adapg.linear_model import Lasso, RegularizationPath
        >>> X = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
        >>> path: RegularizationPath = Lasso().path(X, [4, 2, -2, -4], alphas=[2.0, 0.5])
        >>> path.coefs.round(2)
        array([[1. , 0. ],
               [2.5, 0.5]])
    """

    alphas: np.ndarray
    coefs: np.ndarray
    intercepts: np.ndarray
    certificates: np.ndarray

    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient that is ever nonzero against alpha. Returns the axes."""
        ax = axes(ax)
        curves = self.coefs.reshape(len(self.alphas), -1)
        if curves.any():
            ax.plot(self.alphas, curves[:, curves.any(axis=0)])
        ax.set(xscale="log", xlabel="alpha", ylabel="coefficient")
        ax.invert_xaxis()
        return ax
