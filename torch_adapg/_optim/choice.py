"""Which steps AdaPG takes, as far as its options say."""

from typing import Any

from .._kernels.half_precision import HALF_DTYPES
from .._methods import choose_method
from .._methods.protocol import Method
from .._rule import Schedule
from .options import BATCH_ONLY, PAPER_OPTIONS, check_dtype

AMBIGUOUS_DECAY = (
    "the closure is fixed, so weight_decay={decay} could mean two things that differ by orders of "
    "magnitude. For AdamW's decay, pass stochastic=True. For the ridge term {decay}/2·‖x‖², pass "
    "accelerate=True, or use prox=prox.SquaredL2({decay}) in its place."
)


def declared_method(options: dict[str, Any], schedule: Schedule | None) -> type[Method] | None:
    """The method that the shared options ask for, or `None` if they leave it to the loop."""
    if options["stochastic"]:
        return choose_method(stochastic=True)
    if options["accelerate"]:
        return choose_method(options["accelerate"])
    names_the_paper = schedule is not None or any(options[k] is not None for k in PAPER_OPTIONS)
    return choose_method() if options["stochastic"] is False or names_the_paper else None


def method_on_proof(options: dict[str, Any]) -> type[Method]:
    """The method for an objective that is known to be fixed, if none was declared."""
    return choose_method(accelerate=options["accelerate"] is None)


def needs_mini_batches(group: dict[str, Any]) -> bool:
    """Whether the group has an option or a dtype that only mini-batch steps take.

    Raises:
        ValueError, TypeError: If another option rules those steps out.
    """
    keys = [key for key in BATCH_ONLY if group[key]]
    halves = [p for p in group["params"] if p.dtype in HALF_DTYPES and _may_move(p)]
    conflict = fixed_objective_option(group) if keys or halves else ""
    if conflict:
        for parameter in halves:
            check_dtype(parameter, refusal_of_half=conflict)
        raise ValueError(
            f"{keys[0]}={group[keys[0]]} is for mini-batch steps, but got {conflict}: leave "
            f"one of them out. On a fixed objective, initial_step sets the first step size."
        )
    return bool(keys or halves)


def check_capturable(options: dict[str, Any]) -> None:
    conflict = fixed_objective_option(options)
    if conflict:
        raise ValueError(
            f"capturable=True is for mini-batch steps, but got {conflict}: steps on a fixed "
            f"objective branch on numbers that they read"
        )


def fixed_objective_option(options: dict[str, Any]) -> str:
    """The option that rules out mini-batch steps, or an empty string."""
    if options["accelerate"]:
        return f"accelerate={options['accelerate']!r}"
    return "stochastic=False" if options["stochastic"] is False else ""


def _may_move(parameter: Any) -> bool:
    return parameter.requires_grad or parameter.grad is not None
