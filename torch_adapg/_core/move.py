"""The update x ← prox_{γg}(x − γ∇f(x)), in place."""

from __future__ import annotations

import torch
from torch import Tensor

from ..prox import Joint
from .blocks import Block, blocks
from .problem import Evaluation, Group

STAGING_LIMIT = 2**20  # entries


def advance(evaluation: Evaluation, step: float) -> None:
    """Store x and its gradient as the previous ones, then take a step.

    A prox that raises leaves the parameters as they were. On a small model it leaves the state
    too; a large one has no room for a copy, and forgets its previous point.
    """
    groups = evaluation.groups
    whole = [group for group in groups if group.lr and not group.g._acts_on_pieces()]
    staged: dict[Group, list[Tensor]] = {}
    if whole and sum(v.tensor.numel() for v in evaluation.variables) <= STAGING_LIMIT:
        staged = {group: proximal_point(group, step) for group in whole}

    stored: list[Block] = []
    try:
        for group in groups:
            rows, size = [variable.row() for variable in group.variables], step * group.lr
            in_place = size and group not in whole
            for block in blocks(rows):
                x, grad, previous, previous_grad = block
                torch._foreach_copy_(previous + previous_grad, x + grad)
                stored.append(block)
                if in_place:
                    if len(x) == 1:
                        x[0].add_(grad[0], alpha=-size)
                    else:
                        torch._foreach_add_(x, grad, alpha=-size)
                    group.g._prox_pieces_(x, size)
            if group in staged:
                assign(group, staged[group])
            elif group in whole:
                joint = isinstance(group.g, Joint)
                for part in [group] if joint else [group.only([v]) for v in group.variables]:
                    assign(part, proximal_point(part, step))
    except BaseException:
        for x, _, previous, _ in stored:
            torch._foreach_copy_(x, previous)
        for variable in evaluation.variables:
            variable.state["known"] = 0
        raise
    for group in groups:
        group.options["last_lr"] = group.lr
        for variable in group.variables:
            variable.state["known"] = 1


def retake(evaluation: Evaluation, step: float) -> None:
    """Take the last step again, from the stored point, with another step size."""
    results = []
    for group in evaluation.groups:
        known = group.only([v for v in group.variables if v.state["known"]])
        if known.variables and (size := step * group.options["last_lr"]):
            points = [v["previous"].add(v["previous_grad"], alpha=-size) for v in known.variables]
            results.append((known, known.prox(points, size)))
    for known, points in results:
        assign(known, points)


def go_back(evaluation: Evaluation) -> None:
    """Return to the stored point."""
    for variable in evaluation.variables:
        if variable.state["known"]:
            variable.x.copy_(variable["previous"])


def proximal_point(group: Group, step: float) -> list[Tensor]:
    size = step * group.lr
    if size == 0:
        return [variable.x.clone() for variable in group.variables]
    return group.prox([v.x.add(v.grad, alpha=-size) for v in group.variables], size)


def assign(target: Group | Evaluation, points: list[Tensor]) -> None:
    for variable, point in zip(target.variables, points):
        variable.x.copy_(point)
