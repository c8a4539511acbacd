"""One small model, trained by each optimizer in each mode: the subjects of the contract tests."""

from functools import cache

import numpy as np
import torch
from torch import nn

from torch_adapg import AdaAMA, AdaPG, PrimalDual, SparsityScheduler, argmin, prox, weight_groups
from torch_adapg.operators import Difference

from .optional import cp
from .problems import closure_of, soft, solve

GENERATOR = torch.Generator().manual_seed(1)
INPUTS = torch.randn(48, 5, generator=GENERATOR).double() * torch.tensor([1, 2, 0.5, 1, 3])
TARGETS = INPUTS[:, :3].tanh() + 0.1 * torch.randn(48, 3, generator=GENERATOR).double()
WEIGHTS = torch.linspace(0.01, 0.1, 5).double()


def adapg(g=None, **options):
    return lambda model: AdaPG(
        weight_groups(model, g or (lambda x, t: soft(x, 0.05 * t))), **options
    )


def adaama(closed_form=False, **options):
    def build(model):
        groups = [{"params": [model.weight], "operator": Difference()}, {"params": [model.bias]}]
        for group, center in zip(groups, [INPUTS[:3], TARGETS[0]] if closed_form else []):
            group["argmin"] = argmin.Distance(center)
        return AdaAMA(groups, prox.L1(0.5 if closed_form else 0.05), **options)

    return build


MODES = {
    "plain": adapg(stochastic=False, initial_step=0.01),
    "plain, found out": adapg(prox.L1(WEIGHTS), accelerate=False),
    "momentum": adapg(prox.L1(0.05), accelerate="momentum"),
    "accelerated": adapg(accelerate=True),
    "accelerated, found out": adapg(prox.L1(0.05)),
    "mini-batch": adapg(prox.L1(0.05), stochastic=True),
    "mini-batch, found out": adapg(),
    "AdaAMA": adaama(closed_form=True),
    "AdaAMA, closure": adaama(),
    "AdaAMA, accelerated closure": adaama(accelerate=True),
}


def new_model(seed=0):
    torch.manual_seed(seed)
    return nn.Linear(5, 3).double()


def rows_of(mode, step):
    return slice(step % 4 * 12, step % 4 * 12 + 12) if "mini-batch" in mode else slice(None)


def loss_of(model, inputs, targets):
    like = next(model.parameters())
    return (
        (model(inputs.to(like.device, like.dtype)) - targets.to(like.device, like.dtype))
        .square()
        .mean()
    )


def train(mode, model, optimizer, steps, share=slice(None), before_loss=None):
    for step in steps:

        def closure(rows=rows_of(mode, step)):  # noqa: B008
            optimizer.zero_grad()
            if before_loss:
                before_loss()
            loss = loss_of(model, INPUTS[rows][share], TARGETS[rows][share])
            loss.backward()
            return loss

        optimizer.step(closure)
    return [p.detach().clone() for p in model.parameters()]


def trained(mode, steps):
    model = new_model()
    optimizer = MODES[mode](model)
    train(mode, model, optimizer, range(steps))
    return model, optimizer


def pruning_run(steps, saved=(), share=slice(None), spread=None, rows=False):
    """The model, optimizer and scheduler after these steps toward 60% zeros."""

    def build(model):
        optimizer = AdaPG(model.parameters(), weight_decay=0.01)
        options = {"pattern": "filters", "params": [model.weight], "model": model} if rows else {}
        return optimizer, SparsityScheduler(optimizer, 0.6, 30, **options)

    model, (optimizer, sparsify) = spread(build) if spread else (m := new_model(), build(m))
    for each, state in zip((model, optimizer, sparsify), saved):
        each.load_state_dict(state)
    for step in steps:
        train("mini-batch", model, optimizer, [step], share)
        sparsify.step()
    return model, optimizer, sparsify


@cache
def optimum(mode):
    """The weight and the bias that solve the problem of a mode, from cvxpy."""
    inputs, targets = INPUTS.numpy(), TARGETS.numpy()
    weight, bias = cp.Variable((3, 5)), cp.Variable(3)
    loss = cp.sum_squares(inputs @ weight.T + cp.outer(np.ones(48), bias) - targets) / targets.size
    if mode == "AdaAMA":
        loss = (cp.sum_squares(weight - inputs[:3]) + cp.sum_squares(bias - targets[0])) / 2
    if "AdaAMA" in mode:
        penalty = cp.sum(cp.abs(cp.diff(weight, axis=1))) + cp.norm1(bias)
        solve(loss + (0.5 if mode == "AdaAMA" else 0.05) * penalty)
    else:
        weights = WEIGHTS.numpy() if mode == "plain, found out" else np.full(5, 0.05)
        solve(loss + cp.sum(cp.abs(weight) @ weights))
    return torch.tensor(weight.value), torch.tensor(bias.value)


def distance_to_optimum(mode, model):
    pairs = zip(model.parameters(), optimum(mode))
    return max((found - best).abs().max().item() for found, best in pairs)


PRIMAL_DUAL_TERMS = [(prox.L1(0.02), lambda x: x[0].diff()), (prox.L2Ball(0.5), None)]


def primal_dual_run(steps, model=None, optimizer=None):
    """Least squares with a bound on the weights, and a term on them and one on both tensors."""
    model = model or new_model()
    groups = [{"params": [model.weight], "prox": prox.Box(-0.2, 0.2)}, {"params": [model.bias]}]
    optimizer = optimizer or PrimalDual(groups, terms=PRIMAL_DUAL_TERMS)
    closure = closure_of(optimizer, lambda: loss_of(model, INPUTS, TARGETS))
    for _ in range(steps):
        optimizer.step(closure)
    return model, optimizer, closure
