"""The proof that a closure is fixed: two steps' closures agree at one point."""

import math
from dataclasses import dataclass

import torch

from .._distributed import GlobalSums, Ranks
from .._problem import Evaluation
from .._rounding import REORDERING_ERROR

# The sketch gives the norm of a difference to about 10%. The count is prime, so that no bucket
# lines up with a column, whose entries may cancel.
BUCKETS = 61


@dataclass
class Fingerprint:
    """Stands in for an evaluation until the next step, so that no buffer has to hold it."""

    loss: float = math.nan
    sketch: tuple[float, ...] = ()  # Sums of the gradient's entries, with random signs.

    def matches(self, other: "Fingerprint") -> bool:
        """Whether the two agree. `False` if either lacks a finite loss or gradient."""
        if not (self.sketch and other.sketch and math.isfinite(self.loss + sum(self.sketch))):
            return False
        is_near = math.dist(self.sketch, other.sketch) <= REORDERING_ERROR * math.hypot(
            *self.sketch
        )
        return is_near and math.isclose(self.loss, other.loss, rel_tol=REORDERING_ERROR)


def fingerprint(here: Evaluation, ranks: Ranks) -> Fingerprint:
    totals = GlobalSums(ranks, 2, BUCKETS)
    if not (here.groups and here.add_loss(totals, 1)):
        return Fingerprint()
    generator = torch.Generator().manual_seed(0)
    for v in here.variables:
        entries = (torch.view_as_real(v.grad) if v.grad.is_complex() else v.grad).reshape(-1)
        rows = torch.nn.functional.pad(entries, (0, -len(entries) % BUCKETS)).view(-1, BUCKETS)
        bits = torch.randint(2, (len(rows), 1), generator=generator, device="cpu")
        totals.add(0, v.share, rows.mul_((2 * bits - 1).to(rows)).sum(0))
    sketch, (loss, *_) = totals.read()
    return Fingerprint(loss, tuple(sketch))
