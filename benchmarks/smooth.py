"""Calls of f on the Moré–Garbow–Hillstrom functions, beside SciPy's L-BFGS-B."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_adapg import AdaPGWarning, Result, solve

from .report import arguments, geometric_mean, print_machine, print_table
from .smooth_problems import PROBLEMS

Function = Callable[[Tensor], Tensor]
PEERS: dict[str, dict[str, float]] = {"default": {}, "tight": {"ftol": 0, "gtol": 1e-10}}


def recording(f: Function, values: list[float]) -> Function:
    def recorded(x: Tensor) -> Tensor:
        values.append((value := f(x)).item())
        return value

    return recorded


def lbfgsb(f: Function, start: Any, **options: float) -> Any:
    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        value = f(x := torch.tensor(point, requires_grad=True))
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    return scipy.optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", options=options
    )


def calls_to_one_value(first: list[float], second: list[float]) -> list[int]:
    """That is the worse of their least values, with a margin of 1e-6 of it, or of 1e-10."""
    least = max(np.nanmin(first), np.nanmin(second))
    target = least + 1e-6 * min(least + 1e-4, first[0] - least)
    return [1 + int(np.argmax(np.array(values) <= target)) for values in (first, second)]


def is_false(f: Function, result: Result) -> bool:
    """Whether L-BFGS-B gets lower by that margin, from a point that was called converged."""
    lower = lbfgsb(f, result.x.numpy(), **PEERS["tight"]).fun
    return result.converged and result.objective > lower + 1e-6 * (lower + 1e-4)


def summary(ratios: dict[str, float]) -> str:
    worst = max(ratios, key=ratios.__getitem__)
    return f"{geometric_mean([*ratios.values()]):.2f}× (at worst {ratios[worst]:.1f}×, on {worst})"


def main() -> None:
    arguments(__doc__).parse_args()
    warnings.simplefilter("ignore", AdaPGWarning)  # The table counts them.
    torch.set_num_threads(1)
    print_machine("cpu")
    rows = []
    for multiple in (1, 10):
        ratios: dict[str, dict[str, float]] = {peer: {} for peer in PEERS}
        converged = false = 0
        for name, (f, standard) in PROBLEMS.items():
            start, ours = multiple * np.array(standard), []
            result = solve(recording(f, ours), start, max_steps=3000)
            converged, false = converged + result.converged, false + is_false(f, result)
            for peer, options in PEERS.items():
                lbfgsb(recording(f, theirs := []), start, **options)
                ratios[peer][name] = np.divide(*calls_to_one_value(ours, theirs))
        means = map(summary, ratios.values())
        rows.append([f"{multiple} × standard", *means, f"{converged} of {len(PROBLEMS)}", false])
    print_table(["start", "calls / L-BFGS-B's", "the same, tight", "converged", "falsely"], rows)


if __name__ == "__main__":
    main()
