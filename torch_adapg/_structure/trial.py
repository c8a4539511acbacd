"""Finds by trial which units can be cut out of a model with no change in what it computes."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .couplings import Coupling
from .layers import enclosing_names
from .recording import Recording
from .removal import Removals, outline_without, unread
from .running import map_inputs, tensors_in

NEEDS_ITS_SIZE = "has a size that the model's code relies on"


class Trial:
    """Compares narrowed copies with the model, in evaluation and in training.

    If the units `are_dead`, a copy must equal the model. If not, it must equal the model whose
    layers ignore them.
    """

    def __init__(self, model: nn.Module, example_inputs: Any, *, are_dead: bool) -> None:
        self._model = model
        self._are_dead = are_dead
        self._references = [(example_inputs, Recording(model, example_inputs, {}))]
        # An example of zeros or ones can hide a change. A model may refuse other inputs, though.
        if any(tensor.is_floating_point() for tensor in tensors_in(example_inputs)):
            generator = torch.Generator().manual_seed(0)
            noisy = map_inputs(partial(_with_noise, generator), example_inputs)
            with suppress(Exception):
                self._references.append((noisy, Recording(model, noisy, {})))
        self._in_training = None
        with suppress(Exception):  # The model may need targets in training.
            self._in_training = _repeatable_part_of_training(model, example_inputs)

    def removable(self, removals: Removals) -> Removals:
        """The removals that pass together. Like blocks are tried as one."""
        if not removals or self._passes(removals):
            return removals
        scopes = {coupling: _scope(self._model, coupling) for coupling in removals}
        suspects = self._suspects(removals, scopes)
        kinds: dict[Any, Removals] = defaultdict(dict)
        for coupling, scope in scopes.items():
            names = tuple(member.name.removeprefix(scope) for member in coupling.members)
            kind = type(self._model.get_submodule(scope)), names, scope in suspects
            kinds[kind][coupling] = removals[coupling]
        passed = self._bisect({}, [*kinds.values()])
        return {coupling: units for coupling, units in removals.items() if coupling in passed}

    def _bisect(self, accepted: Removals, failed: list[Removals]) -> Removals:
        """`accepted` with those that pass, of some kinds that have failed together."""
        half = len(failed) // 2
        for kinds in (failed[:half], failed[half:]) if half else ():
            trial = accepted | {each: units for kind in kinds for each, units in kind.items()}
            accepted = trial if self._passes(trial) else self._bisect(accepted, kinds)
        return accepted

    def _passes(self, removals: Removals) -> bool:
        small, substitutes = outline_without(self._model, removals)
        try:
            found = [Recording(small, inputs, substitutes) for inputs, _ in self._references]
            if self._in_training is not None:
                in_training = Recording(small, self._references[0][0], substitutes, training=True)
                if in_training.modules_with_other_numbers(self._in_training):
                    return False
        except Exception:
            return False
        for recording, (inputs, expected) in zip(found, self._references):
            if recording.modules_with_other_numbers(expected):
                return False
            if not self._are_dead:
                expected = Recording(self._model, inputs, unread(removals))
            if not recording.has_values_of(expected):
                return False
        return True

    def _suspects(self, removals: Removals, scopes: dict[Coupling, str]) -> set[str]:
        """The innermost scopes in which a removal fails. One pass finds them all."""
        outer = {name for scope in scopes.values() for name in enclosing_names(scope)[1:]}
        inner = {each: units for each, units in removals.items() if scopes[each] not in outer}
        small, substitutes = outline_without(self._model, inner)
        suspects = set()

        def or_whole(scope: str, narrowed: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            try:
                return narrowed(*args, **kwargs)
            except Exception:
                suspects.add(scope)
                return self._model.get_submodule(scope).forward(*args, **kwargs)

        for scope in {scopes[coupling] for coupling in inner}:
            module = small.get_submodule(scope)
            module.forward = partial(or_whole, scope, module.forward)
        inputs, expected = self._references[0]
        with suppress(Exception):  # Then the bisection goes by the classes of the blocks alone.
            for name in Recording(small, inputs, substitutes).modules_with_other_numbers(expected):
                suspects.update(enclosing_names(name))
        return suspects


def removable_couplings(
    model: nn.Module, example_inputs: Any, counts: dict[Coupling, int]
) -> list[Coupling]:
    """The couplings that can lose so many of their units."""
    removals = {each: torch.arange(len(each), device="cpu") < n for each, n in counts.items()}
    return [*Trial(model, example_inputs, are_dead=False).removable(removals)]


def _scope(model: nn.Module, coupling: Coupling) -> str:
    """The name of the innermost module that runs all of a coupling's layers."""
    first, *others = (enclosing_names(member.name)[1:] for member in coupling.members)
    shared = [name for name in first if all(name in names for names in others)]
    containers = nn.ModuleList, nn.ModuleDict
    return next((n for n in shared if not isinstance(model.get_submodule(n), containers)), "")


def _repeatable_part_of_training(model: nn.Module, inputs: Any) -> Recording:
    """A pass in training mode, without the modules whose numbers are random."""
    first = Recording(model, inputs, {}, training=True)
    with torch.random.fork_rng([]):
        torch.rand(1, device="cpu")
        second = Recording(model, inputs, {}, training=True)
    for name in first.modules_with_other_numbers(second):
        del first.numbers[name]
    return first


def _with_noise(generator: torch.Generator, tensor: Tensor) -> Tensor:
    if not tensor.is_floating_point():
        return tensor
    return tensor + torch.rand(tensor.shape, generator=generator, device="cpu").to(tensor)
