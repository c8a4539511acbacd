"""Semismooth Newton steps on the augmented Lagrangian of a model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._limits import LOOP_LIMIT
from ..objective import transposed_jacobian_times
from .hessian import rows_times_jacobian
from .model import ROUNDING, Model

ACCURACY = 1e-4  # The decrease that is left may be this share of that of the multipliers' update.
FLAT_ENOUGH = 1e-2  # A line search ends at this share of the first slope.
STRETCH = 100.0  # With nothing better to go by, a length or a shift changes by this.


class Lagrangian(NamedTuple):
    """The augmented Lagrangian of a model.

    Its gradient is c + (RᵀR + damping)·θ + proximity·(θ − center) + Aᵀy(θ).
    There y(θ) = prox_{σh*}(duals + σ·(z₀ + Aθ)), with the penalties σ, so only proxes are needed.
    """

    model: Model
    duals: Tensor
    penalties: Tensor
    center: Tensor
    proximity: float
    damping: float

    def minimize(self) -> tuple[Tensor, Tensor]:
        """θ and y(θ), from the center."""
        model = self.model
        move = torch.zeros_like(self.center)
        # Counted from the center, the images have only the rounding of the move.
        first_images = model.start + model.matrix @ self.center
        images = first_images
        duals = self._duals(images)
        gradient = self._smooth_gradient(move) + duals @ model.matrix
        for _ in range(LOOP_LIMIT):
            factor = self._factor(images)
            direction = -torch.cholesky_solve(gradient[:, None], factor)[:, 0]
            length = self._step_length(move, images, direction, (gradient @ direction).item())
            move = move + length * direction
            images = first_images + model.matrix @ move
            duals = self._duals(images)
            gradient = self._smooth_gradient(move) + duals @ model.matrix
            left = torch.linalg.solve_triangular(factor, gradient[:, None], upper=False)
            update = ((duals - self.duals).square() / self.penalties).sum()
            update += self.proximity * move.square().sum()
            noise = self._noise(move, images, duals)
            if not length or not left.square().sum() > ACCURACY * update + noise:
                break
        return self.center + move, duals

    def _noise(self, move: Tensor, images: Tensor, duals: Tensor) -> Tensor:
        """The decrease that rounding alone would promise."""
        model = self.model
        of_images = self.penalties @ (images.square() + move.square().sum() / model.weights)
        of_gradient = model.dual_norm(duals) ** 2 + model.slope.square().sum()
        of_gradient = of_gradient + (model.root @ self.center).square().sum()
        return ROUNDING**2 * (of_images + of_gradient / (self.proximity + self.damping))

    def _duals(self, images: Tensor) -> Tensor:
        return self.model.h.conjugate_prox(self.duals + self.penalties * images, self.penalties)

    def _smooth_gradient(self, move: Tensor) -> Tensor:
        theta = self.center + move
        pull = self.damping * theta + self.proximity * move
        return self.model.slope + self.model.hessian @ theta + pull

    def _factor(self, images: Tensor) -> Tensor:
        """The Cholesky factor of a generalized Hessian."""
        model = self.model
        h = self.model.h
        hessian = model.hessian.clone()
        columns = self.duals + self.penalties * images, self.penalties, model.matrix.T
        for block, argument, penalties, transposed in zip(h.blocks, *map(h.pieces, columns)):
            with torch.enable_grad():
                argument = argument.detach().requires_grad_()
                duals = block.conjugate_prox(argument, penalties)
            if block.is_diagonal:
                curvatures = transposed_jacobian_times(duals, argument, penalties)
                active = (curvatures > ROUNDING * penalties).nonzero()[:, 0]
                rows = transposed.T[active]
                hessian.addmm_(rows.T * curvatures[active], rows)
            else:
                products = rows_times_jacobian(duals, argument, transposed).nan_to_num(0.0)
                hessian.addmm_(products * penalties, transposed.T)
        shift = self.proximity + self.damping
        while True:
            hessian.diagonal().add_(shift)
            factor, has_failed = torch.linalg.cholesky_ex(hessian)
            if not has_failed or shift == math.inf:
                return factor
            shift = max(STRETCH * shift, ROUNDING * hessian.diagonal().amax().item())

    def _step_length(self, move: Tensor, images: Tensor, direction: Tensor, first: float) -> float:
        model = self.model
        moved = model.matrix @ direction
        smooth = (self._smooth_gradient(move) @ direction).item()
        curvature = (model.root @ direction).square().sum().item()
        curvature += (self.proximity + self.damping) * direction.square().sum().item()

        def slope(t: float) -> float:
            return smooth + t * curvature + (self._duals(images + t * moved) @ moved).item()

        return _root(slope, first) if first < 0 else 0.0


def _root(slope: Callable[[float], float], first: float) -> float:
    """Where a rising function is about zero, by Dekker's method. It is `first` at 0."""
    low = 0.0
    high = math.inf
    last = 0.0
    last_value = first
    t = 1.0
    for _ in range(LOOP_LIMIT):
        value = slope(t)
        if abs(value) <= -FLAT_ENOUGH * first:
            return t
        low, high = (t, high) if value < 0 else (low, t)
        secant = t - value * (t - last) / (value - last_value) if value != last_value else math.nan
        last = t
        last_value = value
        if high == math.inf:
            t = secant if t < secant < STRETCH * t else STRETCH * t
        elif low < secant < high:
            t = secant
        else:
            t = math.sqrt(low * high) if low else high / STRETCH
        if high - low <= ROUNDING * low:
            break
    return high if high < math.inf else low
