"""Whether the Triton kernels take a tensor. On first use, each has to agree with torch."""

import os
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from ... import _compiled as compiled
from ..._errors import warn
from ..._rounding import REORDERING_ERROR
from ...prox import Operator
from ...prox._forms import Shrinkage

# Given whether to use Triton and the kind of input, it returns the results on a small input.
Trial = Callable[..., Sequence[Tensor]]


def can_launch(x: Tensor) -> bool:
    """On the CPU, Triton's interpreter stands in for a GPU if kernels are insisted on."""
    if not compiled.may_bypass_torch():
        return False
    if x.is_cuda:
        return True
    return x.is_cpu and compiled.is_required() and os.environ.get("TRITON_INTERPRET") == "1"


def is_in_use(x: Tensor) -> bool:
    """Until they have passed on a GPU, the kernels of a step have to be asked for."""
    return compiled.is_required() and can_launch(x)


def applies(g: Operator) -> bool:
    """Whether the kernels of a step can apply this prox."""
    return isinstance(g._form(), Shrinkage) and g._acts_on_pieces()


@cache
def is_installed() -> bool:
    return find_spec("triton") is not None


def passes(trial: Trial, *kind: Any) -> bool:
    """Whether the kernels that this trial launches may be used. Raises if they were insisted on."""
    fault = find_fault(trial, *kind)
    if fault and compiled.is_required():
        raise RuntimeError(f"{fault}. Leave out fused=True, and report this.")
    if fault:
        _warn_once(fault)
    return not fault


@cache
def find_fault(trial: Trial, *kind: Any) -> str:
    with compiled.allowed(False), torch.no_grad():
        expectations = trial(False, *kind)
        try:
            results = trial(True, *kind)
        except Exception as error:  # Triton needs a C compiler, and a GPU that it supports.
            return f"the Triton kernels cannot run here ({type(error).__name__}: {error})"
    for found, expected in zip(results, expectations):
        difference = (found.double() - expected.double()).abs().max()
        size = expected.abs().max()
        if not difference <= REORDERING_ERROR * size:
            return (
                f"the Triton kernels differ from torch by {difference:.2g} on values of up to "
                f"{size:.2g}, on {found.device}"
            )
    return ""


@cache
def _warn_once(fault: str) -> None:
    warn(f"{fault}. Slower torch operations take their place.")
