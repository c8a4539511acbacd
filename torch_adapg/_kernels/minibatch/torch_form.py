"""The mini-batch kernels in torch operations: the reference, and the default on a GPU."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compat import foreach
from ...prox._forms import Shrinkage
from ..blocks import Tensors, Terms, mapped, unbound
from ..shrinkage import split_at_threshold_
from .operands import Coefficients, Number, Row, Rule, Sample, Write
from .pieces import Pieces, by_row, for_callbacks, in_blocks


class Begun(NamedTuple):
    """A block whose averages have taken in the batch."""

    pieces: Pieces
    own: Coefficients
    points: Tensors
    gradients: Tensors
    roots: Tensors  # These are D.
    norms: Tensors  # These are ‖h‖.


def check(rows: Sequence[Row], measures: Number, scale: Number) -> Sequence[Terms]:
    """It cannot branch on a tensor, so with one it always measures."""
    parts = [(pieces, _check(pieces, measures is not False, scale)) for pieces in in_blocks(rows)]
    return unbound(by_row(parts, rows))


def _check(pieces: Pieces, measures: bool, scale: Number) -> Tensor:
    gradients, masks = pieces.gradients(scale), pieces.tensors.mask
    magnitudes = torch.stack(foreach.norm(gradients, 1))
    sums = [magnitudes, *[torch.zeros_like(magnitudes)] * 4]
    if masks:
        ones = mapped(lambda mask: [mask.to(magnitudes.dtype)], masks)[0]
        sums[1] = torch.stack(foreach.norm(ones, 1))
    if measures:
        points = pieces.points()
        columns = gradients, points, foreach.mul(gradients, points)
        sums[2:] = [torch.stack(foreach.norm(column)).square() for column in columns]
    return torch.stack(sums)


def update(
    rows: Sequence[Row], samples: Sequence[Sample], table: Sequence[Any], rule: Rule
) -> Write:
    """It goes block by block, in place, unless the prox may raise or needs all the rows."""
    is_on_device = isinstance(table[0], Tensor)
    numbers = Coefficients(*(torch.stack(list(table), 1).unbind() if is_on_device else zip(*table)))
    acts_on_pieces, staged = rule.g._acts_on_pieces(), None
    if not (acts_on_pieces or all([rule.g._can_batch(row.point) for row in rows])):  # noqa: C419
        staged = _staged(rows, numbers, rule)

    def write() -> Sequence[Terms]:
        sampled = [_sampled_row(row, sample) for row, sample in zip(rows, samples)]
        last = by_row([(p, _sampled_sums_(p, numbers)) for p in in_blocks(sampled)], rows)
        if staged is not None:
            return unbound(torch.cat([by_row(staged(), rows), last], 1))
        cut = for_callbacks(rows, rule)
        first = by_row([(pieces, _step_(pieces, numbers, rule)) for pieces in cut], rows)
        return unbound(torch.cat([first, last], 1))

    return write


def _sampled_row(row: Row, sample: Sample) -> Row:
    """The start takes the place of the average."""
    parts = row._replace(gradient_average=None, mean_square=None)
    parts = Row(*[None if tensor is None else sample.of(tensor) for tensor in parts])
    return parts._replace(gradient_average=sample.start)


def _sampled_sums_(pieces: Pieces, numbers: Coefficients) -> Tensor:
    own, points = pieces.own(numbers), pieces.points()
    starts, subgradients = pieces.tensors.gradient_average, pieces.tensors.negative_subgradient
    _assign_where_(own.restarts, starts, points)
    h, products = pieces.gradients(own.gradient_scale[0]), foreach.sub(starts, points)
    h = foreach.sub(h, subgradients) if subgradients else h
    if h[0].is_complex():
        products = mapped(lambda a, b: [(a * b.conj()).real], products, h)[0]
    else:
        foreach.mul_(products, h)
    # Norms are the only sums that one call takes over many tensors.
    both = torch.stack(foreach.norm(products, 1))
    foreach.clamp_min_(products, 0.0)
    correlation = 2 * torch.stack(foreach.norm(products, 1)) - both
    pull = torch.stack(foreach.norm(subgradients, 1)) if subgradients else torch.zeros_like(both)
    return torch.stack([correlation, pull])


def _step_(pieces: Pieces, numbers: Coefficients, rule: Rule) -> Tensor:
    block = _begin_(pieces, numbers)
    if not _may_move(block):
        return _finish_(block)
    if not pieces.tensors.negative_subgradient:
        moves = _moves(block, rule)
        if not _is(block.own.kept[0], 1):
            foreach.mul_(block.points, block.own.kept)
        foreach.sub_(block.points, moves)
    elif (threshold := _common_threshold(block, rule)) is not None:
        _soft_threshold_(block, threshold)
    else:
        inputs, steps, scaled = _prox_input(block, rule)
        squares = (v.real for v in pieces.tensors.mean_square)
        _take_result_(block, inputs, rule.prox(pieces.sources, inputs, scaled, squares), steps)
    return _finish_(block)


def _staged(rows: Sequence[Row], numbers: Coefficients, rule: Rule) -> Any:
    """Runs the prox of all rows on copies of the averages. What it returns does the writing."""
    averages = [tensor for row in rows for tensor in (row.gradient_average, row.mean_square)]
    copies = [tensor.clone() for tensor in averages]
    pairs = zip(rows, copies[::2], copies[1::2])
    rows = [row._replace(gradient_average=m, mean_square=v) for row, m, v in pairs]
    begun = [_begin_(pieces, numbers) for pieces in for_callbacks(rows, rule)]
    found = [_prox_input(block, rule) for block in begun if _may_move(block)]
    places = {
        source: (k, at) for k, b in enumerate(begun) for at, source in enumerate(b.pieces.sources)
    }
    if found:
        order = [places[source] for source in range(len(rows))]
        inputs, scaled = ([found[k][field][at] for k, at in order] for field in (0, 2))
        results = rule.prox(range(len(rows)), inputs, scaled, (v.real for v in copies[1::2]))

    def write() -> list[tuple[Pieces, Tensor]]:
        for average, copy in zip(averages, copies):
            average.copy_(copy)
        for block, (own_inputs, steps, _) in zip(begun, found):
            _take_result_(block, own_inputs, [results[i] for i in block.pieces.sources], steps)
        return [(block.pieces, _finish_(block)) for block in begun]

    return write


def _begin_(pieces: Pieces, numbers: Coefficients) -> Begun:
    own, tensors = pieces.own(numbers), pieces.tensors
    gradients, squares = pieces.gradients(own.gradient_scale[0]), tensors.mean_square
    subgradients = tensors.negative_subgradient
    h = foreach.sub(gradients, subgradients) if subgradients else gradients
    if h[0].is_complex():
        h, squares = foreach.abs(h), [v.real for v in squares]
    norms = foreach.norm(h)
    foreach.lerp_(tensors.gradient_average, gradients, own.gradient_weight)
    foreach.lerp_(squares, foreach.pow(h, 2), own.square_weight)
    roots = foreach.sqrt(squares)
    if not _is(own.eps[0], 0):
        foreach.add_(roots, own.eps)
    foreach.clamp_min_(roots, own.floor)
    return Begun(pieces, own, pieces.points(), gradients, roots, norms)


def _moves(block: Begun, rule: Rule) -> list[Tensor]:
    """(lr·η / D)·(m + u), with Nesterov's m."""
    tensors, weights = block.pieces.tensors, block.own.gradient_weight
    moves = list(foreach.lerp(tensors.gradient_average, block.gradients, weights))
    if tensors.negative_subgradient:
        foreach.sub_(moves, tensors.negative_subgradient)
    others = [*map(rule.precondition, block.pieces.sources, moves)] if rule.precondition else []
    foreach.div_(moves, block.roots)
    for at, other in enumerate(others):
        moves[at] = moves[at] if other is None else other
    foreach.mul_(moves, block.own.move)
    return moves


