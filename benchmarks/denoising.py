"""Time to a relative objective error of 1e-4 on 512 × 512 total-variation denoising.

A first pass finds how many iterations each solver needs. Runs of that length are then timed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pylops
import pyproximal
import torch
from skimage import data
from skimage.restoration import denoise_tv_chambolle
from threadpoolctl import threadpool_limits

from torch_adapg import AdaAMA, argmin, operators, prox

from .report import THREADS, arguments, peak_bytes, print_machine, print_table, side_by_side

WEIGHT, ACCURACY, ROUNDS = 0.1, 1e-4, 3
OURS = "AdaAMA, momentum"
Iterates = Iterator[Callable[[], torch.Tensor]]  # each gives its x on demand
GRADIENT, PENALTY = operators.Difference(dim=(0, 1)), prox.L2(WEIGHT, dim=0)


def adaama(noisy: torch.Tensor, accelerate: Any, fused: bool | None = None) -> Iterates:
    x, near = torch.zeros_like(noisy), argmin.Distance(noisy)
    options = {"accelerate": accelerate, "fused": fused}
    optimizer = AdaAMA([x], PENALTY, operator=GRADIENT, argmin=near, **options)
    while True:
        optimizer.step()
        yield lambda: x


def ama(noisy: torch.Tensor, fast: bool) -> Iterates:
    """Both are given ‖A‖² = 8 and their largest safe step, and use our operators."""
    y = ahead = torch.zeros_like(GRADIENT(noisy))
    ball, step = prox.L2Ball(WEIGHT, dim=0), (1 if fast else 1.99) / 8
    for k in itertools.count():
        x = noisy - GRADIENT.adjoint(ahead)
        y, before = ball.prox(ahead.add(GRADIENT(x), alpha=step), step), y
        ahead = before.lerp(y, 1 + k / (k + 3)) if fast else y
        yield lambda y=y: noisy - GRADIENT.adjoint(y)


def primal_dual(noisy: np.ndarray, tau: float, steps: int, callback: Any = None) -> np.ndarray:
    gradient = pylops.Gradient(noisy.shape, edge=False, kind="forward", dtype=noisy.dtype)
    terms = pyproximal.L2(b=noisy.ravel()), pyproximal.L21(ndim=2, sigma=WEIGHT)
    return pyproximal.optimization.primaldual.PrimalDual(
        *terms, gradient, noisy.ravel(), tau=tau, mu=1 / (8 * tau), niter=steps, callback=callback
    )


def take(iterates: Callable[[], Iterates], steps: int) -> torch.Tensor:
    return next(itertools.islice(iterates(), steps - 1, None))()


def primal_dual_steps(noisy: np.ndarray, tau: float, limit: int, done: Callable[..., bool]) -> int:
    counter = itertools.count(1)

    def check(x: np.ndarray) -> None:
        if (step := next(counter)) % 5 == 0 and done(x):
            raise StopIteration(step)

    try:
        primal_dual(noisy, tau, limit, check)
    except StopIteration as stop:
        return stop.value
    return limit


def main() -> None:
    args = arguments(__doc__).parse_args()
    print_machine(args.device)
    array = (data.camera() / 255 + np.random.default_rng(0).normal(0, 0.1, (512, 512))).astype("f4")
    noisy = torch.tensor(array, device=args.device)

    def objective(x: Any) -> float:
        x = torch.as_tensor(x).to(noisy).reshape(noisy.shape).double()
        return ((x - noisy).square().sum() / 2 + PENALTY(GRADIENT(x))).item()

    # A lower bound from the dual: no solver gets credit for an inexact reference.
    dual = partial(ama, noisy, True)
    x = take(dual, 1500).double()
    least = ((noisy.double().square().sum() - x.square().sum()) / 2).item()
    print(f"the reference is within {objective(x) / least - 1:.1e} of the optimum\n")

    def done(x: Any) -> bool:
        return objective(x) <= least * (1 + ACCURACY)

    steps, works = {}, {}
    for name, iterates in {
        OURS: partial(adaama, noisy, "momentum"),
        f"{OURS}, torch path": partial(adaama, noisy, "momentum", False),
        "AdaAMA, plain": partial(adaama, noisy, False),
        "AdaAMA, `accelerate=True`": partial(adaama, noisy, True),
        "AMA, step from ‖A‖": partial(ama, noisy, False),
        "fast AMA, step from ‖A‖": dual,
    }.items():
        steps[name] = next(k for k, x in enumerate(iterates(), 1) if k % 5 == 0 and done(x()))
        works[name] = partial(take, iterates, steps[name])

    # Chambolle's iteration is AMA with a slightly damped projection, so start from that count.
    name, count = "scikit-image, Chambolle", steps["AMA, step from ‖A‖"]
    chambolle = partial(denoise_tv_chambolle, array, WEIGHT, eps=0)
    while (error := objective(chambolle(max_num_iter=count)) / least - 1) > ACCURACY:
        count = math.ceil(count * max(1.1, (error / ACCURACY) ** 0.7))
    steps[name], works[name] = count, partial(chambolle, max_num_iter=count)

    count = 5000
    for tau in (0.02, 0.05, 0.01, 8**-0.5):
        needed = primal_dual_steps(array, tau, 5000 if tau > 0.3 else count, done)
        if tau > 0.3 or needed < count:
            name = f"PyProximal, primal-dual, {'τ = μ' if tau > 0.3 else 'τ tuned'}"
            count, steps[name], works[name] = (
                needed,
                needed,
                partial(primal_dual, array, tau, needed),
            )

    columns = {}
    for threads in THREADS:
        torch.set_num_threads(threads)
        with threadpool_limits(threads):
            times = side_by_side(works, ROUNDS, warm_up=False)  # the first pass was one
        columns[f"seconds, {threads} thread{'s' * (threads > 1)}"] = [
            f"{time:.2f} ({time / times[OURS]:.2f}×)" for time in times.values()
        ]
    print_table(["solver", "iterations", *columns], zip(works, steps.values(), *columns.values()))

    def bytes_per_pixel(side: int, accelerate: Any) -> int:
        work = partial(take, partial(adaama, torch.rand(side, side), accelerate), 5)
        return round(peak_bytes(work) / side**2)

    sides = (256, 512, 1024)
    kinds = "momentum", False, True
    rows = ([f"`accelerate={on!r}`", *(bytes_per_pixel(s, on) for s in sides)] for on in kinds)
    print_table(["peak bytes per pixel", *(f"{side}²" for side in sides)], rows)


if __name__ == "__main__":
    main()
