"""The step-size rule of the paper, and the conditions on its parameters."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from types import MappingProxyType
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Size = TypeVar("Size", float, Tensor)  # A tensor has an entry for each of many problems.

_TABLE_1 = {
    "10/9,5/6": (10 / 9, 5 / 6),
    "8/5,24/25": (8 / 5, 24 / 25),
    "5/3,5/6": (5 / 3, 5 / 6),
    "3/2,3/4": (3 / 2, 3 / 4),
    "1,1/2": (1.0, 1 / 2),
    "5/2,1": (5 / 2, 1.0),
}
PRESETS: Mapping[str, Mapping[str, float]] = MappingProxyType(
    {name: MappingProxyType({"q": q, "r": r}) for name, (q, r) in _TABLE_1.items()}
)
"""The pairs (q, r) of the paper's Table 1, by name. The default is "3/2,3/4".

Examples:
    >>> import torch
    >>> from torch_adapg import PRESETS, AdaPG
    >>> AdaPG([torch.zeros(3, requires_grad=True)], **PRESETS["5/2,1"]).defaults["q"]
    2.5
"""


class ScheduleInput(NamedTuple):
    """What a schedule knows at iteration k, when it chooses (q_{k+1}, r_{k+1}).

    Attributes:
        k: The number of the iteration.
        q: q_k.
        r: r_k.
        step_size: γ_k.
        curvature: ℓ_k.
        lipschitz: L_k.

    Examples:
        >>> import torch
        >>> from torch_adapg import AdaPG, ScheduleInput
        >>> def schedule(now: ScheduleInput):
        ...     q = min(now.q + 1, 2.5) if now.step_size * now.curvature >= 1 else now.q
        ...     return q, q / 2
        >>> schedule(ScheduleInput(3, q=1.0, r=0.5, step_size=2.0, curvature=1.0, lipschitz=1.0))
        (2.0, 1.0)
        >>> optimizer = AdaPG([torch.ones(3, requires_grad=True)], schedule=schedule)
    """

    k: int
    q: float
    r: float
    step_size: float
    curvature: float
    lipschitz: float


Schedule = Callable[[ScheduleInput], tuple[float, float]]


def next_step_size(
    step: Size,
    previous_step: Size,
    curvature: Size,
    lipschitz: Size,
    pair: tuple[float, float],
    next_pair: tuple[float, float],
) -> Size:
    """γ_{k+1} of the paper's Algorithm 1.

    The arguments are γ_k, γ_{k−1}, ℓ_k, L_k, (q_k, r_k) and (q_{k+1}, r_{k+1}).
    Two equal pairs give the rule of AdaPG^{q,r}.
    """
    q, r = pair
    q_next, r_next = next_pair
    xi = q / r - 1
    growth = _sqrt((1 + q * step / previous_step) / q_next)
    gamma_l = step * lipschitz
    excess = gamma_l * gamma_l + 2 * step * curvature * (r_next - 1) - (2 * r_next - 1)
    brake = _sqrt(_over_positive_part(r_next * xi, q_next * excess))
    return step * _min(growth, brake)


def _sqrt(x: Size) -> Size:
    return x.sqrt() if isinstance(x, Tensor) else math.sqrt(x)


def _min(x: Size, y: Size) -> Size:
    return torch.minimum(x, y) if isinstance(x, Tensor) else min(x, y)


def _over_positive_part(x: float, y: Size) -> Size:
    """x / [y]₊, with the paper's convention that 1/0 = ∞."""
    if isinstance(y, Tensor):
        return torch.where(y > 0, x / y, math.inf)
    return x / y if y > 0 else math.inf


def checked_pair(q: float, r: float, source: str = "") -> tuple[float, float]:
    for name, value in (("q", q), ("r", r)):
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"{source}{name} must be a finite number, got {name}={value!r}")
    if not q > r >= 0.5:
        raise ValueError(f"{source}q and r must satisfy q > r >= 1/2, got q={q}, r={r}")
    return float(q), float(r)


def scheduled_pair(schedule: Schedule, now: ScheduleInput) -> tuple[float, float]:
    """Ask the schedule for the next pair, and enforce the conditions of Algorithm 1."""
    answer = schedule(now)
    if not isinstance(answer, (tuple, list)) or len(answer) != 2:
        raise ValueError(f"schedule must return a pair (q, r), got {answer!r}")
    q, r = checked_pair(*answer, source=f"schedule at k={now.k}: ")
    gamma_ell = now.step_size * now.curvature
    ceiling = now.q + 1 if gamma_ell >= 1 else now.q
    if q > ceiling:
        raise ValueError(
            f"schedule at k={now.k} raised q from {now.q} to {q}, above {ceiling}: q may rise by "
            f"at most 1, and only when step_size * curvature >= 1 (it is {gamma_ell:.3g})"
        )
    return q, r