def _prox_input(block: Begun, rule: Rule) -> tuple[Tensors, Sequence[Any], Sequence[Any]]:
    """Returns z, τ, and τ times the share of g that is in force. τ overwrites D."""
    own, moves = block.own, _moves(block, rule)
    steps: Sequence[Any] = own.reach
    if not rule.takes_one_step:
        foreach.reciprocal_(steps := block.roots)
        foreach.mul_(steps, own.reach)
    foreach.add_(moves, foreach.mul(block.pieces.tensors.negative_subgradient, steps))
    foreach.sub_(inputs := foreach.mul(block.points, own.kept), moves)
    if isinstance(steps[0], Tensor):
        return inputs, steps, foreach.mul(steps, own.penalty)
    return inputs, steps, [step * penalty for step, penalty in zip(steps, own.penalty)]


def _take_result_(block: Begun, inputs: Tensors, results: Tensors, steps: Sequence[Any]) -> None:
    foreach.div_(subgradients := foreach.sub(results, inputs), steps)
    _assign_where_(block.own.moves, block.pieces.tensors.negative_subgradient, subgradients)
    _assign_where_(block.own.moves, block.points, results)


def _common_threshold(block: Begun, rule: Rule) -> float | None:
    """The weight of an L1 norm, if `_soft_threshold_` can take the step."""
    own, form = block.own, rule.g._form()
    if isinstance(own.move[0], Tensor) or rule.precondition or block.points[0].is_complex():
        return None
    if not isinstance(form, Shrinkage) or form[1:] != (0, -torch.inf, torch.inf):
        return None
    # FullyShardedDataParallel does not restore the numbers of an empty shard.
    shares = {penalty for penalty, x in zip(own.penalty, block.points) if x.numel()}
    return shares.pop() * form.l1 if len(shares) == 1 and own.move[0] <= own.reach[0] / 2 else None


