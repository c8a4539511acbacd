"""What solvers ask of a penalty. Coefficients have a row for each feature."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch

from ...prox import Operator


class Penalty(ABC):
    """Any penalty has a prox. That is enough for the solver on the full gradient."""

    positive = False  # Whether it keeps every coefficient at zero or above.
    convex = True  # If not, alpha changes its shape, and so it has no single prox.

    @abstractmethod
    def as_prox(self, device: torch.device) -> ProxPenalty: ...

    def at_alpha_zero(self) -> Penalty:
        """The penalty's constraints alone, or itself if it cannot tell them apart."""
        return self


@dataclass(frozen=True, eq=False)
class ProxPenalty(Penalty):
    """Any g, which sees w as a vector, or with a row for each output."""

    g: Operator
    features: np.ndarray  # All others stay at zero.

    def as_prox(self, device: torch.device) -> ProxPenalty:
        return self
