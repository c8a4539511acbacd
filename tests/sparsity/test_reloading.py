"""A compact model comes back from its files: by `from_pretrained`, or by `load_compact`."""

import copy

import pytest
import torch
import transformers
from safetensors.torch import load_file
from torch import nn
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, SparsityScheduler, compact, load_compact, prune

from ..problems import assert_identical
from ..programs import python
from .architectures import ARCHITECTURES, GROUPED, images, text
from .test_architectures import compacted, logits

WITHOUT_THE_PACKAGE = """
import sys
import torch
from transformers import AutoModelForCausalLM

for folder in sys.argv[1:]:
    model = AutoModelForCausalLM.from_pretrained(folder)
    ids, logits, generated = torch.load(f"{folder}/expected.pt")
    torch.testing.assert_close(model(ids).logits, logits)
    options = {"max_new_tokens": 6, "pad_token_id": 1, "prefill_chunk_size": 5}
    assert torch.equal(model.generate(ids, cache_implementation="static", **options), generated)
assert "torch_adapg" not in sys.modules
"""


def language_model(kind, **sizes):
    config = transformers.AutoConfig.for_model(kind, **GROUPED | sizes)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def sizes_in(config):
    return config.intermediate_size, config.num_attention_heads, config.num_key_value_heads


@pytest.mark.slow
def test_language_models_reload_in_a_process_without_the_package(tmp_path):
    expected_sizes = {"llama": (24, 4, 2), "qwen2": (24, 6, 3), "mistral": (24, 6, 3)}
    ids = torch.randint(2, 50, (1, 9))
    for kind, sizes in expected_sizes.items():
        model = language_model(kind)
        prune(model, [text(), text()], 0.5, "filters", head_sparsity=0.3)
        small = compact(model, text())
        assert sizes_in(small.config) == sizes and sizes_in(model.config) == (48, 8, 4)
        small.save_pretrained(tmp_path / kind)
        generated = model.generate(ids, max_new_tokens=6, pad_token_id=1)
        torch.save([ids, model(ids).logits, generated], tmp_path / kind / "expected.pt")
    python("-c", WITHOUT_THE_PACKAGE, *(str(tmp_path / kind) for kind in expected_sizes))


