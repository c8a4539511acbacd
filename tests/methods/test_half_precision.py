"""bfloat16 and float16 parameters, held to the same run in float32."""

import copy
import io
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_adapg import AdaAMA, AdaPG, SparsityScheduler, minimize, prox
from torch_adapg._kernels.half_precision import narrowed, widened

from ..problems import assert_identical, assert_same, closure_of, run, snapshot, variable

each_half = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
PROXES = {
    "none": None,
    "L1": prox.L1(0.3),
    "groups": prox.GroupLasso(1.0, groups="rows"),
    "joint": prox.Joint(prox.L2Ball(9.0)),
    "function": lambda x, step: x / (1 + step),
}


def held(optimizer, parameter):
    """The value that a parameter and its state hold together."""
    remainder = optimizer.state[parameter].get("remainder")
    return parameter.detach() if remainder is None else widened(parameter.detach(), remainder)


def parameters(dtypes, device="cpu"):
    """Their values and gradients are exact in every dtype."""
    generator = torch.Generator().manual_seed(0)
    values = (torch.randint(-64, 65, shape, generator=generator) for shape in ((20, 45), (7,)))
    return [(v / 64).to(device, dtype).requires_grad_() for v, dtype in zip(values, dtypes)]


def step_through(optimizer, steps):
    params = optimizer.param_groups[0]["params"]
    for step in steps:
        generator = torch.Generator().manual_seed(step)
        for p in params:
            p.grad = (torch.randint(-24, 33, p.shape, generator=generator) / 32).to(p)
        optimizer.step()
    return [held(optimizer, p) for p in params]


@each_half
def test_a_weight_and_its_remainder_hold_a_float32(dtype):
    largest, smallest = (30, -30) if dtype is torch.bfloat16 else (4, -4)
    values = torch.randn(9000) * torch.logspace(smallest, largest, 9000)
    values = torch.cat([values, torch.tensor([0.0, 1.0, 1 - 2**-24, 1 + 2**-23, -0.5])])
    weight, remainder = narrowed(values, dtype, torch.int16)
    assert_identical([weight], [values.to(dtype)])
    assert_close(widened(weight, remainder), values, rtol=2**-23, atol=2**-40 * (smallest == -4))


@each_half
@pytest.mark.parametrize("g", PROXES)
@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1}, {"orthogonalize": True}])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_iterates_are_those_of_float32(dtype, g, options, is_mixed, device):
    params = parameters([dtype, torch.float32 if is_mixed else dtype], device)
    found = step_through(AdaPG(params, PROXES[g], **options), range(30))
    wide = AdaPG(parameters([torch.float32] * 2, device), PROXES[g], stochastic=True, **options)
    assert_close(found, step_through(wide, range(30)), atol=2e-5, rtol=0)
    assert_identical([params[0]], [found[0].to(dtype)])


@each_half
def test_no_step_or_shrinkage_is_lost_to_rounding(dtype):
    """Each step is a tenth of float16's last place, or less."""
    x, decayed = (variable(3, value=1.0, dtype=dtype) for _ in range(2))
    groups = [{"params": [x]}, {"params": [decayed], "weight_decay": 1.0}]
    optimizer = AdaPG(groups, step_size=5e-5)
    run(optimizer, lambda: x.sum() + 0 * decayed.sum(), 2000)
    assert x.tolist() == pytest.approx([0.9] * 3, abs=2**-8)
    assert decayed.tolist() == pytest.approx([math.exp(-0.1)] * 3, abs=2**-8)


@each_half
def test_the_bare_line_finds_the_lasso_solution_with_exact_zeros(dtype, device):
    model = nn.Linear(40, 1, bias=False).to(device, dtype)
    truth = torch.cat([torch.linspace(1, 3, 5), torch.zeros(35)]).to(device)
    optimizer = AdaPG(model.parameters(), prox=prox.L1(0.05))
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1000)
    for rows in torch.randn(1000, 32, 40).to(device):
        optimizer.zero_grad()
        (model(rows.to(dtype)).float()[:, 0] - rows @ truth).square().mean().backward()
        optimizer.step()
        decay.step()
    assert_close(model.weight[0].float(), (truth - 0.025).clamp(min=0), atol=0.02, rtol=0)
    assert torch.equal(held(optimizer, model.weight)[0] == 0, truth == 0)


