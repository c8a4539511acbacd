"""The kernels of a mini-batch step. All forms have the same `check` and `update`."""

from typing import Any

from ... import _compiled as compiled
from .. import gpu
from . import compiled_form, torch_form, triton_form
from .layout import Layout
from .operands import Callbacks, Operands


def fastest_form(layout: Layout, operands: Operands, callbacks: Callbacks) -> tuple[Any, Operands]:
    """The module that takes a whole group in this step, and the operands as it needs them."""
    if not callbacks.precondition and compiled.may_bypass_torch():
        is_for_triton = gpu.is_in_use(operands.points[0]) and gpu.applies(callbacks.g)
        form = triton_form if is_for_triton else compiled_form
        plain = layout.as_plain_memory(operands) if form.takes(layout, operands) else None
        if plain:
            return form, plain
    return torch_form, operands
