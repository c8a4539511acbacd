"""One small model, trained by each optimizer in each mode: the subjects of the contract tests."""

import torch
from torch import nn

from torch_adapg import AdaAMA, AdaPG, argmin, prox, weight_groups
from torch_adapg.operators import Difference

from .problems import soft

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
    "plain, found out": adapg(prox.L1(WEIGHTS)),
    "accelerated": adapg(accelerate=True),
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
