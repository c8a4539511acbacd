"""A step keeps a plan of its tensors, which has to follow whatever a loop does to them."""

import copy
import gc
import random
import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_adapg import AdaPG, prox
from torch_adapg._kernels import blocks

from ..problems import assert_identical

SHAPES = (30, 44), (7,), (6, 16, 3, 3), (900,), (0, 3), ()


def start(device="cpu", **options):
    torch.manual_seed(0)
    params = [nn.Parameter(torch.randn(shape).double().to(device)) for shape in SHAPES]
    return params, AdaPG(params, prox.L1(0.3), **{"stochastic": True} | options)


def fill_gradients(params, seed):
    generator = torch.Generator().manual_seed(seed)
    for p in params:
        noise = torch.randn(p.shape, generator=generator).to(p)
        p.grad = p.detach() - 1 + noise if p.requires_grad else None


def buffers(optimizer):
    states = optimizer.state.values()
    return [(own, key) for own in states for key in own if torch.is_tensor(own[key])]


def replace_data(params, optimizer, chosen):
    chosen.data = 0.9 * chosen.data


def replace_state(params, optimizer, chosen):
    """As Lightning moves it to another device."""
    for p, state in optimizer.state.items():
        optimizer.state[p] = {k: v.clone() if torch.is_tensor(v) else v for k, v in state.items()}


def clear_state(params, optimizer, chosen):
    optimizer.state.pop(chosen, None)


def replace_data_of_state(params, optimizer, chosen):
    for state, key in buffers(optimizer):
        state[key].data = state[key].clone()


def share_memory(params, optimizer, chosen):
    chosen.share_memory_()


def change_layout(params, optimizer, chosen):
    params[2].data = params[2].data.contiguous(memory_format=torch.channels_last)


def transpose_gradient(params, optimizer, chosen):
    if params[0].grad is not None:
        params[0].grad = params[0].grad.T.contiguous().T


def drop_gradient(params, optimizer, chosen):
    chosen.grad = None


def toggle_freezing(params, optimizer, chosen):
    chosen.requires_grad_(not chosen.requires_grad)


def cycle_prox(params, optimizer, chosen):
    group = optimizer.param_groups[0]
    following = {prox.L1: prox.GroupLasso(0.1), prox.GroupLasso: None}
    group["prox"] = following.get(type(group["prox"]), prox.L1(0.3))


def read_numbers(params, optimizer, chosen):
    assert optimizer.residual > 0


def reload(params, optimizer, chosen):
    optimizer.load_state_dict(optimizer.state_dict())


def nothing(params, optimizer, chosen):
    pass


HABITS = [
    *(replace_data, replace_state, replace_data_of_state, share_memory, change_layout),
    *(transpose_gradient, drop_gradient, toggle_freezing, cycle_prox, read_numbers, reload),
    *[clear_state, nothing] * 2,
]


def run(seed, *, forgets=False, **options):
    """A run that `forgets` is copied before each step, so nothing is left of an earlier plan."""
    chance = random.Random(seed)
    params, optimizer = start(**options)
    for step in range(25):
        if forgets:
            params, optimizer = copy.deepcopy((params, optimizer))
        fill_gradients(params, step)
        chance.choice(HABITS)(params, optimizer, chance.choice(params))
        optimizer.step()
    return params, optimizer.state_dict()["state"], optimizer.step_size


@pytest.mark.parametrize("options", [{}, {"fused": False}, {"capturable": True}], ids=str)
@pytest.mark.parametrize("seed", range(8))
def test_no_habit_of_a_loop_leaves_a_plan_stale(options, seed, monkeypatch):
    found = run(seed, **options)
    monkeypatch.setattr("torch_adapg._kernels.minibatch.blocks.PACKS", ())
    assert_close(found, run(seed, forgets=True, fused=False), atol=1e-9, rtol=0)


def test_weights_that_are_tied_by_their_data_take_both_moves():
    def final(is_tied):
        params = [nn.Parameter(torch.ones(9).double()) for _ in range(4)]
        if is_tied:
            params[1].data = params[0].data
        fill_gradients(params, 0)
        AdaPG(params, step_size=0.1, fused=False).step()
        return [p.detach() - 1 for p in params]

    apart = final(False)
    assert_close(final(True), [apart[0] + apart[1]] * 2 + apart[2:])


def test_reading_the_sums_early_changes_no_iterate(device):
    def final(reads):
        params, optimizer = start(device, fused=False)
        for step in range(8):
            fill_gradients(params, step)
            optimizer.step()
            assert not reads or optimizer.residual > 0
        return params

    assert_identical(final(True), final(False))


def test_an_error_in_the_next_step_does_not_count_the_last_one_twice():
    def failing(x, step):
        raise KeyError

    def final(fails):
        params, optimizer = start(fused=False)
        group = optimizer.param_groups[0]
        for step in range(8):
            fill_gradients(params, step)
            if fails and step == 4:
                g, group["prox"] = group["prox"], failing
                with pytest.raises(KeyError):
                    optimizer.step()
                group["prox"] = g
            optimizer.step()
        return params, optimizer.state_dict()["state"]

    assert_close(final(True), final(False), atol=0, rtol=0)


def test_state_that_is_moved_away_and_old_gradients_free_their_memory(device):
    params, optimizer = start(device, fused=False)
    fill_gradients(params, 0)
    optimizer.step()
    tensors = optimizer.state[params[0]]["mean_square"], params[0].grad
    storages = [weakref.ref(tensor.untyped_storage()) for tensor in tensors]
    del tensors
    replace_state(params, optimizer, None)
    optimizer.zero_grad()
    assert [storage() for storage in storages] == [None, None]


@pytest.mark.parametrize("fused", [None, False])
def test_an_optimizer_that_its_parameters_refer_to_is_collected(fused):
    params, optimizer = start(fused=fused)
    fill_gradients(params, 0)
    optimizer.step()
    params[0].optimizer = optimizer
    reference = weakref.ref(optimizer)
    del params, optimizer
    gc.collect()
    assert reference() is None


def test_the_state_of_small_tensors_is_flat_and_that_of_large_ones_stays(monkeypatch):
    monkeypatch.setattr(blocks, "CPU_LIST_BLOCK", 2000)
    params, optimizer = start(fused=False)
    fill_gradients(params, 0)
    optimizer.step()
    storages = [optimizer.state[p]["mean_square"].untyped_storage() for p in params]
    assert storages[1] is storages[5]
    assert storages[0].nbytes() == params[0].nbytes
