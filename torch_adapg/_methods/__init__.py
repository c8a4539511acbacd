"""The table of methods, by the names that checkpoints save. No method imports another."""

from .accelerated.method import Accelerated
from .minibatch.method import MiniBatch
from .momentum import Momentum
from .plain import Plain
from .primal_dual.method import HalpernSplitting
from .protocol import Method

METHODS: dict[str, type[Method]] = {
    "accelerated": Accelerated,
    "plain": Plain,
    "momentum": Momentum,
    "mini-batch": MiniBatch,
    "primal-dual": HalpernSplitting,
}


def choose_method(accelerate: bool | str = False, stochastic: bool = False) -> type[Method]:
    """The first in the table that has these options."""
    for kind in METHODS.values():
        if kind.accelerate == accelerate and kind.stochastic == stochastic:
            return kind
    raise ValueError(f"no method has {accelerate=} and {stochastic=}")
