"""Learning rates and schedulers that were meant for another optimizer."""

import warnings

import pytest
import torch
from torch.optim import lr_scheduler as schedulers

from torch_adapg import AdaPG, AdaPGWarning

from ..models import MODES, new_model
from ..problems import run, variable


def warm_up(optimizer):
    return schedulers.LambdaLR(optimizer, lambda step: min(step / 30, 1) * 0.8 ** max(step - 30, 0))


class ByHand:
    def __init__(self, optimizer):
        self.group, self.rates = (
            optimizer.param_groups[0],
            iter([1e-3] * 9 + [1.0] * 9 + [1e-3] * 50),
        )
        self.step()

    def step(self):
        self.group["lr"] = next(self.rates)


@pytest.mark.parametrize("stochastic", [True, None])
@pytest.mark.parametrize(
    ("lr", "schedule", "peak"),
    [
        (0.03, None, "0.03"),
        (0.02, lambda o: schedulers.CosineAnnealingLR(o, 60), "0.02"),
        (0.05, warm_up, "0.05"),
        (1.0, lambda o: schedulers.OneCycleLR(o, 1e-2, 61), "0.01"),
        (1.0, lambda o: schedulers.CyclicLR(o, 1e-4, 1e-2, 20), "0.01"),
        (0.1, None, None),
        (1.0, warm_up, None),
        (1.0, ByHand, None),
        (1.0, lambda o: schedulers.ExponentialLR(o, 0.5), None),
        (0.03, lambda o: schedulers.OneCycleLR(o, 1.0, 61), None),
        (1.0, lambda o: schedulers.CyclicLR(o, 1e-4, 1.0, 20), None),
    ],
)
def test_a_low_peak_of_lr_is_named_once(lr, schedule, peak, stochastic):
    x = variable(3, value=1.0)
    optimizer = AdaPG([x], lr=lr, stochastic=stochastic)
    scheduler = schedule and schedule(optimizer)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(60):
            run(optimizer, lambda: (x - torch.randn(3)).square().sum(), 1)
            if scheduler:
                scheduler.step()
            if step == 40:
                optimizer.reset()
    said = [str(each.message) for each in caught if each.category is AdaPGWarning]
    assert len(said) == bool(peak)
    assert all(f"at most {peak}," in text and "multiplier" in text for text in said)


@pytest.mark.parametrize("lr", [0.01, 1e-3, 5e-5, torch.tensor(2.0**-10)])
@pytest.mark.parametrize("options", [{}, {"stochastic": True}, {"accelerate": True}], ids=str)
def test_an_lr_that_was_meant_for_adam_is_refused_wherever_it_is_given(lr, options):
    a, b, message = variable(1), variable(1), f"step_size={float(lr):g}"
    with pytest.raises(ValueError, match=message):
        AdaPG([a], lr=lr, **options)
    with pytest.raises(ValueError, match=message):
        AdaPG([{"params": [a]}, {"params": [b], "lr": lr}], **options)
    with pytest.raises(ValueError, match=message):
        AdaPG([a], **options).add_param_group({"params": [b], "lr": lr})
    with pytest.raises(TypeError, match=f"step_size={float(lr)}"):
        AdaPG([a], float(lr), **options)


def test_a_step_size_a_scheduler_or_a_checkpoint_may_have_any_lr():
    a, b = variable(1), variable(1)
    AdaPG([{"params": [a], "lr": 0.0}, {"params": [b], "lr": 1e-3, "step_size": 1.0}])
    optimizer = AdaPG([a])
    schedulers.ConstantLR(optimizer, 1e-3)
    (twin := AdaPG([a])).load_state_dict(optimizer.state_dict())
    # Lightning's fine-tuning callbacks add a group with a tenth of the present lr.
    twin.add_param_group({"params": [b], "lr": 1e-4})
    assert [group["lr"] for group in twin.param_groups] == [1e-3, 1e-4]


def test_a_scheduler_on_adaama_is_named():
    optimizer = MODES["AdaAMA"](new_model())
    warm_up(optimizer)
    with pytest.warns(AdaPGWarning, match="no lr"):
        optimizer.step()
