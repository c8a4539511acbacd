"""Judges a run on a fixed objective: how near it is to done, and whether it is collapsing."""

from __future__ import annotations

import math

from .measure import Measurement
from .run import Run


def update_error(run: Run, m: Measurement, stride: float, slack: float) -> None:
    """Set the residual, and the relative error that `minimize` compares with `tol`.

    `stride` is the length of a proximal gradient step at `run.step_size`, and `slack` bounds how
    much the gradient has changed since that step began.
    """
    step = run.step_size
    run.residual = stride / step
    run.norm, run.peak_norm = m.x, max(run.peak_norm, m.x)
    size = max(m.x, 1e-7 * run.peak_norm)  # the solution may be zero
    if m.s:  # what a long step measured says little about where it ended
        run.stiffness = max(m.lipschitz, run.stiffness / 2) if m.s <= size / 100 else 0.0
    if stride == math.inf or not m.complete:
        run.error = math.inf
        return
    if not run.first_residual:
        run.first_residual, run.first_norm = run.residual, m.x

    # A step that is too short to change x proves nothing.
    bound = max(run.residual, m.eps * m.x / (2 * step), slack)
    progress = bound / run.first_residual if run.first_residual else math.inf
    rounding = 4 * m.eps * (m.gradient + run.stiffness * m.x)
    # Iterates that ran off to infinity would make any residual look like rounding.
    bounded = progress <= m.eps**0.5 or run.peak_norm <= 100 * run.first_norm
    if (bound <= rounding and bounded) or (stride == 0 and m.gradient == 0):
        run.error = 0.0
    elif run.stiffness:
        # The step size may be far below what the curvature allows, and hide the distance to go.
        run.error = max(progress, bound * max(step, 0.1 / run.stiffness) / size)
    else:
        run.error = math.inf


def watch_for_collapse(run: Run, m: Measurement) -> None:
    """Set `run.suspicious` when gradients keep changing however short the steps become.

    On a fixed smooth objective, shorter steps change the gradient less. With mini-batches they
    do not, so the rule brakes at every step.
    """
    step = run.step_size
    run.peak_step_size = max(run.peak_step_size, step)
    run.peak_gradient = max(run.peak_gradient, m.gradient)
    run.change += (m.d - run.change) / 4
    noticeable = m.d > 1e3 * m.eps * run.peak_gradient and (
        m.s == 0 or m.d * run.peak_step_size > 100 * m.eps * m.x
    )
    recovered = step >= run.watched_step_size and m.s > m.eps * m.x
    if recovered or run.change < run.peak_change / 10 or run.watched_steps > 2 * run.strikes + 10:
        run.watched_step_size, run.watched_steps, run.strikes, run.peak_change = step, 0, 0, 0.0
    run.watched_steps += 1
    run.strikes += noticeable and step * m.d > m.s / 2
    run.peak_change = max(run.peak_change, run.change)
    if run.strikes >= 15 and (step < 1e-3 * run.watched_step_size or m.s <= m.eps * m.x):
        run.suspicious, run.watched_step_size, run.strikes = True, step, 0
