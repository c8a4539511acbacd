"""The migration from format 1, in which all methods and judges shared one record."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

from .._diagnostics.changing_closure import ClosureWatch
from .._diagnostics.misuse import LrWatch
from .._methods.accelerated.lbfgs import History
from .._methods.accelerated.method import Accelerated
from .._methods.accelerated.metric import Metric
from .._methods.minibatch.method import MiniBatch
from .._methods.minibatch.step_length import StepLength
from .._methods.plain import Plain
from .._methods.shared.first_step import FirstStepSearch
from .._methods.shared.step_sizes import StepSizes
from .._run import Method, Run, Subproblem
from .._termination.progress import Motion
from .keys import RUN


def migrated_run(groups: list[dict[str, Any]], convex: list[bool]) -> Run:
    """`convex` says for each group whether its prox is."""
    old = SimpleNamespace(**groups[0][RUN])
    return Run(
        method=_method(old, groups, convex),
        # The rest of its stopping test was a verdict, and those are now always found afresh.
        motion=Motion(peak_norm=old.peak_norm, local_lipschitz=old.stiffness),
        closure_watch=ClosureWatch(
            needs_check=old.suspicious,
            collapsed=old.suspicious and old.iteration > 1,
            peak_step_size=old.peak_step_size,
            peak_gradient=old.peak_gradient,
            average_change=old.change,
            first_step_size=old.watched_step_size,
            steps=old.watched_steps,
            strikes=old.strikes,
            peak_change=old.peak_change,
        ),
        lr_watch=LrWatch(given=1.0),  # a low lr may be the end of a decay by hand
        subproblem=Subproblem(old.inner_step_size, old.inner_loss),
        evaluations=old.evaluations,
        warned=(),  # its one flag does not say which warning was given, so each may come again
    )


def _method(old: SimpleNamespace, groups: list[dict[str, Any]], convex: list[bool]) -> Method:
    if old.stochastic or groups[0].get("stochastic"):
        return MiniBatch(
            iteration=old.iteration,
            length=StepLength(old.step_size, old.correlation, old.distance, old.travel, old.effort),
            peak_gradient=old.peak_gradient,
            failures=old.failures,
            loss=old.loss,
            subgradient_norm=old.residual,
        )
    sizes = StepSizes(
        iteration=old.iteration,
        current=old.step_size,
        previous=old.previous_step_size,
        q=old.q,
        r=old.r,
        curvature=old.curvature,
        lipschitz=old.lipschitz,
        multipliers=tuple(group["last_lr"] for group in groups),
    )
    if not groups[0]["accelerate"] or old.probes_left:  # probes left mean steps with no closure
        search = FirstStepSearch(old.probes_left, left_domain=old.failures > 0)
        return Plain(sizes, search, old.failures, old.loss, old.residual, old.norm)
    return Accelerated(
        sizes=sizes,
        history=History(tuple(old.slots)),  # its products are now taken from the rows
        anchored=old.anchored,
        predicted_decrease=old.descent,
        nonconvex_decrease=sum(
            g["descent"] for g, is_convex in zip(groups, convex) if not is_convex
        ),
        first_loss=old.first_loss,
        loss=old.loss,
        residual=old.residual,
        point_norm=old.norm,
        metric=Metric.starting_at(old.iteration),
    )
