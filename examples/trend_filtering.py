"""A piecewise linear trend in share prices, from an L1 penalty on second differences."""

from __future__ import annotations

import numpy as np
import torch
from common import arguments, save
from matplotlib import cbook, pyplot

from torch_adapg import AdaAMA, argmin, minimize, operators, prox


def main() -> None:
    args = arguments(__doc__).parse_args()
    weeks = np.load(cbook.get_sample_data("goog.npz", asfileobj=False))["price_data"][::5]
    prices = torch.tensor(weeks["adj_close"].copy(), device=args.device).log()

    trend, bends = torch.zeros_like(prices), operators.Difference(order=2)
    optimizer = AdaAMA(
        [trend], prox.L1(1.0), operator=bends, argmin=argmin.Distance(prices), accelerate=True
    )
    result = minimize(optimizer)
    print(f"{result.message}; kinks: {(bends(trend).abs() > 1e-5).sum()} in {len(weeks)} weeks")

    figure, ax = pyplot.subplots(figsize=(8, 4), layout="constrained")
    ax.semilogy(weeks["date"], prices.exp().cpu(), ".", label="GOOG, closing price")
    ax.semilogy(weeks["date"], trend.exp().cpu(), label="trend")
    ax.legend()
    save(figure, args.output, "trend_filtering")


if __name__ == "__main__":
    main()
