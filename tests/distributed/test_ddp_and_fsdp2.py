"""Every mode of both optimizers, with a model that is copied or sharded tensor by tensor."""

import math
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import (
    fully_shard,
)
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_adapg import (
    AdaPG,
    AdaPGWarning,
    NonFiniteError,
    PrimalDual,
    convert_checkpoint,
    minimize,
    prox,
)

from ..models import (
    INPUTS,
    MODES,
    PRIMAL_DUAL_TERMS,
    TARGETS,
    adapg,
    loss_of,
    new_model,
    optimum,
    pruning_run,
    train,
)
from ..problems import closure_of
from .conftest import CUDA
from .runs import (
    collectives,
    least_squares,
    my_rows,
)

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks(cuda=True)]
# An older FSDP2 needs a GPU.
KINDS = ("DDP", "FSDP2") if CUDA or torch.__version__ >= "2.14" else ("DDP",)
each_kind = pytest.mark.parametrize("kind", KINDS)
BUILDERS = MODES | {
    "in pieces": adapg(prox.L1(0.05), stochastic=False),
    "momentum, whole tensor": adapg(prox.L2Ball(0.3, dim=0), accelerate="momentum"),
    "whole tensor": adapg(prox.NuclearNorm(0.1)),
    "accelerated, joint": adapg(prox.Joint(prox.L1Ball(1.0)), accelerate=True),
    "accelerated, nonconvex": adapg(prox.MCP(0.05), accelerate=True),
    "mini-batch, groups": adapg(prox.GroupLasso(0.1, groups="columns"), stochastic=True),
    "mini-batch, weights": adapg(prox.L1(INPUTS[:3].abs() / 9), stochastic=True),
}
# An inexact subproblem ends an iteration sooner or later by rounding. So with a closure, only the
# first solve, which is exact, and the limit are the same in every run.
STEP_COUNTS = {"AdaAMA, closure": 1, "AdaAMA, accelerated closure": 30}


def spread(kind, build):
    """The model, whose three rows shard unevenly, and its optimizer."""
    model = new_model().to("cuda" if CUDA else "cpu")
    if kind == "DDP":
        return DistributedDataParallel(model), build(model)
    fully_shard(model, mesh=init_device_mesh("cuda" if CUDA else "cpu", (2,)))
    return model, build(model)


def gathered(parameters):
    return [(p.full_tensor() if hasattr(p, "full_tensor") else p).cpu() for p in parameters]


def steps_of(mode):
    return range(STEP_COUNTS.get(mode, 20))


@pytest.fixture
def trained_alone(mode):
    if mode == "AdaAMA, accelerated closure":
        return list(optimum(mode))
    return train(mode, model := new_model(), BUILDERS[mode](model), steps_of(mode))


@each_kind
@pytest.mark.parametrize("mode", BUILDERS)
def test_iterates_are_those_of_one_process(kind, mode, trained_alone):
    found = gathered(train(mode, *spread(kind, BUILDERS[mode]), steps_of(mode), my_rows()))
    assert_close(found, trained_alone, atol=1e-6 if "closure" in mode else 1e-9, rtol=0)


@each_kind
def test_a_plain_step_takes_one_collective(kind):
    model, optimizer = spread(kind, BUILDERS["in pieces"])
    train("plain", model, optimizer, range(2), my_rows())
    assert collectives(lambda: optimizer.step(lambda: None)) == ["c10d::allreduce_"]


@each_kind
def test_minimize_ends_alike_on_all_ranks(kind):
    (model, optimizer), mine = spread(kind, BUILDERS["accelerated, joint"]), my_rows()
    result = minimize(
        optimizer, closure_of(optimizer, lambda: loss_of(model, INPUTS[mine], TARGETS[mine]))
    )
    dist.all_gather_object(
        results := [None, None], (result.converged, result.steps, result.objective)
    )
    assert results[0] == results[1] and result.converged
    assert result.objective == pytest.approx(loss_of(model, INPUTS, TARGETS).item())


@each_kind
def test_raw_columns_converge(kind):
    """The probes of the metric and of the stopping test must agree across ranks."""
    raw, mine = (INPUTS + 3) * torch.logspace(-3, 4, 5), my_rows()
    model, optimizer = spread(kind, lambda model: AdaPG(model.parameters(), accelerate=True))
    closure = closure_of(optimizer, lambda: loss_of(model, raw[mine], TARGETS[mine]))
    result = minimize(optimizer, closure, max_steps=400)
    assert result.converged and result.objective == pytest.approx(least_squares(), rel=1e-6)


@pytest.fixture
def pruned_alone(rows):
    model, _, sparsify = pruning_run(range(20), rows=rows)
    return list(model.parameters()), sparsify.state_dict()["masks"]


