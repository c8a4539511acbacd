"""Numbers of the host as a vector on a device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._compat import foreach, is_traced_by_proxies


def is_capturing() -> bool:
    """Whether a CUDA graph is being recorded."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def is_recording() -> bool:
    """Whether the operations go into a graph, to be repeated with no Python."""
    return torch.compiler.is_compiling() or is_capturing() or is_traced_by_proxies()


def uploaded(numbers: Sequence[float], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A vector of numbers, with no wait for the device."""
    if is_capturing():
        return constants(numbers, torch.empty(0, dtype=dtype, device=device))
    return torch.tensor(numbers, dtype=dtype, device="cpu").to(device, non_blocking=True)


def constants(numbers: Sequence[float], like: Tensor) -> Tensor:
    """A vector whose numbers travel as a kernel's arguments: a CUDA graph records no upload."""
    if torch.compiler.is_compiling():
        return torch.tensor(numbers, dtype=like.dtype, device=like.device)
    vector = like.new_zeros(len(numbers))
    foreach.add_(vector.unbind(), list(numbers))
    return vector
