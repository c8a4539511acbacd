"""What a method keeps for each variable. The values lie in `optimizer.state`, under these names."""

from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .._distributed import local

T = TypeVar("T")
# This is the last gradient, or on mini-batches the average of past ones. Methods share the key,
# so that the checkpoint of a run that may switch between them needs no room for both.
PAST_GRADIENT = "past_gradient"


class Buffers:
    """A view of one variable's state. A subclass declares its `Buffer`s and `Number`s."""

    def __init__(self, storage: dict[str, Any]) -> None:
        self.storage = storage

    @classmethod
    def fresh(cls, like: Tensor | None) -> dict[str, Any]:
        """The starting state of a variable such as `like`. With `None`, no tensor is allocated."""
        declared = (entry for base in reversed(cls.__mro__) for entry in vars(base).values())
        return {e.key: e.fresh(like) for e in declared if isinstance(e, (Buffer, Number))}


class Buffer:
    """A tensor that starts as zeros shaped like the variable. Reading it gives this rank's part."""

    def __init__(self, allocate: Any = torch.zeros_like, key: str = "") -> None:
        self.allocate, self.key = allocate, key

    @torch.inference_mode(False)
    def fresh(self, like: Tensor | None) -> Tensor | None:
        return None if like is None else self.allocate(like)

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = self.key or name

    def __get__(self, view: Buffers, owner: type) -> Tensor:
        tensor = view.storage[self.key]
        return tensor if type(tensor) is Tensor else local(tensor)  # This test saves a call.


class Number(Generic[T]):
    def __init__(self, initial: T) -> None:
        self.initial = initial

    def fresh(self, like: Tensor | None) -> T:
        return self.initial

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = name

    def __get__(self, view: Buffers, owner: type) -> T:
        return view.storage[self.key]

    def __set__(self, view: Buffers, value: T) -> None:
        view.storage[self.key] = value


class LastPoint(Buffers):
    """Where the last step began. It goes stale when the variable sits out a step."""

    last_point = Buffer()
    has_last_point = Number(0)

    def importance_weights(self) -> Tensor | None:
        """The weight of each entry's square in a pruning score, or `None` if all are equal."""
        return None

    def prune(self, mask: Tensor) -> None:
        """Make it look as if these entries had always been zero."""

    def mark_stored(self) -> None:
        self.has_last_point = 1

    def forget(self) -> None:
        self.has_last_point = 0


class LastEvaluation(LastPoint):
    """The last point with its gradient, for the methods on a fixed objective."""

    last_gradient = Buffer(key=PAST_GRADIENT)

    def store(self, point: Tensor, gradient: Tensor) -> None:
        self.last_point.copy_(point)
        self.last_gradient.copy_(gradient)
        self.mark_stored()

    def clear(self) -> None:
        self.last_point.zero_()
        self.last_gradient.zero_()
        self.forget()
