"""Runs the dense model and the pruned one on the data, and gathers what a layer's fit needs.

The model itself stays dense until `commit`. The pruned weights wait in files meanwhile.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._structure.couplings import Coupling, Member
from ..._structure.layers import is_layer, owners
from ..._structure.running import call
from .blocks import Blocks, Memory
from .layer_fit import Moments
from .passes import Finished, Probe, Survey, Use, on_device_of
from .products import MatrixProduct
from .sensitivity import sensitivities


class Calibration:
    def __init__(self, model: nn.Module, batches: Sequence[Any], folder: Path) -> None:
        self._model = model
        self._batches = batches
        self._folder = folder
        self._survey = Survey(model)
        self._blocks = Blocks(model)
        self.layouts = self._survey.layouts
        self._places: dict[Tensor, int] = {}
        self._files: dict[Tensor, Path] = {}
        # For each batch, that of the dense model and that of the pruned one.
        self._memories: list[tuple[Memory, Memory]] = [({}, {}) for _ in batches]

    def survey(self, weights: Collection[Tensor]) -> None:
        """Run batches until all of these weights have been used, or no batch is left."""
        for index, batch in enumerate(self._batches):
            try:
                with self._blocks.counting():
                    self._survey.add(batch)
            except Exception as error:
                raise bad_batch(index, error) from error
            if all(weight in self.layouts for weight in weights):
                break
        self._places = {weight: place for place, weight in enumerate(self._survey.order)}

    def stages(self, weights: Collection[Tensor]) -> list[list[Tensor]]:
        """The weights in the order of their use, in stages that have the same input."""
        stages: list[list[Tensor]] = [[]]
        for weight in self._survey.order:
            if weight not in self._survey.siblings:
                stages.append([])
            if weight in weights:
                stages[-1].append(weight)
        return [stage for stage in stages if stage]

    def readers(self, coupling: Coupling) -> list[Member]:
        """The weights that have these units as their inputs, of those that the data reaches."""
        return [each for each in coupling.members if each.reads and each.tensor in self.layouts]

    def sensitivities(self, couplings: Collection[Coupling]) -> dict[Coupling, Tensor]:
        """Each unit's effect on the outputs, where one layer reads it and autograd works."""
        owner = owners(self._model)
        layers = {}
        readers = {}
        for coupling in couplings:
            first, *others = self.readers(coupling)
            if not others and is_layer(owner[first.tensor]):
                layers[coupling] = owner[first.tensor]
                readers[owner[first.tensor]] = first
        found: dict[nn.Module, Tensor] = {}
        # A model for inference need not be differentiable, or take a part of a batch.
        with suppress(RuntimeError, ValueError, IndexError):
            found = sensitivities(self._model, self._batches, readers) if readers else {}
        usable = {layer for layer, each in found.items() if each.isfinite().all() and each.any()}
        return {
            coupling: found[layer]
            for coupling, layer in layers.items()
            if layer in usable and len(found[layer]) == len(coupling)
        }

    def moments(self, weights: Collection[Tensor]) -> dict[Tensor, Moments]:
        """The moments of each weight's inputs in the model as it has been pruned so far."""
        moments = {w: Moments.zeros(self.layouts[w].arranged(w).flatten(2)) for w in weights}
        load = cache(self._load)

        def values(tensor: Tensor) -> Tensor:
            return load(tensor) if tensor in self._files else tensor

        for index, batch in enumerate(self._batches):
            try:
                dense = self._checked_dense_pass(weights) if index == 0 else None
                dense = dense or self._pass(index, weights, None)
                pruned = self._pass(index, weights, values)
            except Exception as error:
                raise bad_batch(index, error) from error
            for weight, sums in moments.items():
                self._add(sums, pruned.uses[weight], dense.uses[weight], batch)
        return moments

    def keep(self, weight: Tensor, values: Tensor) -> None:
        """From now on, the pruned model has these values in this weight."""
        self._files[weight] = self._folder / f"{len(self._files)}.pt"
        torch.save(values, self._files[weight])

    def commit(self) -> None:
        for weight in self._files:
            weight.copy_(self._load(weight))

    def _load(self, weight: Tensor) -> Tensor:
        values: Tensor = torch.load(self._files[weight], weight.device, weights_only=True)
        return values

    def _pass(self, index: int, weights: Collection[Tensor], values: Any) -> Probe:
        last_place = max(self._places[self._survey.overlaps[weight]] for weight in weights)
        probe = Probe(self._places, weights, last_place, values)
        memory = self._memories[index][values is not None]
        inputs = on_device_of(self._model, self._batches[index])
        skipping = self._blocks.skipping(memory, lambda: not probe.has_arrived)
        with skipping, suppress(Finished), probe:
            call(self._model, inputs)
        return probe

    def _checked_dense_pass(self, weights: Collection[Tensor]) -> Probe:
        """The dense pass over the first batch. If skipping blocks changes it, none is skipped."""
        skipped = set(self._memories[0][0])
        with suppress(Exception):
            probe = self._pass(0, weights, None)
            if probe.agrees_with(self._survey) or not skipped:
                return probe
        self._blocks.forget(skipped)
        self._memories = [({}, {}) for _ in self._batches]
        return self._pass(0, weights, None)

    def _add(self, moments: Moments, uses: list[Use], dense_uses: list[Use], batch: Any) -> None:
        are_paired = len(uses) == len(dense_uses) and all(map(_has_same_rows, uses, dense_uses))
        is_token = batch.get("attention_mask") if isinstance(batch, Mapping) else None
        for at, use in enumerate(uses):
            outputs = use.outputs.to(moments.second.dtype)
            # Without a partner, the layer is fitted to its own outputs.
            errors = dense_uses[at].outputs - outputs if are_paired else torch.zeros_like(outputs)
            product = use.product
            for groups, inputs, error_rows in product.rows(errors, self.layouts[product.weight]):
                if isinstance(product, MatrixProduct) and _marks_rows(is_token, inputs):
                    rows = is_token.flatten().to(inputs.device) != 0  # type: ignore[union-attr]
                    inputs = inputs[:, rows]
                    error_rows = error_rows[:, rows]
                moments.add(groups, inputs, error_rows)


def bad_batch(index: int, error: Exception) -> Exception:
    if isinstance(error, torch.OutOfMemoryError):
        return error
    return ValueError(
        f"the model raised {error!r} on batch {index} of data. A batch must be a tensor, a tuple "
        "of arguments or a dict of keywords. From a loader with labels, pass "
        "(inputs for inputs, _ in loader)."
    )


def _has_same_rows(use: Use, other: Use) -> bool:
    """A pruned router may send other tokens to an expert than the dense one does."""
    return (
        use.outputs.shape == other.outputs.shape
        and len(use.picks) == len(other.picks)
        and all(map(torch.equal, use.picks, other.picks))
    )


def _marks_rows(mask: Any, inputs: Tensor) -> bool:
    """Whether this is a tokenizer's mask, with a zero for each row that is padding."""
    return isinstance(mask, Tensor) and mask.ndim == 2 and mask.numel() == inputs.shape[1]
