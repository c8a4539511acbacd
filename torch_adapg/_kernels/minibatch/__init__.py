"""The two passes of a mini-batch step. Each form has them with the same signatures."""

from collections.abc import Sequence
from itertools import compress

from ... import _compiled as compiled
from ...prox._forms import Shrinkage
from ..blocks import Terms
from . import compiled_form, torch_form
from .operands import Prox, Row, SumOperands, Write


def batch_sums(variables: Sequence[SumOperands]) -> list[list[Terms]]:
    """For each variable, parts of its `Sums`. A part may lack the last ones."""
    fits = list(map(compiled_form.takes, variables))
    if any(fits) and all(fits):
        return compiled_form.batch_sums(variables)
    fused = iter(compiled_form.batch_sums([*compress(variables, fits)]) if any(fits) else ())
    others = iter(torch_form.batch_sums([own for own, fit in zip(variables, fits) if not fit]))
    return [next(fused if fit else others) for fit in fits]


def update(rows: Sequence[Row], prox: Prox) -> list[Write]:
    """Runs any prox that may raise, and returns the writes that finish the step.

    The rows are those of one group. They are split between forms only if each can apply g itself.
    """
    end = 4 if rows[0].tensors[4] is None else 5
    fits = [own.length and compiled.takes(t[1], t[0], buffers=t[2:end]) for t, own, _, _ in rows]
    if all(fits):
        return [compiled_form.update(rows, prox)]
    if not (any(fits) and isinstance(prox.g._form(), Shrinkage) and prox.g._acts_on_pieces()):
        return [torch_form.update(rows, prox)]
    others = [row for row, fit in zip(rows, fits) if not fit]
    return [compiled_form.update([*compress(rows, fits)], prox), torch_form.update(others, prox)]
