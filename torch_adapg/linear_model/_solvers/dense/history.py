"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel. It reads nothing from the device."""

from collections.abc import Callable

import torch
from torch import Tensor

MOST_PAIRS = 10
FEWEST_PAIRS = 4
ROOM = 2**22  # Fewer pairs are kept if their moves would have more entries than this.


class LimitedMemory:
    """Each pair is scaled so that sᵀy = 1."""

    def __init__(self, size: int, dtype: torch.dtype, device: torch.device) -> None:
        pairs = max(min(MOST_PAIRS, ROOM // size), FEWEST_PAIRS)
        self.moves = torch.zeros(pairs, size, dtype=dtype, device=device)
        self.changes = torch.zeros_like(self.moves)
        # The inverse of the part of SᵀY in which the move is no newer than the change.
        self.inverse = self.moves.new_zeros(pairs, pairs)
        self.count = 0

    def clear(self) -> None:
        self.inverse.zero_()
        self.count = 0

    def add(self, move: Tensor, change: Tensor, product: float) -> None:
        slot = self.count % len(self.moves)
        self.moves[slot].view(move.shape).copy_(move).mul_(product**-0.5)
        self.changes[slot].view(move.shape).copy_(change).mul_(product**-0.5)
        self.inverse[slot].zero_()
        self.inverse[:, slot].zero_()
        self.inverse[:, slot].sub_(self.inverse @ (self.moves @ self.changes[slot]))
        self.inverse[slot, slot].fill_(1)
        self.count += 1

    def direction(self, gradient: Tensor, precondition_: Callable[[Tensor], Tensor]) -> Tensor:
        """`precondition_` applies the first guess at the inverse Hessian to a stack, in place."""
        rest = gradient.to(self.moves.dtype, copy=True).reshape(-1)
        if not self.count:
            return precondition_(rest.view(1, *gradient.shape))[0].double().neg_()
        shares = self.inverse @ (self.moves @ rest)
        last = self.changes[(self.count - 1) % len(self.moves)]
        both = torch.stack([rest - self.changes.T @ shares, last])
        both = precondition_(both.view(2, *gradient.shape)).view(2, -1)
        move = both[0] / (last @ both[1]).clamp_(min=1e-6)
        move += self.moves.T @ (self.inverse.T @ (shares - self.changes @ move))
        return move.view(gradient.shape).double().neg_()
