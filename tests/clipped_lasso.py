"""A lasso on noisy mini-batches, whose gradients have a norm of about 6 at the solution."""

from functools import cache

import sklearn.linear_model
import torch
from torch import nn
from torch.testing import assert_close

from torch_adapg import AdaPG, prox

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(1024, 20, generator=GENERATOR)
Y = X[:, :4] @ torch.tensor([3.0, -2, 1.5, 1]) + 3 * torch.randn(1024, generator=GENERATOR)
WEIGHT, STEPS = 0.8, 320


def new_run(dtype=torch.float32, wrap=None, **options):
    torch.manual_seed(0)
    model = nn.Linear(20, 1, dtype=dtype)
    model = wrap(model) if wrap else model
    weight, bias = model.parameters()
    optimizer = AdaPG(
        [{"params": [weight], "prox": prox.L1(WEIGHT)}, {"params": [bias]}], **options
    )
    return model, optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: 1 - k / STEPS)


def batches(steps=STEPS):
    generator = torch.Generator().manual_seed(1)
    order = torch.cat([torch.randperm(len(X), generator=generator) for _ in range(10)])
    return [(X[rows], Y[rows]) for rows in order.split(32)[:steps]]


def loss_of(model, inputs, targets):
    return (model(inputs.to(next(model.parameters()).dtype))[:, 0] - targets).square().mean()


def fit(edit, micro_batches=1, loss_scale=1, steps=STEPS, rows=slice(None), **options):
    model, optimizer, scheduler = new_run(**options)
    for inputs, targets in batches(steps):
        optimizer.zero_grad()
        for part in zip(inputs[rows].chunk(micro_batches), targets[rows].chunk(micro_batches)):
            (loss_of(model, *part) * loss_scale / micro_batches).backward()
        edit(model)
        optimizer.step()
        scheduler.step()
    return model


@cache
def solution():
    return torch.tensor(sklearn.linear_model.Lasso(WEIGHT / 2).fit(X, Y).coef_).float()


def assert_is_the_lasso(model):
    """The penalty takes 0.4 off each weight, so this pins its strength to within a third."""
    weight = next(model.parameters()).detach()
    weight = weight.full_tensor() if hasattr(weight, "full_tensor") else weight
    assert_close(weight[0].float(), solution(), atol=0.13, rtol=0)
