"""The three patterns of zeros. Each checks its targets, prunes them, and counts what is gone."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from .._errors import warn
from .._optim.pruning import Pruner
from .._structure.couplings import Coupling
from .._structure.layers import TRANSPOSED
from .._validation import count, single
from .scores import Scores, unit_scores
from .selection import lowest, lowest_in_runs
from .targets import Targets
from .widths import units_kept

LEAST_DENSITY = 0.1  # A tensor keeps at least this share of what an even split would leave it.
Values = Callable[[Tensor], Tensor]  # Gives all of a parameter's entries, also if it is sharded.


class Pattern(Protocol):
    def check(self, targets: Targets, sparsity: float) -> None:
        """Raise if the sparsity is impossible."""

    def prune(self, targets: Targets, pruner: Pruner, sparsity: float, progress: float) -> None: ...

    def measure(self, targets: Targets, values: Values, sparsity: float) -> tuple[float, bool]:
        """The share of the entries or units that is zero, and whether that meets the target."""


class Entries:
    def check(self, targets: Targets, sparsity: float) -> None:
        limits = self._limits(targets, sparsity)
        if not limits:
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

    def measure(self, targets: Targets, values: Values, sparsity: float) -> tuple[float, bool]:
        weights = targets.chosen()
        entries = sum(map(torch.numel, weights))
        zeros = entries - sum(int(values(weight).count_nonzero()) for weight in weights)
        return zeros / (entries or 1), zeros >= round(sparsity * entries)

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
    """The N:M pattern, which keeps N of each M consecutive inputs."""

    kept: int
    length: int

    def check(self, targets: Targets, sparsity: float) -> None:
        self._spare_unknown_stacks(targets)
        weights = _matrices(targets, f"{self.kept}:{self.length}")
        if not weights:
            raise _nothing_to_prune(targets)
        unfit = [weight for weight in weights if self._inputs(targets, weight) % self.length]
        listed = ", ".join(f"{targets.names[weight]} {tuple(weight.shape)}" for weight in unfit)
        fault = f"the inputs of {listed} are no multiple of {self.length}"
        if unfit and (not targets.by_default or len(unfit) == len(weights)):
            raise ValueError(f"{fault}, so they cannot be {self.kept}:{self.length}")
        if unfit:
            warn(f"{fault}, so they stay dense. Leave them out of params to accept that.")
        # A layer that passes for the output layer may yet turn out to be hidden.
        for weight in targets.weights:
            if self._inputs(targets, weight) % self.length:
                why = f"has inputs that are no multiple of {self.length}"
                targets.reasons.setdefault(weight, why)

    def prune(self, targets: Targets, pruner: Pruner, sparsity: float, progress: float) -> None:
        for weight in targets.chosen():
            scores = Scores(pruner, [weight])(weight)
            dim = targets.input_dim(weight)
            pruner.prune(weight, lowest_in_runs(scores, dim, self.kept, self.length, progress))

    def measure(self, targets: Targets, values: Values, sparsity: float) -> tuple[float, bool]:
        share, _ = super().measure(targets, values, sparsity)
        for weight in targets.chosen():
            runs = values(weight).movedim(targets.input_dim(weight), -1).reshape(-1, self.length)
            if (runs.count_nonzero(1) > self.kept).any():
                return share, False
        return share, True

    def _spare_unknown_stacks(self, targets: Targets) -> None:
        unknown = [
            weight for weight in targets.chosen() if targets.input_dims.get(weight, 0) is None
        ]
        if not unknown:
            return
        fault = (
            f"{targets.names[unknown[0]]} {tuple(unknown[0].shape)} could have its inputs along "
            "either of its last dimensions. Pass model= and example_inputs= to show which"
        )
        if not targets.by_default:
            raise ValueError(fault)
        warn(f"{fault}. Until then, such tensors stay dense.")
        targets.reasons |= dict.fromkeys(unknown, "has its inputs along an unknown dimension")

    def _inputs(self, targets: Targets, weight: Tensor) -> int:
        layer = targets.owners.get(weight)
        groups = layer.groups if isinstance(layer, TRANSPOSED) else 1
        return weight.shape[targets.input_dim(weight)] // groups


@dataclass
class Filters:
    head_sparsity: float | None = None
    multiple_of: int | None = 1  # A scheduler that was pickled in format 3 keeps its widths so.

    def units_going(self, coupling: Coupling, sparsity: float) -> int:
        if coupling.are_heads and self.head_sparsity is not None:
            sparsity = self.head_sparsity
        return len(coupling) - units_kept(coupling, sparsity, self.multiple_of)

    def check(self, targets: Targets, sparsity: float) -> None:
        _matrices(targets, "filters")
        stuck = [p for p in targets.weights if p in targets.reasons and not targets.by_default]
        if stuck:
            why = targets.reasons[stuck[0]]
            raise ValueError(f"{targets.names[stuck[0]]} cannot lose filters: it {why}")
        couplings = targets.units()
        if not couplings:
            raise ValueError(
                f"no filters to prune: the optimizer has no hidden convolution or linear layer of "
                f"this model that can lose some{_first_reasons(targets)}"
            )
        if self.head_sparsity and not any(coupling.are_heads for coupling in couplings):
            raise ValueError(
                f"head_sparsity is {self.head_sparsity}, but no attention head can be removed. "
                f"A scheduler needs example_inputs= to find them{_first_reasons(targets)}"
            )
        units = sum(map(len, couplings))
        if units - len(couplings) < round(sparsity * units):
            name = min(couplings, key=len).name
            raise _empties_a_layer(sparsity, name)

    def prune(self, targets: Targets, pruner: Pruner, sparsity: float, progress: float) -> None:
        going = {}
        for coupling in targets.units():
            final = self.units_going(coupling, sparsity)
            order = unit_scores(pruner, coupling).argsort(stable=True)
            going[coupling] = order.argsort() < int(progress * final)
        for coupling, units in going.items():
            for member in coupling.parameters:
                pruner.prune(member.tensor, member.entries(units))

    def measure(self, targets: Targets, values: Values, sparsity: float) -> tuple[float, bool]:
        zeros = {each: int(each.zero_units(values).sum()) for each in targets.units()}
        reached = all(n >= self.units_going(each, sparsity) for each, n in zeros.items())
        return sum(zeros.values()) / (sum(map(len, zeros)) or 1), reached


def checked_share(name: str, value: Any) -> float:
    share = single(name, value)
    if share >= 1:
        raise ValueError(f"{name} is the share of zeros and must be under 1, got {value}")
    return share


def pattern_of(
    name: Any, sparsity: float, head_sparsity: Any = None, multiple_of: Any = None
) -> Pattern:
    if name == "filters":
        return Filters(
            None if head_sparsity is None else checked_share("head_sparsity", head_sparsity),
            None if multiple_of is None else count("multiple_of", multiple_of, 1),
        )
    if head_sparsity is not None or multiple_of is not None:
        raise ValueError(f'head_sparsity and multiple_of need pattern="filters", got {name!r}')
    if name is None:
        return Entries()
    found = re.fullmatch(r"(\d+):(\d+)", name) if isinstance(name, str) else None
    kept, length = map(int, found.groups()) if found else (0, 0)
    if not 0 < kept < length:
        raise ValueError(f'pattern must be None, "filters" or such as "2:4", got {name!r}')
    implied = 1 - kept / length
    if abs(sparsity - implied) > 0.005:
        raise ValueError(f"the pattern {name} has a sparsity of {implied:.4g}, got {sparsity}")
    return RunsOfInputs(kept, length)


def examine(
    pattern: Pattern, targets: Targets, sparsity: float, model: Any, example_inputs: Any
) -> None:
    """Trace the model if there are inputs for it, and raise if the target cannot be met."""
    try:
        if example_inputs is not None and isinstance(pattern, Filters):
            targets.trace(model, example_inputs, partial(pattern.units_going, sparsity=sparsity))
        elif example_inputs is not None:
            targets.trace(model, example_inputs, None)
        pattern.check(targets, sparsity)
    except BaseException:
        targets.channels.remove_hooks()
        raise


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
