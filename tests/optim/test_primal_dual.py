"""PrimalDual as an optimizer: its estimates, its certificates, and its checkpoints."""

import copy
import io
import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, PrimalDual, minimize, operators, prox, solve
from torch_adapg._checkpoint.migration import FORMAT
from torch_adapg._methods.primal_dual.scaling import Scaling

from .. import problems
from ..audit import audited
from ..models import INPUTS, TARGETS, primal_dual_run
from ..optional import cp
from ..problems import assert_identical, assert_same, closure_of, outcome, snapshot, variable
from ..saving import CHECKPOINTS, assert_holds_state

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def deviations(matrix, targets):
    """The least sum of absolute residuals, from SciPy's linear programming."""
    return -scipy.optimize.linprog(-targets, A_eq=matrix.T, b_eq=0 * matrix[0], bounds=(-1, 1)).fun


@both_dtypes
@pytest.mark.parametrize("units", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize("weight", [1e-6, 1e6])
@pytest.mark.usefixtures("each_method")
def test_the_units_of_the_columns_the_targets_and_the_objective_do_not_matter(weight, units, dtype):
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(60, 6)), rng.normal(size=60)
    term = prox.Translated(prox.L1(weight), units * targets), matrix * np.logspace(-3, 5, 6)
    result = solve(None, torch.zeros(6, dtype=dtype), terms=[term], max_steps=3000)
    assert result.converged
    assert result.objective == pytest.approx(weight * units * deviations(matrix, targets), rel=1e-4)


@both_dtypes
@pytest.mark.usefixtures("each_method")
def test_raw_columns_in_f_and_raw_rows_in_a_constraint(dtype):
    rng, scales, v = np.random.default_rng(0), np.logspace(-2, 3, 6), cp.Variable(6)
    X, y, rows = rng.normal(size=(50, 6)), rng.normal(size=50), rng.normal(size=(4, 6))
    least = problems.solve(cp.sum_squares(X @ v - y), [rows @ v <= -0.1])
    sizes = np.logspace(4, -2, 4)
    term = prox.Box(upper=-0.1 * sizes), sizes[:, None] * rows * scales
    A, b = torch.tensor(X * scales, dtype=dtype), torch.tensor(y, dtype=dtype)
    result = solve(lambda x: (A @ x - b).square().sum(), torch.zeros(6, dtype=dtype), terms=[term])
    assert result.converged and result.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("form", ["dense", "SciPy", "sparse", "function", "with an adjoint"])
@pytest.mark.usefixtures("each_method")
def test_each_form_of_operator_and_a_bare_prox(form, device):
    matrix, y, v = torch.randn(5, 8).double(), torch.randn(8).double(), cp.Variable(8)
    problems.solve(cp.sum_squares(v - y.numpy()) / 2 + 0.3 * cp.norm1(matrix.numpy() @ v))
    here, y = matrix.to(device), y.to(device)
    operator = {
        "dense": matrix,
        "SciPy": scipy.sparse.csr_array(matrix.numpy()),
        "sparse": matrix.to_sparse(),
        "function": lambda x: here @ x,
        "with an adjoint": operators.Function(here.mv, here.T.mv),
    }[form]
    term = (lambda z, step: problems.soft(z, 0.3 * step)), operator
    result = solve(lambda x: (x - y).square().sum() / 2, y, terms=[term], tol=1e-9)
    assert result.converged and math.isnan(result.objective)
    assert result.x.tolist() == pytest.approx(v.value, abs=1e-4)


