"""Each pattern on small configurations of real architectures, checked by what the model does."""

import copy

import pytest
import torch
import transformers
from torch import nn
from torch.testing import assert_close
from transformers.pytorch_utils import Conv1D

from torch_adapg import AdaPG, AdaPGWarning, SparsityScheduler, compact, prox, weight_groups

from ..digits import DIGITS, PIXELS
from ..problems import assert_identical
from .architectures import ARCHITECTURES, SHAPE

each_architecture = pytest.mark.parametrize("name", ARCHITECTURES)
TRANSFORMERS = "ViT", "BERT", "GPT-2", "Llama"
STEPS = 5


def built(name, device="cpu", dtype=torch.float32):
    model, inputs = ARCHITECTURES[name]()
    if isinstance(inputs, dict):
        return model.to(device, dtype), {key: value.to(device) for key, value in inputs.items()}
    return model.to(device, dtype), inputs.to(device, dtype)


def logits(model, inputs):
    output = model(**inputs) if isinstance(inputs, dict) else model(inputs)
    return getattr(output, "logits", output)


def train(model, inputs, optimizer, steps=STEPS):
    for _ in range(steps):
        optimizer.zero_grad()
        found = logits(model.train(), inputs).float()
        (found - torch.randn_like(found)).square().mean().backward()
        optimizer.step()


def pruned(name, sparsity, pattern, *where, traced=False):
    model, inputs = built(name, *where)
    optimizer = AdaPG(model.parameters(), stochastic=True)
    options = {"pattern": pattern, "model": model, "example_inputs": inputs if traced else None}
    sparsify = SparsityScheduler(optimizer, sparsity, STEPS, **options).attach()
    train(model, inputs, optimizer)
    assert sparsify.report().reached
    return model, inputs


def compacted(name, model, inputs):
    """These configurations tie the number of heads to the hidden size."""
    if name not in ("BERT", "GPT-2"):
        return compact(model, inputs)
    with pytest.warns(AdaPGWarning, match="load_compact"):
        return compact(model, inputs)


def layers_of(model):
    """In each of these models, the output layer is defined last."""
    kinds = nn.Linear, nn.Conv2d, nn.ConvTranspose2d, Conv1D
    return [layer for layer in model.modules() if isinstance(layer, kinds)]


def by_output(layer):
    """Its weight, with the outputs first and the inputs last."""
    is_transposed = isinstance(layer, (nn.ConvTranspose2d, Conv1D))
    return (layer.weight.transpose(0, 1) if is_transposed else layer.weight).movedim(1, -1)


def assert_only_hidden_layers_have_zeros(model):
    hidden = {layer.weight for layer in layers_of(model)[:-1]}
    for name, p in model.named_parameters():
        if p.ndim > 1:
            # The padding token's row starts at zero.
            assert p.any() if p in hidden else p[1:].all(), name


@each_architecture
def test_the_share_is_exact_over_the_hidden_layers_and_none_is_empty(name):
    model, _ = pruned(name, 0.9, None)
    weights = torch.cat([layer.weight.flatten() for layer in layers_of(model)[:-1]])
    assert (weights == 0).sum() == round(0.9 * len(weights))
    assert_only_hidden_layers_have_zeros(model)
    for layer in layers_of(model):
        assert layer.weight.count_nonzero() >= layer.weight.numel() // 101


@each_architecture
def test_two_of_four_runs_along_each_layer_s_inputs(name):
    if name in ("BERT", "GPT-2", "Llama"):
        model, _ = pruned(name, 0.5, "2:4")
    else:
        with pytest.warns(AdaPGWarning, match=r"weight \(\d+, 3, .*stay dense"):
            model, _ = pruned(name, 0.5, "2:4")
    assert_only_hidden_layers_have_zeros(model)
    for weight in map(by_output, layers_of(model)[:-1]):
        if weight.shape[-1] % 4:
            assert weight.all()
        else:
            assert (weight.reshape(-1, 4).count_nonzero(1) == 2).all()


