"""Tensor attributes of an operator, which follow the device and precision of its input."""

from typing import Any

import torch
from torch import Tensor

from ._compat import version_counter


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
    if is_traced or value.is_inference():
        return value.to(dtype).to(x.device)  # A traced or fake copy must not be kept.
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
