"""The migration of a run from format 1, in which all methods and checks shared one record."""

from typing import Any

from .._methods.accelerated.metric import FIRST_UPDATE

# Each table maps a name of today to that of format 1. The rest of its stopping test was a verdict,
# and verdicts are now found afresh. Its one flag for warnings does not say which one was given.
SHARED = {
    "progress.peak_norm": "peak_norm",
    "progress.local_lipschitz": "stiffness",
    "closure_check.needs_check": "suspicious",
    "closure_check.peak_step_size": "peak_step_size",
    "closure_check.peak_gradient": "peak_gradient",
    "closure_check.average_change": "change",
    "closure_check.first_step_size": "watched_step_size",
    "closure_check.steps": "watched_steps",
    "closure_check.noisy_steps": "strikes",
    "closure_check.peak_change": "peak_change",
    "subproblem.step_size": "inner_step_size",
    "subproblem.loss": "inner_loss",
    "evaluations": "evaluations",
    "method.loss": "loss",
}
MINI_BATCH = {
    **{f"method.{name}": name for name in ("iteration", "peak_gradient", "failures")},
    "method.length.current": "step_size",
    "method.subgradient_norm": "residual",
}
FIXED_OBJECTIVE = {
    **{f"method.sizes.{name}": name for name in ("iteration", "q", "r", "curvature", "lipschitz")},
    "method.sizes.current": "step_size",
    "method.sizes.previous": "previous_step_size",
    "method.residual": "residual",
    "method.point_norm": "norm",
}
PLAIN = {"method.search.probes_left": "probes_left", "method.failures": "failures"}
ACCELERATED = {
    "method.history.slots": "slots",
    "method.at_last_point": "anchored",
    "method.predicted_decrease": "descent",
    "method.first_loss": "first_loss",
}


def migrated_run(groups: list[dict[str, Any]], convex: list[bool]) -> dict[str, Any]:
    """The run in format 2's names. `convex` says whether each group's prox is convex."""
    runs = [group["run"] for group in groups]
    old = runs[0]
    options = groups[0]

    def renamed(names: dict[str, str]) -> dict[str, Any]:
        return {new: old[name] for new, name in names.items()}

    run = renamed(SHARED)
    run["closure_check.collapsed"] = old["suspicious"] and old["iteration"] > 1
    run["lr_check.given"] = 1.0  # A low lr may be the end of a decay by hand.
    if old["stochastic"] or options.get("stochastic"):
        return run | renamed(MINI_BATCH) | {"method": "mini-batch"}
    run |= renamed(FIXED_OBJECTIVE)
    run["method.sizes.multipliers"] = [own["group.last_lr"] for own in runs]
    if not options["accelerate"] or old["probes_left"]:  # Only steps with no closure leave probes.
        run["method.search.left_domain"] = old["failures"] > 0
        return run | renamed(PLAIN) | {"method": "plain"}
    decreases = (own["group.descent"] for own, is_convex in zip(runs, convex) if not is_convex)
    run["method.nonconvex_decrease"] = sum(decreases)
    run["method.metric.last_update"] = old["iteration"]
    run["method.metric.next_update"] = old["iteration"] + FIRST_UPDATE
    return run | renamed(ACCELERATED) | {"method": "accelerated"}
