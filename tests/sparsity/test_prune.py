"""`prune` on real architectures, and on data as users give it."""

import copy
from collections import Counter

import pytest
import torch
import transformers
from torch import nn
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, SparsityScheduler, compact, prune

from ..digits import DIGITS, PIXELS, held_out_accuracy
from ..problems import assert_identical
from .architectures import ARCHITECTURES, mixtral, text
from .test_architectures import (
    TRANSFORMERS,
    assert_only_hidden_layers_have_zeros,
    built,
    by_output,
    compacted,
    layers_of,
    logits,
)
from .test_scheduler import perceptron, train, weights_of, zeros_in

SMALL = [name for name in ARCHITECTURES if name not in ("ResNet-18", "ResNet-50", "MobileNetV2")]
PATTERNS = [None, "2:4", "filters"]
each_pattern = pytest.mark.parametrize("pattern", PATTERNS)
BATCHES = PIXELS[:1500].split(300)


def error_of(model, dense, inputs):
    with torch.no_grad():
        found, expected = logits(model.eval(), inputs), logits(dense.eval(), inputs)
    return ((found - expected).norm() / expected.norm()).item()


def batches_for(name, device="cpu"):
    """Two new ones, of 32 samples each."""
    sample = built(name, device)[1]
    if isinstance(sample, dict):
        return [{"input_ids": ids} for ids in torch.randint(50, (2, 32, 12)).to(device)]
    return torch.randn(2, 32, *sample.shape[1:]).to(device).unbind()


def assert_the_refit_helps(pruned, dense, held_out):
    masked = copy.deepcopy(dense)
    for own, other in zip(masked.parameters(), pruned.parameters()):
        own.data *= other != 0
    errors = [sum(error_of(each, dense, batch) for batch in held_out) for each in (pruned, masked)]
    assert errors[0] < errors[1]


def is_untouched(model):
    hooks = any(m._forward_hooks or m._forward_pre_hooks for m in model.modules())
    return not hooks and not any("forward" in vars(m) for m in model.modules())


@pytest.fixture(scope="module")
def classifier():
    torch.manual_seed(0)
    model = perceptron()
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(150):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(PIXELS[:1500]), DIGITS[:1500]).backward()
        optimizer.step()
    return model


@pytest.mark.parametrize("name", SMALL)
def test_the_share_is_exact_and_the_refit_helps(name, device):
    model, _ = built(name, device)
    dense = copy.deepcopy(model)
    report = prune(model, batches_for(name, device), 0.6)
    weights = torch.cat([layer.weight.flatten() for layer in layers_of(model)[:-1]])
    assert report.reached and (weights == 0).sum() == round(0.6 * len(weights))
    assert_only_hidden_layers_have_zeros(model)
    assert_identical(model.buffers(), dense.buffers())
    assert model.training and is_untouched(model)
    assert_the_refit_helps(model, dense, batches_for(name, device))


@pytest.mark.parametrize("name", ["U-Net", "GPT-2", "Llama"])
def test_two_of_four_runs_along_each_layer_s_inputs(name, device):
    model, inputs = built(name, device)
    if name == "U-Net":
        with pytest.warns(AdaPGWarning, match=r"\(8, 3, 3, 3\).*stay dense") as caught:
            prune(model, [inputs], 0.5, "2:4")
        assert caught[0].filename == __file__
    else:
        prune(model, [inputs], 0.5, "2:4")
    for weight in map(by_output, layers_of(model)[name == "U-Net" : -1]):
        assert (weight.reshape(-1, 4).count_nonzero(1) == 2).all()


@pytest.mark.parametrize("name", SMALL)
def test_half_of_the_units_go_and_compact_cuts_them_out(name, device):
    model, inputs = built(name, device)
    dense = copy.deepcopy(model)
    assert prune(model, batches_for(name, device), 0.5, "filters").reached
    small = compacted(name, model, inputs)
    assert error_of(small, model, inputs) < 1e-5
    for before, after in zip(layers_of(dense)[:-1], layers_of(small)):
        # A transformer's stream keeps its width, and so do the layers from and to it alone.
        is_halved = 2 * after.weight.numel() <= before.weight.numel()
        assert is_halved or (name in TRANSFORMERS and len(by_output(after)) == 32)
    assert_the_refit_helps(model, dense, batches_for(name, device))


