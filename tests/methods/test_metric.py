"""The diagonal metric of accelerated steps."""

import copy

import pytest
import torch

from torch_adapg import AdaPG, minimize, prox

from ..problems import assert_identical, closure_of, run, variable

STEPS = 90  # An update of the metric is put off while progress is fast, so this spans several.


def raw_run(g):
    generator = torch.Generator().manual_seed(0)
    scales = torch.logspace(-2, 4, 6).double()
    matrix = (torch.randn(30, 6, generator=generator).double() + 1) * scales
    target, x, other = torch.randn(30, generator=generator).double(), variable(3), variable(3)
    optimizer = AdaPG([x, other], g, accelerate=True)
    return optimizer, lambda: (matrix @ torch.cat([x, other]) - target).square().sum(), [x, other]


@pytest.mark.parametrize("g", [prox.L1(0.01), prox.L2(0.01), prox.L1Ball(3.0)], ids=repr)
def test_resume_and_interrupt_across_a_change_of_metric(g):
    optimizer, loss, expected = raw_run(g)
    state = torch.get_rng_state()
    run(optimizer, loss, STEPS)
    assert optimizer._run.method.metric.scales and torch.equal(state, torch.get_rng_state())

    optimizer, loss, found = raw_run(g)
    for _ in range(STEPS):
        calls = []

        def interrupted():
            calls.append(1)
            if len(calls) == 6:  # Only the probes of the metric come this far.
                raise KeyboardInterrupt
            return loss()

        try:
            run(optimizer, interrupted, 1)
        except KeyboardInterrupt:
            run(optimizer, loss, 1)
        saved = copy.deepcopy(optimizer.state_dict())
        optimizer = AdaPG(found, g, accelerate=True)
        optimizer.load_state_dict(saved)
    assert_identical(found, expected)


def test_gradients_after_probes_are_those_of_the_parameters():
    optimizer, loss, parameters = raw_run(prox.L1(0.01))
    for _ in range(45):
        run(optimizer, loss, 1)
    minimize(optimizer, closure_of(optimizer, loss))
    assert_identical([p.grad for p in parameters], torch.autograd.grad(loss(), parameters))


def test_a_prox_with_one_step_may_replace_one_with_a_step_for_each_entry():
    optimizer, loss, parameters = raw_run(prox.L1(0.01))
    run(optimizer, loss, 45)
    optimizer.param_groups[0]["prox"] = prox.Simplex(1e-3)
    run(optimizer, loss, 5)
    assert [p.sum().item() for p in parameters] == pytest.approx([1e-3, 1e-3])


def test_an_elementwise_prox_may_replace_one_with_one_step():
    optimizer, loss, parameters = raw_run(prox.L2Ball(3.0))
    run(optimizer, loss, STEPS)
    assert min(optimizer._run.method.metric.scales) > 0  # There is one for each tensor.
    optimizer.param_groups[0]["prox"] = prox.Box(1e-9, 1e-9)
    run(optimizer, loss, 5)
    assert all((p == 1e-9).all() for p in parameters)
