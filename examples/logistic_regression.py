"""L1 logistic regression with no learning rate, on a LIBSVM file or on breast cancer data."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import arguments, save
from libsvm_file import read_libsvm
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_adapg import AdaPG, minimize, operators, prox


def load(path: Path | None) -> list[Any]:
    """Training and held-out features, as measured and in float32, then their labels."""
    features, labels = read_libsvm(path) if path else load_breast_cancer(return_X_y=True)
    if (rarest := min(labels.sum(), len(labels) - labels.sum())) < 2:
        raise ValueError(f"each label needs two samples to hold one out, but one has {rarest:.0f}")
    held_out = max(2, len(labels) // 5)
    return train_test_split(
        features.astype(np.float32), labels, test_size=held_out, random_state=0, stratify=labels
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("path", nargs="?", type=Path, help="a LIBSVM file with two labels")
    parser.add_argument("--alpha", type=float, default=0.01, help="the weight of the L1 penalty")
    args = parser.parse_args()
    try:
        train, test, train_labels, test_labels = load(args.path)
    except ValueError as error:
        raise SystemExit(f"{args.path}: {error}") from None
    try:
        penalty = prox.L1(args.alpha)
    except ValueError as error:
        parser.error(f"--alpha: {error}")

    features = operators.Matrix(train)
    labels = torch.tensor(train_labels, dtype=torch.float32, device=args.device)
    weights = labels.new_zeros(train.shape[1], requires_grad=True)
    intercept = labels.new_zeros((), requires_grad=True)
    groups = [{"params": [weights], "prox": penalty}, {"params": [intercept]}]
    optimizer = AdaPG(groups, accelerate=True)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = binary_cross_entropy_with_logits(features @ weights + intercept, labels)
        loss.backward()
        return loss

    start = time.perf_counter()
    result = minimize(optimizer, closure)
    seconds = time.perf_counter() - start

    predictions = (operators.Matrix(test) @ weights + intercept > 0).cpu().numpy()
    print(f"{train.shape[0]} raw float32 samples on {args.device}: {result.message}")
    print(f"objective: {result.objective:.6f} at alpha = {penalty.weight:.3g}")
    print(f"nonzeros: {weights.count_nonzero()} of {len(weights)}")
    print(f"held-out accuracy: {(predictions == test_labels).mean():.1%}")
    path = "the compiled kernels" if optimizer.fused else "the torch path"
    print(f"time: {seconds:.2f} s for {result.evaluations} gradients, on {path}")
    save(result.plot().figure, args.output, "logistic_regression")


if __name__ == "__main__":
    main()
