"""What every optimality check is asked, and what it answers."""

from typing import Literal, NamedTuple

import torch

VIOLATION = 10.0  # A row of Ax may be off by this times the objective's threshold, relatively.
ZERO_OBJECTIVE = 1e-2  # If the objective is about zero, x may be off by this share of tol.
LAST_RESORT = 10.0  # A run that can go no further may be off by this times the usual tol.

Divergence = Literal["infeasible", "unbounded"]
Fault = Literal["flat", "not finite", "wrong gradient", "kink", "no minimum"]


class Thresholds(NamedTuple):
    """What would pass. Sizes of x are in the metric of each coordinate's own scale."""

    objective: float  # The objective's error, relative to its value.
    point: float  # The relative error of x, for an objective that is about zero.
    entry: float  # A residual, relative to the terms that make it up.
    zero: float  # An x of this norm may stand for a solution of exactly zero.


class Tolerance(NamedTuple):
    tol: float
    usual: float  # The default for the dtype.
    eps: float

    @classmethod
    def of(cls, tol: float | None, dtypes: set[torch.dtype], least: float = 0.0) -> "Tolerance":
        """The tolerance for the narrowest of the dtypes. The default is never under `least`."""
        is_double = dtypes <= {torch.float64, torch.complex128}
        usual = max(1e-8 if is_double else 1e-5, least)
        eps = torch.finfo(torch.float64 if is_double else torch.float32).eps
        return cls(usual if tol is None else tol, usual, eps)

    def thresholds(self, *, is_stuck: bool, peak_norm: float = 0.0) -> Thresholds:
        tol = max(self.tol, self.usual) if is_stuck else self.tol
        zero = tol * min(peak_norm, 1.0)
        if not is_stuck:
            return Thresholds(tol, ZERO_OBJECTIVE * tol, tol**0.5, zero)
        objective = max(tol, LAST_RESORT * self.usual)
        return Thresholds(objective, tol, (LAST_RESORT * tol) ** 0.5, zero)


class Optimality(NamedTuple):
    passed: bool
    gap: float  # The objective can still fall by this: at least, if the check did not pass.
    at_precision: bool = False  # Whether rounding x would cost as much as the gap.
    noise: float = 0.0  # The gradient's noise in roundings of its dtype, if that matters.
    violation: float = 0.0  # Constraints on Ax failed by this, relative to their terms.
    is_partial: bool = False  # Whether some directions with a slope were left untried.
    fault: Fault | None = None  # What kept the check from passing.
    certificate: Divergence | None = None  # What has been proved of the problem.
