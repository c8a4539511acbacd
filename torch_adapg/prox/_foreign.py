"""Users' own functions and other libraries' objects, behind the interface of an operator."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._arithmetic import indicator, negligible
from ._base import Operator
from ._forms import Form, shrinkage
from ._other_libraries import is_convex, native_form

NO_SUM = (
    "The prox of a sum is not the two proxes in turn. Use solve(f, x0, first, "
    "terms=[(second, None)]), or AdaAMA with operator=operators.Stack([None, None]) and "
    "prox=[first, second]."
)


def as_operator(prox: Any) -> Operator:
    """An operator for anything that `prox=` accepts."""
    if isinstance(prox, Operator):
        return prox
    return Zero() if prox is None else native_form(prox) or Foreign(prox)


class Zero(Operator):
    """g = 0."""

    elementwise = True
    _homogeneous = True

    def compute_value(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(())

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        return x.clone()

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        return torch.zeros_like(y)

    def _form(self) -> Form:
        return shrinkage()


class Foreign(Operator):
    """A function `(x, step)`, or an object with `.prox(x, step)` or a projection `.prox(x)`."""

    _is_users = True

    def __init__(self, source: Any) -> None:
        if isinstance(source, type):
            raise TypeError(f"prox must be an instance, got the class {source.__name__}: call it")
        if isinstance(source, (list, tuple)):
            raise TypeError(f"prox must be one operator, got {len(source)}. {NO_SUM}")
        self.source = source
        self.convex = is_convex(source)
        function = getattr(source, "prox", source)
        self._projects = function is not source and not _accepts(function, 2)
        if not _accepts(function, 1 if self._projects else 2):
            raise TypeError(
                f"prox must be None, an object with .prox(x, step) or a function (x, step), "
                f"got {source!r}"
            )

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        function = getattr(self.source, "prox", self.source)
        copy = x.clone()  # The function may work in place.
        result = function(copy) if self._projects else function(copy, step)
        if not isinstance(result, Tensor):
            raise TypeError(f"prox must return a tensor, got {type(result).__name__}")
        if result.shape != x.shape:
            raise ValueError(
                f"prox returned shape {tuple(result.shape)} for an input of shape {tuple(x.shape)}"
            )
        return result.to(x)

    def compute_value(self, x: Tensor) -> Tensor:
        if not self._projects:
            if not (hasattr(self.source, "prox") and callable(self.source)):
                raise NotImplementedError(
                    f"the prox {self.source!r} does not give its value. "
                    "Use a callable object with .prox, or subclass prox.Operator."
                )
            value = torch.as_tensor(self.source(x), device=x.device)
            if value.dtype != torch.bool:
                return value.detach().sum().to(x.real.dtype)
        # A foreign membership test allows for no rounding, so ask the projection.
        return indicator(negligible(x - self.compute_prox(x, 1.0), x), x)


def _accepts(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # A built-in may have no signature.
        return True
    return True
