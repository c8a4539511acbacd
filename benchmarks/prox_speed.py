"""One prox of a million float64 entries, beside its twins in ProxTorch and PyProximal.

A twin counts only if it gives the same answer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyproximal as pp
import torch
from proxtorch import constraints as sets
from proxtorch import operators as penalties

from torch_adapg import prox

from .report import arguments, print_machine, print_table, side_by_side

N, SIDE, STEP = 10**6, 1000, 0.7
VECTOR, MATRIX = (N,), (SIDE, SIDE)


def twins() -> dict[str, tuple[tuple[int, ...], Any, Any, Any]]:
    """The shape, ours, ProxTorch's and PyProximal's."""
    normal = np.random.default_rng(1).normal(size=N)
    return {
        "L1": (VECTOR, prox.L1(0.5), penalties.L1(0.5), pp.L1(0.5)),
        "L2": (VECTOR, prox.L2(0.5), penalties.Frobenius(0.5), pp.Euclidean(0.5)),
        "SquaredL2": (VECTOR, prox.SquaredL2(0.5), penalties.L2(0.5), pp.L2(sigma=0.5)),
        "ElasticNet": (VECTOR, prox.ElasticNet(0.5, 0.5), penalties.ElasticNet(1.0, 0.5), None),
        "GroupLasso": (MATRIX, prox.GroupLasso(9.0, dim=0), None, pp.L21(SIDE, 9.0)),
        "GroupLasso, index groups": (
            VECTOR,
            prox.GroupLasso(9.0, groups=torch.arange(N) // SIDE),
            penalties.GroupLasso(9.0, [SIDE] * SIDE),
            None,
        ),
        "SparseGroupLasso": (
            MATRIX,
            prox.SparseGroupLasso(0.5, 0.5, dim=0),
            None,
            pp.L21_plus_L1(1.0, 0.5),
        ),
        "NuclearNorm": (
            MATRIX,
            prox.NuclearNorm(9.0),
            penalties.TraceNorm(9.0),
            pp.Nuclear(MATRIX, 9.0),
        ),
        "Huber": (VECTOR, prox.Huber(2.0, 0.5), penalties.Huber(0.5), pp.Huber(0.5)),
        "TotalVariation1D": (
            VECTOR,
            prox.TotalVariation1D(0.5),
            penalties.FusedLasso(0.5),
            pp.TV(VECTOR, 0.5),
        ),
        "Box": (VECTOR, prox.Box(-1, 1), sets.Box(-1, 1), pp.Box(-1, 1)),
        "NonNegative": (VECTOR, prox.NonNegative(), sets.NonNegative(), pp.Box(0)),
        "L1Ball": (VECTOR, prox.L1Ball(1e3), sets.L1Ball(1e3), pp.L1Ball(N, 1e3, xtol=1e-9)),
        "L2Ball": (VECTOR, prox.L2Ball(9.0), sets.L2Ball(9.0), pp.EuclideanBall(0.0, 9.0)),
        "LInfBall": (VECTOR, prox.LInfBall(1.0), sets.LInfinityBall(1.0), None),
        "Simplex": (VECTOR, prox.Simplex(1e3), None, pp.Simplex(N, 1e3)),
        "HalfSpace": (VECTOR, prox.HalfSpace(normal, -1e4), None, pp.HalfSpace(normal, -1e4)),
        "NuclearBall": (
            MATRIX,
            prox.NuclearBall(1e3),
            sets.TraceNorm(1e3),
            pp.NuclearBall(MATRIX, 1e3, xtol=1e-9),
        ),
        "L0": (VECTOR, prox.L0(1.4 / STEP**2), None, pp.L0(2 / STEP)),
        "TopK": (VECTOR, prox.TopK(1000), sets.L0Ball(1000), pp.L0Ball(1000)),
        "SCAD": (VECTOR, prox.SCAD(0.5, 3.7), None, pp.SCAD(0.5, 3.7)),
        "LogSum": (VECTOR, prox.LogSum(0.5 / np.log(3), 0.5), None, pp.Log(0.5, 2.0)),
        "Rank": (MATRIX, prox.Rank(10), sets.Rank(10), None),
    }


def agrees(work: Callable[[], Any], expected: torch.Tensor) -> bool:
    try:
        found = torch.as_tensor(work()).reshape(expected.shape).to(expected)
    except (RuntimeError, ValueError, TypeError, IndexError):
        return False
    return torch.allclose(found, expected, atol=1e-6, rtol=1e-6)


def table(device: str) -> Iterator[list[str]]:
    torch.manual_seed(0)
    for name, (shape, ours, in_torch, in_numpy) in twins().items():
        x = torch.randn(shape, dtype=torch.float64, device=device)
        works, expected = {"ours": partial(ours.prox, x, STEP)}, ours.prox(x, STEP)
        peers: dict[str, Any] = {"ProxTorch": None, "PyProximal": None}
        if in_torch is not None:
            step = () if "constraints" in type(in_torch).__module__ else (STEP,)
            peers["ProxTorch"] = partial(in_torch.prox, x, *step)
        if in_numpy is not None:
            array = x.cpu().numpy() if name == "SparseGroupLasso" else x.cpu().numpy().ravel()
            peers["PyProximal"] = partial(in_numpy.prox, array, STEP)
        works |= {peer: work for peer, work in peers.items() if work and agrees(work, expected)}
        slow = any(word in name for word in ("Nuclear", "Rank", "Variation", "L1Ball", "Simplex"))
        times = side_by_side(works, 3 if slow else 21, warm_up=False)
        cells = [
            f"{1e3 * times[peer]:.1f}" if peer in times else "differs" if peers[peer] else "–"
            for peer in ("ours", *peers)
        ]
        mine = times.pop("ours")
        yield [name, *cells, f"{min(times.values()) / mine:.2f}×" if times else "–"]


def main() -> None:
    args = arguments(__doc__).parse_args()
    print_machine(args.device)
    print_table(["ms", "ours", "ProxTorch", "PyProximal", "faster twin / ours"], table(args.device))


if __name__ == "__main__":
    main()
