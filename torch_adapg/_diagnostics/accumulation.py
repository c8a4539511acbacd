"""Notices a closure that adds to gradients from outside it, as under gradient accumulation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._compat import foreach
from .._distributed import Ranks, global_sum, local


class EarlierGradients:
    """The gradients that the parameters held before a call of the closure."""

    def __init__(self, parameters: list[Tensor], ranks: Ranks) -> None:
        self.ranks = ranks
        self.held = [(p, p.grad) for p in parameters if _is_dense(p.grad)]
        self.norms = _norms([p for p, _ in self.held])

    def may_remain(self) -> bool:
        """After the call: whether it left a finite gradient in a tensor that was not zero."""
        kept = [i for i, (p, grad) in enumerate(self.held) if p.grad is grad]
        if not kept:
            return False
        before = global_sum(self.ranks, ((1.0, [self.norms[i]]) for i in kept))
        return math.isfinite(self._present_norm()) and before > 0

    def do_remain(self, call_again: Callable[[], object]) -> bool:
        """Tells a closure that adds to them from one that zeroes them in place."""
        for p, _ in self.held:
            if p.grad is not None:
                local(p.grad).fill_(math.nan)
        try:
            call_again()
            remain = not math.isfinite(self._present_norm())
        except BaseException:
            self._drop()
            raise
        if remain:
            self._drop()
        return remain

    def _drop(self) -> None:
        for p, _ in self.held:
            p.grad = None

    def _present_norm(self) -> float:
        norms = _norms([p for p, _ in self.held if _is_dense(p.grad)])
        return global_sum(self.ranks, ((1.0, [norm]) for norm in norms))


def _is_dense(grad: Tensor | None) -> bool:
    return grad is not None and grad.layout is torch.strided


def _norms(parameters: list[Tensor]) -> list[Tensor]:
    gradients = [local(p.grad) for p in parameters]
    return list(foreach.norm(gradients, 1)) if gradients else []
