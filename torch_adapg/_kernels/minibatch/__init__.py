"""The kernels of a mini-batch step. Each form has them with the same signatures."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ... import _compiled as compiled
from ...prox._forms import Shrinkage
from .. import gpu
from ..blocks import Terms
from . import compiled_form, torch_form, triton_form
from .operands import Row, Rule, Sample, Write


class Kernels:
    """The passes over the rows of one group, each row in the fastest form that takes it."""

    def __init__(self, rows: Sequence[Row], samples: Sequence[Sample], rule: Rule) -> None:
        self.rows, self.samples, self.rule = rows, samples, rule
        is_shrinkage = isinstance(rule.g._form(), Shrinkage) and rule.g._acts_on_pieces()
        forms: list[Any] = [torch_form] * len(rows)
        if rows and not rule.precondition and compiled.may_bypass_torch():
            fast: Any = (
                triton_form if is_shrinkage and gpu.is_in_use(rows[0].point) else compiled_form
            )
            fits = list(map(fast.takes, rows, samples))
            # The rows are split between forms only if each can apply g by itself.
            if is_shrinkage or all(fits):
                forms = [fast if fit else torch_form for fit in fits]
        self.forms = forms

    def check(self, measures: bool | Tensor) -> Sequence[Terms]:
        """The `Check` of each row. Its last three sums are valid only if `measures` is true."""
        return self._merged([form.check(rows, measures) for form, rows in self._split(self.rows)])

    def update(self, table: Sequence[Terms]) -> Write:
        """Runs any prox that may raise. `table` has the `Coefficients` of each row."""
        parts = self._split(self.rows, self.samples, table)
        writes = [form.update(*arguments, self.rule) for form, *arguments in parts]
        return lambda: self._merged([write() for write in writes])

    def _used_forms(self) -> list[Any]:
        return [self.forms[0], *[f for f in self.forms if f is not self.forms[0]][:1]]

    def _split(self, *columns: Sequence[Any]) -> list[Any]:
        if len(used := self._used_forms() if self.forms else []) == 1:
            return [(used[0], *columns)]
        return [
            (form, *([x for x, own in zip(each, self.forms) if own is form] for each in columns))
            for form in used
        ]

    def _merged(self, parts: list[Sequence[Terms]]) -> Sequence[Terms]:
        if len(parts) < 2:
            return parts[0] if parts else []
        first, second = map(iter, parts)
        return [next(first if form is self.forms[0] else second) for form in self.forms]
