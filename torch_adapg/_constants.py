"""Numbers and tensors that an operator holds: checked once, and following their input."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

Scalar = float | Tensor
Dims = int | Sequence[int] | None


def checked(name: str, value: Any, rule: str, holds: Callable[[Any], Any]) -> Scalar:
    """`value` as a float or a detached tensor, of which every entry obeys the rule."""
    if isinstance(value, Real):
        if not holds(float(value)):
            raise ValueError(f"{name} must be {rule}, got {value}")
        return float(value)
    tensor = as_tensor(name, value)
    broken = ~holds(tensor)
    if broken.any():
        raise ValueError(f"{name} must be {rule}, got an entry {tensor[broken][0].item()}")
    return tensor.item() if tensor.ndim == 0 else tensor


def as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach() if value.is_floating_point() or value.is_complex() else value.double()
    try:
        tensor = torch.tensor(value, dtype=torch.complex128)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a number or a tensor, got {value!r}") from error
    return tensor if tensor.imag.any() else tensor.real.contiguous()


def finite(name: str, value: Any) -> Scalar:
    return checked(name, value, "finite", lambda v: abs(v) < torch.inf)


def nonnegative(name: str, value: Any) -> Scalar:
    return checked(name, value, "finite and non-negative", lambda v: (v >= 0) & (v < torch.inf))


def positive(name: str, value: Any) -> Scalar:
    return checked(name, value, "finite and positive", lambda v: (v > 0) & (v < torch.inf))


def single(name: str, value: Any, check: Callable[[str, Any], Scalar] = nonnegative) -> float:
    """A checked value that has to be one number."""
    result = check(name, value)
    if isinstance(result, Tensor):
        raise ValueError(f"{name} must be one number, got shape {tuple(result.shape)}")
    return result


def count(name: str, value: Any, least: int = 0) -> int:
    try:
        result = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, got {value!r}") from None
    if result < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return result


def resolved_dims(dim: Dims, ndim: int) -> tuple[int, ...]:
    """Non-negative dimensions in the order given; `None` is all of them."""
    if dim is None:
        return tuple(range(ndim))
    given = tuple(dim) if isinstance(dim, Sequence) else (dim,)
    if not all(-ndim <= d < ndim for d in given) or len({d % ndim for d in given}) < len(given):
        raise ValueError(f"dim={dim} does not name distinct dimensions of a {ndim}-D tensor")
    return tuple(d % ndim for d in given)


class HoldsTensors:
    """Gives attributes on the device and in the precision of an input, moving each once."""

    def _like(self, name: str, x: Tensor) -> Any:
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return value
        dtype = value.dtype
        if value.is_floating_point() or value.is_complex():
            dtype = x.dtype.to_complex() if value.is_complex() else x.dtype.to_real()
        if value.device == x.device and value.dtype == dtype:
            return value
        if type(x) not in (Tensor, torch.nn.Parameter) or value.is_inference():
            return value.to(x.device, dtype)  # a traced or fake copy must not be kept
        copies = self.__dict__.setdefault("_copies", {})
        source, version, copy = copies.get((name, x.device, dtype), (None, None, None))
        if source is not value or version != value._version:
            copy = value.to(x.device, dtype)
            copies[name, x.device, dtype] = value, value._version, copy
        return copy

    def _broadcast(self, name: str, x: Tensor) -> Any:
        """The attribute as `_like` gives it, refused unless it broadcasts to the shape of x."""
        value = self._like(name, x)
        if isinstance(value, Tensor) and value.shape != x.shape:
            sizes = zip(reversed(value.shape), reversed(x.shape))
            if value.ndim > x.ndim or any(mine not in (1, theirs) for mine, theirs in sizes):
                raise ValueError(
                    f"{type(self).__name__}: {name} of shape {tuple(value.shape)} does not "
                    f"broadcast to shape {tuple(x.shape)}"
                )
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_copies"}

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return f"<tensor {tuple(value.shape)}>" if isinstance(value, Tensor) else repr(value)

        shown = (f"{key}={show(value)}" for key, value in self.__dict__.items() if key[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"
