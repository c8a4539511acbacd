"""What every prox operator shares: its interface, its traits and its input checks."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import singledispatch
from typing import Any

from torch import Tensor

from .._compat import hides_attributes
from .._held_tensors import HoldsTensors
from .._validation import Scalar
from ._arithmetic import indicator, negligible, readable
from ._forms import Form

SHORTCUTS = (
    *("_conjugate_prox", "_takes_entry_steps", "_selects_entries", "_can_batch"),
    *("_form", "_conjugate_form"),
)


class Operator(HoldsTensors, ABC):
    """A function g with a known prox.

    `g(x)` is its value, and `g.prox(x, step)` is argmin_p g(p) + ‖p − x‖² / (2·step).
    `2 * g` scales it. `g + h` gives the sum where its prox is known, and raises otherwise.

    A subclass defines `compute_prox`, and `compute_value` if it can. They get checked input.

    Attributes:
        convex: Whether g is convex. The paper's theorem needs that.
        elementwise: Whether g is a sum over single entries. Its prox then accepts a step for each.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> class AtLeastOne(prox.Operator):
        ...     def compute_prox(self, x, step):
        ...         return x.clamp(min=1)
        >>> AtLeastOne().prox(torch.tensor([0.0, 3.0]), step=1.0)
        tensor([1., 3.])
    """

    convex = True
    elementwise = False
    _takes_complex = True
    _is_users = False
    _homogeneous = False  # If g(cx) = c·g(x) for c > 0, its conjugate is an indicator.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._is_users |= not cls.__module__.startswith("torch_adapg.")
        if {"prox", "compute_prox"} & vars(cls).keys():
            # The parent's shortcuts are those of another function.
            for name in set(SHORTCUTS) - set(vars(cls)):
                setattr(cls, name, vars(Operator)[name])
        if "prox" in vars(cls):
            cls._unchecked_prox = cls.prox  # type: ignore[method-assign, assignment]

    def __call__(self, x: Tensor) -> Tensor:
        """g(x) as a real 0-D tensor, summed over any batch dimensions; ∞ off its domain."""
        self._check_input(x)
        return self.compute_value(x) if x.numel() else x.real.new_zeros(())

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        """The prox of step·g at x, as a new tensor. If g is elementwise, steps may be a tensor."""
        if isinstance(step, Tensor):
            if step.ndim and not self.elementwise:
                raise ValueError(f"{type(self).__name__} takes one step, got {tuple(step.shape)}")
            if readable(step):
                bad = step[~((step >= 0) & (step < math.inf))]
                if len(bad):
                    raise ValueError(f"step must be finite and non-negative, got {bad[0].item()}")
        return Operator._unchecked_prox(self, x, step)

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        """The hook behind `prox`. It returns a new tensor, and leaves x as it is."""
        raise TypeError(f"{type(self).__name__} must define compute_prox(self, x, step)")

    def compute_value(self, x: Tensor) -> Tensor:
        """The hook behind `g(x)`. Without it, `minimize` reports an objective of NaN."""
        raise NotImplementedError(f"{self!r} does not give its value. Define compute_value.")

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        """The hook behind `Conjugate(g)(y)`. With it, AdaAMA knows its duality gap."""
        if not self._homogeneous:
            raise NotImplementedError(f"the conjugate of {self!r} has no known value")
        return indicator(negligible(self.compute_prox(y, 1.0), y), y)

    def _unchecked_prox(self, x: Tensor, step: Scalar) -> Tensor:
        """`prox` for a tensor of steps that the package made, and that need not be read."""
        self._check_input(x)
        if not isinstance(step, Tensor) and not 0 <= step < math.inf:
            raise ValueError(f"step must be finite and non-negative, got {step}")
        return self.compute_prox(x, step) if x.numel() else x.clone()

    def _takes_entry_steps(self) -> bool:
        """Whether `_unchecked_prox` accepts a step for each entry: a diagonal metric."""
        return self.elementwise

    def _selects_entries(self) -> bool:
        """Whether g only limits which entries may be nonzero, so that scaling them leaves it be."""
        return False

    def _can_batch(self, x: Tensor) -> bool:
        """Whether its prox runs under `vmap`, and cannot fail, on tensors such as x."""
        return False

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        return y - step * self._unchecked_prox(y / step, 1 / step)  # Moreau's identity

    def _form(self) -> Form:
        """g as a compiled step can apply it, or `None`."""
        return None

    def _conjugate_form(self) -> Form:
        return None

    def _acts_on_pieces(self) -> bool:
        """Whether the prox of a tensor is the prox of any flat pieces of it."""
        if hides_attributes():  # `False` is always safe, and costs only speed.
            return self.elementwise and self._form() is not None
        for part in self.__dict__.values():
            if type(part) is float:
                continue
            is_whole = isinstance(part, Operator) and not part._acts_on_pieces()
            if is_whole or isinstance(part, Tensor):
                return False
        return self.elementwise

    def _runs_users_code(self) -> bool:
        """Whether its prox may give anything at all."""
        parts = () if hides_attributes() else self.__dict__.values()
        inner = [part._runs_users_code() for part in parts if isinstance(part, Operator)]
        return self._is_users or any(inner)

    def _check_input(self, x: Tensor) -> None:
        if not isinstance(x, Tensor) or not (x.is_floating_point() or x.is_complex()):
            found = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"{type(self).__name__} needs a floating-point tensor, got {found}")
        if x.is_complex() and not self._takes_complex:
            raise TypeError(f"{type(self).__name__} has no meaning for {x.dtype} input")

    def __mul__(self, factor: float) -> Operator:
        return multiply(self, factor)

    def __add__(self, other: Operator) -> Operator:
        return add(self, other)

    __rmul__ = __mul__
    __radd__ = __add__


# The rules behind `*` and `+` are operators themselves, so they register here from above.
@singledispatch
def multiply(g: object, factor: float) -> Operator:
    return NotImplemented


@singledispatch
def add(g: object, other: Any) -> Operator:
    return NotImplemented


class Constraint(Operator):
    """The indicator of a set: 0 on it, up to rounding, and ∞ off it. Its prox is a projection."""

    @abstractmethod
    def _project(self, x: Tensor) -> Tensor: ...

    def _contains(self, x: Tensor) -> Tensor:
        return negligible(x - self._project(x), x)

    def compute_value(self, x: Tensor) -> Tensor:
        return indicator(self._contains(x), x)

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        return self._project(x)