def test_the_dual_and_the_residuals():
    matrix, y, v = torch.randn(3, 6).double(), torch.randn(6).double(), cp.Variable(6)
    problems.solve(cp.sum_squares(v - y.numpy()) / 2, [equal := matrix.numpy() @ v == 1])
    optimizer = PrimalDual([x := variable(6)], terms=[(prox.Box(1.0, 1.0), matrix)])
    closure = closure_of(optimizer, lambda: (x - y).square().sum() / 2)
    assert optimizer.primal_residual == optimizer.dual_residual == math.inf
    for _ in range(4):
        assert optimizer.step(closure) == (x - y).square().sum() / 2
    (dual,) = optimizer.dual
    assert optimizer.primal_residual == pytest.approx((matrix @ x - 1).norm().item())
    assert optimizer.dual_residual == pytest.approx((x - y + matrix.T @ dual).norm().item())
    assert minimize(optimizer, closure, tol=1e-10).converged
    assert optimizer.dual[0].tolist() == pytest.approx(equal.dual_value, abs=1e-5)
    assert_close(x.grad, x.detach() - y)


@pytest.mark.usefixtures("without_newton")
def test_an_estimate_of_the_norm_that_is_too_low_is_mended(monkeypatch):
    norm = Scaling.norm
    monkeypatch.setattr(Scaling, "norm", lambda *arguments: norm(*arguments) / 2)
    matrix, truth = torch.randn(10, 6).double(), torch.randn(6).double()
    equal = prox.Box(matrix @ truth, matrix @ truth)
    result = solve(None, 0 * truth, prox.L1(), [(equal, matrix)], max_steps=2000)
    assert result.converged
    assert_close(result.x, truth, atol=1e-4, rtol=0)


@both_dtypes
@pytest.mark.parametrize("start", [1e-3, 300.0])
@pytest.mark.usefixtures("each_method")
def test_poisson_counts_whose_loss_has_an_edge_and_no_lipschitz_constant(start, dtype):
    counts, v = torch.poisson(torch.tensor([2.0, 30, 1]).repeat_interleave(8)) + 1, cp.Variable(24)
    least = problems.solve(cp.sum(cp.kl_div(counts.numpy(), v)) + 0.5 * cp.tv(v))

    def f(x):
        return (x - counts + counts * (counts / x).log()).sum()

    x0 = torch.full((24,), start, dtype=dtype)
    result = solve(f, x0, prox.NonNegative(), [(prox.L1(0.5), operators.Difference())])
    assert result.converged and result.objective == pytest.approx(least, rel=1e-4)


@both_dtypes
@pytest.mark.parametrize("kind", ["exact fit", "feasibility", "zero"])
@pytest.mark.usefixtures("each_method")
def test_an_optimum_of_zero_converges(kind, dtype):
    matrix, truth = torch.randn(20, 5, dtype=dtype), torch.randn(5, dtype=dtype) * (kind != "zero")
    image = matrix @ truth
    h = (
        prox.Box(image - 0.01, image + 0.01)
        if kind == "feasibility"
        else prox.Translated(prox.L1(), image)
    )
    result = solve(None, torch.ones_like(truth), terms=[(h, matrix)], max_steps=3000)
    assert result.converged
    assert_close(result.x, truth, atol=0.02 if kind == "feasibility" else 1e-4, rtol=0)


@both_dtypes
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.usefixtures("each_method")
def test_linear_programs_end_as_they_do_in_scipy(seed, dtype):
    rng = np.random.default_rng(seed)
    rows, lower = (3, 8, 16)[seed % 3], (0, None)[seed % 2]
    matrix, limits, costs = (
        rng.normal(size=(rows, 4)),
        rng.normal(size=rows) + 0.5,
        rng.normal(size=4),
    )
    expected = scipy.optimize.linprog(costs, matrix, limits, bounds=(lower, None))
    sizes, c = 10 ** rng.uniform(-2, 3, rows), torch.tensor(costs, dtype=dtype)
    terms = [(prox.Box(upper=sizes * limits), sizes[:, None] * matrix)]
    g = None if lower is None else prox.NonNegative()
    result = outcome(lambda: solve(c.dot, 0 * c, g, terms))
    assert result.reason == {0: "converged", 2: "infeasible", 3: "unbounded"}[expected.status]
    assert not result.converged or result.objective == pytest.approx(expected.fun, rel=1e-4)
    assert result.x.isfinite().all()


