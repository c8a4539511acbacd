"""The L-BFGS two-loop recursion, run on inner products so that it needs no tensors.

The history holds s_j in row j and y_j in row MEMORY + j. `gram[j * 2 * MEMORY + i]` is the inner
product of y_j with row i.
"""

from __future__ import annotations

from collections.abc import Sequence

MEMORY = 10
ROWS = 2 * MEMORY


def next_slot(slots: tuple[int, ...]) -> int:
    """A free slot, or else that of the oldest pair."""
    return slots[0] if len(slots) == MEMORY else min(set(range(MEMORY)) - set(slots))


def record(
    slots: tuple[int, ...], gram: tuple[float, ...], slot: int, products: Sequence[float]
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Take in the pair in `slot`, given its y times every row. A flat pair is left unused."""
    table = list(gram) or [0.0] * (MEMORY * ROWS)
    table[slot * ROWS : (slot + 1) * ROWS] = products[:ROWS]
    for other in range(MEMORY):
        table[other * ROWS + MEMORY + slot] = products[MEMORY + other]
    sy, yy, ss = products[slot], products[MEMORY + slot], products[ROWS]
    curved = yy > 0 and sy > 1e-8 * ss**0.5 * yy**0.5
    return (*(j for j in slots if j != slot), *([slot] if curved else [])), tuple(table)


def inverse_hessian_times(
    slots: tuple[int, ...], gram: tuple[float, ...], products: Sequence[float]
) -> tuple[float, list[float]]:
    """H·r as scale·r + Σ weightsᵢ·rowᵢ, given r times every row."""

    def s_y(i: int, j: int) -> float:  # only needed, and only kept, for i no newer than j
        return gram[j * ROWS + i]

    alpha: dict[int, float] = {}
    for i in reversed(slots):
        alpha[i] = (products[i] - sum(a * s_y(i, j) for j, a in alpha.items())) / s_y(i, i)
    scale = s_y(slots[-1], slots[-1]) / gram[slots[-1] * ROWS + MEMORY + slots[-1]]
    weights = [0.0] * ROWS
    for position, i in enumerate(slots):
        y_q = products[MEMORY + i] - sum(a * gram[i * ROWS + MEMORY + j] for j, a in alpha.items())
        beta = (scale * y_q + sum(weights[j] * s_y(j, i) for j in slots[:position])) / s_y(i, i)
        weights[i], weights[MEMORY + i] = alpha[i] - beta, -scale * alpha[i]
    return scale, weights
