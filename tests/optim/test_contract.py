"""What holds for every optimizer in every mode: interrupts, devices and mixed precision."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_adapg import AdaPG, prox

from ..models import INPUTS, MODES, TARGETS, loss_of, new_model, rows_of, train, trained
from ..problems import assert_identical, closure_of, run, variable

each_mode = pytest.mark.parametrize("mode", MODES)


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "AdaAMA"])
@pytest.mark.parametrize("failing_call", [1, 2, 3, 4, 5, 6])
def test_interrupt_in_the_closure_leaves_a_run_that_goes_on(mode, failing_call):
    (model, optimizer), calls = trained(mode, 0), []

    def interrupt():
        calls.append(1)
        if len(calls) == failing_call:
            raise KeyboardInterrupt

    for step in range(6):
        before = [p.detach().clone() for p in model.parameters()]
        try:
            train(mode, model, optimizer, [step], before_loss=interrupt)
        except KeyboardInterrupt:
            assert_identical(model.parameters(), before)
            train(mode, model, optimizer, [step])
    assert len(calls) >= failing_call
    assert_identical(model.parameters(), trained(mode, 6)[0].parameters())


@pytest.mark.slow
@each_mode
def test_state_follows_a_load_onto_another_device(mode, second_device):
    model, optimizer = trained(mode, 2)
    moved = copy.deepcopy(model).to(second_device)
    follower = MODES[mode](moved)
    follower.load_state_dict(optimizer.state_dict())
    steps = range(2, 3 if "closure" in mode else 5)
    found = train(mode, moved, follower, steps)
    tensors = [t for state in follower.state.values() for t in state.values() if torch.is_tensor(t)]
    assert {t.device for t in tensors + found} == {second_device}
    assert_close([p.cpu() for p in found], train(mode, model, optimizer, steps), atol=1e-6, rtol=0)


@each_mode
def test_state_follows_model_to(mode, device):
    model, optimizer = trained(mode, 0)
    reference = new_model().to(device, torch.float32)
    found = train(mode, model.to(device, torch.float32), optimizer, range(3))
    assert_identical(found, train(mode, reference, MODES[mode](reference), range(3)))
    if "mini-batch" in mode or "found out" in mode:
        assert train(mode, model.bfloat16(), optimizer, [3])[0].isfinite().all()
        assert optimizer.stochastic
    else:
        with pytest.raises(TypeError, match=r"bfloat16.*model.float\(\)"):
            train(mode, model.bfloat16(), optimizer, [3])


@pytest.mark.parametrize("options", [{}, {"accelerate": True}, {"stochastic": True}])
def test_parameters_spread_over_devices_and_dtypes(options, second_device):
    def final(where):
        a, b = variable(3, value=1.0), torch.ones(3).to(where).requires_grad_()
        optimizer = AdaPG([a, b], prox.L1(torch.tensor([0.1, 0.2, 0.3])), **options)
        run(optimizer, lambda: (a - 2).square().sum() + 3 * (b + 1).square().sum().cpu(), 4)
        return a.detach(), b.detach().cpu()

    assert_close(final(second_device), final("cpu"), atol=1e-4, rtol=0)


@each_mode
def test_step_hooks_fire_once(mode):
    (model, optimizer), events = trained(mode, 0), []
    optimizer.register_step_pre_hook(lambda *_: events.append("pre"))
    optimizer.register_step_post_hook(lambda *_: events.append("post"))
    train(mode, model, optimizer, range(3))
    assert events == ["pre", "post"] * 3


@each_mode
def test_compiled_model(mode):
    model, optimizer = trained(mode, 0)
    found = train(mode, torch.compile(model, backend="aot_eager"), optimizer, range(4))
    assert_close(found, list(trained(mode, 4)[0].parameters()), atol=1e-6, rtol=0)


@pytest.mark.parametrize("inside", [False, True])
def test_accelerated_steps_accept_gradients_that_are_zeroed_in_place(inside):
    model, optimizer = trained("accelerated", 0)

    def closure():
        if inside:
            optimizer.zero_grad(set_to_none=False)
        (loss := loss_of(model, INPUTS, TARGETS)).backward()
        return loss

    for _ in range(6):
        if not inside:
            optimizer.zero_grad(set_to_none=False)
        optimizer.step(closure)
    assert_identical(model.parameters(), trained("accelerated", 6)[0].parameters())


@pytest.mark.parametrize("mode", ["plain", "plain, found out", "mini-batch"])
def test_autocast_scaler_and_clipping(mode, device):
    model = new_model().to(device, torch.float32)
    optimizer, scaler = MODES[mode](model), torch.amp.GradScaler(device.type, init_scale=2.0**20)
    first = loss_of(model, INPUTS, TARGETS).item()
    for step in range(40):
        optimizer.zero_grad()
        with torch.autocast(device.type, torch.float16):
            loss = loss_of(model, INPUTS[rows_of(mode, step)], TARGETS[rows_of(mode, step)])
        scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() < 2.0**20  # Some steps overflowed, and were skipped.
    assert loss_of(model, INPUTS, TARGETS).item() < first / 3


@pytest.mark.parametrize("options", [{}, {"accelerate": True}])
def test_whole_step_under_autocast(options):
    model = new_model().float()
    optimizer = AdaPG(model.parameters(), **options)
    closure = closure_of(optimizer, lambda: loss_of(model, INPUTS, TARGETS))
    first = closure().item()
    with torch.autocast("cpu", torch.bfloat16, cache_enabled=False):
        for _ in range(15):
            optimizer.step(closure)
    assert closure().item() < first / 3
