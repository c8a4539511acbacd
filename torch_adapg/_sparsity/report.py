"""A table of what pruning has left of each layer."""

import html
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from .._plotting import axes
from .patterns import Filters, Pattern, Values
from .targets import Targets

HEADER = "layer", "zeros", "units kept", "parameters", "multiply-adds", "note"


class Layer(NamedTuple):
    name: str
    parameters: int
    nonzeros: int
    units: int
    units_kept: int
    multiply_adds: int | None
    note: str

    @property
    def zeros(self) -> float:
        return 1 - self.nonzeros / self.parameters

    @property
    def multiply_adds_kept(self) -> int | None:
        return self.multiply_adds and self.multiply_adds * self.nonzeros // self.parameters


@dataclass(frozen=True, repr=False)
class SparsityReport:
    """What `prune` and a scheduler's `report` return. Print it, show it in a notebook, or plot it.

    Attributes:
        layers: A named tuple for each weight, with its `name`, `parameters`, `nonzeros`, `zeros` as
            a share, `units` (rows or filters), `units_kept`, and a `note` on why it is spared. With
            `example_inputs`, it has their `multiply_adds`, and `multiply_adds_kept` by nonzeros.
        sparsity: The share of the chosen entries, or units, that is zero.
        reached: Whether that is the target.
        summary: The same in words.
    """

    layers: tuple[Layer, ...]
    sparsity: float
    reached: bool
    summary: str

    def __repr__(self) -> str:
        rows = [HEADER, *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = (
            "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<>>>><", widths))
            for row in rows
        )
        return "\n".join([*map(str.rstrip, lines), self.summary])

    def _repr_html_(self) -> str:
        def line(cells: tuple[str, ...], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(line(row, "td") for row in self._rows())
        return f"<table>{line(HEADER, 'th')}{body}</table><p>{html.escape(self.summary)}</p>"

    def plot(self, ax: Any = None) -> Any:
        """Draw each layer's share of zeros, in these axes or in new ones."""
        is_new = ax is None
        ax = axes(ax)
        if is_new:
            ax.figure.set_size_inches(8, 1.2 + 0.18 * len(self.layers))
        ax.barh([layer.name for layer in self.layers], [100 * each.zeros for each in self.layers])
        ax.set(xlabel="zeros, %", xlim=(0, 100), ylim=(len(self.layers) - 0.5, -0.5))
        ax.set_title(self.summary.partition(":")[0], fontsize="medium")
        ax.tick_params("y", labelsize="small")
        return ax

    def _rows(self) -> list[tuple[str, ...]]:
        sums = [sum(column) for column in zip(*(layer[1:5] for layer in self.layers))]
        dense = sum(layer.multiply_adds or 0 for layer in self.layers)
        kept = sum(layer.multiply_adds_kept or 0 for layer in self.layers)
        total = Layer("all weights", sums[0], sums[1], sums[2], sums[3], dense, "")
        return [
            *(_cells(each, each.multiply_adds_kept) for each in self.layers),
            _cells(total, kept),
        ]


def report_on(
    targets: Targets, pattern: Pattern, sparsity: float, values: Values, when: str = ""
) -> SparsityReport:
    """A report on the zeros that the weights have now."""
    share, reached = pattern.measure(targets, values, sparsity)
    things = "units" if isinstance(pattern, Filters) else "entries"
    summary = (
        f"{'Reached' if reached else 'Short of'} the target of {100 * sparsity:.4g}%: "
        f"{share:.1%} of the chosen {things} are pruned{when}."
    )
    heads = [coupling for coupling in targets.couplings or () if coupling.are_heads]
    if heads:  # Heads are few, so their share can be far from that of all units.
        gone = sum(int(coupling.zero_units(values).sum()) for coupling in heads)
        summary += f" So are {gone / sum(map(len, heads)):.1%} of the heads."
    return SparsityReport(_describe_layers(targets, values), share, reached, summary)


def _describe_layers(targets: Targets, values: Values) -> tuple[Layer, ...]:
    spared = targets.spared()
    candidates = set(targets.weights)
    known = set(targets.known)

    def note(weight: Tensor) -> str:
        if weight in candidates:
            return spared.get(weight, "")
        if not weight.requires_grad:
            return "is frozen"
        return "is not in params" if weight in known else "is not in the optimizer"

    layers = []
    for weight, name in targets.names.items():
        if weight.numel() and (weight.ndim > 1 or weight in candidates):
            is_used = values(weight).bool().reshape(weight.shape or (1,))
            units = is_used.movedim(targets.output_dim(weight), 0)
            kept = int(units.reshape(len(units), -1).any(1).sum())
            counts = weight.numel(), int(is_used.count_nonzero()), len(units), kept
            multiply_adds = targets.multiply_adds.get(weight)
            layers.append(Layer(name.removesuffix(".weight"), *counts, multiply_adds, note(weight)))
    return tuple(layers)


def _cells(layer: Layer, multiply_adds_kept: int | None) -> tuple[str, ...]:
    return (
        layer.name,
        f"{layer.zeros:.1%}",
        _of(layer.units_kept, layer.units),
        _of(layer.nonzeros, layer.parameters),
        _of(multiply_adds_kept or 0, layer.multiply_adds) if layer.multiply_adds else "-",
        layer.note,
    )


def _of(part: int, whole: int) -> str:
    return f"{_short(part)} of {_short(whole)}"


def _short(number: int) -> str:
    for size, letter in ((10**12, "T"), (10**9, "G"), (10**6, "M"), (10**3, "k")):
        if number >= max(size, 10**4):
            return f"{number / size:.1f}{letter}"
    return str(number)
