"""Notices what is done to the gradients between the backward pass and the step."""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compat import after_backward, grad_scalers, is_stepping, version_counter
from .._distributed import local
from .._kernels.half_precision import wide_dtype


class Note(NamedTuple):
    """A gradient as the last backward pass left it."""

    gradient: Tensor
    version: int
    norms: Tensor | None


class Edit(NamedTuple):
    """What has happened to the gradient of one parameter since then."""

    parameter: Tensor
    gradient: Tensor
    writes: int
    norms_before: Tensor | None


class GradientWatch:
    """A clip multiplies all gradients alike, so it watches only the first and the last parameter.

    Attributes:
        measures: Whether to note norms too. Otherwise it runs no operation on a tensor.
    """

    def __init__(self) -> None:
        self.measures = False
        self._watched: dict[Tensor, None] = {}
        self._handles: list[Any] = []  # The finalizer keeps these alive, so they hold no parameter.
        self._notes: dict[Tensor, Note] = {}
        self._scalers: list[weakref.ref] | None = None
        weakref.finalize(self, _remove_hooks, self._handles)

    def follow(self, parameters: Sequence[Tensor]) -> None:
        """Watch the ends of this list from now on."""
        ends = {p: None for p in (*parameters[:1], *parameters[-1:]) if p.requires_grad}
        if ends.keys() == self._watched.keys():
            return
        _remove_hooks(self._handles)
        hook = torch.compiler.disable(partial(_note_later, weakref.ref(self)))
        self._watched = ends
        self._handles += [parameter.register_post_accumulate_grad_hook(hook) for parameter in ends]

    def take_edits(self) -> list[Edit]:
        """An edit for each watched parameter that a backward pass reached since the last call."""
        notes = self._notes
        self._notes = {}
        edits = []
        for parameter, note in notes.items():
            gradient = parameter.grad
            if gradient is None:
                continue
            writes = version_counter(gradient)
            writes += -note.version if gradient is note.gradient else 1
            edits.append(Edit(parameter, gradient, writes, note.norms))
        return edits

    def loss_scale(self) -> float:
        """The scale of a `GradScaler` that is in mid-step. Its unscaling counts as no write."""
        if self._scalers is None:
            self._scalers = [*map(weakref.ref, grad_scalers())]
        scalers = (reference() for reference in self._scalers)
        return next((each.get_scale() for each in scalers if each and is_stepping(each)), 1.0)

    @torch.no_grad()
    def note(self) -> None:
        for parameter in self._watched:
            gradient = parameter.grad
            if gradient is not None and gradient.layout is torch.strided:
                norms = norms_of(gradient) if self.measures else None
                self._notes[parameter] = Note(gradient, version_counter(gradient), norms)


def norms_of(gradient: Tensor) -> Tensor:
    """‖·‖₂ and ‖·‖₁ of this rank's part. Only a common factor changes both alike."""
    part = local(gradient)
    dtype = wide_dtype(gradient.dtype)
    return torch.stack([torch.linalg.vector_norm(part, order, dtype=dtype) for order in (2, 1)])


def _note_later(watch: weakref.ref, _: Tensor) -> None:
    alive = watch()
    if alive is not None:
        # DDP and FSDP finish the gradients in callbacks of their own, so this one queues again.
        after_backward(partial(after_backward, alive.note))


def _remove_hooks(handles: list[Any]) -> None:
    while handles:
        handles.pop().remove()
