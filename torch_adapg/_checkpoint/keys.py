"""The keys of the state and of the groups. They are those of format 1, and can never change.

`torch.distributed.checkpoint` loads exactly the keys that a fresh optimizer offers, at the shapes
that it offers, and fails on one that the files lack. Its flat mode then hands over only the keys
of the live `state` and `param_groups`. So for any options that an older release had, all formats
must have the same keys, both live and saved. What is new has to travel under an old key.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

FORMAT = 2

# The key in `optimizer.state` of each buffer. Methods that never run together may share one.
STATE_KEYS: Mapping[str, str] = {
    "last_point": "previous",
    "has_last_point": "known",
    "last_gradient": "previous_grad",
    # Accelerated
    "anchor_residual": "residual",
    "scale": "correction",  # format 1's correction stays unread until a metric replaces it
    "history": "history",
    # Mini-batch. Format 1 also had "weighted_sum", which now follows from the other buffers.
    "gradient_average": "previous_grad",
    "start": "start",
    "subgradient": "subgradient",
    "mean_square": "mean_square",
    "batches": "batches",
    "typical_square": "level",  # format 1's mean square of h is of that order, and starts it off
    # AdaAMA
    "dual": "dual",
}

RUN = "run"  # the group key of the `Run`
RETIRED_GROUP_KEYS = ("last_lr", "descent")  # numbers of format 1
BOOKKEEPING_KEYS = {"optimizer", "format", RUN, *RETIRED_GROUP_KEYS}
CODE_OPTIONS = ("prox", "operator", "argmin")  # saved by name only

# A saved run is a dict with these keys. Since format 2, one holds it all as JSON and the rest 0.
RECORDS_KEY = "gram"
SAVED_RUN_KEYS = (
    *("iteration", "evaluations", "step_size", "previous_step_size", "q", "r", "curvature"),
    *("lipschitz", "residual", "loss", "probes_left", "failures", "error", "first_residual"),
    *("first_norm", "norm", "peak_norm", "stiffness", "stochastic", "suspicious", "warned"),
    *("peak_step_size", "peak_gradient", "watched_step_size", "watched_steps", "strikes"),
    *("change", "peak_change", "anchored", "first_loss", "slots", "gram", "reach", "descent"),
    *("correlation", "distance", "travel", "effort", "inner_step_size", "inner_loss"),
)


def bookkeeping(optimizer_name: str, run: Any) -> dict[str, Any]:
    """The entries of a live group that are no options."""
    retired = dict.fromkeys(RETIRED_GROUP_KEYS, 0.0)
    return {"optimizer": optimizer_name, "format": FORMAT, RUN: run, **retired}
