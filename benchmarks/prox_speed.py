"""One prox of a million float64 entries, beside its twins in ProxTorch and PyProximal.

A twin counts only if it gives the same answer.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyproximal as pp
import torch
from proxtorch import constraints as sets
from proxtorch import operators as penalties
from threadpoolctl import threadpool_limits

from torch_adapg import prox

from .report import THREADS, arguments, in_bursts, print_machine, print_table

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


def on_each_thread_count(works: dict[str, Callable[[], Any]]) -> Iterator[dict[str, float]]:
    for threads in THREADS:
        torch.set_num_threads(threads)
        with threadpool_limits(threads):
            yield in_bursts(works)


def twin_rows(device: str, names: list[str] | None) -> Iterator[list[str]]:
    torch.manual_seed(0)
    for name, (shape, ours, in_torch, in_numpy) in twins().items():
        if names and name not in names:
            continue
        x = torch.randn(shape, dtype=torch.float64, device=device)
        works, expected = {"ours": partial(ours.prox, x, STEP)}, ours.prox(x, STEP)
        peers: dict[str, Any] = {}
        if in_torch is not None:
            step = () if "constraints" in type(in_torch).__module__ else (STEP,)
            peers["ProxTorch"] = partial(in_torch.prox, x, *step)
        if in_numpy is not None:
            array = x.cpu().numpy() if name == "SparseGroupLasso" else x.cpu().numpy().ravel()
            peers["PyProximal"] = partial(in_numpy.prox, array, STEP)
        works |= {peer: work for peer, work in peers.items() if agrees(work, expected)}
        cells = [name]
        for times in on_each_thread_count(works):
            cells.append(f"{1e3 * (mine := times.pop('ours')):.1f}")
            twin = min(times, key=times.__getitem__, default=None)
            cells.append(f"{times[twin] / mine:.2f}× ({twin})" if twin else "–")
        yield cells


def sort_rows(device: str) -> Iterator[list[str]]:
    """Each input is sorted as it is, although a sort is quick on some of them too."""
    ramp = torch.arange(N, dtype=torch.float64, device=device)
    noise, signs = torch.randn_like(ramp), 1 - 2 * (ramp % 2)
    inputs = {
        "noise": noise,
        "random walk": noise.cumsum(0) / 100,
        "zigzag": signs / 2,
        "growing zigzag": signs * (0.2 + ramp / N / 2),
    }
    direct = {
        "TotalVariation1D": prox.TotalVariation1D(0.5),
        "Monotone": prox.Monotone(),
        "Slope": prox.Slope(1 - ramp / N),
        "Simplex": prox.Simplex(1e3),
        "L1Ball": prox.L1Ball(1e3),
    }
    for label, x in inputs.items():
        works = {name: partial(g.prox, x, STEP) for name, g in direct.items()}
        for threads, times in zip(THREADS, on_each_thread_count(works | {"sort": x.sort})):
            ratios = (f"{times[name] / times['sort']:.2f}×" for name in direct)
            yield [label, str(threads), f"{1e3 * times['sort']:.0f}", *ratios]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", help='names of operators, or "sort"')
    args = parser.parse_args()
    print_machine(args.device)
    columns = ((f"ms, {threads} thread{'s' * (threads > 1)}", "twin / ours") for threads in THREADS)
    print_table(["", *itertools.chain(*columns)], twin_rows(args.device, args.only))
    if not args.only or "sort" in args.only:
        direct = "TotalVariation1D", "Monotone", "Slope", "Simplex", "L1Ball"
        print_table(["input", "threads", "`torch.sort`, ms", *direct], sort_rows(args.device))


if __name__ == "__main__":
    main()
