"""A diagonal metric for x and for each y, and the norm of each A in it, from products alone."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._kernels.blocks import dot
from ..._kernels.proximal_gradient import Scale, times
from ..._problem import (
    CompositeTerm,
    Evaluation,
    Neighbourhood,
    Problem,
    adjoint_sum,
    equilibrate,
    replicated_sum,
)
from ..shared.first_step import FirstStepSearch, first_step
from ..shared.step_sizes import StepSizes

FEW_PROBES = 4  # Enough to tell whether the rows or the columns differ in size at all.
MANY_PROBES = 32  # Enough for the size of each to about an eighth.
ROUNDS = 3
WIDE_SPREAD = 1.5
CHANCE_VARIANCE = 0.645  # The variance of the logarithm of a χ² with FEW_PROBES degrees of freedom.
LANCZOS_STEPS = 10
EXHAUSTED = 1e-3  # A Lanczos vector this short, relative to the eigenvalue, adds nothing.


class Scaling:
    """Finds the scales of the variables and of the terms, and leaves their values as they were."""

    def __init__(self, problem: Problem, here: Evaluation, loss: float) -> None:
        self.terms = problem.composite_terms
        self.variables = here.variables
        # The same draws on every rank, and none from the user's stream.
        self.generator = torch.Generator().manual_seed(0)
        self.near = Neighbourhood(problem, here, _gradient_step(problem, here), seed=0)
        self.curved = torch.zeros_like(self.near.active)
        self.lipschitz = 0.0  # A first guess at the L of ∇f, in the metric.
        follows_f = problem.repeatable and self._follow_curvature(loss)
        if len(self.terms) > 1:  # Make the terms comparable.
            for term in self.terms:
                self._balance_rows(term, by_entry=False)
        # More rounds would tend to equal sums of squares, which a sparse matrix cannot have. So
        # there is another only if a few large rows have hidden the columns' own sizes.
        for _ in range(ROUNDS):
            if not follows_f:
                self._balance_columns()
            spreads = [self._balance_rows(t, t.h._takes_entry_steps()) for t in self.terms]
            if follows_f or max(spreads) < WIDE_SPREAD:
                break

    def norm(self, term: CompositeTerm) -> float:
        """‖A‖ in the metric from below, by the Lanczos iteration on AAᵀ."""
        vector = self._draw(term.buffers.dual)
        previous = vector
        beta = 0.0
        table = torch.zeros(LANCZOS_STEPS + 1, LANCZOS_STEPS + 1, dtype=torch.float64, device="cpu")
        length = math.sqrt(self._dot(vector, vector))
        for k in range(LANCZOS_STEPS if length else 0):
            vector = vector / length
            product = self._rows(term, self._columns([term], [vector])) - beta * previous
            alpha = self._dot(vector, product)
            table[k, k] = alpha
            previous = vector
            vector = product - alpha * vector
            beta = math.sqrt(self._dot(vector, vector))
            length = beta
            if not beta > EXHAUSTED * alpha:
                break
            table[k + 1, k] = beta * (k + 1 < LANCZOS_STEPS)
        return math.sqrt(torch.linalg.eigvalsh(table.nan_to_num(0.0))[-1].item()) or 1.0

    def _follow_curvature(self, loss: float) -> bool:
        """If the entries differ in their curvature under f, that sets their scales."""
        near = self.near
        found = equilibrate(self.near, loss)
        self.curved = found.curved
        count, logs = near.sums(found.curved, found.scales.log() * found.curved)
        if not count:
            return False
        typical = math.exp(logs / count)
        self.lipschitz = 1 / typical / typical
        if not found.was_uniform:
            scales = near.admissible((found.scales / typical).where(found.curved, 1.0))
            for v, scale in zip(self.variables, scales):
                v.scale = scale
        return not found.was_uniform

    def _balance_columns(self) -> None:
        def probe() -> Sequence[Tensor]:
            return self._columns(self.terms, [self._draw(t.buffers.dual) for t in self.terms])

        near = self.near
        factors = _inverse_sizes(probe, [True] * len(self.variables))
        if len(factors) == 1 and not isinstance(factors[0], Tensor):
            return
        scales = near.flat([v.scale * factor for v, factor in zip(self.variables, factors)])
        scales = scales / math.exp(near.sums(scales.log())[0] / near.entries)
        # A longer step for some entries of a curved f would shorten that of all the others.
        scales = scales.where(~self.curved, scales.clamp(max=1.0))
        for v, factor, scale in zip(self.variables, factors, near.admissible(scales)):
            is_even = not (isinstance(factor, Tensor) or isinstance(v.scale, Tensor))
            is_pooled = is_even and isinstance(scale, Tensor)
            v.scale = torch.as_tensor(scale).mean().nan_to_num(1.0).item() if is_pooled else scale

    def _balance_rows(self, term: CompositeTerm, by_entry: bool) -> float:
        """Scale the rows to norms of about 1, and return the spread of their log norms."""

        def probe() -> Sequence[Tensor]:
            return [self._rows(term, [self._draw(v.x) for v in self.variables])]

        (factor,) = _inverse_sizes(probe, [by_entry])
        term.scale = term.scale * factor
        return factor.log().std().item() if isinstance(factor, Tensor) else 0.0

    def _columns(self, terms: Sequence[CompositeTerm], duals: Sequence[Tensor]) -> list[Tensor]:
        sums = adjoint_sum(terms, [times(y, term.scale) for term, y in zip(terms, duals)])
        return [times(part, v.scale) for v, part in zip(self.variables, sums)]

    def _rows(self, term: CompositeTerm, parts: Sequence[Tensor]) -> Tensor:
        image = term.map([times(part, v.scale) for v, part in zip(self.variables, parts)])
        return times(image, term.scale)

    def _dot(self, first: Tensor, second: Tensor) -> float:
        return replicated_sum(self.near.problem, [dot(first, second)])

    def _draw(self, like: Tensor) -> Tensor:
        values = torch.randn(like.shape, dtype=like.dtype, device="cpu", generator=self.generator)
        return values.to(like.device)


def _gradient_step(problem: Problem, here: Evaluation) -> float:
    """A step size for f + g alone, from which to probe."""
    if not problem.repeatable:
        return 1.0
    sizes = StepSizes()
    first_step(problem, here, sizes, FirstStepSearch())
    here.restore_last_point()
    return sizes.current


def _inverse_sizes(probe: Callable[[], Sequence[Tensor]], by_entry: list[bool]) -> list[Scale]:
    """One over the root mean square of the responses: for each entry only where they differ."""

    def squares(count: int) -> list[Tensor]:
        totals = [part.abs().square() for part in probe()]
        for _ in range(count - 1):
            totals = [total + part.abs().square() for total, part in zip(totals, probe())]
        return [total / count for total in totals]

    means = squares(FEW_PROBES)
    uneven = [allowed and _is_uneven(mean) for allowed, mean in zip(by_entry, means)]
    factors: list[Scale] = []
    for mean, is_uneven in zip(squares(MANY_PROBES) if any(uneven) else means, uneven):
        common = (mean.sum() / mean.count_nonzero()).rsqrt().nan_to_num(1.0).item() or 1.0
        factors.append(mean.rsqrt().where(mean > 0, common) if is_uneven else common)
    return factors


def _is_uneven(squares: Tensor) -> bool:
    """Whether chance fails to explain how those that are not zero differ."""
    values = squares[squares > 0]
    count = len(values)
    if count < 2:
        return False
    values = values / values.mean()
    least, most, variance = torch.stack([*values.aminmax(), values.log().var()]).tolist()
    # Each of these bounds is passed by chance about once in a thousand.
    stands_out = least < 0.02 / math.sqrt(count) or most > 5 + math.log(count) / 2
    return stands_out or variance > 2 * CHANCE_VARIANCE + 10 / count