@both_dtypes
@pytest.mark.usefixtures("each_method")
def test_a_solution_that_is_only_far_away_gets_no_certificate(dtype):
    x0, far = torch.zeros(2, dtype=dtype), torch.tensor([[1.0, 0.0], [1.0, 1e-2]])
    bounded = solve(lambda x: -x.sum(), x0, terms=[(prox.Box(upper=1e8), None)])
    assert bounded.converged and bounded.x.tolist() == pytest.approx([1e8, 1e8], rel=1e-4)
    targets = torch.tensor([1.0, 2.0])
    feasible = solve(None, x0, prox.L1(), [(prox.Box(targets, targets), far)])
    assert feasible.converged and feasible.x.tolist() == pytest.approx([1, 100], rel=1e-2)


@pytest.mark.usefixtures("each_method")
def test_two_terms_that_exclude_each_other_are_infeasible():
    terms = [(prox.L2Ball(1.0), None), (prox.Box(lower=3.0), torch.ones(1, 4))]
    with pytest.warns(AdaPGWarning, match="infeasible: a hyperplane separates"):
        assert solve(None, torch.zeros(4), terms=terms).reason == "infeasible"


def through_a_file(model, optimizer):
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    fresh_model, fresh, _ = primal_dual_run(0)
    fresh_model.load_state_dict(model.state_dict())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh_model, fresh


def through_distributed_checkpoint(model, optimizer):
    saved = copy.deepcopy(get_state_dict(model, optimizer))
    fresh_model, fresh, _ = primal_dual_run(0)
    set_state_dict(fresh_model, fresh, model_state_dict=saved[0], optim_state_dict=saved[1])
    return fresh_model, fresh


@pytest.mark.parametrize("steps", [0, 1, 2, 17])
@pytest.mark.parametrize(
    "way", [through_a_file, through_distributed_checkpoint, lambda *pair: copy.deepcopy(pair)]
)
def test_a_checkpoint_resumes_bit_for_bit(way, steps):
    expected, *_ = primal_dual_run(40)
    model, *_ = primal_dual_run(40 - steps, *way(*primal_dual_run(steps)[:2]))
    assert_identical(model.parameters(), expected.parameters())


@pytest.mark.parametrize("version", range(3, FORMAT + 1))
def test_the_file_of_each_format_resumes(version):
    saved = torch.load(CHECKPOINTS / f"format_{version}.pt", weights_only=True)["PrimalDual"]
    model, optimizer, closure = primal_dual_run(0)
    model.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    for found, state in zip(
        *(each["state"].values() for each in (optimizer.state_dict(), saved[1]))
    ):
        assert_holds_state(found, state, version)
    assert optimizer._run.method.status.iteration == 12
    weight, bias = cp.Variable((3, 5)), cp.Variable((1, 3))
    misfit = cp.sum_squares(INPUTS.numpy() @ weight.T + bias - TARGETS.numpy()) / TARGETS.numel()
    limits = [cp.abs(weight) <= 0.2, cp.norm(cp.hstack([weight, bias.T]), "fro") <= 0.5]
    least = problems.solve(misfit + 0.02 * cp.norm1(cp.diff(weight, axis=1)), limits)
    assert minimize(optimizer, closure).objective == pytest.approx(least, rel=1e-4)


