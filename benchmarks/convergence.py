"""Whether "converged" is true on raw, badly scaled data, and what it costs. Fails if it is not."""

from __future__ import annotations

import collections
import itertools
import multiprocessing
import statistics
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch

from torch_adapg import AdaPGWarning

from . import composite_problems, curve_fits
from .raw_problems import ALLOWED_ERROR, TORCH_LOSSES, Projection, Regression, draw, real_problems
from .report import arguments, print_machine, print_table

DTYPES = {"float32": torch.float32, "float64": torch.float64}
PEER_CALLS = 20_000
PRIMAL_DUAL_ERROR = 1e-4
WITH_TERMS = "terms", "PrimalDual"
# Each sweep has its problems, and the most steps for one.
SWEEPS: dict[str, tuple[Any, int]] = {
    "terms": (composite_problems.draw, 10_000),
    "PrimalDual": (composite_problems.draw, 10_000),
    "batch": (Regression.draw, 2000),
    "curve fits": (curve_fits.draw, 2000),
}


class Outcome(NamedTuple):
    mode: str
    dtype: str
    problem: str
    reason: str
    calls: int
    error: float

    @property
    def is_false(self) -> bool:
        """Every problem is feasible, and bounded below."""
        allowed = (
            PRIMAL_DUAL_ERROR if self.mode in WITH_TERMS else ALLOWED_ERROR[DTYPES[self.dtype]]
        )
        is_off = self.reason == "converged" and not self.error <= allowed
        return is_off or self.reason in ("infeasible", "unbounded")


def run_job(job: Callable[[], list[Outcome]]) -> list[Outcome]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", AdaPGWarning)  # The table counts them.
    return job()


def solve_in_both_precisions(mode: str, seed: int, device: str) -> list[Outcome]:
    draw_problem, steps = SWEEPS[mode]
    problem, outcomes = draw_problem(seed), []
    fit = problem.fit_in_a_batch if mode == "batch" else problem.fit
    for dtype in DTYPES:
        with composite_problems.without_newton() if mode == "PrimalDual" else nullcontext():
            result, error = fit(DTYPES[dtype], device, max_steps=steps)
        name = f"seed {seed}: {problem.name}"
        outcomes.append(Outcome(mode, dtype, name, result.reason, result.evaluations, error))
    return outcomes


def solve_in_every_mode(seed: int, device: str, max_steps: dict[bool, int]) -> list[Outcome]:
    problem, outcomes = draw(seed), []
    for (accelerate, steps), dtype in itertools.product(max_steps.items(), DTYPES):
        result, error = problem.fit(DTYPES[dtype], accelerate, device, max_steps=steps)
        mode = "AdaAMA" if isinstance(problem, Projection) else "AdaPG"
        mode += ", accelerated" * accelerate
        name = f"seed {seed}: {problem.name}"
        outcomes.append(Outcome(mode, dtype, name, result.reason, result.evaluations, error))
    return outcomes


def summary(outcomes: list[Outcome]) -> Iterator[list[object]]:
    for key, group in itertools.groupby(sorted(outcomes), lambda each: each[:2]):
        runs = list(group)
        done = [run for run in runs if run.reason == "converged"]
        others = collections.Counter(run.reason for run in runs if run.reason != "converged")
        yield [
            *key,
            f"{len(done)} of {len(runs)}",
            sum(run.is_false for run in runs),
            f"{max(run.error for run in done):.0e}" if done else "–",
            round(statistics.median(run.calls for run in done)) if done else "–",
            ", ".join(f"{count} {reason}" for reason, count in others.most_common()) or "–",
        ]


def lbfgsb(problem: Regression, dtype: torch.dtype, **options: float) -> str:
    """SciPy's calls and error, with the weights split into positive and negative parts."""
    features, targets = (torch.tensor(a, dtype=dtype) for a in (problem.features, problem.targets))
    count = features.shape[1]

    def joined(parts: np.ndarray) -> np.ndarray:
        return np.r_[parts[:count] - parts[count:-1], parts[-1]]

    def value_and_gradient(parts: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(joined(parts), dtype=dtype, requires_grad=True)
        loss = TORCH_LOSSES[problem.loss](features @ point[:-1] + point[-1], targets)
        *slopes, last = torch.autograd.grad(loss, point)[0].tolist()
        gradient = np.r_[problem.alpha + np.r_[slopes, np.negative(slopes)], last]
        return loss.item() + problem.alpha * parts[:-1].sum(), gradient

    found = scipy.optimize.minimize(
        value_and_gradient,
        np.zeros(2 * count + 1),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * (2 * count) + [(None, None)],
        options={"maxfun": PEER_CALLS, "maxiter": PEER_CALLS, **options},
    )
    return described(found.nfev, problem.error(joined(found.x)), found.success)


def described(calls: int, error: float, converged: bool) -> str:
    return f"{calls:,} ({max(error, 0):.0e}{'' if converged else ', gave up'})"


def real_rows(device: str) -> Iterator[list[object]]:
    for (name, problem), dtype in itertools.product(real_problems().items(), DTYPES):
        result, error = problem.fit(DTYPES[dtype], True, device)
        peers = lbfgsb(problem, DTYPES[dtype]), lbfgsb(problem, DTYPES[dtype], ftol=0, gtol=1e-7)
        yield [name, dtype, described(result.evaluations, error, result.converged), *peers]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--problems", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=200)
    parser.add_argument("--plain-steps", type=int, default=1000)
    parser.add_argument("--accelerated-steps", type=int, default=2000)
    parser.add_argument("--sweeps", nargs="+", default=["AdaPG", *SWEEPS])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--list", action="store_true", help="name each run that did not converge")
    args = parser.parse_args()
    print_machine(args.device)
    header = ["calls (error)", "", "AdaPG, accelerated", "L-BFGS-B", "L-BFGS-B, tight"]
    print_table(header, real_rows(args.device))

    max_steps = {False: args.plain_steps, True: args.accelerated_steps}
    seeds, jobs = range(args.first_seed, args.first_seed + args.problems), []
    if "AdaPG" in args.sweeps:
        jobs += [partial(solve_in_every_mode, seed, args.device, max_steps) for seed in seeds]
    for mode in SWEEPS:
        some = seeds[: len(seeds) // 3] if mode in args.sweeps else ()
        jobs += [partial(solve_in_both_precisions, mode, seed, args.device) for seed in some]
    outcomes = []
    with multiprocessing.get_context("spawn").Pool(args.workers) as pool:
        for run in itertools.chain.from_iterable(pool.imap(run_job, jobs)):
            outcomes.append(run)
            if run.is_false or (args.list and run.reason != "converged"):
                print(*run, sep=" | ", flush=True)
    header = ["", "", "converged", "falsely", "worst error", "median calls", "other endings"]
    print_table(header, summary(outcomes))
    if false := sum(run.is_false for run in outcomes):
        raise SystemExit(f"{false} runs ended with a false verdict")


if __name__ == "__main__":
    main()
