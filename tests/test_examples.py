"""Every example, run as a program."""

import bz2
import gzip
import re
import runpy
import string
import sys

import pytest
import tokenizers
import transformers
from matplotlib import pyplot

from .programs import ROOT, torchrun

# The arguments of each example, a pattern for the figures that it prints, and what they must meet.
EXAMPLES = {
    "logistic_regression": (
        [],
        r"converged after.*nonzeros: (\d+) of 30.*held-out accuracy: (\S+)%",
        lambda nonzeros, accuracy: 0 < nonzeros < 20 and accuracy > 90,
    ),
    "denoising": (
        ["--size=48"],
        r"^converged after.*noisy: PSNR (\S+).*denoised: PSNR (\S+)",
        lambda noisy, denoised: denoised > noisy + 2,
    ),
    "deblurring": (
        ["--size=48"],
        r"^converged after.*blurred: PSNR (\S+).*restored: PSNR (\S+)",
        lambda blurred, restored: restored > blurred + 3,
    ),
    "mri": (
        ["--size=64"],
        r"^converged after.*zero-filled: PSNR (\S+).*restored: PSNR (\S+)",
        lambda zero_filled, restored: restored > zero_filled + 3,
    ),
    "penalty_or_prox": (
        [],
        r"in the loss: (\S+)% zeros, (\S+)% right.*prox: (\S+)% zeros, (\S+)% right",
        lambda none, accuracy, zeros, own: none < 1 and zeros > 60 and own > accuracy - 4,
    ),
    "prox_shapes": ([], r"(\d+) operators", lambda count: count == 12),
    "trend_filtering": ([], r"^converged after.*kinks: (\d+) ", lambda kinks: 0 < kinks < 40),
    "matrix_completion": (
        [],
        r"^converged after.*rank (\d+).*hidden pixels: (\S+)%.*place: (\S+)%",
        lambda rank, error, error_of_the_mean: rank < 50 and error < 0.5 * error_of_the_mean,
    ),
    "sparse_cnn": (
        ["--digits", "--epochs=4"],
        r"test accuracy: (\S+)%.*8.weight +100,352 +(\S+)%",
        lambda accuracy, zeros: accuracy > 80 and zeros > 20,
    ),
}
GOOD = b"+1 1:1 3:0.5\n-1 2:1\n" * 10


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments), f"--output={tmp_path}"])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        pyplot.close("all")
        assert (tmp_path / f"{name}.png").stat().st_size
        return capsys.readouterr().out

    return run


def test_every_example_is_listed():
    programs = {
        p.stem for p in (ROOT / "examples").glob("*.py") if "__main__" in p.read_text("utf-8")
    }
    assert programs == {
        *EXAMPLES,
        "channel_sparse_resnet",
        "distributed_logistic_regression",
        "fine_tune_transformer",
        "compact_pretrained",
        "linear_probe",
        "ship_language_model",
    }


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, example):
    arguments, pattern, holds = EXAMPLES[name]
    figures = re.search(pattern, output := example(name, *arguments), re.DOTALL)
    assert figures and holds(*map(float, figures.groups())), output


@pytest.mark.slow
def test_resnet_loses_half_its_filters_and_little_accuracy(example):
    short = "channel_sparse_resnet", "--digits", "--stages=1", "--epochs=4"
    (dense, none), (sparse, dead) = (
        map(float, re.findall(r"(?:accuracy|convolutions): (\S+)%", example(*short, *options)))
        for options in (["--sparsity=0"], [])
    )
    assert (none, dead) == (0, 50) and dense > 90 and sparse > dense - 4  # There are 297 images.


def save_small_llama(folder, **options):
    letters = {letter: rank for rank, letter in enumerate(["?", *string.ascii_lowercase, " "])}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(letters, [], unk_token="?"))
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(folder)
    shape = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1}
    config = transformers.LlamaConfig(
        vocab_size=len(letters), num_attention_heads=2, **shape, **options
    )
    transformers.LlamaForCausalLM(config).bfloat16().save_pretrained(folder)


@pytest.mark.slow
def test_a_bfloat16_transformer_is_fine_tuned_under_the_trainer(example, tmp_path):
    save_small_llama(tmp_path)
    output = example("fine_tune_transformer", f"--model={tmp_path}", "--steps=100", "--l1=1e-3")
    figures = re.search(r"bfloat16: (\S+) before, (\S+) after.*changed: (\S+)%", output, re.DOTALL)
    before, after, changed = map(float, figures.groups())
    assert after < before - 0.5 and 1 < changed < 90


