"""Which layers are spared, and the report that says so."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from torch_adapg import AdaPG, AdaPGWarning, SparsityScheduler

from ..digits import held_out_accuracy
from .architectures import ARCHITECTURES, mixtral, text
from .test_scheduler import perceptron, train, weights_of, zeros_in


class TwoHeads(nn.Module):
    """Neither head is defined last."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.body = nn.Linear(20, 6), nn.Linear(20, 4), nn.Linear(8, 20)

    def forward(self, pixels):
        hidden = self.body(pixels.view(-1, 8, 8)).relu_().mean(1)
        return torch.cat([self.first(hidden), self.second(hidden)], 1)


def pruned(model, sparsity, steps=40, /, **options):
    optimizer = AdaPG(model.parameters())
    sparsify = SparsityScheduler(optimizer, sparsity, steps, **{"model": model} | options)
    train(model, optimizer, range(steps), sparsify)
    return sparsify


@pytest.mark.parametrize("pattern", [None, "2:4", "filters"])
@pytest.mark.parametrize("inputs", [None, torch.ones(2, 64)])
def test_every_output_layer_is_spared(pattern, inputs):
    pruned(model := TwoHeads(), 0.5, pattern=pattern, example_inputs=inputs)
    assert zeros_in([model.body.weight]) == 80
    assert model.first.weight.any(1).all() and model.second.weight.any(1).all()


def test_a_model_that_is_one_layer_is_pruned():
    pruned(model := nn.Linear(64, 10), 0.5)
    assert zeros_in([model.weight]) == 320


def test_tied_and_parametrized_weights_are_spared():
    square = [nn.Linear(10, 10) for _ in range(3)]
    square[1].weight = square[0].weight
    parametrizations.orthogonal(square[2], use_trivialization=False, orthogonal_map="cayley")
    model = nn.Sequential(nn.Linear(64, 10), *square, nn.Linear(10, 10))
    notes = [layer.note for layer in pruned(model, 0.5).report().layers]
    assert notes == ["", "is tied", "has a parametrization", "is an output layer"]
    assert zeros_in(weights_of(model)) == zeros_in([model[0].weight]) == 320


@pytest.mark.parametrize("has_model", [False, True])
def test_a_layer_that_is_frozen_later_is_left_alone(has_model):
    optimizer = AdaPG((model := perceptron()).parameters())
    sparsify = SparsityScheduler(optimizer, 0.8, 40, model=model if has_model else None)
    before = model[0].requires_grad_(False).weight.clone()
    train(model, optimizer, range(40), sparsify)
    assert torch.equal(model[0].weight, before) and sparsify.report().layers[0].note == "is frozen"
    assert zeros_in(weights_of(model)) == round(0.8 * (960 if has_model else 1160))


@pytest.mark.parametrize("share", [0.0, 1e-6])
def test_a_layer_does_not_go_first_for_having_had_little_gradient(share):
    model = nn.Sequential(*(nn.Linear(64, 64) for _ in range(3)))
    model[1].weight.register_hook(lambda gradient: share * gradient)
    pruned(model, 0.6, model=None)
    assert 0.3 < zeros_in([model[1].weight]) / 64**2 < 0.9


def test_a_layer_of_small_weights_is_not_emptied():
    model = perceptron()
    model[2].weight.data *= 1e-6
    SparsityScheduler(AdaPG(model.parameters()), 0.9, 1).step()
    assert model[2].weight.count_nonzero() == 9 and zeros_in(weights_of(model)) == 3809


@pytest.mark.parametrize("has_model", [False, True])
def test_weight_norm_keeps_its_lengths_and_an_entry_in_each_row(has_model):
    model = perceptron()
    for layer in model[:3:2]:
        parametrizations.weight_norm(layer)
    report = pruned(model, 0.9, 400, model=model if has_model else None).report()
    assert report.reached and held_out_accuracy(model) > 0.75
    assert all(layer.weight.any(1).all() for layer in model[:3:2])
    assert zeros_in([model[0].weight, model[2].weight]) > 0.89 * 4032


@pytest.mark.parametrize("pattern", [None, "filters"])
def test_a_sparsity_that_would_empty_a_layer_is_refused_with_its_name(pattern):
    model = nn.Sequential(nn.Linear(4, 9), nn.Linear(9, 2), nn.Linear(2, 2))
    with pytest.raises(ValueError, match=r"0.99 would empty a layer, such as 1.weight"):
        SparsityScheduler(AdaPG(model.parameters()), 0.99, 9, pattern=pattern, model=model)


