"""What a method keeps for each variable, under names of its own.

The values themselves lie in `optimizer.state`, where torch and its frameworks look for them. The
optimizer says which key holds which name.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .._distributed.sharding import local

T = TypeVar("T")


class Buffers:
    """A view of one variable's state. A subclass declares its `Buffer`s and `Number`s."""

    __slots__ = ("keys", "storage")

    def __init__(self, storage: dict[str, Any], keys: Mapping[str, str]) -> None:
        self.storage, self.keys = storage, keys

    @classmethod
    def fresh(cls, like: Tensor) -> dict[str, Any]:
        """The starting value of each name, for a variable such as `like`."""
        return {name: entry.fresh(like) for name, entry in cls.entries().items()}

    @classmethod
    def entries(cls) -> dict[str, Buffer | Number[Any]]:
        declared = (item for base in reversed(cls.__mro__) for item in vars(base).items())
        return {name: entry for name, entry in declared if isinstance(entry, (Buffer, Number))}


class Buffer:
    """A tensor that starts as zeros shaped like the variable. Reading it gives this rank's part."""

    def __init__(self, fresh: Any = torch.zeros_like) -> None:
        self.fresh = fresh

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, view: Buffers, owner: type) -> Tensor:
        tensor = view.storage[view.keys[self.name]]
        return tensor if type(tensor) is Tensor else local(tensor)  # it runs often


class Number(Generic[T]):
    def __init__(self, initial: T) -> None:
        self.initial = initial

    def fresh(self, like: Tensor) -> T:
        return self.initial

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, view: Buffers, owner: type) -> T:
        return view.storage[view.keys[self.name]]

    def __set__(self, view: Buffers, value: T) -> None:
        view.storage[view.keys[self.name]] = value


class LastPoint(Buffers):
    """Where the last step began. It goes stale when the variable sits out a step."""

    __slots__ = ()
    last_point = Buffer()
    has_last_point = Number(0)

    def mark_stored(self) -> None:
        self.has_last_point = 1

    def forget(self) -> None:
        self.has_last_point = 0


class LastEvaluation(LastPoint):
    """That point with its gradient, for the methods on a fixed objective."""

    __slots__ = ()
    last_gradient = Buffer()

    def store(self, point: Tensor, gradient: Tensor) -> None:
        self.last_point.copy_(point)
        self.last_gradient.copy_(gradient)
        self.mark_stored()

    def clear(self) -> None:
        self.last_point.zero_()
        self.last_gradient.zero_()
        self.forget()
