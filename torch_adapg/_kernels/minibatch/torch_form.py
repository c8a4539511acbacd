"""The mini-batch kernels in torch operations: the reference, and the default on a GPU.

`_methods/minibatch/rule.py` has the formulas and their coefficients. Here `u` is the negative
subgradient. Each block of the group is treated as one tensor, so launches do not grow with the
number of tensors, and temporaries do not grow with the model.
"""

from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import mse_loss, softshrink

from ..._compat import foreach
from ...prox._arithmetic import representable, without_reads
from ...prox._forms import Shrinkage
from ..blocks import unbound
from ..half_precision import narrowed, wide_dtype, widened
from ..masking import zero_
from .blocks import Block, by_variable
from .layout import Layout, takes_parts
from .operands import Callbacks, Check, Coefficients, Number, Operands, Sums, Table, Write

End = tuple[Tensor, Any]  # The new x and u of a block.


class Averaged(NamedTuple):
    """A block whose averages have taken in the batch."""

    block: Block
    own: Any  # The block's `Coefficients`, each as a float or a tensor.
    x: Tensor
    u: Any
    mask: Tensor | None
    m: Tensor
    v: Tensor
    direction: Tensor  # Nesterov's average of ∇f.
    roots: Tensor  # D
    squares: Tensor  # The block's sums of h².
    sampled: list[Tensor]  # x, ∇f and any u at the entries whose start is kept.


def check(layout: Layout, operands: Operands, measures: Number, scale: Number) -> Table:
    """Each variable's `Check` of ∇f times the scale. With a tensor for `measures`, it measures."""
    tables = []
    for block in _blocks_with_gradients(layout, operands):
        mask = block.gather(operands.masks)
        gradient = _gradient(block, operands, mask, scale)
        magnitudes = vector_norm(gradient, 1, block.dim)
        sums = [magnitudes, *[torch.zeros_like(magnitudes)] * 4]
        if mask is not None:
            sums[1] = mask.sum(block.dim, dtype=magnitudes.dtype)
        if measures is not False:
            x = _point(block, operands)
            norms = [vector_norm(each, 2, block.dim) for each in (gradient, x, gradient * x)]
            sums[2:] = foreach.pow(norms, 2)
        tables.append((block, block.totals(sums)))
    return by_variable(tables, operands, len(Check._fields))


def update(layout: Layout, operands: Operands, numbers: Coefficients, group: Callbacks) -> Write:
    """Runs a prox that may raise or needs all the variables. The rest is left to `Write`."""
    blocks = _blocks_with_gradients(layout, operands)
    g = group.g
    if not (takes_parts(g) or all([g._can_batch(x) for x in operands.points])):  # noqa: C419
        stages = [_averaged(block, operands, numbers, copies=True) for block in blocks]
        ends = _ends(stages, operands, numbers, group)
        return partial(_write_staged, stages, ends, operands)

    def step(block: Block) -> Tensor:
        stage = _averaged(block, operands, numbers, copies=False)
        _store(stage, *_ends([stage], operands, numbers, group)[0], operands)
        return _sums(stage, operands)

    def write() -> Table:
        with nullcontext() if torch.compiler.is_compiling() else without_reads():
            tables = [(block, step(block)) for block in blocks]
        return by_variable(tables, operands, len(Sums._fields))

    return write


def _write_staged(stages: list[Averaged], ends: list[End], operands: Operands) -> Table:
    for stage, end in zip(stages, ends):
        stage.block.buffer(operands.gradient_averages).copy_(stage.m)
        stage.block.buffer(operands.mean_squares).copy_(stage.v)
        _store(stage, *end, operands)
    tables = [(stage.block, _sums(stage, operands)) for stage in stages]
    return by_variable(tables, operands, len(Sums._fields))


