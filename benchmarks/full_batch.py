"""`step(closure)` with no options: on raw tables, and on networks beside `torch.optim.LBFGS`."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from torch_adapg import AdaPG, prox

from .full_batch_tasks import HELD_OUT, TASKS, Task
from .report import arguments, geometric_mean, print_machine, print_table

SEEDS, CALLS, L1_WEIGHT = range(5), 1000, 0.01
# With these tolerances it goes on for as long as it has calls.
LBFGS = partial(
    torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
)
OPTIMIZERS = {
    "AdaPG": AdaPG,
    "LBFGS": partial(LBFGS, history_size=10),
    "LBFGS, 100 pairs": LBFGS,
}
TABLES = [("breast_cancer", 1), ("breast_cancer", 2), ("wine", 3), ("digits", 10)]


def steps(optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor]) -> Iterator[int]:
    """Gives the calls of the closure so far, after each step."""
    made = 0

    def closure() -> Tensor:
        nonlocal made
        made += 1
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    while made < CALLS:
        optimizer.step(closure)
        yield made


def final_loss(task: Callable[[], Task], optimizer: str, seed: int) -> float:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    model, loss = task()
    list(steps(OPTIMIZERS[optimizer](model.parameters()), loss))
    return loss().item()


def least_objective(X: np.ndarray, y: np.ndarray, outputs: int) -> float:
    """That of L1 logistic regression, by cvxpy. More than one output have the softmax."""
    W = cp.Variable((X.shape[1] + 1, outputs))
    scores = np.c_[X, np.ones(len(y))] @ W
    if outputs == 1:
        losses = cp.logistic(scores[:, 0]) - cp.multiply(y, scores[:, 0])
    else:
        losses = cp.log_sum_exp(scores, 1) - cp.sum(cp.multiply(np.eye(outputs)[y], scores), 1)
    objective = cp.sum(losses) / len(y) + L1_WEIGHT * cp.sum(cp.abs(W))
    return cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)


def calls_to_a_percent(X: np.ndarray, y: np.ndarray, outputs: int, least: float, seed: int) -> int:
    """In float32, from the start that `nn.Linear` draws."""
    torch.manual_seed(seed)
    model = nn.Linear(X.shape[1], outputs)
    inputs, classes = torch.tensor(X).float(), torch.tensor(y)

    def loss() -> Tensor:
        if outputs == 1:
            return binary_cross_entropy_with_logits(model(inputs)[:, 0], classes.float())
        return cross_entropy(model(inputs), classes)

    for calls in steps(AdaPG(model.parameters(), prox=prox.L1(L1_WEIGHT)), loss):
        if loss() + L1_WEIGHT * sum(p.abs().sum() for p in model.parameters()) <= 1.01 * least:
            return calls
    return CALLS


def table_rows() -> Iterator[list[object]]:
    for name, outputs in TABLES:
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        least = least_objective(X, y, outputs)
        calls = [calls_to_a_percent(X, y, outputs, least, seed) for seed in SEEDS]
        yield [name.replace("_", " "), outputs, ", ".join(map(str, calls))]


def network_rows(pool: ProcessPoolExecutor) -> Iterator[list[object]]:
    for task in (*TASKS, *HELD_OUT):
        ours, *peers = (
            list(pool.map(partial(final_loss, task, name), SEEDS)) for name in OPTIMIZERS
        )
        ratios = ([a / b for a, b in zip(ours, theirs)] for theirs in peers)
        cells = (f"{geometric_mean(each):.2f}× (at worst {max(each):.2f}×)" for each in ratios)
        name = task.__name__.replace("_", " ") + ", held out" * (task in HELD_OUT)
        yield [name, f"{geometric_mean(ours):.2g}", *cells]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print_machine("cpu")
    print_table(["table", "outputs", "calls to 1%, by seed"], table_rows())
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        header = ["network", "our loss", *(f"over {name}" for name in [*OPTIMIZERS][1:])]
        print_table(header, network_rows(pool))


if __name__ == "__main__":
    main()
