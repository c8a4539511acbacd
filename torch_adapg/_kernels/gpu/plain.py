"""The two passes of a plain step as Triton kernels, with the signatures of their torch twins."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ... import _compiled as compiled
from ...prox import Box, ElasticNet, Operator
from ...prox._arithmetic import representable
from ...prox._forms import Shrinkage
from .. import plain_blocks
from .availability import is_in_use, passes
from .launcher import launch, why_not

Rows = Sequence[Sequence[Tensor]]


def takes(row: Sequence[Tensor]) -> bool:
    x = row[0]
    return takes_point(x) and compiled.share_a_layout(row) and row[1].dtype is x.dtype


def takes_point(x: Tensor) -> bool:
    fits = is_in_use(x) and x.dtype is torch.float32 and not why_not(x)
    return fits and passes(_trial, x.device)


def secant_sums(variables: Rows) -> Tensor:
    parts = [_secant_sums(rows) for rows in _by_device(variables)]
    return sum((part.to(parts[0].device) for part in parts[1:]), parts[0])


def store_and_step_(variables: Rows, *, step: float, g: Operator) -> None:
    for rows in _by_device(variables):
        _store_and_step_(rows, step=step, g=g)


def numbers_of(g: Operator, like: Tensor) -> list[float]:
    form = g._form()
    assert isinstance(form, Shrinkage)
    return [float(n) if abs(n) == torch.inf else float(representable(n, like)) for n in form]


def _secant_sums(rows: Rows) -> Tensor:
    return launch("secant_sums", list(zip(*rows)), sums=5).sum(0)


def _store_and_step_(rows: Rows, *, step: float, g: Operator) -> None:
    launch("plain_step", list(zip(*rows)), float(step), *numbers_of(g, rows[0][0]))
    torch.autograd.graph.increment_version([row[0] for row in rows])


def _by_device(variables: Rows) -> list[Rows]:
    found: dict[torch.device, list[Sequence[Tensor]]] = {}
    for row in variables:
        found.setdefault(row[0].device, []).append(row)
    return list(found.values())


def _trial(with_triton: bool, device: torch.device) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(4, 4101, generator=generator, device="cpu", dtype=torch.float32)
    row = [each.to(device, copy=True) for each in draws]
    sums = (_secant_sums if with_triton else plain_blocks.secant_sums)([row])
    step_ = _store_and_step_ if with_triton else plain_blocks.store_and_step_
    step_([row], step=0.3, g=ElasticNet(0.5, 0.2) + Box(-1.0, 2.0))
    return [sums, *row]
