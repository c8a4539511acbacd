"""When to restart. The rules are those of PDLP (Applegate et al.), on the fixed-point residual."""

import math
from dataclasses import dataclass

SUFFICIENT = 0.2  # A fall to this share of the first residual ends an epoch.
NECESSARY = 0.8  # So does a fall to this share, once the residual rises again.
UNSTABLE = 10.0  # So does a rise by this factor, which says that ‖A‖ was estimated too low.
LONGEST_SHARE = 0.15  # No epoch takes more than this share of the run so far.
FEWEST_STEPS = 4


@dataclass
class Epoch:
    """The steps since the last restart."""

    steps: int = 0
    first_residual: float = math.inf
    last_residual: float = math.inf
    residual: float = math.inf
    lipschitz: float = 0.0  # The largest L that ∇f has shown.

    def begin(self) -> None:
        self.steps = 0
        self.lipschitz = 0.0

    def observe(self, residual: float) -> None:
        self.steps = self.steps + 1
        self.last_residual = self.residual
        self.residual = residual
        if self.steps == 1:
            self.first_residual = residual

    def has_ended(self, iteration: int) -> bool:
        first = self.first_residual
        now = self.residual
        if self.steps >= max(FEWEST_STEPS, LONGEST_SHARE * iteration):
            return True
        has_turned = self.last_residual < now < NECESSARY * first
        return has_turned or not SUFFICIENT * first <= now <= UNSTABLE * first
