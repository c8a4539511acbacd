"""The least-squares problem of one layer: minimize ½ tr((W − W*) H (W − W*)ᵀ) over sparse W.

H is the damped second moment of the layer's inputs in the pruned model. W* is the dense matrix
that best gives the dense model's outputs from those inputs. All tensors have a first dimension
for the groups.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._kernels.half_precision import wide_dtype
from ..._limits import LOOP_LIMIT
from ..._rule import PRESETS, next_step_size

# H gets a unit diagonal, plus this, plus its width over the number of samples.
LEAST_DAMPING = 0.02
DEAD_SCALE = 1e-4  # An input that was always zero counts as this share of a typical one.
RAMP_ITERATIONS = 24  # The mask grows for so many iterations.
TOLERANCE = 1e-4  # The squares of the entries that should be zero, as a share of the objective.
# A pruned entry would come back at about this multiple of its multiplier. From 1 on, masks cycle.
COMEBACK = 0.7
PAIR = PRESETS["3/2,3/4"]["q"], PRESETS["3/2,3/4"]["r"]

# From scores, which are negative for held zeros, and the share of the ramp that is done.
Selection = Callable[[Tensor, float], Tensor]


@dataclass
class Moments:
    """Sums over the samples, of inputs x and of the errors r that the outputs have already."""

    samples: Tensor
    second: Tensor  # Σ x xᵀ
    cross: Tensor  # Σ r xᵀ
    squared_errors: Tensor  # Σ ‖r‖²

    @classmethod
    def zeros(cls, matrices: Tensor) -> "Moments":
        groups, outputs, inputs = matrices.shape
        shapes = (1, 1), (inputs, inputs), (outputs, inputs), (1, 1)
        dtype = wide_dtype(matrices.dtype)
        return cls(*(matrices.new_zeros((groups, *shape), dtype=dtype) for shape in shapes))

    def add(self, groups: slice, inputs: Tensor, errors: Tensor) -> None:
        inputs = inputs.to(self.second.dtype)
        self.samples[groups] += inputs.shape[1]
        self.second[groups].baddbmm_(inputs.mT, inputs)
        self.cross[groups].baddbmm_(errors.mT, inputs)
        self.squared_errors[groups] += errors.square().sum((1, 2), keepdim=True)

    def are_finite(self) -> bool:
        sums = self.second.diagonal(dim1=1, dim2=2), self.squared_errors
        return all(each.isfinite().all() for each in sums)


class LayerFit:
    """The inputs are rescaled so that H⁻¹ has a unit diagonal.

    Then removing one entry alone costs half of its square, and one step size suits all columns.

    Attributes:
        target: W*.
        inverse: H⁻¹.
        output_energy: The mean of ‖Wx‖² over the samples.
    """

    def __init__(self, matrices: Tensor, moments: Moments) -> None:
        samples = moments.samples.clamp(min=1)
        second = moments.second / samples
        scale = _input_scales(second)
        second /= scale * scale.mT
        weight = matrices * scale
        self.output_energy = (weight @ second * weight).sum()

        width = second.shape[-1]
        damping = LEAST_DAMPING + width / samples
        second.diagonal(dim1=1, dim2=2).add_(damping[:, 0])
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(second))
        diagonal = inverse.diagonal(dim1=1, dim2=2)[:, None]

        # Regress the errors on the inputs, and drop the share of the fit that noise would explain
        # as well (James and Stein). With little data, little is left.
        cross = moments.cross / samples / scale
        correction = cross @ inverse
        explained = (correction * cross).sum((1, 2), keepdim=True)
        freedom = width - damping * diagonal.sum(2, keepdim=True)
        by_chance = freedom / samples * moments.squared_errors / samples
        weight += correction * torch.where(explained > by_chance, 1 - by_chance / explained, 0)

        root = diagonal.sqrt()
        self.target = weight / root
        self.inverse = inverse / (root * root.mT)
        self._unscale = root / scale
        self._held = matrices == 0

    def costs(self, columns: Tensor) -> Tensor:
        """For each row of column numbers, twice the rise in the objective if those alone went."""
        blocks = self.inverse[:, columns[:, :, None], columns[:, None, :]]
        parts = self.target[:, :, columns].movedim(1, -1)
        return (torch.linalg.solve(blocks, parts @ parts.mT)).diagonal(dim1=2, dim2=3).sum((0, 2))

    def drop(self, columns: Tensor) -> None:
        """Hold these columns at zero, and refit the others exactly."""
        rows = self.inverse[:, columns]
        shift = torch.linalg.solve(rows[:, :, columns], rows)
        self.target -= self.target[:, :, columns] @ shift
        self.inverse -= rows.mT @ shift
        # What is left there is rounding. A unit diagonal keeps later blocks invertible.
        self.target[:, :, columns] = 0
        self.inverse[:, columns] = 0
        self.inverse[:, :, columns] = 0
        self.inverse[:, columns, columns] = 1

    def solve(self, select: Selection | None = None) -> Tensor:
        """The best matrices with the zeros that they had, and with those that are selected."""
        if select is None and not self._held.any():
            return self.target * self._unscale
        # The groups lose about equal shares, whatever their scales.
        size = self.target.square().mean((1, 2), keepdim=True).sqrt()
        size = size.where(size > 0, 1)
        solution = _ada_ama(self.target / size, self.inverse, self._held, select)
        return solution * size * self._unscale


def _ada_ama(target: Tensor, inverse: Tensor, held: Tensor, select: Selection | None) -> Tensor:
    """AdaAMA under the constraint that masked entries are zero. Each row has its own step size.

    The dual Y has the multipliers, and the primal argmin is W = W* − Y H⁻¹.
    """
    weight = target.clone()
    dual = torch.zeros_like(target)
    step = torch.full_like(target[:, :, :1], 0.5)
    previous_step = step
    best = target
    least_violation = torch.full_like(step, torch.inf)
    mask = held.to(target.dtype)
    ramp = RAMP_ITERATIONS if select else 0
    for iteration in range(1, LOOP_LIMIT + 1):
        if select and iteration <= ramp:
            scores = torch.add(weight, dual, alpha=COMEBACK).abs_().masked_fill_(held, -1)
            mask = (select(scores, 1 - (1 - iteration / ramp) ** 3) | held).to(target.dtype)
        move = torch.addcmul(dual, step, weight).mul_(mask).sub_(dual)
        change = move @ inverse
        dual += move
        weight -= change

        squared_move = _row_dots(move, move)
        curvature = _row_dots(move, change) / squared_move
        lipschitz = (_row_dots(change.mul_(mask), change) / squared_move).sqrt()
        proposed = next_step_size(step, previous_step, curvature, lipschitz, PAIR, PAIR)
        previous_step = step
        step = proposed.where(squared_move > 0, step)  # At rest, the rule would grow without end.

        if iteration >= ramp:  # The iterates are not monotone, so each row keeps its best.
            violation = _row_dots(weight * mask, weight)
            best = weight.where(violation < least_violation, best)
            least_violation = torch.minimum(violation, least_violation)
            if least_violation.sum() <= TOLERANCE * _row_dots(dual, target - weight).sum():
                break
    return best.masked_fill(mask.bool(), 0)


def _row_dots(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first, second)[..., None]


def _input_scales(second: Tensor) -> Tensor:
    """The root mean square of each input, as (groups, 1, inputs). With no data they are equal."""
    scale = second.diagonal(dim1=1, dim2=2).sqrt()[:, None]
    typical = scale.mean(2, keepdim=True)
    for_dead = torch.where(typical > 0, DEAD_SCALE * typical, 1)
    return scale.where(scale > torch.finfo(scale.dtype).tiny ** 0.5, for_dead)
