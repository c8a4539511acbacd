"""One run of one task with one optimizer."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from prodigyopt import Prodigy
from torch import Tensor, nn

from torch_adapg import AdaPG, prox, weight_groups

from ..network_training import batches, begin
from . import gan
from .data import Rows, Split
from .tasks import TASKS, Task


class Run(NamedTuple):
    task: str
    method: str
    l1: float = 0.0
    rate: float = 0.0
    seed: int = 0

    @property
    def goes_by_accuracy(self) -> bool:
        return TASKS[self.task].metric == "accuracy" and not self.l1


class Outcome(NamedTuple):
    objective: float  # This is the test loss plus the penalty.
    accuracy: float
    zeros: float


def muon(model: nn.Module, run: Run) -> list[torch.optim.Optimizer]:
    """Hidden matrices get Muon, scaled so that its rate also suits AdamW on the rest."""
    hidden = [p for p in weight_groups(model, hidden_only=True)[0]["params"] if p.ndim == 2]
    others = [p for p in model.parameters() if p not in set(hidden)]
    first = torch.optim.Muon(hidden, run.rate, 0.01, adjust_lr_fn="match_rms_adamw")
    return [first, torch.optim.AdamW(others, run.rate, fused=True)]


def adamw(model: nn.Module, run: Run) -> list[torch.optim.Optimizer]:
    """A GAN gets the low momentum that is usual for one."""
    betas = 0.5 if TASKS[run.task].metric == "distance" else 0.9, 0.999
    return [torch.optim.AdamW(model.parameters(), run.rate, betas, fused=True)]


def adapg(model: nn.Module, run: Run) -> list[torch.optim.Optimizer]:
    return [AdaPG(model.parameters(), prox=prox.L1(run.l1) if run.l1 else None)]


def orthogonalized(model: nn.Module, run: Run) -> list[torch.optim.Optimizer]:
    return [AdaPG(weight_groups(model, hidden_only=True), orthogonalize=True)]


METHODS: dict[str, Callable[[nn.Module, Run], list[torch.optim.Optimizer]]] = {
    "AdamW": adamw,
    "Muon": muon,
    "Prodigy": lambda model, run: [
        Prodigy(model.parameters(), safeguard_warmup=TASKS[run.task].warm_up, slice_p=11)
    ],
    "AdaPG": adapg,
    "bfloat16": lambda model, run: adapg(model.bfloat16(), run),
    "orthogonalized": orthogonalized,
}
TUNED = "AdamW", "Muon"
PEERS = *TUNED, "Prodigy"


@cache
def rows_of(task: str, folder: Path) -> Split:
    return TASKS[task].data(folder)


def _logits(model: nn.Module, inputs: Rows) -> Tensor:
    """The arithmetic is always float32, since a CPU may be very slow at bfloat16."""
    tensors = dict(model.named_parameters())
    wide = {name: t.float() for name, t in tensors.items() if t.dtype is torch.bfloat16}
    for buffer in model.buffers() if wide else ():
        buffer.data = buffer.float() if buffer.is_floating_point() else buffer.data
    output = torch.func.functional_call(model, wide, inputs) if wide else model(*inputs)
    return getattr(output, "logits", output).flatten(0, -2)


def train(run: Run, folder: Path, device: str) -> Outcome:
    task, (rows, test) = TASKS[run.task], rows_of(run.task, folder)
    begin(run.seed)
    model = task.model().to(device)
    if task.metric == "distance":
        return Outcome(_train_gan(run, model, rows[0].to(device), test[0].to(device)), 0.0, 0.0)
    optimizers = METHODS[run.method](model, run)
    parameters = [p for p in model.parameters() if p.requires_grad]

    def add_penalty(*_: object) -> None:
        for p in parameters:
            p.grad.add_(p.detach().sign(), alpha=run.l1)

    if run.l1 and run.method in PEERS:  # A peer has the penalty in its loss.
        optimizers[0].register_step_pre_hook(add_penalty)
    fit(task, model, optimizers, rows, is_tuned=run.method in TUNED)
    loss, accuracy = evaluate(model, test)
    penalty = run.l1 * sum(p.detach().abs().sum(dtype=torch.float64).item() for p in parameters)
    return Outcome(loss + penalty, accuracy, percent_of_zeros(parameters))


def _train_gan(run: Run, model: nn.ModuleList, images: Tensor, test: Tensor) -> float:
    task = TASKS[run.task]
    optimizers = [METHODS[run.method](network, run)[0] for network in model]
    for chosen in batches(len(images), task.batch, task.steps):
        for optimizer, loss in zip(optimizers, gan.losses(model, _logits, images[chosen])):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
    return gan.distance(model, _logits, test)


def fit(
    task: Task,
    model: nn.Module,
    optimizers: list[torch.optim.Optimizer],
    rows: Rows,
    *,
    is_tuned: bool,
) -> None:
    multiplier = partial(task.multiplier, task.warm_up or is_tuned)
    schedulers = [torch.optim.lr_scheduler.LambdaLR(each, multiplier) for each in optimizers]
    device = next(model.train().parameters()).device
    for chosen in batches(len(rows[0]), task.batch, task.steps):
        *inputs, targets = (each[chosen].to(device) for each in rows)
        model.zero_grad()
        nn.functional.cross_entropy(_logits(model, tuple(inputs)), targets.flatten()).backward()
        for each in (*optimizers, *schedulers):
            each.step()


def percent_of_zeros(tensors: list[Tensor]) -> float:
    return 100 * (
        1 - sum(t.count_nonzero().item() for t in tensors) / sum(map(torch.numel, tensors))
    )


@torch.no_grad()
def evaluate(model: nn.Module, rows: Rows) -> list[float]:
    """Returns the mean loss and the percentage of right answers."""
    device = next(model.eval().parameters()).device
    totals, size = torch.zeros(2, device=device), 256 // rows[-1][0].numel()
    for *inputs, targets in zip(*(each.to(device).split(size) for each in rows)):
        logits, targets = _logits(model, tuple(inputs)), targets.flatten()
        totals[0] += nn.functional.cross_entropy(logits, targets, reduction="sum")
        totals[1] += 100 * (logits.argmax(1) == targets).sum()
    return (totals / rows[-1].numel()).tolist()
