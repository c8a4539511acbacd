"""The table of methods, by the names that checkpoints save. No method imports another."""

from .accelerated.method import Accelerated
from .minibatch.method import MiniBatch
from .momentum import Momentum
from .plain import Plain
from .protocol import Method

METHODS: dict[str, type[Method]] = {
    "accelerated": Accelerated,
    "plain": Plain,
    "momentum": Momentum,
    "mini-batch": MiniBatch,
}


def choose_method(accelerate: bool | str = False, stochastic: bool = False) -> type[Method]:
    for kind in METHODS.values():
        if kind.accelerate == accelerate and kind.stochastic == stochastic:
            return kind
    raise ValueError(f"no method has {accelerate=} and {stochastic=}")
