"""Run by test_distributed.py on two ranks: each way to spread a model, and rows for estimators."""

import gc
import pickle
import sys
import warnings
from datetime import timedelta

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.distributed as dist
from sklearn.base import clone
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import (
    CPUOffloadPolicy,
    FullyShardedDataParallel,
    ShardingStrategy,
    fully_shard,
)
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_adapg import AdaAMA, AdaPG, SparsityScheduler, linear_model, prox

from . import linear_problems
from .distributed_checks import KINDS
from .models import INPUTS, TARGETS, loss_of

OPTIONS = {
    "plain": {"stochastic": False},
    "momentum": {"accelerate": "momentum"},
    "accelerated": {"accelerate": True},
    "mini-batch": {"stochastic": True, "weight_decay": 0.1},
    "mini-batch, found out": {},
}
STEPS = 12


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 3), nn.Linear(3, 3)).double()


def run(mode, model, optimizer, mine=slice(None), *, closure=True, steps=range(STEPS)):
    for step in steps:
        rows = slice(step % 4 * 12, step % 4 * 12 + 12) if "mini-batch" in mode else slice(None)

        def evaluate(rows=rows):
            optimizer.zero_grad()
            (loss := loss_of(model, INPUTS[rows][mine], TARGETS[rows][mine])).backward()
            return loss

        if closure:
            optimizer.step(evaluate)
        else:
            evaluate()
            optimizer.step()
    return model


def zeros():
    """Both shards of it are equal."""
    model = nn.Linear(5, 3, bias=False).double()
    model.weight = nn.Parameter(model.weight.new_zeros(6, 5))
    return nn.Sequential(model, nn.AvgPool1d(2))


def alone(mode, g, *, closure=True, groups=nn.Module.parameters, build=network):
    optimizer = AdaPG(groups(model := build()), g, process_group=False, **OPTIONS[mode])
    return list(run(mode, model, optimizer, closure=closure).parameters())


def assert_same(model, expected, label):
    found = [p.detach().flatten() for p in model.parameters()]
    expected = [p.detach().flatten() for p in expected]
    assert_close(
        torch.cat(found), torch.cat(expected), atol=1e-8, rtol=0, msg=lambda m: f"{label}: {m}"
    )


def assert_refused(model, work, cure):
    before = [p.detach().clone() for p in model.parameters()]
    with pytest.raises(ValueError, match=cure):
        work()
    assert_close(list(model.parameters()), before, atol=0, rtol=0)


def with_a_lone_tensor(model):
    """Under ZeRO, one rank has nothing of the second group."""
    *others, last = model.parameters()
    return [{"params": others}, {"params": [last], "prox": prox.L2(0.1), "lr": 0.5}]


def raw_model():
    torch.manual_seed(0)
    return nn.Linear(5, 3).double()


def assert_same_on_raw_data(model, optimizer, mine):
    """The metric comes from random probes, which must be those of one process.

    It is asked for early, since a long run with no metric magnifies rounding on such data.
    """
    raw = (INPUTS + 3) * torch.logspace(-3, 4, 5)

    def steps(model, optimizer, rows, count):
        def closure():
            optimizer.zero_grad()
            (loss := loss_of(model, raw[rows], TARGETS[rows])).backward()
            return loss

        for step in range(count):
            optimizer.step(closure)
            if step == 2:
                getattr(optimizer, "optim", optimizer)._run.method.metric.request_update()
        with torch.no_grad():
            return model(raw)

    lone = AdaPG((twin := raw_model()).parameters(), accelerate=True, process_group=False)
    expected = steps(twin, lone, slice(None), 7)
    assert lone._run.method.metric.scales
    assert_close(steps(model, optimizer, mine, 7), expected, atol=1e-6, rtol=0)
    design = torch.cat([INPUTS, torch.ones(len(INPUTS), 1)], 1)
    least = (design @ torch.linalg.lstsq(design, TARGETS).solution - TARGETS).square().mean()
    found = (steps(model, optimizer, mine, 143) - TARGETS).square().mean()
    assert found.item() == pytest.approx(least.item(), rel=1e-6)