@pytest.mark.parametrize(("kind", "heads"), [("llama", 8), ("mistral", 6)])
def test_heads_are_rounded_to_a_number_that_the_configuration_takes(kind, heads):
    """Llama's heads must divide its hidden size of 32. Six are as near to eight as to four."""
    model = language_model(kind)
    report = prune(model, text(), 0.25, "filters")
    assert sizes_in(compact(model, text()).config) == (40, heads, heads // 2)
    assert f"So are {1 - heads / 8:.1%} of the heads" in report.summary


def test_a_model_inside_another_gets_its_configuration_too():
    class Tagger(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.head = language_model("qwen2").model, nn.Linear(32, 3)

        def forward(self, **inputs):
            return self.head(self.body(**inputs).last_hidden_state)

    model = Tagger()
    prune(model, text(), 0.5, "filters")
    body = compact(model, text()).body
    assert sizes_in(body.config) == (24, 4, 2) and body.layers[1].mlp.intermediate_size == 24


def test_a_configuration_that_its_parts_have_copied_is_updated():
    shape = {"d_model": 16, "d_kv": 4, "d_ff": 32, "num_layers": 2, "num_heads": 4}
    model = transformers.T5Model(transformers.T5Config(vocab_size=50, **shape))
    inputs = text() | {"decoder_input_ids": torch.randint(50, (4, 7))}
    prune(model, inputs, 0.5, "filters")
    assert compact(model, inputs).config.d_ff == 16


def test_layers_of_unequal_widths_leave_the_configuration_as_it_was():
    model = language_model("llama")
    model.model.layers[0].mlp.down_proj.weight.data[:, :8] = 0
    with pytest.warns(AdaPGWarning, match=r"load_compact\(LlamaForCausalLM\(config\)"):
        small = compact(model, text())
    assert small.config.to_dict() == model.config.to_dict()


def resnet():
    shape = {"embedding_size": 16, "hidden_sizes": [32, 64], "depths": [2, 1]}
    return transformers.ResNetForImageClassification(transformers.ResNetConfig(**shape)), images()


@pytest.mark.parametrize("name", ["GPT-2", "BERT", "ViT", "ResNet"])
def test_load_compact_reads_what_save_pretrained_writes(name, tmp_path):
    build = ARCHITECTURES.get(name, resnet)
    model, inputs = build()
    prune(model.eval(), inputs, 0.5, "filters")
    small = compacted(name, model, inputs)
    small.save_pretrained(tmp_path)
    fresh = load_compact(build()[0].eval(), load_file(tmp_path / "model.safetensors"))
    assert repr(fresh) == repr(small) and fresh.num_parameters() == small.num_parameters()
    assert torch.equal(logits(fresh, inputs), logits(small, inputs))


def test_the_names_of_an_old_checkpoint_are_understood():
    """A BERT from the hub is saved with these again."""
    model = ARCHITECTURES["BERT"]()[0]
    old = {
        name.replace("Norm.weight", "Norm.gamma").replace("Norm.bias", "Norm.beta"): value + 1
        for name, value in model.state_dict().items()
    }
    assert_identical(load_compact(model, old).state_dict().values(), old.values())


@pytest.mark.parametrize("name", ["ResNet-50", "ResNeXt", "MobileNetV2", "U-Net"])
def test_load_compact_rebuilds_any_module(name):
    model, inputs = ARCHITECTURES[name]()
    options = {"pattern": "filters", "model": model.eval(), "example_inputs": inputs}
    SparsityScheduler(AdaPG(model.parameters()), 0.4, 1, **options).step()
    small = compact(model, inputs)
    fresh = load_compact(ARCHITECTURES[name]()[0].eval(), small.state_dict())
    assert repr(fresh) == repr(small) != repr(model)
    assert torch.equal(fresh(inputs), small(inputs))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"1.weight": torch.ones(2, 9)}, r"1.weight \(2, 8\) cannot be narrowed to \(2, 9\)"),
        ({"1.bias": torch.ones(2, 1)}, r"1.bias \(2,\) cannot be narrowed"),
        ({"2.bias": torch.ones(2)}, r"1 others, such as \['2.bias'\]"),
        ({"1.bias": None}, r"lacks 1 names, such as \['1.bias'\]"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(change, message):
    model = nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 2))
    before = copy.deepcopy(model)
    state = nn.Sequential(nn.Linear(4, 3), nn.Linear(3, 2)).state_dict() | change
    with pytest.raises(ValueError, match=message):
        load_compact(model, {name: value for name, value in state.items() if value is not None})
    assert_identical(model.parameters(), before.parameters())


@pytest.mark.parametrize(
    ("width", "share", "multiple_of", "kept"),
    [
        (20, 0.3, None, 14),
        (64, 0.3, None, 48),
        (512, 0.3, None, 352),
        (1536, 0.25, None, 1152),
        (3072, 0.3, None, 2176),
        (100, 0.0, None, 100),
        (64, 0.3, 1, 45),
        (100, 0.05, 32, 96),
        (100, 0.95, 32, 32),
    ],
)
def test_widths_are_rounded_to_the_nearest_multiple(width, share, multiple_of, kept):
    model, inputs = nn.Sequential(nn.Linear(3, width), nn.Linear(width, 2)), torch.randn(2, 3)
    options = {"model": model, "example_inputs": inputs, "multiple_of": multiple_of}
    sparsify = SparsityScheduler(AdaPG(model.parameters()), share, 1, pattern="filters", **options)
    sparsify.step()
    assert sparsify.report().reached and model[0].weight.any(1).sum() == kept
    if kept < width:
        assert_close(compact(model, inputs)(inputs), model(inputs))
