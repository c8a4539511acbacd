"""SparsityScheduler, and hard limits on the number of nonzeros."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, SparsityScheduler, minimize, prox, weight_groups
from torch_adapg._checkpoint.migration import FORMAT

from ..digits import DIGITS, PIXELS, held_out_accuracy
from ..models import pruning_run
from ..problems import assert_identical, closure_of, variable
from ..saving import CHECKPOINTS


class Residual(nn.Module):
    """Its modules are defined in another order than they run."""

    def __init__(self):
        super().__init__()
        self.head = nn.Linear(8 * 16, 10)
        self.first, self.second = nn.Conv2d(1, 8, 3, 2, 1), nn.Conv2d(8, 8, 3, 1, 1)
        self.second_norm, self.first_norm = nn.GroupNorm(2, 8), nn.BatchNorm2d(8)
        self.shared_norm = nn.BatchNorm2d(8)

    def forward(self, pixels):
        self.skip = self.first_norm(self.first(pixels.view(-1, 1, 8, 8)).relu_())
        self.branch = self.second_norm(self.second(self.skip))
        return self.head(self.shared_norm(self.skip + self.branch).flatten(1))


def perceptron():
    return nn.Sequential(
        nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 20), nn.ReLU(), nn.Linear(20, 10)
    )


def weights_of(model):
    return [p for p in model.parameters() if p.ndim > 1]


def zeros_in(tensors):
    return sum(int((tensor == 0).sum()) for tensor in tensors)


def train(model, optimizer, steps, *schedulers):
    where = next(model.parameters()).device
    for step in steps:
        rows = torch.randint(1500, (32,), generator=torch.Generator().manual_seed(step))
        optimizer.zero_grad()
        cross_entropy(model(PIXELS[rows].to(where)), DIGITS[rows].to(where)).backward()
        optimizer.step()
        for scheduler in schedulers:
            scheduler.step()


@pytest.mark.parametrize("total_steps", [1, 2, 7, 40])
@pytest.mark.parametrize("sparsity", [0.0, 0.37, 0.98])
def test_share_is_exact_and_stays(sparsity, total_steps, device):
    model = perceptron().to(device)
    optimizer = AdaPG(model.parameters())
    sparsify = SparsityScheduler(optimizer, sparsity, total_steps)
    train(model, optimizer, range(total_steps), sparsify)
    masks = [weight == 0 for weight in weights_of(model)]
    assert zeros_in(weights_of(model)) == round(sparsity * 4232) == zeros_in(model.parameters())
    train(model, optimizer, range(50, 55), sparsify)
    train(model, optimizer, range(55, 60))
    assert_identical([weight == 0 for weight in weights_of(model)], masks)


def test_a_sparse_network_is_accurate_beside_a_scheduler_and_a_prox():
    model = perceptron()
    optimizer = AdaPG(weight_groups(model, prox.Box(-2, 2)))
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
    train(model, optimizer, range(500), decay, SparsityScheduler(optimizer, 0.9, 500))
    assert held_out_accuracy(model) > 0.85 and zeros_in(weights_of(model)) == 3809
    assert max(weight.abs().max() for weight in weights_of(model)) <= 2


@pytest.mark.parametrize("way", ["scheduler", "TopK", "Joint", "NMSparsity"])
@pytest.mark.parametrize("stochastic", [True, None])
def test_entries_are_kept_by_their_effect_and_not_by_their_size(way, stochastic):
    """The inputs of the small weights are large, and the other weights do next to nothing."""
    w = torch.tensor([[1.0, 0.5, 1.0, 0.5]], requires_grad=True)
    proxes = {
        "TopK": prox.TopK(2),
        "Joint": prox.Joint(prox.TopK(2)),
        "NMSparsity": prox.NMSparsity(),
    }
    optimizer = AdaPG([w], proxes.get(way), stochastic=stochastic)
    sparsify = SparsityScheduler(optimizer, 0.5 * (way == "scheduler"), 30)
    for inputs in torch.randn(30, 16, 4):
        optimizer.zero_grad()
        mse_loss(
            (inputs * torch.tensor([0.01, 1, 0.01, 1])) @ w[0], inputs[:, 1::2].sum(1)
        ).backward()
        w.grad[:, 1::2] *= 100
        optimizer.step()
        sparsify.step()
        assert way == "scheduler" or w.count_nonzero() <= 2
    assert (w[0] != 0).tolist() == [False, True, False, True]


def test_ties_do_not_change_the_count():
    w = variable(5, 4, value=1.0)
    SparsityScheduler(AdaPG([w]), 0.35, 1).step()
    assert zeros_in([w]) == 7


def test_only_the_chosen_tensors_are_pruned_and_a_second_scheduler_goes_on():
    model = perceptron()
    optimizer, chosen = AdaPG(model.parameters()), [model[0].weight, model[0].bias]
    train(model, optimizer, range(20), SparsityScheduler(optimizer, 0.5, 20, params=iter(chosen)))
    assert zeros_in(chosen) == zeros_in(model.parameters()) == 1560
    before = model[0].weight == 0
    train(model, optimizer, range(20), SparsityScheduler(optimizer, 0.75, 20, params=chosen))
    assert zeros_in(chosen) == 2340 and not model[0].weight[before].any()


@pytest.mark.parametrize(("kept", "length"), [(2, 4), (1, 4), (3, 8)])
def test_n_of_m_along_the_inputs(kept, length, device):
    model = Residual().to(device)
    optimizer = AdaPG(model.parameters())
    with pytest.warns(AdaPGWarning, match=r"\(8, 1, 3, 3\).*stay dense"):
        sparsify = SparsityScheduler(optimizer, 1 - kept / length, 25, pattern=f"{kept}:{length}")
    train(model, optimizer, range(25), sparsify)
    for weight in (model.head.weight, model.second.weight.permute(0, 2, 3, 1)):
        assert (weight.reshape(-1, length).count_nonzero(1) == kept).all()
    assert model.first.weight.all()


def test_a_pruned_filter_leaves_a_dead_channel(device):
    model = Residual().to(device)
    optimizer = AdaPG(weight_groups(model, None))
    sparsify = SparsityScheduler(optimizer, 0.5, 30, pattern="filters", model=model)
    train(model, optimizer, range(35), sparsify)
    for mode in (model.train, model.eval):
        mode()(PIXELS[:50].to(device))
        for layer, output in [(model.first, model.skip), (model.second, model.branch)]:
            dead = ~layer.weight.flatten(1).any(1)
            assert dead.sum() == 4 and not layer.bias[dead].any() and not output[:, dead].any()
            assert output[:, ~dead].abs().sum((0, 2, 3)).all()
    assert model.head.weight.all() and model.shared_norm.weight.all()
    assert not any(m._forward_hooks or m._forward_pre_hooks for m in model.modules())


@pytest.mark.parametrize("compiled", [False, True])
def test_filters_of_transposed_and_linear_layers(compiled):
    model = nn.Sequential(
        *(nn.Unflatten(1, (4, 16)), nn.ConvTranspose1d(4, 7, 1), nn.BatchNorm1d(7), nn.Flatten()),
        *(nn.Linear(112, 13), nn.LayerNorm(13), nn.Linear(13, 10)),
    )
    optimizer = AdaPG(model.parameters())
    sparsify = SparsityScheduler(optimizer, 0.4, 20, pattern="filters", model=model)
    train(
        torch.compile(model, backend="eager") if compiled else model, optimizer, range(20), sparsify
    )
    assert (~model[:3](PIXELS).any(0).any(1)).sum() == (~model[1].weight.any(0)).sum() == 3
    assert (~model[:6](PIXELS).any(0)).sum() == (~model[4].weight.any(1)).sum() == 5


@pytest.mark.parametrize("accelerate", [False, True])
def test_on_a_fixed_objective_the_rest_is_fitted_exactly(accelerate):
    inputs, w = torch.randn(100, 12).double(), variable(1, 12)
    targets = inputs[:, :3].sum(1) + 0.1 * torch.randn(100)
    optimizer = AdaPG([w], accelerate=accelerate)
    closure = closure_of(optimizer, lambda: mse_loss(inputs @ w[0], targets))
    sparsify = SparsityScheduler(optimizer, 0.75, 40)
    for _ in range(40):
        optimizer.step(closure)
        sparsify.step()
    assert minimize(optimizer, closure).converged and not w[0, 3:].any()
    assert_close(w[0, :3].detach(), torch.linalg.lstsq(inputs[:, :3], targets).solution)


def build(pattern):
    model = Residual()
    optimizer = AdaPG(weight_groups(model, prox.L1(1e-5)))
    params = [model.second.weight, model.head.weight] if pattern == "2:4" else None
    sparsify = SparsityScheduler(optimizer, 0.5, 30, pattern=pattern, params=params, model=model)
    return model, optimizer, sparsify


@pytest.mark.parametrize("pattern", [None, "2:4", "filters"])
@pytest.mark.parametrize("stop", [0, 2, 14, 20])
def test_resume_is_bit_identical(pattern, stop):
    model, optimizer, sparsify = first = build(pattern)
    train(model, optimizer, range(stop), sparsify)
    torch.save([each.state_dict() for each in first], file := io.BytesIO())
    model.skip = model.branch = None
    pickled, loaded = pickle.loads(pickle.dumps(first)), build(pattern)
    for each, state in zip(loaded, torch.load(io.BytesIO(file.getvalue()), weights_only=True)):
        each.load_state_dict(state)
    for run in (first, pickled, loaded):
        train(*run[:2], range(stop, 24), run[2])
        assert_identical(run[0].parameters(), model.parameters())


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
def test_checkpoint_of_each_format_loads_whole_and_goes_on(version):
    saved = torch.load(CHECKPOINTS / f"format_{version}.pt", weights_only=True)["pruning"]
    model, _, sparsify = pruning_run(range(12, 30), saved)
    (held,) = saved[2]["masks"]
    assert 0 < held.sum() < zeros_in([model.weight]) == 9 and not model.weight[held].any()
    assert sparsify.state_dict()["steps"] == 30


def test_foreign_checkpoints_are_refused_and_change_nothing():
    model, optimizer, sparsify = build(None)
    train(model, optimizer, range(14), sparsify)
    before = copy.deepcopy(sparsify.state_dict())
    for state, message in [
        (optimizer.state_dict(), "param_groups"),
        (build("filters")[2].state_dict(), "'filters'"),
        ({**before, "masks": before["masks"][::-1]}, "shapes"),
        ({**before, "format": FORMAT + 1}, "upgrade"),
        ({**before, "sparsity": 0.1, "steps": -1}, "steps"),
    ]:
        with pytest.raises(ValueError, match=message):
            sparsify.load_state_dict(state)
        after = sparsify.state_dict()
        assert_identical(after["masks"], before["masks"])
        assert {**after, "masks": 0} == {**before, "masks": 0}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparsity": 98}, "under 1, got 98"),
        ({"sparsity": -0.1}, "sparsity.*-0.1"),
        ({"total_steps": 0}, "total_steps.*0"),
        ({"pattern": "rows"}, "'rows'"),
        ({"pattern": "4:2"}, "'4:2'"),
        ({"pattern": "2:4", "sparsity": 0.9}, "0.5, got 0.9"),
        ({"pattern": "7:14"}, "no multiple of 14"),
        ({"pattern": "filters"}, "model="),
        ({"pattern": "filters", "model": perceptron()}, "no filters"),
        ({"params": [variable(3, 3)]}, r"optimizer.*\(3, 3\)"),
        ({"params": []}, "nothing to prune"),
        ({"optimizer": torch.optim.SGD([variable(2, 2)])}, "AdaPG, got SGD"),
    ],
)
def test_bad_arguments(options, message):
    usual = {"optimizer": AdaPG(perceptron().parameters()), "sparsity": 0.5, "total_steps": 10}
    with pytest.raises((ValueError, TypeError), match=message):
        SparsityScheduler(**usual | options)


@pytest.mark.parametrize("stochastic", [True, None])
def test_a_hard_limit_that_empties_a_weight_names_the_scheduler(stochastic):
    model = perceptron()
    optimizer = AdaPG(weight_groups(model, prox.Joint(prox.TopK(10))), stochastic=stochastic)
    with pytest.warns(AdaPGWarning, match=r"shape \(48, 64\).*SparsityScheduler") as caught:
        train(model, optimizer, range(20))
    assert len(caught) == 1 and zeros_in(weights_of(model)) == 4222


def test_steps_grow_with_the_root_of_what_is_pruned():
    optimizer = AdaPG((model := perceptron()).parameters())
    train(model, optimizer, range(20))
    twin, dense = copy.deepcopy((model, optimizer))
    SparsityScheduler(optimizer, 0.9, 1).step()
    train(model, optimizer, [20])
    train(twin, dense, [20])
    assert optimizer.step_size == pytest.approx(dense.step_size * (4310 / (4310 - 3809)) ** 0.5)


@pytest.mark.parametrize("target", [0.5, 0.9, 0.95])
def test_the_zeros_of_weights_that_are_loaded_before_the_first_step_stay(target):
    sparse = perceptron()
    SparsityScheduler(AdaPG(sparse.parameters()), 0.9, 1).step()
    optimizer = AdaPG((model := perceptron()).parameters())
    sparsify = SparsityScheduler(optimizer, target, 30)
    model.load_state_dict(sparse.state_dict())
    train(model, optimizer, range(30), sparsify)
    assert not any(new[old == 0].any() for new, old in zip(weights_of(model), weights_of(sparse)))
    assert zeros_in(weights_of(model)) == round(max(target, 0.9) * 4232)


@pytest.mark.parametrize("initialize", [nn.init.zeros_, nn.init.eye_])
def test_a_layer_that_starts_at_zero_or_as_an_identity_is_trained(initialize):
    model = perceptron()
    initialize(model[4].weight)
    optimizer = AdaPG(model.parameters())
    train(model, optimizer, range(5), SparsityScheduler(optimizer, 0.5, 100))
    assert model[4].weight.count_nonzero() > 100