@pytest.mark.slow
def test_a_model_is_pruned_compacted_saved_and_reloaded(example, tmp_path):
    config = transformers.ResNetConfig(
        embedding_size=16, hidden_sizes=[16, 32], depths=[1, 1], layer_type="basic"
    )
    transformers.ResNetForImageClassification(config).save_pretrained(tmp_path)
    output = example("compact_pretrained", "--digits", f"--model={tmp_path}", "--epochs=6")
    pattern = r"Reached.*dense: (\S+)k parameters.*reloaded: (\S+)k parameters.*accuracy: (\S+)%"
    dense, small, accuracy = map(float, re.search(pattern, output, re.DOTALL).groups())
    assert small < 0.35 * dense and accuracy > 80
    assert (tmp_path / "compact_model.safetensors").exists()


@pytest.mark.slow
def test_a_language_model_is_shipped_with_no_training(example, tmp_path):
    for library in ("torchao", "onnxscript", "onnxruntime"):
        pytest.importorskip(library, reason="it comes with the extra `export`")
    save_small_llama(tmp_path, initializer_range=0.2)
    output = example("ship_language_model", f"--model={tmp_path}", "--tokens=1024", "--sparsity=.5")
    before, after = (int(n.replace(",", "")) for n in re.findall(r"(\S+) parameters", output))
    dense, reloaded, onnx, quantized = map(float, re.findall(r"loss (\S+)", output))
    assert after < 0.6 * before and reloaded != dense
    assert onnx == pytest.approx(reloaded, abs=0.0015)  # Three decimals are printed.
    assert quantized == pytest.approx(reloaded, rel=0.01)


@pytest.mark.slow
def test_a_linear_probe_needs_few_of_the_features(example, tmp_path):
    config = transformers.ResNetConfig(embedding_size=32, hidden_sizes=[64, 128], depths=[1, 1])
    transformers.ResNetModel(config).save_pretrained(tmp_path)
    output = example(
        "linear_probe", "--digits", f"--model={tmp_path}", "--samples=500", "--size=28"
    )
    pattern = r"ridge: 1,?\d+ weights.*L1: (\d+) weights.*test accuracy: (\S+)%"
    weights, accuracy = map(float, re.search(pattern, output, re.DOTALL).groups())
    assert weights < 500 and accuracy > 50 and (tmp_path / "linear_probe.png").exists()


@pytest.mark.slow
def test_distributed_example(tmp_path):
    output = torchrun("examples/distributed_logistic_regression.py", f"--output={tmp_path}")
    assert "2 ranks: converged" in output


@pytest.mark.parametrize("name", ["mushrooms", "a5a", "phishing"])
def test_main_example_on_real_files(name, example, data_folder):
    output = example("logistic_regression", data_folder / name)
    assert ": converged" in output and float(re.search(r"accuracy: (.*)%", output)[1]) > 82


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("data.gz", gzip.compress(GOOD)),
        ("data.bz2", bz2.compress(GOOD)),
        ("data", b"# comment\n\n" + GOOD.replace(b"\n", b"\r\n").replace(b" ", b"\t")),
        ("data", GOOD.replace(b" 3:", b" 90000000:")),
    ],
    ids=["gzip", "bz2", "comment, CRLF and tabs", "a large index"],
)
def test_libsvm_files_as_people_save_them(name, content, example, tmp_path):
    (path := tmp_path / name).write_bytes(content)
    assert re.search(
        r"16 raw float32 samples.*of 3.*100.0%", example("logistic_regression", path), re.DOTALL
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "found 0"),
        (GOOD + b"1 2:x\n", "b'x'"),
        (GOOD + b"1 2:nan\n", "sample 21.*nan"),
        (GOOD + b"1 2:1e60\n", "sample 21.*inf in float32"),
        (GOOD + b"2 1:1\n", "found 3"),
        (GOOD.replace(b"-1", b"nan"), "finite labels"),
        (GOOD.replace(b"-1", "\N{MINUS SIGN}1".encode()), r"xe2.x88.x921"),
        (b"1,0.5,2\n", "1,0.5,2"),
        (gzip.compress(GOOD)[:20], "cannot read"),
        (GOOD + b"1 2000000000:1\n", "2,000,000,000 columns, and the limit is 100,000,000"),
        (GOOD + b"1 99999999999999:1\n", "too large"),
    ],
    ids=range(12),
)
def test_bad_libsvm_files_are_explained(content, message, example, tmp_path):
    if content is not None:
        (tmp_path / "data").write_bytes(content)
    with pytest.raises(SystemExit, match=message):
        example("logistic_regression", tmp_path / "data")
