"""`DistributedDataParallel.join()`, under which a rank may run out of batches."""

import pytest
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from torch_adapg import AdaPG, prox

from .runs import (
    OPTIONS,
    STEPS,
    alone,
    assert_same,
    network,
    run,
)

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks]


@pytest.mark.parametrize(
    ("mode", "closure"), [("mini-batch", True), ("mini-batch, found out", False), ("plain", False)]
)
def test_the_last_batches_of_the_rank_that_stays_count_alone(mode, closure):
    model, expected = DistributedDataParallel(network()), network()
    optimizer = AdaPG(model.parameters(), prox.L1(0.02), **OPTIONS[mode])
    lone = AdaPG(expected.parameters(), prox.L1(0.02), process_group=False, **OPTIONS[mode])
    for last in (0, 1, 0):
        with model.join(divide_by_initial_world_size=False):
            steps = range(7 if dist.get_rank() == last else 4)
            run(mode, model, optimizer, closure=closure, steps=steps)
        run(mode, expected, lone, slice(None), closure=closure, steps=range(4))
        run(mode, expected, lone, slice(last, None, 2), closure=closure, steps=range(4, 7))
        assert_same(model, expected.parameters())


@pytest.mark.parametrize("mode", ["plain", "momentum", "accelerated"])
def test_steps_that_need_every_loss_go_on_until_a_rank_leaves(mode):
    model = DistributedDataParallel(network())
    optimizer = AdaPG(model.parameters(), prox.L1(0.02), **OPTIONS[mode])
    with model.join():
        run(mode, model, optimizer, steps=range(5))
    with pytest.raises(ValueError, match="same number of batches"), model.join():
        run(mode, model, optimizer, steps=range(5, STEPS + dist.get_rank()))
    assert_same(model, alone(mode, prox.L1(0.02)))