def _averaged(block: Block, operands: Operands, numbers: Coefficients, *, copies: bool) -> Averaged:
    """With `copies`, the state's own averages stay as they are."""
    x = _point(block, operands)
    mask = block.gather(operands.masks)
    own = Coefficients(*[block.spread(number, x) for number in numbers._replace(restarts=False)])
    own = own._replace(restarts=numbers.restarts)  # For the sample, which has other rows.
    gradient = _gradient(block, operands, mask, own.gradient_scale)
    if isinstance(own.gradient_scale, Tensor):  # Only a batch that is skipped has such entries.
        gradient.nan_to_num_(0.0, 0.0, 0.0)
    m = block.buffer(operands.gradient_averages)
    v = block.buffer(operands.mean_squares)
    u = block.buffer(operands.negative_subgradients)
    if copies:
        m = m.clone()
        v = v.clone()

    weight = own.gradient_weight
    weight = weight.to(m.dtype) if isinstance(weight, Tensor) else weight  # m may be complex.
    direction = m.lerp_(gradient, weight).lerp(gradient, weight)
    sampled = [block.sample(each) for each in (x, gradient, u) if each is not None]
    squares = _squares_of_h(gradient, u)
    del gradient
    v.real.lerp_(squares, own.square_weight)
    squares = squares.sum(block.dim)
    roots = v.real.sqrt()
    if own.eps:
        roots.add_(own.eps)
    roots.clamp_min_(own.floor)
    return Averaged(block, own, x, u, mask, m, v, direction, roots, squares, sampled)


def _ends(
    stages: list[Averaged], operands: Operands, numbers: Coefficients, group: Callbacks
) -> list[End]:
    if stages[0].u is None or numbers.moves is False:
        return [(_descended(stage, group), stage.u) for stage in stages]
    weight = _weight_of_l1(stages[0], group)
    if weight is not None:
        return [_soft_thresholded(stage, weight) for stage in stages]
    return _through_prox(stages, operands, numbers, group)


def _descended(stage: Averaged, group: Callbacks) -> Tensor:
    """x − (lr·η / D)·(m + u), after weight decay. It overwrites x."""
    x = stage.x if _is(stage.own.kept, 1) else stage.x.mul_(stage.own.kept)
    return x.sub_(_move(stage, group))


def _move(stage: Averaged, group: Callbacks) -> Tensor:
    """(lr·η / D)·(m + u). It overwrites the direction."""
    block = stage.block
    direction = stage.direction
    if stage.u is not None:
        direction.sub_(stage.u)
    others = []
    if group.precondition:
        others = list(map(group.precondition, block.positions, block.views(direction)))
    direction.div_(stage.roots)
    for view, other in zip(block.views(direction) if others else (), others):
        if other is not None:
            view.copy_(other)
    return direction.mul_(stage.own.move)


def _through_prox(
    stages: list[Averaged], operands: Operands, numbers: Coefficients, group: Callbacks
) -> list[End]:
    """The new x and u of these blocks, with one call of the prox for all their variables."""
    inputs = []
    steps = []
    arguments: dict[int, Any] = {}
    for stage in stages:
        block = stage.block
        own = stage.own
        move = _move(stage, group)
        step = own.reach if group.takes_one_step else stage.roots.reciprocal_().mul_(own.reach)
        z = move.add_(stage.u * step).neg_().add_(stage.x * own.kept)
        inputs.append(z)
        steps.append(step)
        if group.takes_one_step:
            scaled = _each(numbers.reach * numbers.penalty, block.positions, operands, z)
        else:
            scaled = block.views(step * own.penalty)
        arguments.update(zip(block.positions, zip(block.views(z), scaled, block.views(stage.v))))

    present = [k for k, own in enumerate(operands.gradients) if own is not None and k in arguments]
    points, prox_steps, squares = zip(*[arguments[k] for k in present])
    results = dict(zip(present, group.prox(present, points, prox_steps, (v.real for v in squares))))
    ends = [stage.block.joined(results) for stage in stages]
    return [(end, (end - z).div_(step)) for end, z, step in zip(ends, inputs, steps)]


def _weight_of_l1(stage: Averaged, group: Callbacks) -> float | None:
    """The weight of a plain L1 prox, or `None` if `_soft_thresholded` does not apply."""
    form = group.g._form()
    if not isinstance(form, Shrinkage) or form[1:] != (0, -torch.inf, torch.inf):
        return None
    is_plain = takes_parts(group.g) and not (group.precondition or stage.x.is_complex())
    return form.l1 if is_plain else None


