"""An evaluated point as one flat vector, with f and g around it."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._distributed import GlobalSums, part_of
from .._limits import SMALL_TEMPORARY
from ..prox import Joint
from ..prox._arithmetic import split
from .variables import Evaluation, Problem, Scale, concatenated


class Neighbourhood:
    """Holds this rank's part of the groups that can move. It leaves the variables as they were."""

    def __init__(self, problem: Problem, here: Evaluation, step_size: float, seed: int) -> None:
        self.problem = problem
        self.precision = here.precision
        self.groups = [group for group in here.groups if group.lr and group.variables]
        self.variables = Evaluation(None, self.groups).variables
        self.entries = sum(problem.ranks.entries(v.tensor) for v in self.variables)
        if problem.ranks.is_split:
            self.entries = round(problem.ranks.sum_numbers(self.entries) / problem.ranks.copies)
        self.point = concatenated([v.x for v in self.variables])
        self.gradient = concatenated([v.grad for v in self.variables])
        # The root of the step that the method takes in each entry.
        steps = [(v, step_size * group.lr) for group in self.groups for v in group.variables]
        self.own_scales = [v.scale * math.sqrt(step) for v, step in steps]
        self._shares = self.flat([v.share for v in self.variables]) if problem.ranks.size > 1 else 1
        # The same draws on every rank, and none from the user's stream.
        self._generator = torch.Generator().manual_seed(seed)

    @cached_property
    def own_residual(self) -> Tensor:
        return self.residual(self.point, self.gradient, self.own_scales)

    @cached_property
    def active(self) -> Tensor:
        """The entries that the penalty does not hold at zero."""
        return (self.point != 0) | (self.own_residual != 0)

    def flat(self, scales: Sequence[Scale]) -> Tensor:
        pairs = zip(scales, self.variables)
        return concatenated([scale * torch.ones_like(v.x.real) for scale, v in pairs])

    def parts(self, vector: Tensor) -> list[Tensor]:
        """The vector in the shapes, devices and precisions of the variables."""
        pieces = split(vector, [v.x.numel() for v in self.variables])
        likes = [v.x if vector.is_complex() else v.x.real for v in self.variables]
        return [
            (piece if like.is_complex() else piece.real).reshape(like.shape).to(like)
            for piece, like in zip(pieces, likes)
        ]

    def sums(self, *vectors: Tensor) -> list[float]:
        """The real part of each vector's sum over all ranks."""
        totals = GlobalSums(self.problem.ranks, 1, len(vectors))
        real = self.point.real.dtype
        totals.add(0, 1.0, [(vector.real.to(real) * self._shares).sum() for vector in vectors])
        return totals.read()[0]

    def dot(self, first: Tensor, second: Tensor) -> float:
        return self.sums(first.conj() * second)[0]

    def random_signs(self) -> Tensor:
        """This rank's part of the signs that a single process would draw."""
        ranks = self.problem.ranks
        signs = {}
        drawn = 0
        tensors = [tensor for v in self.variables for tensor in v.tensors]
        offsets = {like: ranks.offsets.get(like, ranks.all_entries) for like in tensors}
        for like in sorted(offsets, key=offsets.__getitem__):
            self._skip(offsets[like] - drawn)
            drawn = max(offsets[like], drawn) + like.numel()
            whole = (2 * self._bits(like.shape) - 1).to(like.device, self.point.real.dtype)
            signs[like] = part_of(whole, like)
        self._skip(ranks.all_entries - drawn)
        return concatenated([signs[like] for like in tensors])

    def admissible(self, scales: Tensor) -> list[Scale]:
        """The scales as each prox can take them: one number where it takes only one step."""
        parts = self.parts(scales)
        ranks = self.problem.ranks
        totals = GlobalSums(ranks.holders, len(parts), 1)
        for row, (part, v) in enumerate(zip(parts, self.variables)):
            totals.add(row, 1.0 if ranks.is_split else v.share, [part.pow(-2).sum()])
        found = zip(parts, (row[0] for row in totals.read()))
        result: list[Scale] = []
        for group in self.groups:
            members, curvatures = zip(*(next(found) for _ in group.variables))
            sizes = [ranks.entries(v.tensor) for v in group.variables]
            if isinstance(group.g, Joint):
                curvatures = (sum(curvatures),) * len(sizes)
                sizes = [sum(sizes)] * len(sizes)
            pooled = [(n / total) ** 0.5 if total else 1.0 for n, total in zip(sizes, curvatures)]
            result += members if group.g._takes_entry_steps() else pooled
        return result

    def residual(self, point: Tensor, gradient: Tensor, scales: Sequence[Scale]) -> Tensor:
        """(x − prox(x − step·∇f)) / step, with the squares of the scales as steps."""
        columns = zip(self.parts(point), self.parts(gradient), scales)
        residuals: list[Tensor] = []
        for group in self.groups:
            points, gradients, roots = zip(*(next(columns) for _ in group.variables))
            steps = [root * root for root in roots]
            residuals += group.forward_backward(points, gradients, steps, precise=True).residuals
        return concatenated(residuals)

    def feasible(self, move: Tensor) -> Tensor:
        """The point after this move, rounded and kept in the domain of g, where f must exist."""
        columns = zip(self.parts(self.point + move), self.own_scales)
        points: list[Tensor] = []
        for group in self.groups:
            inputs, roots = zip(*(next(columns) for _ in group.variables))
            points += group.prox(inputs, [self.precision.eps * root * root for root in roots])
        return concatenated(points)

    def gradient_at(self, point: Tensor) -> Tensor | None:
        found = self.evaluate_at(point)
        return None if found is None else found[1]

    def objective_at(self, point: Tensor) -> float:
        """f + g, or NaN if either is unknown there."""
        found = self.evaluate_at(point)
        if found is None:
            return math.nan
        totals = GlobalSums(self.problem.ranks, 1, 1)
        parts = iter(self.parts(point))
        try:
            for group in self.groups:
                group.add_value(totals, 0, [next(parts) for _ in group.variables])
        except NotImplementedError:
            return math.nan
        return found[0] + totals.read()[0][0]

    def evaluate_at(self, point: Tensor) -> tuple[float, Tensor] | None:
        """f, or NaN if unknown, and ∇f. `None` if they are not finite, or reach other variables."""
        try:
            self._assign(point)
            there = self.problem.probe()
        finally:
            self._assign(self.point)
        gradients = {id(v.tensor): v.grad for v in there.variables}
        if any(id(v.tensor) not in gradients for v in self.variables):
            return None
        gradient = concatenated([gradients[id(v.tensor)] for v in self.variables])
        totals = GlobalSums(self.problem.ranks, 2, 1)
        totals.add(0, 1.0, [gradient.abs().sum()])
        has_loss = there.add_loss(totals, 1)
        (size,), (loss,) = totals.read()
        return (loss if has_loss else math.nan, gradient) if math.isfinite(size + loss) else None

    def _bits(self, shape: Sequence[int]) -> Tensor:
        return torch.randint(2, shape, generator=self._generator, device="cpu")

    def _skip(self, draws: int) -> None:
        for done in range(0, draws, SMALL_TEMPORARY):
            self._bits([min(draws - done, SMALL_TEMPORARY)])

    def _assign(self, point: Tensor) -> None:
        Evaluation(None, self.groups).assign(self.parts(point))
