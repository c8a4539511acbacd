"""Prox operators: penalties, constraints, and rules that combine them."""

from torch.serialization import add_safe_globals as _add_safe_globals

from ._base import Operator
from ._calculus import (
    Conjugate,
    Joint,
    MoreauEnvelope,
    OrthogonalComposition,
    PlusLinear,
    PlusQuadratic,
    Scaled,
    SeparableSum,
    Translated,
)
from ._elementwise import (
    L1,
    ElasticNet,
    Hinge,
    Huber,
    LogBarrier,
    NegativeEntropy,
    Pinball,
    SquaredL2,
)
from ._foreign import Zero as _Zero
from ._groups import L2, CubedL2, GroupLasso, SparseGroupLasso
from ._nonconvex import L0, MCP, SCAD, LogSum, NMSparsity, Sphere, TopK
from ._sequences import FusedLasso, Monotone, TotalVariation1D
from ._sets import AffineSet, Box, HalfSpace, L2Ball, LInfBall, NonNegative, SecondOrderCone
from ._sorted import ExclusiveLasso, L1Ball, LInf, Simplex, Slope
from ._spectral import NuclearBall, NuclearNorm, Orthogonal, PSDCone, Rank, SpectralBall
from ._sums import _InTurn

__all__ = [
    "L0",
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "AffineSet",
    "Box",
    "Conjugate",
    "CubedL2",
    "ElasticNet",
    "ExclusiveLasso",
    "FusedLasso",
    "GroupLasso",
    "HalfSpace",
    "Hinge",
    "Huber",
    "Joint",
    "L1Ball",
    "L2Ball",
    "LInf",
    "LInfBall",
    "LogBarrier",
    "LogSum",
    "Monotone",
    "MoreauEnvelope",
    "NMSparsity",
    "NegativeEntropy",
    "NonNegative",
    "NuclearBall",
    "NuclearNorm",
    "Operator",
    "Orthogonal",
    "OrthogonalComposition",
    "PSDCone",
    "Pinball",
    "PlusLinear",
    "PlusQuadratic",
    "Rank",
    "Scaled",
    "SecondOrderCone",
    "SeparableSum",
    "Simplex",
    "Slope",
    "SparseGroupLasso",
    "SpectralBall",
    "Sphere",
    "SquaredL2",
    "TopK",
    "TotalVariation1D",
    "Translated",
]

# ZeRO and Lightning save live groups with their prox, which `weights_only=True` has to accept.
_add_safe_globals([_InTurn, _Zero, *map(globals().__getitem__, __all__)])
