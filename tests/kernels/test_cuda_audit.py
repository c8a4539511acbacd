"""Every mode, operator and estimator on the torch path, as CUDA would see it."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.base import clone
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_adapg import AdaAMA, argmin, linear_model, minimize, operators, prox

from .. import linear_problems
from ..audit import Doubles, audited
from ..models import INPUTS, MODES, loss_of, new_model, pruning_run, train
from ..problems import closure_of
from ..prox_table import ALL

pytestmark = pytest.mark.slow

needs_registry = pytest.mark.skipif(
    not torch.backends.cuda.is_built(), reason="this torch registers nothing for CUDA"
)
each_prox = pytest.mark.parametrize("case", ALL.values(), ids=ALL)
LINEAR_OPERATORS = {
    "difference": lambda: operators.Difference(2),
    "gradient": lambda: operators.Difference(dim=(0, 1)),
    "convolution": lambda: operators.Convolution(torch.tensor([[1.0, 2], [0, -1]])),
    "dense": lambda: torch.ones(4, 30).tril(),
    "sparse": lambda: scipy.sparse.eye(4, 30, dtype=np.float32),
    "sparse on columns": lambda: torch.eye(4, 5).to_sparse(),
    "stack": lambda: operators.Stack([operators.Difference(), None]),
    "function": lambda: lambda x: x.flip(0) - 2 * x,
}


@needs_registry
def test_the_audit_finds_what_cuda_lacks():
    matrix = torch.eye(3).to_sparse_csr()
    with audited() as audit:
        torch.eye(3).to_mkldnn()
        if torch.backends.mkl.is_available():  # No other CPU has this product either.
            torch.addmm(torch.zeros(3, 3), matrix, matrix)
        torch.conv1d(torch.ones(1, 1, 3), torch.ones(1, 1, 2))
    faults = " ".join(audit.faults())
    assert "to_mkldnn.default has no kernel for CUDA" in faults and audit.tf32
    assert "addmm.default is not documented" in faults or not torch.backends.mkl.is_available()


@needs_registry
@pytest.mark.parametrize("mode", [*MODES, "pruning"])
def test_each_mode(mode):
    with audited() as audit:
        if mode == "pruning":
            pruning_run(range(20))
        else:
            steps = range(2 if "closure" in mode else 25)  # Each of those is a whole solve.
            train(mode, model := new_model(), optimizer := MODES[mode](model), steps)
        if not any(word in mode for word in ("mini-batch", "pruning", "closure")):
            closure = closure_of(optimizer, lambda: loss_of(model, INPUTS, INPUTS[:, :3].tanh()))
            optimizer.reset()
            assert minimize(optimizer, closure, tol=1e-3).converged
    assert len(audit.records) > 20 and not audit.faults()


@pytest.mark.parametrize("mode", MODES)
def test_float32_parameters_need_no_float64_on_their_device(mode, second_device):
    model = new_model().to(second_device, torch.float32)
    optimizer = MODES[mode](model)

    def closure():
        if second_device.type == "lazy":  # Or each read would compile all that has gone before.
            torch._lazy.mark_step()
        model.weight.grad, model.bias.grad = (2 * p.detach() - 1 for p in model.parameters())
        return sum((p * p - p).sum() for p in model.parameters()).item()

    with Doubles(second_device) as doubles:
        for _ in range(1 if "closure" in mode else 4):
            optimizer.step(closure)
    assert doubles.calls and not doubles.found


@needs_registry
@each_prox
def test_each_prox(case, second_device, monkeypatch):
    monkeypatch.setattr("torch_adapg.prox._arithmetic.WITHOUT_FLOAT64", (second_device.type,))
    x = torch.randn(case.shape)
    with audited() as audit:
        case.g(expected := case.g.prox(x, 0.7))
    with Doubles(second_device) as doubles:
        found = case.g.prox(x.to(second_device), 0.7)
    assert not audit.faults() and not doubles.found
    assert found.device == second_device
    assert_close(found.cpu(), expected, atol=1e-4, rtol=1e-4)


@needs_registry
@pytest.mark.parametrize("name", LINEAR_OPERATORS)
@pytest.mark.parametrize("accelerate", [False, "momentum", True])
def test_each_linear_operator(name, accelerate):
    operator, x, near = (
        LINEAR_OPERATORS[name](),
        torch.zeros(5, 6),
        argmin.Distance(torch.randn(5, 6)),
    )
    with audited() as audit:
        optimizer = AdaAMA(
            [x], prox.L1(0.01), operator=operator, argmin=near, accelerate=accelerate
        )
        assert minimize(optimizer, tol=1e-3).converged
    assert not audit.faults() and not audit.tf32


@needs_registry
@linear_problems.each_model
@pytest.mark.parametrize(
    ("solver_path", "layout"),
    [
        ("as on a device", "to_dense"),
        ("as on a device", "to_sparse_coo"),
        ("with no Hessian", "to_sparse_csc"),
    ],
    indirect=["solver_path"],
)
def test_each_estimator(name, layout, solver_path, monkeypatch):
    monkeypatch.setattr(
        "torch_adapg.linear_model._data.block.SMALL_TEMPORARY", 1
    )  # Blocks stay sparse.
    (model, y), X = linear_problems.MODELS[name], getattr(torch.tensor(linear_problems.X), layout)()
    options = {k: v for k, v in model.get_params().items() if k not in ("alpha", "warm_start")}
    models = [getattr(linear_model, f"{type(model).__name__}CV")(alphas=[0.1], cv=2, **options)]
    if solver_path == "with no Hessian":
        models = [clone(model)]
    elif name in ("logistic", "multinomial"):
        models += [
            clone(model).set_params(penalty_weights=[0] + [1] * 11),
            type(model)(prox=prox.L1(10.0)),
        ]
    with audited() as audit:
        for each in models:
            each.set_params(tol=0.05).fit(X, y).predict(X)
    assert not audit.faults()
    assert layout == "to_dense" or any(torch.sparse_csr in each.layouts for each in audit.records)


def test_an_estimator_leaves_a_device_with_no_float64(second_device, monkeypatch):
    monkeypatch.setattr("torch_adapg.prox._arithmetic.WITHOUT_FLOAT64", (second_device.type,))
    X, labels = torch.tensor(linear_problems.X).float(), linear_problems.LABELS
    with Doubles(second_device) as doubles:
        model = linear_model.SparseLogisticRegression().fit(X.to(second_device), labels)
        found = [f(X.to(second_device)) for f in (model.predict_proba, model.predict)]
    assert not doubles.found and {t.device for t in found} == {second_device}
    assert_close(
        found[0].cpu(),
        linear_problems.fitted("logistic").predict_proba(X).float(),
        atol=1e-3,
        rtol=0,
    )


@pytest.mark.parametrize("mode", MODES)
def test_another_default_device_is_never_used(mode):
    model, x, near = new_model(), torch.zeros(5, 6), argmin.Distance(torch.ones(5, 6))
    expected = train(mode, twin := new_model(), MODES[mode](twin), range(25))
    with torch.device("meta"):
        assert_close(train(mode, model, MODES[mode](model), range(25)), expected)
        operator = LINEAR_OPERATORS["function"]()
        assert minimize(AdaAMA([x], prox.L1(0.1), operator=operator, argmin=near)).converged


@linear_problems.each_model
def test_estimators_ignore_the_default_device(name, solver_path):
    expected = linear_problems.fitted(name, tol=1e-7)
    with torch.device("meta"):
        found = linear_problems.fitted(name, tol=1e-7).predict(linear_problems.X)
    np.testing.assert_allclose(found, expected.predict(linear_problems.X))


@pytest.mark.skipif(torch.__version__ < "2.14", reason="older fake tensors need a CUDA driver")
@pytest.mark.parametrize(
    "g", [prox.NuclearNorm(), prox.SpectralBall(), prox.NuclearBall(), prox.Rank(1)]
)
def test_spectral_operators_ask_cuda_for_its_precise_svd(g):
    drivers = []

    class Drivers(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if "svd" in str(op):
                drivers.append((kwargs or {}).get("driver"))
            return op(*args, **(kwargs or {}))

    with FakeTensorMode(), Drivers():
        g(g.prox(torch.empty(3, 4, device="cuda"), 0.5))
    assert set(drivers) == {"gesvd"}