def test_a_checkpoint_of_other_terms_or_another_optimizer_is_refused():
    x, term = variable(4), (prox.L1(), operators.Difference())
    optimizer = PrimalDual([x], terms=[term, term])
    before = snapshot(optimizer)
    others = {
        "lacks 'term_1_": PrimalDual([x], terms=[term]),
        "more terms than the 2": PrimalDual([x], terms=[term] * 3),
        r"has shape \(4,\)": PrimalDual([x], terms=[term, (prox.L1(), None)]),
        "cannot load a checkpoint of AdaPG": AdaPG([x]),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(other.state_dict())
    assert_same(before, snapshot(optimizer))


@pytest.mark.parametrize("steps", [0, 1, 9])
def test_an_interrupted_step_loses_nothing(steps):
    model, optimizer, closure = primal_dual_run(steps)
    before, calls = snapshot(optimizer), []

    def interrupted():
        calls.append(1)
        if len(calls) > (3 if steps == 0 else 0):
            raise KeyboardInterrupt
        return closure()

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(interrupted)
    assert_same(before, snapshot(optimizer))
    primal_dual_run(20 - steps, model, optimizer)
    assert_identical(model.parameters(), primal_dual_run(20)[0].parameters())


def test_new_data_and_a_point_written_by_hand_are_noticed():
    x, y = variable(5), torch.randn(5).double()
    optimizer = PrimalDual([x], terms=[(prox.L1(0.3), None)])
    closure = closure_of(optimizer, lambda: (x - y).square().sum() / 2)
    for _ in range(2):
        y.normal_()
        assert minimize(optimizer, closure, tol=1e-10).converged
        assert_close(x.detach(), problems.soft(y, 0.3), atol=1e-5, rtol=0)
    x.detach().fill_(7.0)
    assert optimizer.step(closure) == (7 - y).square().sum() / 2


def test_misuse_is_named():
    x, terms = variable(4, value=1.0), [(prox.L1(), None)]
    optimizer = PrimalDual([x], terms=terms)
    with pytest.raises(ValueError, match="must call backward"):
        optimizer.step(x.sum)
    with pytest.raises(ValueError, match="changes between steps"):
        minimize(optimizer, closure_of(optimizer, lambda: (x - torch.randn(4)).square().sum()))
    with pytest.raises(ValueError, match="got no closure and found a gradient"):
        optimizer.step()
    with pytest.raises(ValueError, match="build a new one"):
        optimizer.add_param_group({"params": [variable(2)]})
    with pytest.raises(ValueError, match="PrimalDual has no lr"):
        PrimalDual([{"params": [x], "lr": 0.1}], terms=terms)
    with pytest.raises(ValueError, match="needs a term"):
        PrimalDual([x], terms=[])
    with pytest.raises(ValueError, match="frozen"):
        PrimalDual([torch.nn.Parameter(torch.ones(2), requires_grad=False)], terms=terms)


def test_a_second_device_takes_the_same_steps(second_device):
    x, y = torch.zeros(6).double(), torch.randn(6).double()
    found = []
    for device in ("cpu", second_device):
        g, term = prox.Translated(prox.L1(), y), (prox.L1(0.7), operators.Difference())
        optimizer = PrimalDual([point := x.to(device, copy=True)], g, terms=[term])
        minimize(optimizer, callback=lambda result: result.steps == 21)
        found.append(point.cpu())
    assert_close(*found)


def test_it_uses_nothing_that_cuda_lacks():
    with audited() as audit:
        _, optimizer, closure = primal_dual_run(0)
        assert minimize(optimizer, closure, tol=1e-3).converged
    assert len(audit.records) > 20 and not audit.faults()


@pytest.mark.usefixtures("each_method")
def test_rare_features_do_not_upset_the_scaling():
    """No scaling gives such a matrix rows and columns of equal norms."""
    rng, v = np.random.default_rng(0), cp.Variable(40)
    features = rng.random((1000, 40)) < np.geomspace(1e-3, 0.9, 40)
    matrix = np.sign(features @ rng.normal(size=40) + rng.normal(size=1000))[:, None] * features
    least = problems.solve(cp.sum(cp.pos(1 - matrix @ v)) + 3 * cp.norm1(v))
    x0, term = torch.zeros(40).double(), (prox.Hinge(), matrix)
    result = outcome(lambda: solve(None, x0, prox.L1(3.0), [term], tol=1e-4, max_steps=3000))
    assert result.converged and result.objective == pytest.approx(least, rel=1e-3)
