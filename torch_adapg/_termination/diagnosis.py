"""Names a fault of f: a gradient that is not that of the loss, a kink, or no minimum."""

import math

from torch import Tensor

from .._problem import Neighbourhood
from .._problem.equilibration import SHORTENING
from .._problem.secant import SHORT_MOVE
from .._rounding import CHAIN_ERROR
from .decrement import HALVINGS
from .optimality import Fault

PROPORTION = 0.2  # A real mismatch halves with the probe, to within this share.
# A second difference of the loss over that of the gradient is ½ for a smooth f, and 1 at a kink.
KINK_RATIOS = 0.6, 1.05
KINK_PROBES = 8


RAY_MULTIPLE = 1e3  # The ray through x is followed to this multiple.


def fault_of_f(near: Neighbourhood, loss: float) -> Fault | None:
    """What keeps f from being smooth, at a point where a run has failed."""
    if not math.isfinite(loss):
        return None
    if _cannot_reach_zero(near):
        return "not finite"
    return "kink" if has_kink(near, loss) else None


def has_no_minimum(near: Neighbourhood) -> bool:
    """Whether f + g falls along the ray through x, and levels off with no rise."""
    origin, before, here, *beyond = (
        near.objective_at(near.feasible((multiple - 1) * near.point))
        for multiple in (0.0, 1 / RAY_MULTIPLE, 1.0, 2.0, RAY_MULTIPLE**0.5, RAY_MULTIPLE)
    )
    # At either of the two the loss may be vast, which would hide any rise, or have levelled off.
    gain = min((value - here for value in (origin, before) if value > here), default=0.0)
    slack = near.precision.eps**0.5
    stays_down = all(-gain < value - here < slack * gain for value in beyond)
    # A constraint may have kept the ray from going out at all.
    far = near.feasible(RAY_MULTIPLE * near.point)
    return stays_down and near.dot(far, far) > RAY_MULTIPLE * near.dot(near.point, near.point)


def has_kink(near: Neighbourhood, loss: float) -> bool:
    """Whether the gradient jumps at x while the loss follows it, which noise does not do."""
    # Over a long move, a smooth f can look like a kink too.
    # A move in proportion to each entry would not cross a kink at zero.
    sizes = near.point.abs(), _typical_entry(near)
    return any(_jumps(near, loss, SHORT_MOVE * size * near.random_signs()) for size in sizes)


def _jumps(near: Neighbourhood, loss: float, move: Tensor) -> bool:
    """Whether two in a row of ever shorter probes, each to both sides of x, see a kink."""
    move = near.feasible(near.point - near.feasible(move)) - near.point  # Both sides are feasible.
    last_rise = math.inf
    for _ in range(KINK_PROBES):
        ahead, behind = (near.evaluate_at(near.feasible(side * move)) for side in (1, -1))
        if ahead and behind:
            rise = ahead[0] + behind[0] - 2 * loss
            jump = near.dot(ahead[1] - behind[1], move)
            if rise <= CHAIN_ERROR * near.precision.eps * abs(loss):
                return False
            is_sharp = (
                KINK_RATIOS[0] * jump < rise < min(KINK_RATIOS[1] * jump, SHORT_MOVE * abs(loss))
            )
            # The rise of a smooth f falls with the square of the length.
            if is_sharp and last_rise < SHORTENING**1.5 * rise:
                return True
            last_rise = rise if is_sharp else math.inf
        move = move / SHORTENING
    return False


def _cannot_reach_zero(near: Neighbourhood) -> bool:
    """Whether entries have crept up to a bound at zero, on which the gradient is not finite."""
    is_tiny = near.point.abs() < near.precision.eps**0.5 * _typical_entry(near)
    is_pushed = (near.gradient.conj() * near.point).real > 0
    creeps = is_tiny & is_pushed & (near.feasible(-2 * near.point) == 0)
    return bool(near.sums(creeps)[0]) and near.evaluate_at(near.point * ~creeps) is None


def _typical_entry(near: Neighbourhood) -> float:
    return math.sqrt(near.dot(near.point, near.point) / near.entries) or 1.0


def has_wrong_gradient(near: Neighbourhood, loss: float, roots: Tensor) -> bool:
    """Whether the loss changes by more, or less, than the gradients at both ends of a probe allow.

    The squares of `roots` are fair steps for the entries. Noise does not fall in proportion to the
    length of the probe, and the error of a quadratic model falls faster, so neither counts.
    """
    free = near.flat([1.0 if v.mask is None else ~v.mask for v in near.variables])
    eps = near.precision.eps
    uphill = near.gradient * roots * free
    count, slope, size = near.sums(free, uphill.abs() ** 2, (near.point / roots).abs() ** 2)
    terms = abs(loss) + slope
    if not (count and 0 < terms < math.inf):
        return False
    noise = CHAIN_ERROR * eps * (terms + math.sqrt(terms * size))
    length = (eps * terms**2) ** 0.25
    # The way uphill leads away from the constraints that hold x.
    directions = [(uphill, slope)] * bool(slope) + [(near.random_signs() * free, count)]
    moves = (length / math.sqrt(square) * roots * direction for direction, square in directions)
    return any(_disagree(near, loss, near.feasible(move) - near.point, noise) for move in moves)


def _disagree(near: Neighbourhood, loss: float, move: Tensor, noise: float) -> bool:
    last = 0.0
    for halvings in range(HALVINGS + 1):
        point = near.feasible(move / 2**halvings)
        found = near.evaluate_at(point)
        if found is None or found[0] == loss:
            return False
        change = found[0] - loss
        least, most = sorted(near.dot(point - near.point, g) for g in (near.gradient, found[1]))
        mismatch = change - (least + most) / 2
        if last and not abs(2 * mismatch / last - 1) < PROPORTION:
            return False
        if not last and not (change < least - noise or change > most + noise):
            return False
        last = mismatch
    return True