@each_pattern
@pytest.mark.parametrize("implementation", ["eager", "grouped_mm"])
def test_stacked_experts(pattern, implementation):
    model = mixtral(implementation)
    dense, inputs = copy.deepcopy(model), text()
    assert prune(model, batches_for("Llama"), 0.5, pattern).reached
    for layer in model.model.layers:
        for stack in (layer.mlp.experts.gate_up_proj, layer.mlp.experts.down_proj):
            assert_close((stack == 0).float().mean((1, 2)), torch.full([4], 0.5), atol=0.05, rtol=0)
            assert pattern != "2:4" or (stack.reshape(-1, 4).count_nonzero(1) == 2).all()
    assert_the_refit_helps(model, dense, batches_for("Llama"))
    if pattern == "filters":
        small = compact(model, inputs)
        assert small.model.layers[0].mlp.experts.down_proj.shape == (4, 32, 24)
        assert small.config.intermediate_size == 24 and error_of(small, model, text()) < 1e-5


@each_pattern
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
def test_a_trained_classifier_stays_accurate(pattern, dtype, classifier):
    model = copy.deepcopy(classifier).to(dtype)
    prune(model, (batch.to(dtype) for batch in BATCHES), 0.5, pattern)
    assert {p.dtype for p in model.parameters()} == {dtype}
    assert held_out_accuracy(model.float()) > held_out_accuracy(classifier) - 0.02


@each_pattern
@pytest.mark.parametrize("data", [PIXELS[:1], torch.zeros(9, 64), PIXELS[:1].expand(500, -1)])
def test_too_little_data_leaves_weights_of_the_old_size(pattern, data, classifier):
    model = copy.deepcopy(classifier)
    assert prune(model, [data], 0.5, pattern).reached
    for new, old in zip(weights_of(model), weights_of(classifier)):
        assert new.norm() < 1.5 * old.norm()
    assert error_of(model, classifier, data) < 0.3


@each_pattern
def test_the_units_of_the_features_do_not_matter(pattern, classifier):
    """Powers of two change no rounding. Pixels that are always zero have no unit."""
    scales = 2.0 ** torch.randint(-20, 20, (64,))
    data = [batch + 0.01 * torch.rand_like(batch) for batch in BATCHES]
    plain, raw = copy.deepcopy(classifier), copy.deepcopy(classifier)
    raw[0].weight.data /= scales
    prune(plain, data, 0.5, pattern)
    prune(raw, [batch * scales for batch in data], 0.5, pattern)
    assert_close(raw(PIXELS * scales), plain(PIXELS))


@each_pattern
@pytest.mark.parametrize(
    ("last", "error", "message"),
    [
        (torch.full((3, 64), torch.nan), ValueError, r"\d.weight.*NaN"),
        (torch.ones(3, 5), ValueError, "shapes.*batch 5"),
        ([PIXELS, DIGITS], ValueError, r"batch 5.*inputs for inputs, _ in loader"),
    ],
)
def test_a_bad_batch_is_named_and_changes_nothing(pattern, last, error, message, classifier):
    model = copy.deepcopy(classifier)
    with pytest.raises(error, match=message):
        prune(model, [*BATCHES, last], 0.5, pattern)
    assert_identical(model.parameters(), classifier.parameters())
    assert is_untouched(model)


