"""What is worked out once for a group, and again only if its tensors or kind of prox change."""

from dataclasses import dataclass, field
from itertools import repeat
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from ..._distributed import Ranks, local
from ..._kernels.constants import is_recording
from ..._kernels.minibatch.layout import Layout, takes_parts
from ..._kernels.minibatch.operands import Operands
from ..._problem import Group, Variable
from ...prox._foreign import Zero
from .placement import OnHost
from .rule import Sizes
from .sample import own_sample

BUFFERS = "gradient_average", "mean_square", "negative_subgradient", "remainder"


@dataclass(eq=False, slots=True)
class PlannedGroup(Group):
    """`members` are its variables, and among them those that have state but no gradient now."""

    members: list[Variable] = field(default_factory=list)
    plans: dict[int, Any] = field(default_factory=dict)  # The optimizer's plans, by group.
    state: Any = None  # The optimizer's state, by parameter.
    refit: Any = None  # Moves a parameter's state after it to another device or dtype.


class Plan:
    """A group's layout and sizes, with an entry for each member. It holds none of their tensors."""

    def __init__(self, group: PlannedGroup, ranks: Ranks) -> None:
        members = group.members
        g = group.g
        for v in members:
            group.refit(v.tensor)
            v.buffers.fit(v.tensor, has_prox=type(g) is not Zero)
        self.is_sharded = any([v.x is not v.tensor for v in members])  # noqa: C419
        self.shares = [1.0 if ranks.is_split else v.share for v in members]
        self.entries = [ranks.entries(v.tensor) for v in members]
        starts = [v.buffers.storage.get("start_sample") for v in members]
        self.entries_per_sample = [
            1.0 if start is None else v.tensor.numel() / (start.numel() or 1)
            for v, start in zip(members, starts)
        ]
        samples = [own_sample(start, v.tensor) for v, start in zip(members, starts)]
        self._sizes: Sizes | None = None
        needs_whole = group.options.orthogonalize or not g._acts_on_pieces()
        buffers = _buffers(members)
        self.layout = Layout(
            self.operands(members, buffers),
            samples,
            cuts=takes_parts(g) and not group.options.orthogonalize,
            joins=not (needs_whole and self.is_sharded),
        )
        self.signature = (
            None if torch.compiler.is_compiling() else _signature(group, ranks, buffers)
        )

    def sizes(self, place: OnHost) -> Sizes:
        if self._sizes is not None:
            return self._sizes
        entries = [count or 1 for count in self.entries]
        sizes = Sizes(place.numbers(entries), place.numbers(self.entries_per_sample))
        if not is_recording():  # A graph's tensors get their values only when it runs.
            self._sizes = sizes
        return sizes

    def operands(self, members: list[Variable], buffers: list[list[Any]]) -> Operands:
        if self.is_sharded:
            buffers = [list(map(local, column)) for column in buffers]
        *others, starts = buffers
        points = [v.x for v in members]
        gradients = [v.grad for v in members]
        return Operands(points, gradients, *others, [v.mask for v in members], starts)  # type: ignore[call-arg]


def planned(group: PlannedGroup, ranks: Ranks) -> tuple[Plan, Operands]:
    """The group's plan, and its tensors in this step. A compiler's graph is a plan of its own."""
    is_eager = not torch.compiler.is_compiling()
    plan = group.plans.get(group.index) if is_eager else None
    buffers = _buffers(group.members)
    if plan is None or plan.signature != _signature(group, ranks, buffers):
        plan = Plan(group, ranks)
        buffers = _buffers(group.members)
        if is_eager:
            group.plans[group.index] = plan
    return plan, plan.operands(group.members, buffers)


def _buffers(members: list[Variable]) -> list[list[Any]]:
    """A list for each of `BUFFERS`, and one of the starts."""
    states = [v.buffers.storage for v in members]
    starts = [own["start_sample"] if "start_sample" in own else own.get("start") for own in states]
    return [*(list(map(dict.get, states, repeat(key))) for key in BUFFERS), starts]


def _signature(group: PlannedGroup, ranks: Ranks, buffers: list[list[Any]]) -> list[Any]:
    g = group.g
    points = [v.x for v in group.members]
    return [
        (ranks, type(g) is Zero, g._acts_on_pieces(), takes_parts(g), group.options.orthogonalize),
        list(map(attrgetter("shape", "dtype", "device"), points)),
        list(map(Tensor.stride, points)),
        list(map(attrgetter("device"), buffers[0])),
        [list(map(id, column)) for column in buffers],
    ]