@each_kind
@pytest.mark.parametrize("rows", [False, True])
def test_pruning_is_that_of_one_process(kind, rows, pruned_alone):
    model, _, sparsify = pruning_run(range(20), (), my_rows(), partial(spread, kind), rows)
    assert_close(gathered(model.parameters()), pruned_alone[0])
    assert_close(gathered(sparsify.state_dict()["masks"]), pruned_alone[1])


@each_kind
@pytest.mark.parametrize("changes", [False, True])
def test_all_ranks_notice_batches_that_change_on_one(kind, changes):
    model, optimizer = spread(kind, lambda model: AdaPG(model.parameters()))
    for _ in range(2):
        for step in range(4):
            rows = slice((1 + step * changes) * dist.get_rank(), None, 4)
            optimizer.step(
                closure_of(optimizer, lambda: loss_of(model, INPUTS[rows], TARGETS[rows]))
            )
        assert optimizer.stochastic == changes
        optimizer.reset()


@each_kind
@pytest.mark.parametrize("mode", ["plain", "accelerated", "mini-batch"])
def test_nan_on_one_rank_hangs_no_other(kind, mode):
    (model, optimizer), mine = spread(kind, BUILDERS[mode]), my_rows()
    before = gathered(train(mode, model, optimizer, range(3), mine))
    clean = closure_of(optimizer, lambda: loss_of(model, INPUTS[mine], TARGETS[mine]))

    def poisoned():
        if (kind, mode) == ("DDP", "mini-batch"):  # DDP's own average spreads a bad batch.
            inputs = INPUTS[mine] * (math.nan if dist.get_rank() == 1 else 1)
            return closure_of(optimizer, lambda: loss_of(model, inputs, TARGETS[mine]))()
        loss, grad = clean(), next(model.parameters()).grad
        if dist.get_rank() == 1:
            (grad.to_local() if kind == "FSDP2" else grad).data.fill_(math.nan)
        return loss

    is_skipped = mode == "mini-batch"
    with pytest.warns(AdaPGWarning) if is_skipped else pytest.raises(NonFiniteError):
        optimizer.step(poisoned)
    assert_close(gathered(model.parameters()), before, atol=0, rtol=0)
    train(mode, model, optimizer, range(3, 5), mine)


@each_kind
@pytest.mark.parametrize("mode", ["plain", "accelerated", "mini-batch, found out", "AdaAMA"])
@pytest.mark.parametrize("converted", [False, True])
def test_a_sharded_checkpoint_resumes_exactly(kind, mode, converted, tmp_path):
    (model, optimizer), mine = spread(kind, BUILDERS[mode]), my_rows()
    train(mode, model, optimizer, range(4), mine)
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer))), checkpoint_id=tmp_path / "saved")
    if converted and dist.get_rank() == 0:
        convert_checkpoint(tmp_path / "saved", tmp_path / "converted")
    dist.barrier()
    resumed, folder = spread(kind, BUILDERS[mode]), "converted" if converted else "saved"
    dcp.load(state := dict(zip("mo", get_state_dict(*resumed))), checkpoint_id=tmp_path / folder)
    set_state_dict(*resumed, model_state_dict=state["m"], optim_state_dict=state["o"])
    runs = [
        gathered(train(mode, *pair, range(4, 8), mine)) for pair in (resumed, (model, optimizer))
    ]
    assert_close(*runs, atol=0, rtol=0)


def test_a_rank_can_work_alone():
    if dist.get_rank() == 0:
        x = torch.zeros(2, requires_grad=True)
        optimizer = AdaPG([x], process_group=False)
        assert minimize(optimizer, closure_of(optimizer, lambda: (x - 1).square().sum())).converged


def test_primal_dual_solves_the_problem_of_all_ranks_under_ddp():
    whole = new_model()
    optimizer = PrimalDual(whole.parameters(), terms=PRIMAL_DUAL_TERMS, process_group=False)
    expected = minimize(optimizer, closure_of(optimizer, lambda: loss_of(whole, INPUTS, TARGETS)))
    model, optimizer = spread("DDP", lambda m: PrimalDual(m.parameters(), terms=PRIMAL_DUAL_TERMS))
    rows = INPUTS[my_rows()], TARGETS[my_rows()]
    result = minimize(optimizer, closure_of(optimizer, lambda: loss_of(model, *rows)))
    assert result.converged and result.objective == pytest.approx(expected.objective, rel=1e-5)
    assert_close(gathered(model.parameters()), gathered(whole.parameters()), atol=1e-3, rtol=0)


@pytest.mark.skipif("FSDP2" not in KINDS, reason="an older FSDP2 needs a GPU")
def test_primal_dual_refuses_shards():
    with pytest.raises(ValueError, match="needs whole parameters"):
        spread("FSDP2", lambda model: PrimalDual(model.parameters(), terms=PRIMAL_DUAL_TERMS))
