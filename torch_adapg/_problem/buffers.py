"""What a method keeps for each variable. The values lie in `optimizer.state`, under these names."""

from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from .._distributed import local

T = TypeVar("T")


class Buffers:
    """A view of one variable's state. A subclass declares its `Buffer`s and `Number`s."""

    def __init__(self, storage: Any) -> None:
        self.storage = storage

    @classmethod
    def fresh(cls, like: Tensor) -> dict[str, Any]:
        """The starting state of a variable such as `like`."""
        declared = (entry for base in reversed(cls.__mro__) for entry in vars(base).values())
        values = {e.key: e.fresh(like) for e in declared if isinstance(e, (Buffer, Number))}
        return {key: value for key, value in values.items() if value is not None}

    @classmethod
    def numbers(cls) -> dict[str, Any]:
        """The starting values of the numbers that this class itself declares."""
        return {e.key: e.initial for e in vars(cls).values() if isinstance(e, Number)}


class Buffer:
    """A tensor that starts as zeros shaped like the variable. Reading it gives this rank's part."""

    def __init__(self, allocate: Any = torch.zeros_like) -> None:
        self.allocate = allocate

    @torch.inference_mode(False)
    def fresh(self, like: Tensor) -> Tensor | None:
        return self.allocate(like)

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = name

    def __get__(self, view: Buffers, owner: type) -> Tensor:
        tensor = view.storage[self.key]
        return tensor if type(tensor) is Tensor else local(tensor)  # The test saves a call.


class OptionalBuffer(Buffer):
    """A buffer that only some variables have. For the others it reads as `None`."""

    def __get__(self, view: Buffers, owner: type) -> Any:
        return super().__get__(view, owner) if self.key in view.storage else None


class Number(Generic[T]):
    def __init__(self, initial: T) -> None:
        self.initial = initial

    def fresh(self, like: Tensor) -> T:
        return self.initial

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = name

    def __get__(self, view: Buffers, owner: type) -> T:
        return view.storage[self.key]

    def __set__(self, view: Buffers, value: T) -> None:
        view.storage[self.key] = value


class StepBuffers(Buffers):
    """What the buffers of all methods have in common."""

    GRADIENT: ClassVar[str]  # The buffer of this name is shaped like the gradient.
    was_stepped = Number(0)  # Whether the variable took part in the last step.

    def mean_squares(self) -> Tensor | None:
        """The gradient's mean square in each entry, if the method keeps it."""
        return None

    def prune(self, mask: Tensor) -> None:
        """Make it look as if these entries had always been zero."""

    def mark_stored(self) -> None:
        self.was_stepped = 1

    def forget(self) -> None:
        self.was_stepped = 0


class LastEvaluation(StepBuffers):
    """The last point with its gradient, for the methods on a fixed objective."""

    GRADIENT = "last_gradient"
    last_point = Buffer()
    last_gradient = Buffer()

    def store(self, point: Tensor, gradient: Tensor) -> None:
        self.last_point.copy_(point)
        self.last_gradient.copy_(gradient)
        self.mark_stored()

    def clear(self) -> None:
        self.last_point.zero_()
        self.last_gradient.zero_()
        self.forget()
