"""How far our coefficients are from glmnet's and skglm's, relative to the largest of theirs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

from torch_adapg.linear_model import Lasso, SparseLogisticRegression

from .estimator_solvers import MANY, peer
from .report import arguments, print_table

Pair = tuple[str, Any, Any]


def with_glmnet(device: str) -> Iterator[Pair]:
    """Paths on raw tables, with `standardize=True`."""
    options = {"standardize": True, "tol": 1e-12, "device": device}
    for name, load, model in [
        ("lasso, diabetes", lambda **k: load_diabetes(scaled=False, **k), Lasso(**options)),
        ("logistic, breast cancer", load_breast_cancer, SparseLogisticRegression(**options)),
        ("multinomial, wine", load_wine, SparseLogisticRegression(**options)),
        ("elastic net, wine", load_wine, SparseLogisticRegression(l1_ratio=0.3, **options)),
    ]:
        X, y = load(return_X_y=True)
        weights = 1.0 + np.arange(len(y)) % 3
        path = model.path(scipy.sparse.csc_array(X), y, weights, alphas=20, eps=0.01)
        kind = peer("glmnet").ElasticNet if isinstance(model, Lasso) else peer("glmnet").LogitNet
        ratio = getattr(model, "l1_ratio", 1)
        theirs = kind(alpha=ratio, lambda_path=path.alphas, n_splits=0, tol=1e-16, max_iter=MANY)
        coefs = np.moveaxis(theirs.fit(X, y, sample_weight=weights).coef_path_, -1, 0)
        yield f"glmnet: {name}", path.coefs * X.std(0), coefs * X.std(0)


def with_skglm(device: str) -> Iterator[Pair]:
    """Paths of MCP and SCAD, which have one minimum on the tall data and many on the wide."""
    skglm, rng = peer("skglm"), np.random.default_rng(0)
    for name, shape in [("tall", (500, 50)), ("wide", (100, 400))]:
        X = rng.normal(size=shape) + rng.normal(size=(shape[0], 1)) / 2
        X = np.asfortranarray((X - X.mean(0)) / X.std(0))
        y = X[:, :8] @ np.linspace(-2, 2, 8) + rng.normal(size=len(X))
        for nonconvex, kind in [("mcp", skglm.penalties.MCPenalty), ("scad", skglm.penalties.SCAD)]:
            model = Lasso(nonconvex=nonconvex, gamma=4, tol=1e-10, device=device)
            path, coefs = model.path(X, y, alphas=30, eps=0.05), []
            solver = skglm.solvers.AndersonCD(tol=1e-11, warm_start=True, ws_strategy="fixpoint")
            theirs = skglm.GeneralizedLinearEstimator(skglm.datafits.Quadratic(), solver=solver)
            for alpha in path.alphas:
                theirs.penalty = kind(alpha, 4.0)
                coefs.append(theirs.fit(X, y).coef_.copy())
            yield f"skglm: {nonconvex.upper()}, {name}", path.coefs, np.array(coefs)


def main() -> None:
    device = arguments(__doc__).parse_args().device
    warnings.simplefilter("ignore")
    pairs = [*with_glmnet(device), *with_skglm(device)]
    rows = (
        [name, f"{abs(own - other).max() / abs(other).max():.0e}"] for name, own, other in pairs
    )
    print_table(["peer and problem", "largest difference along the path"], rows)


if __name__ == "__main__":
    main()
