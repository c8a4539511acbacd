"""How a fit's time and peak extra memory grow with the rows, on generated data."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from torch_adapg.linear_model import Lasso, MultiTaskLasso, SparseLogisticRegression

from .report import arguments, peak_resident_bytes, print_machine, print_table, side_by_side

CLASSES, KINDS = 10, ("float64", "float32", "sparse")


def generate(kind: str, rows: int) -> tuple[Any, np.ndarray, int]:
    """Features, labels, and the bytes of the features."""
    rng = np.random.default_rng(0)
    if kind == "sparse":
        features = scipy.sparse.random_array((rows, 2000), density=0.02, format="csr", rng=rng)
        size = features.data.nbytes + features.indices.nbytes + features.indptr.nbytes
    else:
        features = (rng.normal(size=(rows, 200)) + rng.normal(size=(rows, 1))).astype(kind)
        size = features.nbytes
    scores = features[:, :40] @ np.linspace(-2, 2, 40)
    return features, 1.0 * (scores + scores.std() * rng.normal(size=rows) / 2 > 0), size


def table(device: str, few_rows: int, kinds: list[str]) -> Iterator[list[str]]:
    for kind in kinds:
        small, large = generate(kind, few_rows), generate(kind, 10 * few_rows)
        for model in (SparseLogisticRegression(device=device), Lasso(device=device)):
            model.alpha = 0.05 * model.alpha_max(*small[:2])
            fits = {
                "small": partial(model.fit, *small[:2]),
                "large": partial(model.fit, *large[:2]),
            }
            few, many = side_by_side(fits, 3).values()
            sizes = small[2], large[2]
            memory = [peak_resident_bytes(fit) / size for fit, size in zip(fits.values(), sizes)]
            times = f"{1e3 * few:.0f}", f"{1e3 * many:.0f}", f"{many / few:.1f}×"
            yield [type(model).__name__, kind, *times, " and ".join(f"{m:.2f}×" for m in memory)]


def many_outputs_table(device: str, few_rows: int, kinds: list[str]) -> Iterator[list[str]]:
    models = {
        "multinomial ridge": SparseLogisticRegression(l1_ratio=0, device=device),
        "multinomial L1": SparseLogisticRegression(device=device),
        "multi-task": MultiTaskLasso(device=device),
    }
    for kind in kinds:
        rng, sets = np.random.default_rng(1), []
        directions = rng.normal(size=(40, CLASSES))
        for rows in (few_rows, 10 * few_rows):
            features = generate(kind, rows)[0]
            scores = features[:, :40] @ directions
            labels = (2 * scores / scores.std() + rng.gumbel(size=scores.shape)).argmax(1)
            sets.append((features.tocsc() if kind == "sparse" else features, labels))
        for name, model in models.items():
            own = [(X, np.eye(CLASSES)[y] if name == "multi-task" else y) for X, y in sets]
            model.alpha = 0.02 * model.alpha_max(*own[0]) if model.l1_ratio else 1e-3
            fits = {str(len(y)): partial(model.fit, X, y) for X, y in own}
            few, many = side_by_side(fits, 2).values()
            memory = [peak_resident_bytes(fit) / (8 * CLASSES * int(n)) for n, fit in fits.items()]
            times = f"{1e3 * few:.0f}", f"{1e3 * many:.0f}", f"{many / few:.1f}×"
            yield [name, kind, *times, " and ".join(f"{m:.1f}" for m in memory)]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="the smaller of the two sizes")
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    args = parser.parse_args()
    print_machine(args.device)
    header = ["model", "data", f"{args.rows:,} rows, ms", f"{10 * args.rows:,} rows, ms", "growth"]
    options = args.device, args.rows, args.kinds
    print_table([*header, "extra memory / data"], table(*options))
    print_table([*header, "extra memory / (rows × classes)"], many_outputs_table(*options))


if __name__ == "__main__":
    main()