@each_half
@pytest.mark.parametrize("stop", [0, 1, 9])
@pytest.mark.parametrize("is_copied", [False, True])
def test_a_resumed_run_is_bit_identical(dtype, stop, is_copied):
    optimizer = AdaPG(params := parameters([dtype] * 2), prox.L1(0.3))
    step_through(optimizer, range(stop))
    if is_copied:
        resumed = copy.deepcopy(optimizer)
    else:
        torch.save([params, optimizer.state_dict()], file := io.BytesIO())
        weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        (resumed := AdaPG(weights, prox.L1(0.3))).load_state_dict(state)
    assert_identical(*(step_through(each, range(stop, 20)) for each in (resumed, optimizer)))


@pytest.mark.parametrize(
    "dtypes", [(torch.float32, torch.bfloat16), (torch.float16, torch.float32)]
)
def test_a_checkpoint_loads_in_another_precision(dtypes):
    first = AdaPG(before := parameters(dtypes[:1] * 2), stochastic=True)
    step_through(first, range(9))
    second = AdaPG([p.detach().to(dtypes[1]).requires_grad_() for p in before])
    second.load_state_dict(first.state_dict())
    assert_close(*(step_through(each, range(9, 20)) for each in (second, first)), atol=0.01, rtol=0)


@each_half
def test_a_weight_that_the_user_writes_stays_as_written(dtype):
    optimizer = AdaPG(params := parameters([dtype] * 2))
    step_through(optimizer, range(9))
    params[0].data[:10], params[0].data[10:] = 0, 0.75
    optimizer.param_groups[0]["lr"] = 0.0
    step_through(optimizer, [9])
    assert params[0].unique().tolist() == [0, 0.75]


@each_half
def test_pruned_entries_are_exact_zeros(dtype):
    optimizer = AdaPG(params := parameters([dtype] * 2))
    sparsify = SparsityScheduler(optimizer, 0.8, 20)
    for step in range(25):
        step_through(optimizer, [step])
        sparsify.step()
    assert params[0].count_nonzero() == held(optimizer, params[0]).count_nonzero() == 180


@each_half
def test_what_compares_gradients_refuses_them_and_names_the_cure(dtype):
    x, cure = variable(3, dtype=dtype), rf"{dtype}.*model.float\(\)"
    for options in ({"accelerate": True}, {"accelerate": "momentum"}, {"stochastic": False}):
        with pytest.raises(TypeError, match=cure):
            AdaPG([x], **options)
    with pytest.raises(TypeError, match=cure):
        AdaAMA([x], prox.L1())
    before = snapshot(optimizer := AdaPG([x]))
    with pytest.raises(TypeError, match=f"minimize.*{cure}"):
        minimize(optimizer, closure_of(optimizer, lambda: (x - 1).square().sum()))
    assert_same(before, snapshot(optimizer))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("g", "limit"), [(None, 2.2), (prox.L1(), 3.2)])
def test_the_state_stays_within_its_budget(dtype, g, limit):
    """The budget is in float32 numbers for each entry."""
    shapes = (300, 64), (64, 3, 7, 7), (32, 64, 1, 1), (5000, 2), (1000,), (64,)
    params = [variable(*shape, value=1.0, dtype=dtype) for shape in shapes]
    step_through(optimizer := AdaPG(params, g), range(5))
    for states in (optimizer.state, optimizer.state_dict()["state"]):
        tensors = [t for state in states.values() for t in state.values() if torch.is_tensor(t)]
        storages = {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}
        size = sum(storages.values()) / sum(map(torch.numel, params))
        assert optimizer.stochastic and size / 4 <= limit + 0.5 * (dtype is torch.bfloat16)