def check_zero(mine):
    for mode, options in OPTIONS.items():
        for g, closure, groups in [
            (prox.L1(0.02), True, nn.Module.parameters),
            (prox.L2(0.05), mode == "accelerated", with_a_lone_tensor),
        ]:
            model = DistributedDataParallel(network())
            optimizer = ZeroRedundancyOptimizer(list(groups(model)), AdaPG, prox=g, **options)
            run(mode, model, optimizer, mine, closure=closure)
            assert_same(model, alone(mode, g, closure=closure, groups=groups), mode)

    def zero(model, kind=AdaPG, **options):
        return ZeroRedundancyOptimizer(model.parameters(), kind, **options)

    for mode in ("accelerated", "mini-batch"):
        first, second = (DistributedDataParallel(network()) for _ in range(2))
        run(mode, first, optimizer := zero(first, **OPTIONS[mode]), mine, steps=range(5))
        for rank in range(2):
            optimizer.consolidate_state_dict(rank)
            if rank == dist.get_rank():
                saved = pickle.dumps(optimizer.state_dict())
        second.load_state_dict(first.state_dict())
        (resumed := zero(second, **OPTIONS[mode])).load_state_dict(pickle.loads(saved))
        run(mode, second, resumed, mine, steps=range(5, STEPS))
        assert_same(second, alone(mode, None), f"{mode}, resumed")

    model = DistributedDataParallel(raw_model())
    assert_same_on_raw_data(model, zero(model, accelerate=True), mine)

    for model, options in [
        (network(), {"prox": prox.Joint(prox.L1Ball(0.1))}),
        (network(), {"kind": AdaAMA}),
        (nn.Linear(5, 3, bias=False).double(), {}),
    ]:
        model = DistributedDataParallel(model)
        assert_refused(
            model, lambda: run("plain", model, zero(model, **options), mine), "fully_shard"
        )


def shrink(x, step):
    return x - x.clamp(-0.02 * step, 0.02 * step)


class Shrink:
    prox = staticmethod(shrink)

    def __call__(self, x):
        return 0.02 * x.abs().sum()


def keep_sixty(x, step):
    least = x.abs().flatten().topk(min(60, x.numel())).values[-1]
    return x * (x.abs() >= least)


def check_fsdp1(mine):
    def sharded(build=network, original=True, **options):
        cpu = torch.device("cpu")
        return FullyShardedDataParallel(build(), device_id=cpu, use_orig_params=original, **options)

    def check(mode, g, build=network, **options):
        model = sharded(build, **options)
        run(mode, model, AdaPG(model.parameters(), g, **OPTIONS[mode]), mine)
        with FullyShardedDataParallel.summon_full_params(model):
            assert_same(model, alone(mode, g, build=build), f"{mode}, {g}, {options}")

    for mode in OPTIONS:
        for original in (True, False)[: 1 if "mini-batch" in mode else 2]:
            check(mode, prox.L1(0.02), original=original)
            check(mode, prox.L1(0.02), zeros, original=original)
        for g in (shrink, Shrink(), prox.L1(torch.tensor(0.02))):
            check(mode, g)
    check("plain", prox.L2(0.1), sharding_strategy=ShardingStrategy.NO_SHARD)
    for original in (True, False):
        model = sharded(raw_model, original)
        assert_same_on_raw_data(model, AdaPG(model.parameters(), accelerate=True), mine)

    optimizer = AdaPG((model := sharded()).parameters())
    for g in (
        prox.GroupLasso(0.1),
        prox.L2Ball(1e3).prox,
        prox.L2(1e-8).prox,
        lambda x, step: shrink(x, step) if x.ndim > 1 else x,
    ):
        assert_refused(model, lambda: AdaPG(model.parameters(), g), "fully_shard")
    assert_refused(model, lambda: SparsityScheduler(optimizer, 0.5, 10), "fully_shard")
    optimizer.param_groups[0]["prox"] = prox.L2(0.1)
    assert_refused(model, lambda: run("plain", model, optimizer, mine), "fully_shard")
    model = sharded(lambda: nn.Sequential(nn.Linear(5, 20), nn.Linear(20, 3)).double())
    optimizer = AdaPG(model.parameters(), keep_sixty)  # only the whole size shows its limit
    assert_refused(model, lambda: run("plain", model, optimizer, mine), "fully_shard")


def check_join(mine):
    """In each epoch one rank runs out of batches early. The other's last ones then count alone."""
    for mode, closure in [("mini-batch", True), ("mini-batch, found out", False), ("plain", False)]:
        model, expected = DistributedDataParallel(network()), network()
        optimizer = AdaPG(model.parameters(), prox.L1(0.02), **OPTIONS[mode])
        lone = AdaPG(expected.parameters(), prox.L1(0.02), process_group=False, **OPTIONS[mode])
        for last in (0, 1, 0):
            with model.join(divide_by_initial_world_size=False):
                steps = range(7 if dist.get_rank() == last else 4)
                run(mode, model, optimizer, mine, closure=closure, steps=steps)
            run(mode, expected, lone, closure=closure, steps=range(4))
            run(mode, expected, lone, slice(last, None, 2), closure=closure, steps=range(4, 7))
            assert_same(model, expected.parameters(), mode)


def check_join_on_a_fixed_objective(mine):
    """Its steps need the loss of every rank. They go on for as long as all are there."""
    for mode in ("plain", "momentum", "accelerated"):
        model = DistributedDataParallel(network())
        optimizer = AdaPG(model.parameters(), prox.L1(0.02), **OPTIONS[mode])
        with model.join():
            run(mode, model, optimizer, mine, steps=range(5))
        with pytest.raises(ValueError, match="same number of batches"), model.join():
            run(mode, model, optimizer, mine, steps=range(5, STEPS + dist.get_rank()))
        assert_same(model, alone(mode, prox.L1(0.02)), mode)


