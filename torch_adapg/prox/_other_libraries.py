"""What is known of other libraries' operators, which are recognized without importing them."""

from typing import Any

from ._base import Operator
from ._elementwise import Huber
from ._sequences import TotalVariation1D
from ._spectral import NuclearBall

NONCONVEX = {"proxtorch.constraints.L0Ball", "proxtorch.constraints.Rank"}
# The `prox` of these is not the prox of their value.
REPLACEMENTS = {
    "proxtorch.operators.Huber": lambda g: Huber(g.alpha, g.delta),
    "proxtorch.operators.FusedLasso": lambda g: TotalVariation1D(g.alpha, dim=0),
    "proxtorch.constraints.TraceNorm": lambda g: NuclearBall(g.alpha),
}


def is_convex(source: Any) -> bool:
    return bool(getattr(source, "convex", NONCONVEX.isdisjoint(map(_name, type(source).__mro__))))


def native_form(source: Any) -> Operator | None:
    """Our operator for a foreign one whose own prox is wrong. Raises if it cannot be used."""
    kind = type(source)
    lineage = [_name(ancestor) for ancestor in kind.__mro__]
    if any(name.startswith("pyproximal.") for name in lineage):
        raise TypeError(
            f"PyProximal's {kind.__name__} works on flat NumPy arrays, not on tensors. Use its "
            f"counterpart in torch_adapg.prox, or a function (x, step) that converts both ways."
        )
    if "proxtorch.operators.GraphNet3D" in lineage:
        raise TypeError(
            f"ProxTorch's {kind.__name__} has a prox for its L1 term only, so the answer would be "
            f"wrong. Pass prox=g.l1_prox, and add g._smooth(x) to the loss in the closure."
        )
    return REPLACEMENTS[lineage[0]](source) if lineage[0] in REPLACEMENTS else None


def _name(kind: type) -> str:
    return ".".join([*kind.__module__.split(".")[:2], kind.__name__])