def _soft_threshold_(block: Begun, threshold: float) -> None:
    """The step of L1, with a third less traffic. It works on −z/τ, whose threshold is one number.

    Then the clamped part is the new −u, and the rest is −x/τ. Two averages give the terms in u, m
    and ∇f, and that is why the state holds −u.
    """
    own, tensors = block.own, block.pieces.tensors
    reach, scaled = own.reach[0], tensors.negative_subgradient
    share = own.move[0] / reach
    newest = [share * weight for weight in own.gradient_weight]
    foreach.lerp_(scaled, tensors.gradient_average, [(share - w) / (1 - w) for w in newest])
    foreach.lerp_(scaled, block.gradients, newest)
    foreach.addcmul_(scaled, block.points, block.roots, value=-own.kept[0] / reach)
    excess = split_at_threshold_(scaled, threshold)
    foreach.zero_(block.points)
    foreach.addcdiv_(block.points, excess, block.roots, value=-reach)


def _finish_(block: Begun) -> Tensor:
    """Returns ‖h‖² and ‖x‖²."""
    if subgradients := block.pieces.tensors.negative_subgradient:
        if isinstance((flags := block.own.has_history)[0], Tensor):
            foreach.mul_(subgradients, flags)
        elif new := [u for u, flag in zip(subgradients, flags) if not flag]:
            foreach.zero_(new)
    if _may_move(block):
        block.pieces.store_(block.points)
    return torch.stack([*block.norms, *foreach.norm(block.points)]).view(2, -1).square()


def _may_move(block: Begun) -> bool:
    return not _is(block.own.moves[0], 0)


def _is(number: Any, value: float) -> bool:
    """Whether the host knows that it has this value."""
    return not isinstance(number, Tensor) and number == value


def _assign_where_(flags: Sequence[Any], tensors: Tensors, values: Tensors) -> None:
    if isinstance(flags[0], Tensor):
        foreach.lerp_(tensors, values, flags)  # With a weight of 0 or 1, this is exact.
    elif chosen := [at for at, flag in enumerate(flags) if flag]:
        foreach.copy_([tensors[at] for at in chosen], [values[at] for at in chosen])