@each_architecture
def test_half_of_the_units_go_and_the_compact_model_gives_the_same(name, device):
    model, inputs = pruned(name, 0.5, "filters", device, traced=True)
    before = copy.deepcopy(model.state_dict())
    small = compacted(name, model, inputs)
    assert_identical(model.state_dict().values(), before.values())
    assert small.training and all(layer.training for layer in model.modules())

    other = built(name, device)[1]
    assert_close(logits(small.eval(), other), logits(model.eval(), other), atol=1e-4, rtol=1e-4)
    pairs = [[*map(by_output, pair)] for pair in zip(layers_of(model), layers_of(small))]
    assert len(pairs[-1][1]) == len(pairs[-1][0])
    for masked, kept in pairs[:-1]:
        assert kept.flatten(1).any(1).all() and masked.count_nonzero() == kept.numel()
        # A transformer's residual stream keeps its width, so some layers lose inputs instead.
        is_halved = 2 * len(kept) == len(masked)
        assert is_halved or (name in TRANSFORMERS and len(kept) == len(masked) == 32)
    train(small, other, AdaPG(small.parameters()), 1)


@pytest.mark.parametrize("name", ["U-Net", "Llama"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_in_half_precision(name, dtype):
    model, inputs = pruned(name, 0.5, "filters", "cpu", dtype, traced=True)
    small = compact(model, inputs)
    assert {p.dtype for p in small.parameters()} == {dtype}
    assert sum(map(torch.numel, small.parameters())) < 0.7 * sum(
        map(torch.numel, model.parameters())
    )
    inputs = built(name)[1]
    outputs = (logits(each.float().eval(), inputs) for each in (small, model))
    assert_close(*outputs, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["GPT-2", "Llama"])
def test_a_compact_language_model_generates_the_same_text_from_its_cache(name):
    model, inputs = pruned(name, 0.5, "filters", traced=True)
    prompt, options = inputs["input_ids"][1:2, :4], {"max_new_tokens": 6, "pad_token_id": 1}
    models = model.double().eval(), compacted(name, model, inputs)
    assert_identical(*(each.generate(prompt, **options) for each in models))


@pytest.mark.parametrize(("kind", "weight"), [("ResNet", 0.01), ("ViT", 0.007)])
def test_a_group_prox_on_coupled_channels_leaves_an_accurate_model_that_compacts(kind, weight):
    residual = {"embedding_size": 32, "hidden_sizes": [32], "depths": [1], "layer_type": "basic"}
    attention = SHAPE | {"image_size": 8, "patch_size": 4, "num_hidden_layers": 1}
    shape = residual if kind == "ResNet" else attention
    config = transformers.AutoConfig.for_model(kind.lower(), num_channels=1, num_labels=10, **shape)
    model = transformers.AutoModelForImageClassification.from_config(config)
    images = PIXELS.view(-1, 1, 8, 8)
    optimizer = AdaPG(weight_groups(model, prox.GroupLasso(weight), example_inputs=images[:2]))
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for rows in torch.randint(1500, (400, 32)):
        optimizer.zero_grad()
        model(images[rows], labels=DIGITS[rows]).loss.backward()
        optimizer.step()
        decay.step()
    if kind == "ResNet":  # The block's inner width and its stream's differ.
        with pytest.warns(AdaPGWarning, match="load_compact"):
            small = compact(model.eval(), images[:2])
    else:
        small = compact(model.eval(), images[:2])
    assert_close(found := logits(small, images), logits(model, images), atol=1e-4, rtol=1e-4)
    assert (found.argmax(1) == DIGITS)[1500:].float().mean() > 0.8
    assert small.num_parameters() < 0.9 * model.num_parameters()


def test_the_layout_of_two_of_four_is_that_of_torch_s_semi_structured_tensors():
    """Only the product with such a tensor needs a GPU."""
    conversions = pytest.importorskip("torch.sparse._semi_structured_conversions")
    model, _ = pruned("GPT-2", 0.5, "2:4", "cpu", torch.bfloat16)
    for weight in map(by_output, layers_of(model)[:-1]):
        parts = conversions.sparse_semi_structured_from_dense_cutlass(weight.detach().contiguous())
        assert_identical([conversions.sparse_semi_structured_to_dense_cutlass(*parts)], [weight])
