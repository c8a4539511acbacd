"""How many units each layer keeps under "filters". Like layers keep as many."""

import math

from .._structure.couplings import Coupling

# Tensor cores want multiples of 8, and 4-bit formats share a scale among 32 to 128 inputs.
# Each multiple is the default from this width on, where it costs little in the share.
DEFAULT_MULTIPLES = {128: 1024, 64: 512, 32: 256, 16: 128, 8: 32, 1: 0}


def units_kept(coupling: Coupling, share: float, multiple_of: int | None) -> int:
    """The allowed number that is nearest to the exact one. In a tie, it is the larger."""
    units = len(coupling)
    exact = (1 - share) * units
    if multiple_of is None:
        width = exact * coupling.unit_width
        multiple_of = next(each for each, least in DEFAULT_MULTIPLES.items() if width >= least)
    step = multiple_of // math.gcd(multiple_of, coupling.unit_width)
    allowed = [n for n in coupling.allowed_counts or range(1, units + 1) if n % step == 0]
    if not share or not allowed:
        return units
    return min(allowed, key=lambda kept: (round(abs(kept - exact), 6), -kept))
