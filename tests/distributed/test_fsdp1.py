"""`FullyShardedDataParallel`, which leaves each rank flat pieces of the parameters."""

import pytest
import torch
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel, ShardingStrategy

from torch_adapg import AdaPG, SparsityScheduler, prox

from .runs import (
    OPTIONS,
    alone,
    assert_refused,
    assert_same,
    assert_same_on_raw_data,
    each_mode,
    network,
    raw_model,
    run,
)

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks]


def zeros():
    """Both shards of it are equal."""
    model = nn.Linear(5, 3, bias=False).double()
    model.weight = nn.Parameter(model.weight.new_zeros(6, 5))
    return nn.Sequential(model, nn.AvgPool1d(2))


def shrink(x, step):
    return x - x.clamp(-0.02 * step, 0.02 * step)


class Shrink:
    prox = staticmethod(shrink)

    def __call__(self, x):
        return 0.02 * x.abs().sum()


def keep_sixty(x, step):
    least = x.abs().flatten().topk(min(60, x.numel())).values[-1]
    return x * (x.abs() >= least)


def shrink_matrices(x, step):
    return shrink(x, step) if x.ndim > 1 else x


def sharded(build=network, original=True, **options):
    cpu = torch.device("cpu")
    return FullyShardedDataParallel(build(), device_id=cpu, use_orig_params=original, **options)


def assert_as_in_one_process(mode, g, build=network, **options):
    model = sharded(build, **options)
    run(mode, model, AdaPG(model.parameters(), g, **OPTIONS[mode]))
    with FullyShardedDataParallel.summon_full_params(model):
        assert_same(model, alone(mode, g, build=build))


# Mini-batch steps take a flat parameter for one tensor, so their iterates differ.
@pytest.mark.parametrize(
    ("mode", "original"),
    [*((mode, True) for mode in OPTIONS), *((m, False) for m in OPTIONS if "mini-batch" not in m)],
)
@pytest.mark.parametrize("build", [network, zeros])
@pytest.mark.repeated
def test_iterates_are_those_of_one_process(mode, original, build):
    assert_as_in_one_process(mode, prox.L1(0.02), build, original=original)


@each_mode
@pytest.mark.parametrize("g", [shrink, Shrink(), prox.L1(torch.tensor(0.02))])
def test_any_prox_that_treats_all_entries_alike_works(mode, g):
    assert_as_in_one_process(mode, g)


def test_with_no_sharding_any_prox_works():
    assert_as_in_one_process("plain", prox.L2(0.1), sharding_strategy=ShardingStrategy.NO_SHARD)


@pytest.mark.parametrize("original", [True, False])
def test_the_metric_on_raw_data_is_that_of_one_process(original):
    model = sharded(raw_model, original)
    assert_same_on_raw_data(model, AdaPG(model.parameters(), accelerate=True))


@pytest.mark.parametrize(
    "g", [prox.GroupLasso(0.1), prox.L2Ball(1e3).prox, prox.L2(1e-8).prox, shrink_matrices]
)
def test_a_prox_that_needs_whole_tensors_is_refused(g):
    assert_refused(model := sharded(), lambda: AdaPG(model.parameters(), g), "fully_shard")


def test_such_a_prox_is_refused_when_it_is_put_in_later():
    optimizer = AdaPG((model := sharded()).parameters())
    optimizer.param_groups[0]["prox"] = prox.L2(0.1)
    assert_refused(model, lambda: run("plain", model, optimizer), "fully_shard")


def test_a_prox_whose_limit_shows_only_at_the_whole_size_is_refused():
    model = sharded(lambda: nn.Sequential(nn.Linear(5, 20), nn.Linear(20, 3)).double())
    optimizer = AdaPG(model.parameters(), keep_sixty)
    assert_refused(model, lambda: run("plain", model, optimizer), "fully_shard")


def test_pruning_is_refused():
    optimizer = AdaPG((model := sharded()).parameters())
    assert_refused(model, lambda: SparsityScheduler(optimizer, 0.5, 10), "fully_shard")
