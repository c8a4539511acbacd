"""Seeded nonlinear least squares as people write it: in SI units, from far starts, with habits.

These are not convex, so a fit is judged by how far SciPy's Levenberg–Marquardt method, in float64,
gets from where it ended.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_adapg import AdaPG, Result, minimize

from .raw_problems import single


class Curve(NamedTuple):
    function: Callable[[Tensor, Tensor], Tensor]
    inputs: tuple[float, float]
    truth: list[float]
    spreads: list[float] | float  # The logarithm of the start is off by about this.


CURVES = {
    "spectral line": Curve(
        lambda b, x: b[0] / (1 + ((x - b[1]) / b[2]) ** 2),
        (4.9e-7, 5.1e-7),
        [5, 5e-7, 5e-10],
        [0.5, 1e-3, 0.5],
    ),
    "refractive index": Curve(lambda b, x: b[0] + b[1] / x**2, (4e-7, 8e-7), [1.5, 4e-15], 0.3),
    "Arrhenius": Curve(lambda b, x: b[0] * (-b[1] / x).exp(), (300, 400), [1e13, 1e4], [1, 0.05]),
    "diode": Curve(lambda b, x: b[0] * (x / b[1]).expm1(), (0.3, 0.6), [1e-12, 0.03], [1, 0.05]),
    "saturation": Curve(lambda b, x: -b[0] * (-b[1] * x).expm1(), (1, 10), [200, 0.5], 2.0),
    "two exponentials": Curve(
        lambda b, x: b[0] + b[1] * (-b[3] * x).exp() + b[2] * (-b[4] * x).exp(),
        (0, 300),
        [0.4, 2, -1.5, 0.01, 0.025],
        2.0,
    ),
    "power law": Curve(lambda b, x: b[0] * (b[1] + x) ** -b[2], (7, 12), [2500, 45, 1.1], 0.2),
}
HABITS = "none", "clipping", "no zero_grad", "torch.distributions"


class CurveFit:
    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        name, self.curve = list(CURVES.items())[seed % len(CURVES)]
        self.habit, truth = HABITS[seed % len(HABITS)], np.array(self.curve.truth, float)
        self.name = f"{name}, habit: {self.habit}"
        self.inputs = torch.tensor(single(np.linspace(*self.curve.inputs, 100)))
        clean = self.curve.function(torch.tensor(truth), self.inputs).numpy()
        self.noise = rng.choice([1e-3, 1e-2, 1e-1]) * clean.std()
        self.targets = torch.tensor(single(clean + self.noise * rng.normal(size=100)))
        self.start = truth * np.exp(self.curve.spreads * rng.normal(size=len(truth)))

    def error(self, point: np.ndarray) -> float:
        def residuals(shares: Any) -> Tensor:
            found = self.curve.function(torch.as_tensor(shares) * torch.tensor(point), self.inputs)
            return ((found - self.targets) / self.noise).nan_to_num(1e30, 1e30, -1e30)

        def jacobian(shares: np.ndarray) -> Tensor:
            return torch.func.jacfwd(residuals)(torch.tensor(shares))

        ones = np.ones(len(point))
        best = scipy.optimize.leastsq(residuals, ones, Dfun=jacobian, ftol=1e-12, full_output=True)
        return (residuals(ones).square().sum() / residuals(best[0]).square().sum()).item() - 1

    def fit(self, dtype: torch.dtype, device: Any = "cpu", **options: Any) -> tuple[Result, float]:
        inputs, targets = (t.to(device, dtype) for t in (self.inputs, self.targets))
        b = torch.tensor(self.start).to(device, dtype).requires_grad_()
        optimizer = AdaPG([b], accelerate=True)

        def closure() -> Tensor:
            if self.habit != "no zero_grad":
                optimizer.zero_grad()
            fitted = self.curve.function(b, inputs)
            loss = (fitted - targets).square().mean()
            if self.habit == "torch.distributions":  # It raises where the curve is NaN.
                torch.distributions.Normal(fitted, 1.0)
            loss.backward()
            if self.habit == "clipping":
                torch.nn.utils.clip_grad_norm_([b], 1.0)
            return loss

        result = minimize(optimizer, closure, **options)
        return result, self.error(np.array(b.tolist()))


draw = CurveFit
