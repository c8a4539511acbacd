"""The tensors of a group as one flat variable, so that launches do not grow with their number.

The buffers of such a group live in flat tensors, of which `optimizer.state` holds views. The
parameters and their gradients are copied.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from torch import Tensor

from .. import _compiled as compiled
from .._compat import foreach, view_base
from .._kernels.blocks import HAVE_TRUE_VIEWS, gathered, views
from .variables import Evaluation, Group, Problem, Variable


class Flattened(Problem):
    """A problem in the flat variables of one evaluation."""

    def __init__(self, problem: Problem, stored: Evaluation, groups: list[Group]) -> None:
        self.problem = problem
        self.original = stored
        self.ranks = problem.ranks
        self.settings = problem.settings
        self.repeatable = problem.repeatable
        self.parts = {group.index: group.variables for group in groups}
        self.whole = {group.index: _flat_variable(group.variables) for group in groups}

    def stored(self) -> Evaluation:
        return replace(self.original, groups=[self._group(g, None) for g in self.original.groups])

    def probe(self) -> Evaluation:
        self.write_back()
        return self._flatten(self.problem.probe())

    def _evaluate(self) -> Evaluation:
        self.write_back()
        return self._flatten(self.problem.evaluate())

    def write_back(self) -> None:
        for index, parts in self.parts.items():
            points = [v.x for v in parts]
            foreach.copy_(points, views(self.whole[index].x, points))

    def _flatten(self, here: Evaluation) -> Evaluation:
        """If the closure has reached other tensors, their group stays as it is."""
        groups = []
        for group in here.groups:
            parts = self.parts.get(group.index, [])
            if parts and [id(v.tensor) for v in parts] == [id(v.tensor) for v in group.variables]:
                gradients = [v.grad for v in group.variables]
                group = self._group(group, gathered(gradients, [v.x for v in parts]))
            groups.append(group)
        return replace(here, groups=groups)

    def _group(self, group: Group, gradient: Tensor | None) -> Group:
        whole = self.whole.get(group.index)
        if whole is None:
            return group
        return group.only([replace(whole, grad=whole.grad if gradient is None else gradient)])


@contextmanager
def flattened(problem: Problem, stored: Evaluation) -> Iterator[Problem]:
    """The problem itself, if nothing is to be flattened. All of `stored` has a last point."""
    groups = [*filter(_is_worth_flattening, stored.groups)] if problem.can_flatten else []
    if not groups:
        yield problem
        return
    view = Flattened(problem, stored, groups)
    try:
        yield view
    finally:
        view.write_back()


def _is_worth_flattening(group: Group) -> bool:
    if len(group.variables) < 2:
        return False
    first = group.variables[0]
    if compiled.takes(first.x):
        return False
    kinds = {(v.x.dtype, v.x.device, v.share, v.x is v.tensor) for v in group.variables}
    alike = kinds == {(first.x.dtype, first.x.device, first.share, True)}
    has_views = first.x.device.type in HAVE_TRUE_VIEWS
    fills_memory = all(compiled.is_dense(v.x) for v in group.variables)
    return alike and has_views and fills_memory and group.g._acts_on_pieces()


def _flat_variable(parts: list[Variable]) -> Variable:
    first = parts[0].buffers
    storage = dict(first.storage)
    for key, value in storage.items():
        if isinstance(value, Tensor):
            storage[key] = _flat_buffer(parts, key, value.shape[: value.ndim - parts[0].x.ndim])
    points = [v.x for v in parts]
    buffers = type(first)(storage)
    x = gathered(points, points)
    tensors = [v.tensor for v in parts]
    return Variable(x, buffers, parts[0].share, x, buffers.last_gradient, flattened=tensors)


def _flat_buffer(parts: list[Variable], key: str, rows: Sequence[int]) -> Tensor:
    """The tensor of which these buffers are views. After a start or a load, it has to be made."""
    buffers = [v.buffers.storage[key] for v in parts]
    offset = 0
    flat = view_base(buffers[0])
    for buffer, v in zip(buffers, parts):
        in_place = view_base(buffer) is flat and buffer.storage_offset() == offset
        if not (in_place and buffer.stride()[len(rows) :] == v.x.stride()):
            flat = None
            break
        offset += v.x.numel()
    if flat is None or flat.shape != (*rows, offset):
        flat = buffers[0].new_empty(*rows, sum(v.x.numel() for v in parts))
        pieces = views(flat, [v.x for v in parts])
        foreach.copy_(pieces, buffers)
        for v, view in zip(parts, pieces):
            v.buffers.storage[key] = view
    return flat
