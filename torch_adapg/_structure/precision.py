"""Turns off TF32 and its like, whose rounding would pass for a change of a model's outputs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def full_float32_precision() -> Iterator[None]:
    backends: Any = torch.backends
    with ExitStack() as stack:
        if hasattr(backends, "fp32_precision"):
            # Once a user has set this, reading the older switches raises.
            on_cuda = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn
            on_cpu = backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn
            for operation in (*on_cuda, *on_cpu):
                if operation.fp32_precision not in ("ieee", "none"):
                    stack.callback(_restore, operation, operation.fp32_precision)
                    operation.fp32_precision = "ieee"
        else:  # Before torch 2.9.
            stack.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            backends.cudnn.allow_tf32 = False
            torch.set_float32_matmul_precision("highest")
        yield


def _restore(operation: Any, precision: str) -> None:
    """An operation that had its precision from a wider setting goes on following that."""
    operation.fp32_precision = "none"
    if operation.fp32_precision != precision:
        operation.fp32_precision = precision