def _soft_thresholded(stage: Averaged, weight: float) -> End:
    """`_through_prox` for L1, with half of the passes.

    It works on −z/τ, whose threshold is the same for all entries. The part within the threshold is
    the new u, and the rest is −x/τ.
    """
    own = stage.own
    x = stage.x
    u = stage.u
    roots = stage.roots
    scaled = u.lerp(stage.direction, own.move / own.reach)
    threshold = own.penalty * weight
    threshold = threshold if isinstance(threshold, Tensor) else representable(threshold, x)
    if own.moves is True and not isinstance(threshold, Tensor):
        scaled.addcmul_(x, roots, value=representable(-own.kept / own.reach, x))
        torch.clamp(scaled, -threshold, threshold, out=u)
        excess = softshrink(scaled, threshold)
        return torch.addcdiv(x.new_zeros(()), excess, roots, value=-own.reach, out=x), u
    # The same with coefficients that are tensors, and with the old x and u left as they are.
    rates = roots.div_(-own.reach)
    scaled.addcmul_(x if _is(own.kept, 1) else x * own.kept, rates)
    u = scaled.clamp(-threshold, threshold)
    return scaled.sub_(u).div_(rates), u


def _store(stage: Averaged, x: Tensor, u: Any, operands: Operands) -> None:
    block = stage.block
    own = stage.own
    if stage.u is not None:
        _assign_(stage.x, x, own.moves)
        _assign_(stage.u, u, own.moves)
        if own.has_history is not True:
            stage.u.mul_(own.has_history)
    if own.moves is False:
        return
    x = stage.x if stage.mask is None else zero_(stage.x, stage.mask)
    remainder = block.buffer(operands.remainders)
    if remainder is not None:
        x, rest = narrowed(x, operands.points[block.positions[0]].dtype, remainder.dtype)
        remainder.copy_(rest)
    if remainder is not None or block.gathers_copies:
        pairs = zip(operands.points, operands.gradients)
        block.scatter([None if gradient is None else point for point, gradient in pairs], x)


def _sums(stage: Averaged, operands: Operands) -> Tensor:
    """The `Sums` of the block's variables, once their new x is stored."""
    block = stage.block
    x, gradient, *u = stage.sampled
    h = gradient.sub_(u[0]) if u else gradient
    way = block.start(operands, x, stage.own.restarts) - x
    correlation = way.mul_(h.conj()).real.sum(block.dim)
    pull = vector_norm(u[0], 1, block.dim) if u else torch.zeros_like(correlation)
    whole = block.totals([stage.squares, vector_norm(stage.x, 2, block.dim).square()])
    return torch.cat([whole, block.totals([correlation, pull], of_sample=True)], 1)


def _blocks_with_gradients(layout: Layout, operands: Operands) -> list[Block]:
    return [
        block
        for block in layout.blocks(operands)
        if any([operands.gradients[k] is not None for k in block.positions])  # noqa: C419
    ]


def _gradient(block: Block, operands: Operands, mask: Tensor | None, scale: Number) -> Tensor:
    """∇f in full precision, scaled and masked."""
    dtype = wide_dtype(operands.points[block.positions[0]].dtype)
    gradient = block.gather(operands.gradients).to(dtype)
    if isinstance(scale, Tensor):
        gradient = gradient * block.spread(scale, gradient)
    return gradient if mask is None else zero_(gradient.clone(), mask)


def _squares_of_h(gradient: Tensor, u: Tensor | None) -> Tensor:
    if gradient.is_complex():
        return (gradient if u is None else gradient - u).abs().square_()
    # One pass, where a difference and its square would take two.
    return gradient.square() if u is None else mse_loss(gradient, u, reduction="none")


def _point(block: Block, operands: Operands) -> Tensor:
    """x in full precision."""
    x = block.gather(operands.points)
    remainder = block.buffer(operands.remainders)
    return x if remainder is None else widened(x, remainder)


def _each(number: Number, positions: list[int], operands: Operands, like: Tensor) -> list[Any]:
    """The number of each of these variables."""
    if isinstance(number, Tensor):
        numbers = unbound(number.to(like.device).expand(len(operands.points)))
        return [numbers[k] for k in positions]
    return [number[k] if isinstance(number, list) else number for k in positions]


def _assign_(tensor: Tensor, values: Tensor, moves: Number) -> None:
    if isinstance(moves, Tensor) and torch.compiler.is_compiling():
        tensor.copy_(values.where(moves, tensor))
    elif isinstance(moves, Tensor):
        torch.where(moves, values, tensor, out=tensor)
    elif moves and values is not tensor:
        tensor.copy_(values)


def _is(number: Number, value: float) -> bool:
    """Whether the host knows that it has this value."""
    return not isinstance(number, Tensor) and number == value
