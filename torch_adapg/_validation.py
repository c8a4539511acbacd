"""Checks of arguments, whose errors name the argument and its value."""

import operator
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

Scalar = float | Tensor
Dims = int | Sequence[int] | None


def checked(name: str, value: Any, rule: str, holds: Callable[[Any], Any]) -> Scalar:
    """`value` as a float or a tensor, of which every entry obeys the rule.

    A tensor that requires a gradient is returned itself, so that autograd can reach it.
    """
    if isinstance(value, Real):
        if not holds(float(value)):
            raise ValueError(f"{name} must be {rule}, got {value}")
        return float(value)
    tensor = as_tensor(name, value)
    broken = ~holds(tensor)
    if broken.any():
        raise ValueError(f"{name} must be {rule}, got an entry {tensor[broken][0].item()}")
    if is_learnt(value):
        return value
    return tensor.item() if tensor.ndim == 0 else tensor


def is_learnt(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        is_inexact = value.is_floating_point() or value.is_complex()
        return value.detach() if is_inexact else value.cpu().double()
    try:
        tensor = torch.tensor(value, dtype=torch.complex128, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a number or a tensor, got {value!r}") from error
    return tensor if tensor.imag.any() else tensor.real.contiguous()


def as_floating(x: Tensor) -> Tensor:
    """Integers in a dtype that holds them exactly. Their own arithmetic wraps and truncates."""
    if not isinstance(x, Tensor) or x.is_floating_point() or x.is_complex():
        return x
    return x.to(torch.float64 if x.itemsize > 2 else torch.get_default_dtype())


def finite(name: str, value: Any) -> Scalar:
    return checked(name, value, "finite", lambda v: abs(v) < torch.inf)


def nonnegative(name: str, value: Any) -> Scalar:
    return checked(name, value, "finite and non-negative", lambda v: (v >= 0) & (v < torch.inf))


def positive(name: str, value: Any) -> Scalar:
    return checked(name, value, "finite and positive", lambda v: (v > 0) & (v < torch.inf))


def scalar(name: str, value: Any, check: Callable[[str, Any], Scalar] = nonnegative) -> Scalar:
    """A checked value that has to be one number. It is a tensor only if it requires a gradient."""
    result = check(name, value)
    if isinstance(result, Tensor) and result.ndim:
        raise ValueError(f"{name} must be one number, got shape {tuple(result.shape)}")
    return result


def single(name: str, value: Any, check: Callable[[str, Any], Scalar] = nonnegative) -> float:
    """One checked number, as a float."""
    result = scalar(name, value, check)
    return result.item() if isinstance(result, Tensor) else result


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
