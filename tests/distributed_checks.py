"""Run by test_distributed.py under torchrun, on two ranks. Any failed check raises."""

import math
import sys
import warnings
from datetime import timedelta
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_adapg import AdaPG, NonFiniteError, minimize, prox

from .models import INPUTS, MODES, TARGETS, adapg, loss_of, new_model, optimum, pruning_run, train
from .problems import closure_of

CUDA = torch.cuda.device_count() >= 2
KINDS = ("DDP", "FSDP2") if CUDA or torch.__version__ >= "2.14" else ("DDP",)  # old FSDP2: GPU only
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
STEPS = {"AdaAMA, closure": 1, "AdaAMA, accelerated closure": 30}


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
    return range(STEPS.get(mode, 20))


def check_matches_one_process(kind, mine, alone):
    for mode, build in BUILDERS.items():
        found = gathered(train(mode, *spread(kind, build), steps_of(mode), mine))
        expected = list(optimum(mode)) if mode == "AdaAMA, accelerated closure" else alone[mode]
        tolerance = 1e-6 if "closure" in mode else 1e-9
        assert_close(found, expected, atol=tolerance, rtol=0, msg=lambda m, k=mode: f"{k}: {m}")


def check_one_collective_per_plain_step(kind, mine):
    model, optimizer = spread(kind, BUILDERS["in pieces"])
    train("plain", model, optimizer, range(2), mine)
    with torch.profiler.profile() as profile:
        optimizer.step(lambda: None)
    assert [event.name for event in profile.events() if "c10d" in event.name] == [
        "c10d::allreduce_"
    ]


def check_minimize_agrees(kind, mine):
    model, optimizer = spread(kind, BUILDERS["accelerated, joint"])
    result = minimize(
        optimizer, closure_of(optimizer, lambda: loss_of(model, INPUTS[mine], TARGETS[mine]))
    )
    dist.all_gather_object(
        results := [None, None], (result.converged, result.steps, result.objective)
    )
    assert results[0] == results[1] and result.converged
    assert result.objective == pytest.approx(loss_of(model, INPUTS, TARGETS).item())


def check_raw_columns_converge(kind, mine):
    """The probes of the metric and of the stopping test must agree across ranks."""
    raw = (INPUTS + 3) * torch.logspace(-3, 4, 5)
    model, optimizer = spread(kind, lambda model: AdaPG(model.parameters(), accelerate=True))
    closure = closure_of(optimizer, lambda: loss_of(model, raw[mine], TARGETS[mine]))
    result = minimize(optimizer, closure, max_steps=400)
    design = torch.cat([INPUTS, torch.ones(len(INPUTS), 1)], 1)
    least = (design @ torch.linalg.lstsq(design, TARGETS).solution - TARGETS).square().mean()
    assert result.converged and result.objective == pytest.approx(least.item(), rel=1e-6)


def check_pruning_matches_one_process(kind, mine, alone):
    for rows in (False, True):
        model, _, sparsify = pruning_run(range(20), (), mine, partial(spread, kind), rows)
        assert_close(gathered(model.parameters()), list(alone[rows][0].parameters()))
        assert_close(*(gathered(s.state_dict()["masks"]) for s in (sparsify, alone[rows][2])))


def check_the_bare_line_decides_alike(kind):
    for changes in (False, True):
        model, optimizer = spread(kind, lambda model: AdaPG(model.parameters()))
        for step in range(4):
            rows = slice(step * changes * dist.get_rank(), None, 4)  # on one rank alone
            optimizer.zero_grad()
            loss_of(model, INPUTS[rows], TARGETS[rows]).backward()
            optimizer.step()
        assert optimizer.stochastic == changes


def check_nan_on_one_rank_hangs_no_other(kind, mine):
    for mode in ("plain", "accelerated", "mini-batch"):
        model, optimizer = spread(kind, BUILDERS[mode])
        before = gathered(train(mode, model, optimizer, range(3), mine))
        clean = closure_of(
            optimizer, lambda model=model: loss_of(model, INPUTS[mine], TARGETS[mine])
        )

        def poisoned(model=model, clean=clean, mode=mode, optimizer=optimizer):
            if (kind, mode) == ("DDP", "mini-batch"):  # DDP's own average spreads a bad batch
                inputs = INPUTS[mine] * (math.nan if dist.get_rank() == 1 else 1)
                return closure_of(optimizer, lambda: loss_of(model, inputs, TARGETS[mine]))()
            loss, grad = clean(), next(model.parameters()).grad
            if dist.get_rank() == 1:
                (grad.to_local() if kind == "FSDP2" else grad).data.fill_(math.nan)
            return loss

        with pytest.raises(NonFiniteError):
            optimizer.step(poisoned)
        assert_close(gathered(model.parameters()), before, atol=0, rtol=0)
        train(mode, model, optimizer, range(3, 5), mine)


def check_sharded_checkpoint(kind, mine, folder):
    for index, mode in enumerate(("plain", "accelerated", "mini-batch, found out", "AdaAMA")):
        model, optimizer = spread(kind, BUILDERS[mode])
        train(mode, model, optimizer, range(4), mine)
        path = f"{folder}/{kind}{index}"
        dcp.save(dict(zip("mo", get_state_dict(model, optimizer))), checkpoint_id=path)
        resumed = spread(kind, BUILDERS[mode])
        dcp.load(state := dict(zip("mo", get_state_dict(*resumed))), checkpoint_id=path)
        set_state_dict(*resumed, model_state_dict=state["m"], optim_state_dict=state["o"])
        runs = [
            gathered(train(mode, *pair, range(4, 8), mine))
            for pair in (resumed, (model, optimizer))
        ]
        assert_close(*runs, atol=0, rtol=0)


def check_a_rank_can_work_alone():
    if dist.get_rank() == 0:
        x = torch.zeros(2, requires_grad=True)
        optimizer = AdaPG([x], process_group=False)
        assert minimize(optimizer, closure_of(optimizer, lambda: (x - 1).square().sum())).converged


def main(folder):
    warnings.filterwarnings("error", module="torch_adapg")
    alone = {}
    for mode, build in BUILDERS.items():
        alone[mode] = train(mode, model := new_model(), build(model), steps_of(mode))
    pruned_alone = [pruning_run(range(20), rows=rows) for rows in (False, True)]
    dist.init_process_group("nccl" if CUDA else "gloo", timeout=timedelta(seconds=60))
    if CUDA:
        torch.cuda.set_device(dist.get_rank())
    mine = slice(dist.get_rank(), None, 2)
    for kind in KINDS:
        check_matches_one_process(kind, mine, alone)
        check_one_collective_per_plain_step(kind, mine)
        check_minimize_agrees(kind, mine)
        check_raw_columns_converge(kind, mine)
        check_pruning_matches_one_process(kind, mine, pruned_alone)
        check_the_bare_line_decides_alike(kind)
        check_nan_on_one_rank_hangs_no_other(kind, mine)
        check_sharded_checkpoint(kind, mine, folder)
        print(f"{kind} passed", flush=True)
    check_a_rank_can_work_alone()
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1])
