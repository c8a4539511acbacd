"""The kernels of a mini-batch step. Each form has them with the same signatures."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

from ... import _compiled as compiled
from .. import gpu
from ..blocks import Terms
from . import compiled_form, torch_form, triton_form
from .operands import Number, Row, Rule, Sample, Write


class Kernels:
    """The passes over the rows of one group, each row in the fastest form that takes it."""

    def __init__(self, rows: Sequence[Row], samples: Sequence[Sample], rule: Rule) -> None:
        self.rows, self.samples, self.rule = rows, samples, rule
        is_shrinkage = gpu.applies(rule.g)
        self.fast: Any = compiled_form
        self.fits = [False] * len(rows)
        if rows and not rule.precondition and compiled.may_bypass_torch():
            if is_shrinkage and gpu.is_in_use(rows[0].point):
                self.fast = triton_form
            fits = list(map(self.fast.takes, rows, samples))
            # The rows are split between forms only if each can apply g by itself.
            self.fits = fits if is_shrinkage or all(fits) else self.fits

    def check(self, measures: Number, scale: Number) -> Sequence[Terms]:
        """Each row's `Check` of ∇f times the scale. The last three sums need `measures`."""
        parts = self._split(self.rows)
        return self._merged([form.check(rows, measures, scale) for form, rows in parts])

    def update(self, table: Sequence[Terms]) -> Write:
        """Runs any prox that may raise. `table` has the `Coefficients` of each row."""
        parts = self._split(self.rows, self.samples, table)
        writes = [form.update(*arguments, self.rule) for form, *arguments in parts]
        return lambda: self._merged([write() for write in writes])

    def _split(self, *columns: Sequence[Any]) -> list[Any]:
        if not any(self.fits):
            return [(torch_form, *columns)] if self.fits else []
        if all(self.fits):
            return [(self.fast, *columns)]
        choices = (self.fast, self.fits), (torch_form, [not fit for fit in self.fits])
        return [(form, *([*compress(each, own)] for each in columns)) for form, own in choices]

    def _merged(self, parts: list[Sequence[Terms]]) -> Sequence[Terms]:
        if len(parts) < 2:
            return parts[0] if parts else []
        fast, others = map(iter, parts)
        return [next(fast if fit else others) for fit in self.fits]
