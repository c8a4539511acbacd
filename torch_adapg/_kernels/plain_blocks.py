"""The two passes of a plain step in torch operations, block by block."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._compat import foreach
from ..prox import Operator
from ..prox._foreign import Zero
from ..prox._forms import Shrinkage
from .batched_prox import batched_prox, check_finite
from .blocks import Tensors, blocks, flat
from .shrinkage import shrink_

SECANT_SUMS = 5


def secant_sums(variables: Sequence[Tensors]) -> Tensor:
    terms: list[Tensor] = []
    s = None
    d = None
    for _, block in blocks(*zip(*variables)):
        x, grad, last_x, last_grad = map(flat, block)
        if s is not None and (s.shape, s.dtype, s.device) != (x.shape, x.dtype, x.device):
            # Otherwise the last block's memory serves again, still in cache.
            s = None
            d = None
        inner = torch.vdot if x.is_complex() else torch.dot
        s = torch.sub(x, last_x, out=s)
        xx = inner(x, x)
        d = torch.sub(grad, last_grad, out=d)
        gg = inner(grad, grad)
        terms += xx, gg, inner(s, s), inner(d, d), inner(s, d)
    if len(terms) == SECANT_SUMS:
        return torch.stack(terms)
    return torch.stack([term.to(terms[0].device) for term in terms]).view(-1, SECANT_SUMS).sum(0)


def store_and_step_(variables: Sequence[Tensors], *, step: float, g: Operator) -> None:
    stored = []
    form = g._form()
    try:
        for _, (x, grad, last_x, last_grad) in blocks(*zip(*variables)):
            foreach.copy_(last_x + last_grad, x + grad)
            stored.append((x, last_x))
            if step:
                if len(x) == 1:
                    x[0].add_(grad[0], alpha=-step)
                else:
                    foreach.add_(x, grad, alpha=-step)
                if isinstance(form, Shrinkage) and not x[0].is_complex():
                    shrink_(x, step, form)
                elif not isinstance(g, Zero):
                    results = batched_prox(g, x, [step] * len(x))
                    check_finite(g, x, results)
                    foreach.copy_(x, results)
    except BaseException:
        for x, last_x in stored:
            foreach.copy_(x, last_x)
        raise
