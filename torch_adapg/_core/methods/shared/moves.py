"""The move x ← prox_{γg}(x − γ∇f(x)) for all groups, whatever their prox."""

from __future__ import annotations

from torch import Tensor

from ....prox import Joint
from ...kernels.proximal_gradient import gradient_step, store_and_step_
from ...problem.variables import Evaluation, Group
from .step_sizes import StepSizes

STAGING_LIMIT = 2**20  # entries: up to here, a spare copy of the model costs nothing to speak of


def advance(evaluation: Evaluation, step: float) -> None:
    """Store x and its gradient, then move.

    A prox that raises leaves the parameters as they were. On a small model it leaves the buffers
    too; a large one has no room for a copy, and forgets its last point.
    """
    groups = evaluation.groups
    whole = [group for group in groups if group.lr and not group.g._acts_on_pieces()]
    staged: dict[Group, list[Tensor]] = {}
    if whole and sum(v.tensor.numel() for v in evaluation.variables) <= STAGING_LIMIT:
        staged = {group: proximal_point(group, step) for group in whole}

    stored: list[Group] = []
    try:
        for group in groups:
            variables = group.variables
            store_and_step_(
                points=[v.x for v in variables],
                gradients=[v.grad for v in variables],
                last_points=[v.buffers.last_point for v in variables],
                last_gradients=[v.buffers.last_gradient for v in variables],
                step=0.0 if group in whole else step * group.lr,
                g=group.g,
            )
            stored.append(group)
            if group in staged:
                group.assign(staged[group])
            elif group in whole:
                joint = isinstance(group.g, Joint)
                for part in [group] if joint else [group.only([v]) for v in variables]:
                    part.assign(proximal_point(part, step))
    except BaseException:
        for group in stored:
            group.assign([v.buffers.last_point for v in group.variables])
        for variable in evaluation.variables:
            variable.buffers.forget()
        raise
    for variable in evaluation.variables:
        variable.buffers.mark_stored()


def retake(evaluation: Evaluation, sizes: StepSizes) -> None:
    """Make the last move again, from the stored point, with the present step size."""
    results = []
    for group in evaluation.groups:
        stored = group.only([v for v in group.variables if v.buffers.has_last_point])
        if stored.variables and (step := sizes.current * sizes.last_lr(group.index)):
            inputs = [
                gradient_step(
                    point=v.buffers.last_point, gradient=v.buffers.last_gradient, step=step
                )
                for v in stored.variables
            ]
            results.append((stored, stored.prox(inputs, step)))
    for stored, points in results:
        stored.assign(points)


def proximal_point(group: Group, step_size: float) -> list[Tensor]:
    """Where the move would end, as new tensors."""
    step = step_size * group.lr
    if step == 0:
        return [variable.x.clone() for variable in group.variables]
    inputs = [gradient_step(point=v.x, gradient=v.grad, step=step) for v in group.variables]
    return group.prox(inputs, step)
