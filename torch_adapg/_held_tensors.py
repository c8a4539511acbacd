"""Tensor attributes of an operator, which follow the device and precision of its input."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from ._compat import version_counter

_problem: ContextVar[tuple[Tensor, int] | None] = ContextVar("torch_adapg.problem", default=None)


@contextmanager
def in_problem(index: Tensor, problems: int) -> Iterator[None]:
    """Under `vmap` over a batch, an attribute with one more dimension than x has a row for each."""
    token = _problem.set((index, problems))
    try:
        yield
    finally:
        _problem.reset(token)


def _of_this_problem(value: Tensor) -> Tensor:
    batch = _problem.get()
    if batch is None:
        return value
    index, problems = batch
    if len(value) not in (1, problems):
        raise ValueError(f"got an argument of shape {tuple(value.shape)}, for {problems} problems")
    return value.expand(problems, *value.shape[1:]).index_select(0, index[None])[0]


def attribute_like(holder: object, name: str, x: Tensor) -> Any:
    """The attribute on the device and in the precision of x. It is moved only once."""
    value = getattr(holder, name)
    if not isinstance(value, Tensor):
        return value
    dtype = value.dtype
    if value.is_floating_point() or value.is_complex():
        dtype = x.dtype.to_complex() if value.is_complex() else x.real.dtype
    if value.device == x.device and value.dtype == dtype:
        return value
    is_traced = torch.compiler.is_compiling() or type(x) not in (Tensor, torch.nn.Parameter)
    if is_traced or value.is_inference() or value.requires_grad:
        return value.to(dtype).to(x.device)  # A copy in a trace or a graph must not be kept.
    copies = holder.__dict__.setdefault("_copies", {})
    source, version, copy = copies.get((name, x.device, dtype), (None, None, None))
    if source is not value or version != version_counter(value):
        with torch.inference_mode(False):  # A copy made in that mode could not serve training.
            copy = value.to(dtype).to(x.device)  # Some devices take no float64.
        copies[name, x.device, dtype] = value, version_counter(value), copy
    return copy


class HoldsTensors:
    """A base for operators with such attributes."""

    _like = attribute_like

    def _broadcast(self, name: str, x: Tensor) -> Any:
        """The attribute as `_like` gives it, refused unless it broadcasts to the shape of x."""
        value = self._like(name, x)
        if isinstance(value, Tensor) and value.ndim == x.ndim + 1:
            value = _of_this_problem(value)
        if isinstance(value, Tensor) and value.shape != x.shape:
            sizes = zip(reversed(value.shape), reversed(x.shape))
            if value.ndim > x.ndim or any(mine not in (1, theirs) for mine, theirs in sizes):
                raise ValueError(
                    f"{type(self).__name__}: {name} of shape {tuple(value.shape)} does not "
                    f"broadcast to shape {tuple(x.shape)}"
                )
        return value

    def __getstate__(self) -> dict[str, Any]:
        """A graph cannot be copied, so a tensor that was computed in one is copied by value."""
        state = {key: value for key, value in self.__dict__.items() if key != "_copies"}
        computed = [key for key, value in state.items() if getattr(value, "grad_fn", None)]
        return state | {key: state[key].detach() for key in computed}

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return f"<tensor {tuple(value.shape)}>" if isinstance(value, Tensor) else repr(value)

        shown = (f"{key}={show(value)}" for key, value in self.__dict__.items() if key[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"
