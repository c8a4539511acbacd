"""The three patterns of zeros. Each checks its targets, prunes them, and counts what is gone."""

import math
import re
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from .._errors import warn
from .._optim.pruning import Pruner
from .._structure.layers import TRANSPOSED
from .scores import Scores, unit_scores
from .selection import apportion, lowest, lowest_in_runs
from .targets import Targets

LEAST_DENSITY = 0.1  # A tensor keeps at least this share of what an even split would leave it.


class Pattern(Protocol):
    def check(self, targets: Targets, sparsity: float) -> None:
        """Raise if the sparsity is impossible."""

    def prune(self, targets: Targets, pruner: Pruner, sparsity: float, progress: float) -> None: ...

    def pruned(self, targets: Targets, pruner: Pruner) -> tuple[int, int]:
        """How many entries or units are pruned, and how many there are."""


class Entries:
    def check(self, targets: Targets, sparsity: float) -> None:
        if not (limits := self._limits(targets, sparsity)):
            raise _nothing_to_prune(targets)
        if sum(limits.values()) < round(sparsity * sum(weight.numel() for weight in limits)):
            name = targets.names[min(limits, key=lambda weight: limits[weight] / weight.numel())]
            raise _empties_a_layer(sparsity, name)

    def prune(self, targets: Targets, pruner: Pruner, sparsity: float, progress: float) -> None:
        limits = self._limits(targets, sparsity)
        scores = Scores(pruner, list(limits))

        def score(weight: Tensor, stride: int) -> Tensor:
            found = scores(weight, stride)
            if weight not in targets.norms or stride > 1:
                return found
            # A weight_norm divides by the norm of each row, so the row's best entry must stay.
            dims = [dim for dim, length in enumerate(targets.norms[weight].shape) if length == 1]
            return found.masked_fill(found == found.amax(dims, keepdim=True), math.inf)

        zeros = round(progress * sparsity * sum(weight.numel() for weight in limits))
        for weight, mask in lowest(score, limits, zeros):
            pruner.prune(weight, mask)

    def pruned(self, targets: Targets, pruner: Pruner) -> tuple[int, int]:
        masks = map(pruner.mask, weights := targets.chosen())
        return sum(int(mask.count_nonzero()) for mask in masks), sum(map(torch.numel, weights))

    def _limits(self, targets: Targets, sparsity: float) -> dict[Tensor, int]:
        """The most zeros that each tensor may get."""
        limits = {}
        for weight in targets.chosen():
            rows = targets.norms[weight].numel() if weight in targets.norms else 1
            least = max(int(LEAST_DENSITY * (1 - sparsity) * weight.numel()), rows)
            limits[weight] = max(weight.numel() - least, 0)
        return limits


@dataclass
class RunsOfInputs(Entries):
    """This is N:M."""

    kept: int
    length: int

    def check(self, targets: Targets, sparsity: float) -> None:
        if not (weights := _matrices(targets, f"{self.kept}:{self.length}")):
            raise _nothing_to_prune(targets)
        unfit = [weight for weight in weights if self._inputs(targets, weight) % self.length]
        listed = ", ".join(f"{targets.names[weight]} {tuple(weight.shape)}" for weight in unfit)
        fault = f"the inputs of {listed} are no multiple of {self.length}"
        if unfit and (not targets.by_default or len(unfit) == len(weights)):
            raise ValueError(f"{fault}, so they cannot be {self.kept}:{self.length}")
        if unfit:
            warn(
                f"{fault}, so they stay dense. Leave them out of params to accept that.",
                stacklevel=3,
            )
        # A layer that passes for the output layer may yet turn out to be hidden.
        for weight in targets.weights:
            if self._inputs(targets, weight) % self.length:
                why = f"has inputs that are no multiple of {self.length}"
                targets.reasons.setdefault(weight, why)

    def prune(self, targets: Targets, pruner: Pruner, sparsity: float, progress: float) -> None:
        for weight in targets.chosen():
            scores, dim = Scores(pruner, [weight])(weight), targets.input_dim(weight)
            pruner.prune(weight, lowest_in_runs(scores, dim, self.kept, self.length, progress))

    def _inputs(self, targets: Targets, weight: Tensor) -> int:
        layer = targets.owners.get(weight)
        groups = layer.groups if isinstance(layer, TRANSPOSED) else 1
        return weight.shape[targets.input_dim(weight)] // groups


class Filters:
    def check(self, targets: Targets, sparsity: float) -> None:
        _matrices(targets, "filters")
        if stuck := [p for p in targets.weights if p in targets.reasons and not targets.by_default]:
            why = targets.reasons[stuck[0]]
            raise ValueError(f"{targets.names[stuck[0]]} cannot lose filters: it {why}")
        if not (couplings := targets.units()):
            raise ValueError(
                f"no filters to prune: the optimizer has no hidden convolution or linear layer of "
                f"this model that can lose some{_first_reasons(targets)}"
            )
        sizes = [*map(len, couplings)]
        if sum(apportion(sizes, sparsity)) < round(sparsity * sum(sizes)):
            name = min(couplings, key=len).name
            raise _empties_a_layer(sparsity, name)

    def prune(self, targets: Targets, pruner: Pruner, sparsity: float, progress: float) -> None:
        couplings, going = targets.units(), {}
        for coupling, final in zip(couplings, apportion([*map(len, couplings)], sparsity)):
            order = unit_scores(pruner, coupling).argsort(stable=True)
            going[coupling] = order.argsort() < int(progress * final)
        for coupling, units in going.items():
            for member in coupling.parameters:
                pruner.prune(member.tensor, member.entries(units))

    def pruned(self, targets: Targets, pruner: Pruner) -> tuple[int, int]:
        couplings = targets.units()
        held = (unit_scores(pruner, coupling) < 0 for coupling in couplings)
        return sum(int(each.sum()) for each in held), sum(map(len, couplings))


def pattern_of(name: Any, sparsity: float) -> Pattern:
    if name is None or name == "filters":
        return Filters() if name else Entries()
    found = re.fullmatch(r"(\d+):(\d+)", name) if isinstance(name, str) else None
    if not found or not 0 < (kept := int(found[1])) < (length := int(found[2])):
        raise ValueError(f'pattern must be None, "filters" or such as "2:4", got {name!r}')
    if abs(sparsity - (implied := 1 - kept / length)) > 0.005:
        raise ValueError(f"the pattern {name} has a sparsity of {implied:.4g}, got {sparsity}")
    return RunsOfInputs(kept, length)


def _matrices(targets: Targets, pattern: str) -> list[Tensor]:
    for weight in targets.weights:
        if weight.ndim < 2:
            found = f"{targets.names[weight]} {tuple(weight.shape)}"
            raise ValueError(f"{pattern!r} needs two dimensions, got {found}")
    return targets.chosen()


def _empties_a_layer(sparsity: float, name: str) -> ValueError:
    return ValueError(
        f"a sparsity of {sparsity} would empty a layer, such as {name}. "
        "Lower it, or leave that layer out of params."
    )


def _nothing_to_prune(targets: Targets) -> ValueError:
    return ValueError(
        f"nothing to prune: pass params=, which by default are 2-D or more{_first_reasons(targets)}"
    )


def _first_reasons(targets: Targets) -> str:
    spared = targets.spared()
    found = [f"{targets.names[p]} {spared[p]}" for p in targets.weights if p in spared]
    return f" ({'; '.join(found[:3])})" if found else ""
