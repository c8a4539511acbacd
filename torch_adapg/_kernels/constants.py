"""Numbers of the host as a vector on a device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._compat import foreach


def is_capturing() -> bool:
    """Whether a CUDA graph is being recorded."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def constants(numbers: Sequence[float], like: Tensor) -> Tensor:
    """They travel as arguments of a kernel, since a CUDA graph cannot record an upload."""
    if torch.compiler.is_compiling():
        return torch.tensor(numbers, dtype=like.dtype, device=like.device)
    vector = like.new_zeros(len(numbers))
    foreach.add_(vector.unbind(), list(numbers))
    return vector