def test_an_interrupt_at_the_last_layer_changes_nothing():
    model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(5)))
    before, data = copy.deepcopy(model), torch.randn(40, 8)
    dense_inputs = model[:3](data)

    def interrupt(layer, inputs, outputs):
        if not torch.allclose(inputs[0], dense_inputs, atol=1e-4):
            raise KeyboardInterrupt

    with model[3].register_forward_hook(interrupt), pytest.raises(KeyboardInterrupt):
        prune(model, data, 0.5)
    assert_identical(model.parameters(), before.parameters())
    assert is_untouched(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": []}, "no batch"),
        ({"data": "some text"}, "batches.*got str"),
        ({"sparsity": 50}, "under 1, got 50"),
        ({"pattern": "2:4", "sparsity": 0.9}, "0.5, got 0.9"),
        ({"multiple_of": 8}, 'need pattern="filters"'),
        ({"pattern": "filters", "multiple_of": 0}, "multiple_of.*0"),
        ({"pattern": "filters", "head_sparsity": 0.5}, "no attention head"),
        ({"params": [torch.ones(2, 2)]}, r"tensors of the model.*\(2, 2\)"),
        ({"model": perceptron().to("meta")}, "meta device"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        prune(**{"model": perceptron(), "data": BATCHES, "sparsity": 0.5} | options)


def test_params_choose_the_layers_and_one_with_no_inputs_is_refused():
    model, inputs = built("Llama")
    prune(model, inputs, 0.5, params=[model.lm_head.weight])
    assert zeros_in(model.parameters()) == zeros_in([model.lm_head.weight]) == 800
    with pytest.raises(ValueError, match=r"embed_tokens\.weight cannot be pruned"):
        prune(model, inputs, 0.5, params=[model.model.embed_tokens.weight])


@each_pattern
def test_a_model_that_is_set_up_for_inference_gives_the_same(pattern, classifier):
    plain, frozen = copy.deepcopy(classifier), copy.deepcopy(classifier).requires_grad_(False)
    prune(plain, BATCHES, 0.5, pattern)
    with torch.inference_mode(), torch.autocast("cpu"):
        prune(torch.compile(frozen, backend="eager"), [b.clone() for b in BATCHES], 0.5, pattern)
    assert_identical(frozen.parameters(), plain.parameters())
    assert not any(p.requires_grad for p in frozen.parameters())


def test_a_frozen_layer_is_spared():
    model = perceptron()
    model[0].requires_grad_(False)
    notes = [layer.note for layer in prune(model, BATCHES, 0.5).layers]
    assert notes == ["is frozen", "", "is an output layer"]


def test_padding_has_no_say():
    first, inputs = built("Llama")
    second = copy.deepcopy(first)
    other_padding = inputs["input_ids"].where(inputs["attention_mask"] == 1, 7)
    prune(first, [transformers.BatchEncoding(inputs)], 0.5)
    prune(second, [inputs | {"input_ids": other_padding}], 0.5)
    assert_close(first.state_dict(), second.state_dict())


@pytest.mark.parametrize(("first", "second"), [(None, None), ("2:4", "filters"), ("filters", None)])
def test_earlier_zeros_stay(first, second, classifier):
    model = copy.deepcopy(classifier)
    prune(model, BATCHES, 0.5, first)
    masks = [weight == 0 for weight in weights_of(model)]
    assert prune(model, BATCHES, 0.75, second).reached
    assert not any(weight[mask].any() for weight, mask in zip(weights_of(model), masks))


@each_pattern
def test_a_scheduler_holds_the_zeros_while_the_model_trains_on(pattern, classifier):
    model = copy.deepcopy(classifier)
    prune(model, BATCHES, 0.5, pattern)
    before = [p == 0 for p in model.parameters()]
    optimizer = AdaPG(model.parameters())
    options = {"pattern": pattern, "model": model, "example_inputs": BATCHES[0]}
    sparsify = SparsityScheduler(optimizer, 0.5, 30, **options).attach()
    assert sparsify.report().reached
    train(model, optimizer, range(30))
    assert_identical([p == 0 for p in model.parameters()], before)


def test_each_block_runs_a_fixed_number_of_times():
    def runs_of_first_block(depth):
        blocks = [nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8)) for _ in range(depth)]
        calls = Counter()
        blocks[0][1].register_forward_hook(lambda *_: calls.update("x"))
        prune(nn.Sequential(*blocks), torch.randn(3, 20, 8).unbind(), 0.5)
        return calls["x"]

    assert runs_of_first_block(3) == runs_of_first_block(12)


class Wired(nn.Module):
    """The layers are in a list, whose finished blocks may be skipped, or in a dict."""

    def __init__(self, wiring, is_list):
        super().__init__()
        torch.manual_seed(1)
        layers = {str(at): nn.Linear(8, 8) for at in range(4)}
        self.body = nn.ModuleList(layers.values()) if is_list else nn.ModuleDict(layers)
        self.mix, self.head, self.wiring = nn.Linear(8, 8), nn.Linear(8, 2), wiring

    def forward(self, x):
        return self.head(self.mix(self.wiring(x, *self.body.children())).tanh())


@pytest.mark.parametrize(
    "wiring",
    [
        lambda x, a, b, c, d: d(c(b(a(x).relu_()).mul_(2))),
        lambda x, a, b, c, d: a(b(c(d(x.mul_(2))))),
        lambda x, a, b, c, d: a(x) * b(x.sin()) + c(x.cos()) * d(x.abs()),
        lambda x, a, b, c, d: (y := a(x)) * d(c(b(y)).tanh()),
        lambda x, a, b, c, d: d(b(a(c(b(a(x)).tanh())))),
    ],
    ids=["chain", "reversed", "parallel", "long skip", "shared"],
)
def test_skipping_finished_blocks_changes_no_result(wiring):
    data, models = torch.randn(3, 50, 8).unbind(), [Wired(wiring, each) for each in (True, False)]
    for model in models:
        prune(model, data, 0.5)
    assert_identical(*(model.parameters() for model in models))


def test_attention_of_torch_is_pruned_though_it_calls_no_linear_layer():
    model = nn.Transformer(16, 2, 1, 1, 32, batch_first=True)
    data = [(torch.randn(8, 9, 16), torch.randn(8, 5, 16)) for _ in range(4)]
    report = prune(model, data, 0.5, params=weights_of(model))
    assert {layer.zeros for layer in report.layers} == {0.5}


def test_progress_is_shown(capsys):
    prune(perceptron(), BATCHES, 0.5, progress=True)
    assert "prune: 100%" in capsys.readouterr().err
