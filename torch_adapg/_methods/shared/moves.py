"""The move x ← prox_{γg}(x − γ∇f(x)) for all groups, whatever their prox."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..._distributed import global_sum
from ..._kernels import proximal_gradient as kernels
from ..._kernels.blocks import blocks
from ..._limits import SMALL_TEMPORARY
from ..._problem import Evaluation, Group, Problem, Variable, measure
from ...prox import Joint
from ...prox._forms import Form
from .step_sizes import StepSizes


class FusedVariable(NamedTuple):
    """A variable whose whole move is one compiled loop."""

    group: Group
    variable: Variable
    form: Form
    operands: kernels.Operands


def operands(v: Variable) -> kernels.Operands:
    return kernels.Operands(v.x, v.grad, v.buffers.last_point, v.buffers.last_gradient)


def split_fused(groups: Sequence[Group]) -> tuple[list[FusedVariable], list[Group]]:
    """The variables that a compiled loop can move, and what is left of the groups."""
    fused = []
    others = []
    for group in groups:
        form = group.g._form() if group.lr else None
        rest = []
        for v in group.variables:
            # A rank's part of a tensor need not hold whole vectors.
            fits = form is not None and (group.g.elementwise or v.x is v.tensor)
            own = operands(v)
            if fits and kernels.can_fuse(own, form):
                fused.append(FusedVariable(group, v, form, own))
            else:
                rest.append(v)
        if rest:
            others.append(group if len(rest) == len(group.variables) else group.only(rest))
    return fused, others


def advance(evaluation: Evaluation, step: float) -> None:
    """Store x and its gradient, then move.

    A prox that raises leaves the parameters as they were. On a small model it leaves the buffers
    too; a large one has no room for a copy, and forgets its last point.
    """
    fused, groups = split_fused(evaluation.groups)
    whole = [group for group in groups if group.lr and not group.g._acts_on_pieces()]
    staged: dict[Group, list[Tensor]] = {}
    if whole and sum(v.tensor.numel() for v in evaluation.variables) <= SMALL_TEMPORARY:
        staged = {group: proximal_point(group, step) for group in whole}

    moved: list[Variable] = []
    try:
        for group in groups:
            if group not in whole:
                variables = list(map(operands, group.variables))
                kernels.store_and_step_(variables, step=step * group.lr, g=group.g)
                moved += group.variables
                continue
            at_once = group in staged or isinstance(group.g, Joint)
            for part in [group] if at_once else _in_blocks(group):
                ends = staged.get(part) or proximal_point(part, step)
                if part.variables:
                    kernels.store_and_assign_(list(map(operands, part.variables)), ends)
                moved += part.variables
        kernels.fused_step_([(own, form, step * group.lr) for group, _, form, own in fused])
    except BaseException:
        for v in moved:
            v.x.copy_(v.buffers.last_point)
        for v in evaluation.variables:
            v.buffers.forget()
        raise
    for v in evaluation.variables:
        v.buffers.mark_stored()


def _in_blocks(group: Group) -> list[Group]:
    """Ranks have parts of different sizes, and must agree on the order of their collectives."""
    if any(v.x is not v.tensor for v in group.variables):
        return [group.only([v]) for v in group.variables]
    found = blocks([v.x for v in group.variables], cuts=False)
    return [group.only([group.variables[i] for i in sources]) for sources, _ in found]


def retake(evaluation: Evaluation, sizes: StepSizes) -> None:
    """Make the last move again, from the stored point, with the present step size."""
    again = []
    for group in evaluation.groups:
        stored = (v for v in group.variables if v.buffers.was_stepped)
        variables = [replace(v, grad=v.buffers.last_gradient) for v in stored]
        lr = sizes.last_lr(group.index)
        if variables and lr:
            again.append(replace(group, variables=variables, lr=lr))
    fused, groups = split_fused(again)
    results = []
    for group in groups:
        step = sizes.current * group.lr
        inputs = [kernels.plus(v.buffers.last_point, v.grad, -step) for v in group.variables]
        results += group.prox(inputs, step)
    Evaluation(None, groups).assign(results)
    for *_, own in fused:
        own.point.copy_(own.last_point)
    kernels.fused_step_([(own, form, sizes.current * g.lr) for g, _, form, own in fused])


def is_at_last_move(problem: Problem, here: Evaluation, sizes: StepSizes) -> bool:
    """Whether the variables are where the last move put them, and not where the user did."""
    secant = measure(problem, here)
    present = here.copy_points()
    try:
        retake(here, sizes)
        distance = squared_distance_to(problem, here, present)
    finally:
        here.assign(present)
    return distance <= secant.eps * (secant.point_norm + secant.s_norm) ** 2


def squared_distance_to(problem: Problem, here: Evaluation, points: Iterable[Tensor]) -> float:
    terms = ((v.share, kernels.squared_distance(v.x, p)) for v, p in zip(here.variables, points))
    return global_sum(problem.ranks, terms)


def proximal_point(group: Group, step_size: float) -> list[Tensor]:
    """Where the move would end, as new tensors."""
    step = step_size * group.lr
    if step == 0:
        return [variable.x.clone() for variable in group.variables]
    points = [v.x for v in group.variables]
    gradients = [v.grad for v in group.variables]
    return group.finite_prox(kernels.gradient_steps(points, gradients, step=step), step)
