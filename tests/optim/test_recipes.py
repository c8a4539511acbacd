"""What people do with Adam in torch's recipes. It must change no iterate."""

import io

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn

from torch_adapg import AdaPG, SparsityScheduler, operators, prox, weight_groups

from ..models import INPUTS, MODES, TARGETS, loss_of, new_model, train, trained
from ..problems import assert_identical, closure_of

each_mode = pytest.mark.parametrize("mode", MODES)
each_primal_mode = pytest.mark.parametrize("mode", [m for m in MODES if "AdaAMA" not in m])


def lazy_model():
    return nn.LazyLinear(3, dtype=torch.float64)


@each_primal_mode
def test_an_optimizer_may_be_built_before_a_lazy_layer_has_weights(mode):
    optimizer = MODES[mode](model := lazy_model())
    optimizer.load_state_dict(optimizer.state_dict())
    model.load_state_dict(new_model().state_dict())
    assert_identical(train(mode, model, optimizer, range(6)), trained(mode, 6)[0].parameters())


@each_primal_mode
def test_a_checkpoint_loads_before_a_lazy_layer_has_weights(mode):
    first, saved = trained(mode, 3)
    (optimizer := MODES[mode](model := lazy_model())).load_state_dict(saved.state_dict())
    model.load_state_dict(first.state_dict())
    assert_identical(train(mode, model, optimizer, range(3, 6)), trained(mode, 6)[0].parameters())


def test_lazy_layers_take_shape_in_the_closure_or_never():
    model, unused = nn.Sequential(lazy_model(), nn.LazyBatchNorm1d().double()), lazy_model()
    weights, others = weight_groups(nn.ModuleList([model, unused]), prox.L1(9.0))
    assert [*map(id, weights["params"])] == [id(model[0].weight), id(unused.weight)]
    optimizer = AdaPG([weights, others], stochastic=True)
    with pytest.raises(ValueError, match=r"lazy layer.*run a batch"):
        SparsityScheduler(optimizer, 0.5, 10)
    optimizer.step(closure_of(optimizer, lambda: loss_of(model, INPUTS, TARGETS)))
    assert model[0].weight in optimizer.state and unused.weight not in optimizer.state


@each_primal_mode
def test_an_optimizer_may_be_built_on_the_meta_device(mode):
    optimizer = MODES[mode](model := nn.Linear(5, 3, device="meta", dtype=torch.float64))
    for parameter, real in zip(model.parameters(), new_model().parameters()):
        torch.utils.swap_tensors(parameter, real)
    assert_identical(train(mode, model, optimizer, range(6)), trained(mode, 6)[0].parameters())


@each_mode
def test_a_compiled_step_is_the_eager_one(mode):
    model, optimizer = trained(mode, 0)
    optimizer.step = torch.compile(optimizer.step, backend="eager")
    assert_identical(train(mode, model, optimizer, range(6)), trained(mode, 6)[0].parameters())


@each_mode
def test_state_that_was_made_under_inference_mode_can_train(mode):
    model, optimizer = trained(mode, 3)
    with torch.inference_mode():
        optimizer.load_state_dict(optimizer.state_dict())
    assert_identical(train(mode, model, optimizer, range(3, 6)), trained(mode, 6)[0].parameters())


MATRIX = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    ("build", "gradient"),
    [
        (lambda: operators.Matrix(MATRIX), [3.0, 5.0, 7.0]),
        (lambda: operators.Matrix(scipy.sparse.csr_array(MATRIX)), [3.0, 5.0, 7.0]),
        (lambda: operators.Convolution([1.0, 2.0], "full"), [3.0, 3.0, 3.0]),
        (lambda: prox.L1([1.0, 2.0, 3.0]), [1.0, 2.0, 3.0]),
    ],
)
def test_a_first_call_under_inference_mode_leaves_autograd_working(build, gradient, device):
    function, x = build(), torch.ones(3, device=device, requires_grad=True)
    with torch.inference_mode():
        function(x)
    function(x).sum().backward()
    assert x.grad.tolist() == gradient


@pytest.mark.parametrize("g", [None, prox.L1(0.1) + prox.Box(-1, 1), prox.GroupLasso([0.1] * 3)])
def test_live_groups_load_with_weights_only(g):
    optimizer = AdaPG([(model := new_model()).weight], g, stochastic=True)
    train("mini-batch", model, optimizer, range(3))
    torch.save(optimizer.param_groups, file := io.BytesIO())
    (group,) = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert repr(group["prox"]) == repr(g)