def collectives(work):
    with torch.profiler.profile() as profile:
        work()
    return [event.name for event in profile.events() if "c10d" in event.name]


def check_collectives(mine):
    for wrap, expected in [(DistributedDataParallel, []), (lambda m: m, ["c10d::allreduce_"])]:
        model = wrap(network())
        run(
            "mini-batch",
            model,
            optimizer := AdaPG(model.parameters(), stochastic=True),
            mine,
            steps=range(2),
        )
        assert collectives(optimizer.step) == expected


def check_a_group_with_no_cpu_backend(mine):
    group = dist.new_group(backend="cuda:gloo")
    for mode, options in OPTIONS.items():
        model = DistributedDataParallel(network())
        run(
            mode,
            model,
            AdaPG(model.parameters(), prox.L1(0.02), process_group=group, **options),
            mine,
        )
        assert_same(model, alone(mode, prox.L1(0.02)), mode)


def check_cpu_offload(mine):
    """FSDP2's own policy, with our sums in a group that has no CPU backend."""
    group, mesh = dist.new_group(backend="cuda:gloo"), init_device_mesh("cpu", (2,))
    for mode, options in OPTIONS.items():
        for g in (prox.L1(0.02), prox.L2(0.05)):
            fully_shard(model := network(), mesh=mesh, offload_policy=CPUOffloadPolicy(False))
            run(mode, model, AdaPG(model.parameters(), g, process_group=group, **options), mine)
            found = [p.full_tensor() for p in model.parameters()]
            assert_close(found, alone(mode, g), atol=1e-8, rtol=0)


def check_estimators(_):
    X, weights = linear_problems.X + np.eye(12)[3] * 1e4, 1.0 * (np.arange(80) % 4)
    order = np.argsort(linear_problems.Y)  # so that rank 0 lacks some classes
    rows = np.split(order, [13])[dist.get_rank()]
    own = scipy.sparse.csr_array(X[rows]) if dist.get_rank() else X[rows]
    free = {"penalty_weights": [0, 1, 1, 0] * 3}
    for name, (model, y) in linear_problems.MODELS.items():
        variants = [{}, {"alpha": 0.0} if name == "group lasso" else free]
        if name == "logistic":
            variants += [{"class_weight": "balanced"}, {"prox": prox.Box(-0.2, 0.3)}]
        for options in variants:
            expected = clone(model).set_params(tol=1e-9 if "prox" in options else 1e-11, **options)
            found = clone(clone(expected).set_params(process_group=dist.group.WORLD))
            found.fit(own, y[rows], weights[rows]), expected.fit(X, y, weights)
            np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-6, err_msg=name)
            np.testing.assert_allclose(found.predict(X), expected.predict(X), atol=1e-6)
            dist.all_gather_object(both := [None, None], found)
            for attribute in ("coef_", "intercept_"):
                np.testing.assert_array_equal(*(getattr(each, attribute) for each in both))

    y, held_out = linear_problems.Y, np.arange(80) % 3 == 0
    found = linear_model.LassoCV(
        alphas=5, cv=[(~held_out[rows], held_out[rows])], tol=1e-11, process_group=True
    )
    expected = linear_model.LassoCV(alphas=5, cv=[(~held_out, held_out)], tol=1e-11).fit(X, y)
    np.testing.assert_allclose(found.fit(own, y[rows]).loss_path_, expected.loss_path_, rtol=1e-5)
    assert linear_model.Lasso(0.1).fit(own, y[rows]).coef_[0] != expected.coef_[0]  # it stays alone

    spoilt = X[rows] * (np.nan if dist.get_rank() else 1)
    for data, message in [(spoilt, "NaN"), (X[rows, dist.get_rank() :], r"columns.*12.*11")]:
        with pytest.raises(ValueError, match=message):
            linear_model.Lasso(process_group=True).fit(data, y[rows])


CHECKS = {
    "ZeRO": check_zero,
    "FSDP1": check_fsdp1,
    "join": check_join,
    "uneven steps": check_join_on_a_fixed_objective,
    "collectives": check_collectives,
    "no CPU backend": check_a_group_with_no_cpu_backend,
    "offload": check_cpu_offload,
    "estimators": check_estimators,
}
if "FSDP2" not in KINDS:
    del CHECKS["offload"]

if __name__ == "__main__":
    warnings.filterwarnings("error", module="torch_adapg")
    dist.init_process_group("gloo", timeout=timedelta(seconds=30))
    for label in sys.argv[1:] or CHECKS:
        CHECKS[label](slice(dist.get_rank(), None, 2))
        print(f"{label} passed", flush=True)
    gc.collect()  # a model that outlives its process group can abort gloo at exit
    dist.barrier()
    dist.destroy_process_group()
