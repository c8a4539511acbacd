"""L-BFGS for each problem of a batch, on the entries that its prox leaves free."""

from collections import deque

from torch import Tensor

from ..vectors import dot, ratio


class CurvaturePairs:
    """The latest moves s, and the changes y of the residual over them. A zero row has no pair."""

    def __init__(self, memory: int) -> None:
        self.pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=memory)

    def keep(self, memory: int) -> None:
        self.pairs = deque(self.pairs, maxlen=memory)

    def record(self, move: Tensor, change: Tensor) -> None:
        self.pairs.append((move, change))

    def inverse_hessian_times(self, residual: Tensor, free_steps: Tensor) -> Tensor:
        """The two-loop recursion, from a multiple of these steps. It ignores entries with none."""
        is_free = (free_steps > 0).to(residual.dtype)
        vector = residual * is_free
        rows = []
        for s, y in reversed(self.pairs):
            y = y * is_free
            weight = ratio(1.0, dot(s, y)).relu()  # A pair with no curvature has no effect.
            share = weight * dot(s, vector)
            vector = vector.addcmul(share, y, value=-1)
            rows.append((s, y, weight, share))
        s, y, *_ = rows[0]
        multiple = ratio(dot(s, ratio(s, free_steps)), dot(y, free_steps * y)).sqrt()
        vector = vector * free_steps * multiple.where(multiple > 0, 1.0)
        for s, y, weight, share in reversed(rows):
            vector = vector.addcmul(share - weight * dot(y, vector), s)
        return vector
