"""`ZeroRedundancyOptimizer`, which gives each rank's optimizer other parameters."""

import io

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import _global_optimizer_pre_hooks as GLOBAL_HOOKS

from torch_adapg import AdaAMA, AdaPG, minimize, prox

from ..models import INPUTS, TARGETS, loss_of
from ..problems import closure_of
from .runs import (
    OPTIONS,
    STEPS,
    alone,
    assert_refused,
    assert_same,
    assert_same_on_raw_data,
    each_mode,
    least_squares,
    my_rows,
    network,
    raw_model,
    run,
)

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks]


def with_a_lone_tensor(model):
    """Under ZeRO, one rank has nothing of the second group."""
    *others, last = model.parameters()
    return [{"params": others}, {"params": [last], "prox": prox.L2(0.1), "lr": 0.5}]


def through_a_file(state_dict):
    torch.save(state_dict, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def zero(model, kind=AdaPG, **options):
    return ZeroRedundancyOptimizer(model.parameters(), kind, **options)


@each_mode
@pytest.mark.parametrize("lone", [False, True])
@pytest.mark.repeated
def test_iterates_are_those_of_one_process(mode, lone):
    g, groups = (
        (prox.L2(0.05), with_a_lone_tensor) if lone else (prox.L1(0.02), nn.Module.parameters)
    )
    model, closure = DistributedDataParallel(network()), not lone or mode == "accelerated"
    optimizer = ZeroRedundancyOptimizer(list(groups(model)), AdaPG, prox=g, **OPTIONS[mode])
    run(mode, model, optimizer, closure=closure)
    assert_same(model, alone(mode, g, closure=closure, groups=groups))


@pytest.mark.parametrize("mode", ["accelerated", "mini-batch"])
def test_a_consolidated_checkpoint_resumes(mode):
    first, second = (DistributedDataParallel(network()) for _ in range(2))
    run(mode, first, optimizer := zero(first, **OPTIONS[mode]), steps=range(5))
    for rank in range(2):
        optimizer.consolidate_state_dict(rank)
        if rank == dist.get_rank():
            saved = through_a_file(optimizer.state_dict())
    second.load_state_dict(first.state_dict())
    (resumed := zero(second, **OPTIONS[mode])).load_state_dict(saved)
    run(mode, second, resumed, steps=range(5, STEPS))
    assert_same(second, alone(mode, None))


@each_mode
@pytest.mark.parametrize("saved_by_zero", [False, True])
@pytest.mark.parametrize("carry", [through_a_file, dict])
def test_a_checkpoint_passes_into_and_out_of_it(mode, saved_by_zero, carry):
    model, options = DistributedDataParallel(network()), {"prox": prox.L1(0.02), **OPTIONS[mode]}
    both = [AdaPG(model.parameters(), **options), zero(model, **options)]
    first, second = both[::-1] if saved_by_zero else both
    run(mode, model, first, steps=range(5))
    for rank in range(2):
        if saved_by_zero:
            first.consolidate_state_dict(rank)
        if rank == dist.get_rank():
            saved = carry(first.state_dict())
    second.load_state_dict(saved)
    run(mode, model, second, steps=range(5, STEPS))
    assert_same(model, alone(mode, prox.L1(0.02)))


def test_the_metric_on_raw_data_is_that_of_one_process():
    model = DistributedDataParallel(raw_model())
    assert_same_on_raw_data(model, zero(model, accelerate=True))


def test_minimize_on_the_inner_optimizer_sees_the_moves_of_other_ranks():
    model, mine = DistributedDataParallel(raw_model()), my_rows()
    optimizer = zero(model, accelerate="momentum")
    closure = closure_of(optimizer, lambda: loss_of(model, INPUTS[mine], TARGETS[mine]))
    assert minimize(optimizer.optim, closure).converged
    assert loss_of(model, INPUTS, TARGETS).item() == pytest.approx(least_squares())


def test_its_own_process_group_is_used():
    group = [dist.new_group([rank]) for rank in range(2)][dist.get_rank()]
    model, expected = network(), network()
    run("plain", model, zero(model, process_group=group))
    run("plain", expected, AdaPG(expected.parameters(), process_group=False))
    assert_same(model, expected.parameters())


def test_the_hook_that_finds_it_is_gone_after_the_first_step():
    model = DistributedDataParallel(network())
    optimizer, hooks = zero(model), len(GLOBAL_HOOKS)
    run("plain", model, optimizer, steps=range(1))
    assert len(GLOBAL_HOOKS) == hooks - 1


@pytest.mark.parametrize("fault", ["joint prox", "AdaAMA", "idle rank"])
def test_what_needs_the_whole_model_is_refused(fault):
    options = {"joint prox": {"prox": prox.Joint(prox.L1Ball(0.1))}, "AdaAMA": {"kind": AdaAMA}}
    model = network() if fault in options else nn.Linear(5, 3, bias=False).double()
    model, options = DistributedDataParallel(model), options.get(fault, {})
    assert_refused(model, lambda: run("plain", model, zero(model, **options)), "fully_shard")