@pytest.mark.parametrize("name", ["U-Net", "ResNeXt", "ViT"])
def test_the_report_counts_the_multiply_adds_that_torch_does(name):
    model, inputs = ARCHITECTURES[name]()
    sparsify = SparsityScheduler(
        AdaPG(model.parameters()), 0.5, 1, model=model, example_inputs=inputs
    )
    with FlopCounterMode(display=False) as counter:
        model(inputs)
    counts = counter.get_flop_counts()
    ran = [layer for layer in sparsify.report().layers if layer.multiply_adds]
    assert len(ran) > 10
    for layer in ran:
        assert 2 * layer.multiply_adds == sum(
            counts[f"{type(model).__name__}.{layer.name}"].values()
        )


def test_the_report_has_each_layer_and_says_when_a_run_stops_short():
    optimizer = AdaPG((model := perceptron()).parameters())
    options = {"pattern": "filters", "model": model, "example_inputs": torch.ones(1, 64)}
    sparsify = SparsityScheduler(optimizer, 0.5, 40, **options)
    train(model, optimizer, range(14), sparsify)
    report = sparsify.report()
    assert not report.reached and 0 < report.sparsity < 0.5
    assert "Short of the target of 50%" in str(report) and "14 of 40 steps" in str(report)

    train(model, optimizer, range(14, 24), sparsify)
    report = sparsify.report()
    lines = [" ".join(line.split()) for line in str(report).splitlines()]
    assert lines[1:] == [
        "0 50.0% 24 of 48 1536 of 3072 1536 of 3072",
        "2 75.0% 10 of 20 240 of 960 240 of 960",
        "4 50.0% 10 of 10 100 of 200 100 of 200 is an output",
        "all weights 55.7% 44 of 78 1876 of 4232 1876 of 4232",
        "Reached the target of 50%: 50.0% of the chosen units are pruned after 24 of 40 steps.",
    ]
    assert report._repr_html_().count("<tr>") == 5
    assert [bar.get_width() for bar in report.plot().patches] == [50, 75, 50]


def test_a_model_can_be_copied_while_its_first_pass_is_watched():
    sparsify = SparsityScheduler(AdaPG((model := TwoHeads()).parameters()), 0.5, 1, model=model)
    loss = model(torch.ones(2, 64)).sum()
    assert copy.deepcopy(model)(torch.ones(2, 64)).sum() == loss
    assert [layer.note for layer in sparsify.report().layers] == [*["is an output layer"] * 2, ""]


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_activation_checkpointing_makes_no_layer_an_output_layer(is_reentrant):
    sparsify = SparsityScheduler(AdaPG((model := perceptron()).parameters()), 0.5, 1, model=model)
    hidden = checkpoint(model[1:4], model[0](torch.ones(2, 64)), use_reentrant=is_reentrant)
    model[4](hidden).sum().backward()
    assert [layer.note for layer in sparsify.report().layers] == ["", "", "is an output layer"]


@pytest.mark.parametrize("pattern", [None, "2:4", "filters"])
def test_the_report_counts_the_weights_as_they_are_now(pattern):
    model = perceptron()
    dense = copy.deepcopy(model.state_dict())
    sparsify = pruned(model, 0.5, 20, pattern=pattern)
    assert sparsify.report().reached
    model.load_state_dict(dense)
    report = sparsify.report()
    assert not report.reached and report.sparsity == 0 and "earlier checkpoint" in report.summary


def test_half_of_the_entries_are_not_two_of_four():
    sparsify = pruned(model := perceptron(), 0.5, 20, pattern="2:4")
    model[0].weight.data = model[0].weight.data.abs().sort(1).values
    assert sparsify.report().sparsity == 0.5 and not sparsify.report().reached


@pytest.mark.parametrize("is_traced", [False, True])
def test_two_of_four_runs_along_the_inputs_of_stacked_experts(is_traced):
    model = mixtral("grouped_mm")
    options = {"pattern": "2:4", "model": model, "example_inputs": text() if is_traced else None}
    SparsityScheduler(AdaPG(model.parameters()), 0.5, 1, **options).step()
    for stack in model.model.layers[0].mlp.experts.parameters():
        assert (stack.reshape(-1, 4).count_nonzero(1) == 2).all()


class Experts(nn.Module):
    """Its inputs run along the stack's dimension 1, which only a pass can show."""

    def __init__(self):
        super().__init__()
        self.first, self.stack = nn.Linear(8, 16), nn.Parameter(torch.randn(2, 16, 16))
        self.last = nn.Linear(16, 2)

    def forward(self, x):
        return self.last((self.first(x) @ self.stack).sum(0))


def test_a_stack_of_unknown_layout_needs_example_inputs():
    optimizer = AdaPG((model := Experts()).parameters())
    with pytest.warns(AdaPGWarning, match=r"stack \(2, 16, 16\).*example_inputs"):
        SparsityScheduler(optimizer, 0.5, 1, pattern="2:4", model=model).step()
    assert model.stack.all()
    options = {"pattern": "2:4", "model": model, "example_inputs": torch.randn(3, 8)}
    SparsityScheduler(optimizer, 0.5, 1, **options).step()
    assert (model.stack.mT.reshape(-1, 4).count_nonzero(1) == 2).all()
