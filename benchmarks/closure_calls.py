"""Closure calls to a relative objective error of 1e-6, on L1 logistic regression."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch.nn.functional import binary_cross_entropy_with_logits, softshrink

from torch_adapg import PRESETS, AdaPG, operators, prox

from .datasets import LOGISTIC, load_binary
from .report import arguments, geometric_mean, print_machine, print_table

LIMIT = 20_000


def count_calls(
    features: Any, labels: torch.Tensor, alpha: float, optimum: float, g: Any, **options: Any
) -> int:
    """Calls, the search for a first step included, until one is made at an accurate point."""
    weights = labels.new_zeros(features.shape[1]).requires_grad_()
    intercept = labels.new_zeros(()).requires_grad_()
    optimizer = AdaPG([{"params": [weights], "prox": g}, {"params": [intercept]}], **options)
    errors = []

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = binary_cross_entropy_with_logits(features @ weights + intercept, labels)
        loss.backward()
        errors.append((loss + alpha * weights.abs().sum()).item() / optimum - 1)
        return loss

    while not errors or errors[-1] > 1e-6:
        optimizer.step(closure)
        if len(errors) > LIMIT:
            raise RuntimeError(f"no convergence in {LIMIT} calls with {options}")
    return len(errors)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--presets", action="store_true", help="compare Table 1's pairs instead")
    args = parser.parse_args()
    print_machine(args.device)
    problems = []
    for name, reference in LOGISTIC.items():
        features, labels = load_binary(args.data, name)
        problems.append(
            (operators.Matrix(features), torch.tensor(labels).to(args.device), *reference)
        )

    def bare(alpha: float) -> Any:
        return lambda x, step: softshrink(x, alpha * step)

    runs: dict[str, tuple[Any, dict[str, Any]]] = {"plain": (prox.L1, {"stochastic": False})}
    if args.presets:
        runs |= {f"plain ({name})": (prox.L1, dict(pair)) for name, pair in PRESETS.items()}
    else:
        runs["accelerated, `prox.L1`"] = prox.L1, {"accelerate": True}
        runs["accelerated, bare function"] = bare, {"accelerate": True}

    def rows() -> Iterator[list[object]]:
        plain: list[int] = []
        for label, (penalty, options) in runs.items():
            calls = [count_calls(*problem, penalty(problem[2]), **options) for problem in problems]
            plain = plain or calls
            yield [label, *calls, f"{geometric_mean([a / b for a, b in zip(plain, calls)]):.2f}×"]

    print_table(["", *LOGISTIC, "fewer than plain"], rows())


if __name__ == "__main__":
    main()
