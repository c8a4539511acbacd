"""L-BFGS on the free entries, from inner products alone.

The Hessian model is built from whole pairs, and then cut down to the entries that are free now, as
in L-BFGS-B (Byrd, Lu, Nocedal and Zhu). So what it knows of a stiff direction stays right when an
entry reaches zero or a bound.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

MEMORY = 10
ROWS = 2 * MEMORY  # The history buffer has s_j in row j, and y_j in row MEMORY + j.
# Each row is multiplied with each row on the free entries, each s on the pinned ones, and r.
PRODUCTS = (ROWS + MEMORY + 1) * ROWS
SMALLEST_COSINE = 1e-8  # An s and a y with a smaller cosine would blow up the inverse Hessian.


@dataclass
class CurvaturePairs:
    slots: tuple[int, ...] = ()  # The slots of the pairs in use, oldest first.
    curvatures: tuple[float, ...] = (0.0,) * MEMORY  # ⟨s, y⟩ of each slot, in any metric.

    def next_slot(self) -> int:
        """A free slot, or else that of the oldest pair."""
        free = set(range(MEMORY)) - set(self.slots)
        return min(free) if free else self.slots[0]

    def record(self, slot: int, products: Sequence[float]) -> None:
        """Take in the pair in `slot`, if it shows curvature."""
        ss, sy, yy = _pair_products(slot, products)
        curved = sy > SMALLEST_COSINE * math.sqrt(ss) * math.sqrt(yy) > 0
        self.slots = (*(j for j in self.slots if j != slot), *([slot] if curved else []))
        self.curvatures = (*self.curvatures[:slot], sy, *self.curvatures[slot + 1 :])

    def whole_pairs(self) -> dict[int, float]:
        """The curvature in each slot, but for the next one, whose s has made room for δ."""
        slots = (j for j in self.slots if j != self.next_slot())
        return {j: self.curvatures[j] for j in slots if self.curvatures[j] > 0}

    def inverse_hessian_times(
        self, products: Sequence[float], is_cautious: bool
    ) -> tuple[float, list[float]] | None:
        """H·r as scale·r + Σ weightsᵢ·rowᵢ, on the free entries. `None` if there is no model."""
        # After a change of the metric, the products of an old pair may underflow or overflow.
        self.slots = tuple(
            j for j in self.slots if all(0 < p < math.inf for p in _pair_products(j, products)[:2])
        )
        if not self.slots:
            return None
        ss, sy, yy = _pair_products(self.slots[-1], products)
        scale = _initial_scale(ss, sy, yy, is_cautious)
        if not 0 < scale < math.inf:
            return None
        count = len(self.slots)
        rows = [*self.slots, *(MEMORY + j for j in self.slots)]
        # The system is solved in units in which that scale and each ⟨s, y⟩ are 1.
        sizes = [_pair_products(j, products)[1] ** -0.5 for j in self.slots]
        units = [size * scale**power for power in (-0.5, 0.5) for size in sizes]
        table = torch.tensor(products, dtype=torch.float64, device="cpu").view(-1, ROWS)
        unit = table.new_tensor(units)
        table = table[:, rows] * unit
        free = table[rows] * unit[:, None]
        pinned = table[[ROWS + j for j in self.slots]] * unit[:count, None]
        cross = pinned[:, count:].tril(-1) - free[:count, count:].triu()
        corner = -free[count:, count:] - torch.eye(count, dtype=table.dtype, device="cpu")
        top = torch.cat([pinned[:, :count], cross], 1)
        bottom = torch.cat([cross.T, corner], 1)
        middle = torch.cat([top, bottom])
        solution = (torch.linalg.solve_ex(middle, table[-1]).result * unit * scale).tolist()
        if not math.isfinite(sum(solution)):
            return None
        weights = dict(zip(rows, solution))
        return scale, [weights.get(row, 0.0) for row in range(ROWS)]


def _initial_scale(ss: float, sy: float, yy: float, is_cautious: bool) -> float:
    """The step along directions that the pairs do not span, or 0 if the pair gives none.

    The usual ⟨s, y⟩/‖y‖² sees only the stiffest direction. ‖s‖/‖y‖ is longer, which pays where f is
    flat and only g pulls. On a large problem with no g, it costs a second trial in most steps. The
    cautious choice for those is the mean of the two.
    """
    if not 0 < yy < math.inf:
        return 0.0
    longer = math.sqrt(ss / yy)
    return math.sqrt(longer * min(sy / yy, longer)) if is_cautious else longer


def _pair_products(slot: int, products: Sequence[float]) -> tuple[float, float, float]:
    """‖s‖² and ⟨s, y⟩ over all entries, and ‖y‖² over the free ones."""
    s = slot
    y = MEMORY + slot
    pinned_s = ROWS + slot
    ss, sy = (products[s * ROWS + row] + products[pinned_s * ROWS + row] for row in (s, y))
    return ss, sy, products[y * ROWS + y]
