"""The L-BFGS two-loop recursion, run on inner products so that it needs no tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

MEMORY = 10
ROWS = 2 * MEMORY  # of the history buffer: s_j is in row j, and y_j in row MEMORY + j
SMALLEST_COSINE = 1e-8  # between s and y; a flatter pair would blow up the inverse Hessian


@dataclass
class History:
    slots: tuple[int, ...] = ()  # of the pairs in use, oldest first
    gram: tuple[float, ...] = ()  # y_j times row i, at j·ROWS + i

    def next_slot(self) -> int:
        """A free slot, or else that of the oldest pair."""
        free = set(range(MEMORY)) - set(self.slots)
        return min(free) if free else self.slots[0]

    def record(self, slot: int, products: Sequence[float]) -> None:
        """Take in the pair in `slot`, given its y times every row, and then ‖s‖²."""
        gram = list(self.gram) or [0.0] * (MEMORY * ROWS)
        gram[slot * ROWS : (slot + 1) * ROWS] = products[:ROWS]
        for other in range(MEMORY):
            gram[other * ROWS + MEMORY + slot] = products[MEMORY + other]
        sy, yy, ss = products[slot], products[MEMORY + slot], products[ROWS]
        curved = yy > 0 and sy > SMALLEST_COSINE * ss**0.5 * yy**0.5
        self.slots = (*(j for j in self.slots if j != slot), *([slot] if curved else []))
        self.gram = tuple(gram)

    def inverse_hessian_times(self, products: Sequence[float]) -> tuple[float, list[float]]:
        """H·r as scale·r + Σ weightsᵢ·rowᵢ, given r times every row."""
        slots, gram = self.slots, self.gram

        def s_y(i: int, j: int) -> float:  # only needed, and only kept, for i no newer than j
            return gram[j * ROWS + i]

        def y_y(i: int, j: int) -> float:
            return gram[i * ROWS + MEMORY + j]

        alpha: dict[int, float] = {}
        for i in reversed(slots):
            alpha[i] = (products[i] - sum(a * s_y(i, j) for j, a in alpha.items())) / s_y(i, i)
        scale = s_y(slots[-1], slots[-1]) / y_y(slots[-1], slots[-1])
        weights = [0.0] * ROWS
        for position, i in enumerate(slots):
            y_q = products[MEMORY + i] - sum(a * y_y(i, j) for j, a in alpha.items())
            beta = (scale * y_q + sum(weights[j] * s_y(j, i) for j in slots[:position])) / s_y(i, i)
            weights[i], weights[MEMORY + i] = alpha[i] - beta, -scale * alpha[i]
        return scale, weights
