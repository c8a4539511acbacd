"""A small network, trained on two ranks or alone."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

from torch_adapg import AdaPG

from ..models import INPUTS, TARGETS, loss_of

OPTIONS = {
    "plain": {"stochastic": False},
    "momentum": {"accelerate": "momentum"},
    "accelerated": {"accelerate": True},
    "accelerated, found out": {},
    "mini-batch": {"stochastic": True, "weight_decay": 0.1},
    "mini-batch, found out": {},
    "mini-batch, capturable": {"capturable": True},
}
STEPS = 12
each_mode = pytest.mark.parametrize("mode", OPTIONS)


def my_rows():
    return slice(dist.get_rank(), None, 2)


def least_squares():
    """The least mean squared error of a linear model with a bias."""
    design = torch.cat([INPUTS, torch.ones(len(INPUTS), 1)], 1)
    return (design @ torch.linalg.lstsq(design, TARGETS).solution - TARGETS).square().mean().item()


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 3), nn.Linear(3, 3)).double()


def run(mode, model, optimizer, mine=None, *, closure=True, steps=range(STEPS)):
    """By default, each rank takes its own rows of every batch."""
    mine = mine or my_rows()
    for step in steps:
        rows = slice(step % 4 * 12, step % 4 * 12 + 12) if "mini-batch" in mode else slice(None)

        def evaluate(rows=rows):
            optimizer.zero_grad()
            (loss := loss_of(model, INPUTS[rows][mine], TARGETS[rows][mine])).backward()
            return loss

        if closure:
            optimizer.step(evaluate)
        else:
            evaluate()
            optimizer.step()
    return model


def alone(mode, g, *, closure=True, groups=nn.Module.parameters, build=network):
    optimizer = AdaPG(groups(model := build()), g, process_group=False, **OPTIONS[mode])
    return list(run(mode, model, optimizer, slice(None), closure=closure).parameters())


def assert_same(model, expected):
    found, expected = (
        [p.detach().flatten() for p in each] for each in (model.parameters(), expected)
    )
    assert_close(torch.cat(found), torch.cat(expected), atol=1e-8, rtol=0)


def assert_refused(model, work, cure):
    before = [p.detach().clone() for p in model.parameters()]
    with pytest.raises(ValueError, match=cure):
        work()
    assert_close(list(model.parameters()), before, atol=0, rtol=0)


def raw_model():
    torch.manual_seed(0)
    return nn.Linear(5, 3).double()


def assert_same_on_raw_data(model, optimizer):
    """The metric comes from random probes, which must be those of one process.

    It is asked for early, since a long run with no metric magnifies rounding on such data.
    """
    raw = (INPUTS + 3) * torch.logspace(-3, 4, 5)

    def steps(model, optimizer, rows, count):
        def closure():
            optimizer.zero_grad()
            (loss := loss_of(model, raw[rows], TARGETS[rows])).backward()
            return loss

        for step in range(count):
            optimizer.step(closure)
            if step == 2:
                getattr(optimizer, "optim", optimizer)._run.method.metric.request_update()
        with torch.no_grad():
            return model(raw)

    lone = AdaPG((twin := raw_model()).parameters(), accelerate=True, process_group=False)
    expected = steps(twin, lone, slice(None), 7)
    assert lone._run.method.metric.scales
    assert_close(steps(model, optimizer, my_rows(), 7), expected, atol=1e-6, rtol=0)
    found = (steps(model, optimizer, my_rows(), 143) - TARGETS).square().mean()
    assert found.item() == pytest.approx(least_squares(), rel=1e-6)


def collectives(work):
    with torch.profiler.profile() as profile:
        work()
    return [event.name for event in profile.events() if "c10d" in event.name]
