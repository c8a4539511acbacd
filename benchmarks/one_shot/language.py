"""The language models, their texts, and how far a pruned one is from the dense one."""

import gzip
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
import transformers
from torch import Tensor
from torch.nn import functional

from ..datasets import fetch

MODELS = {"distilgpt2": "distilbert/distilgpt2", "SmolLM2-135M": "HuggingFaceTB/SmolLM2-135M"}
WIKITEXT = (
    "https://raw.githubusercontent.com/pytorch/examples/main/word_language_model/data/wikitext-2"
)
LENGTH, BATCH = 256, 4
TEST_TOKENS = 4096


def load(name: str, device: str) -> Any:
    model = transformers.AutoModelForCausalLM.from_pretrained(MODELS[name], dtype=torch.float32)
    return model.to(device).eval()


def text(source: str, split: str, folder: Path) -> str:
    """The split "valid" calibrates, and "test" scores. Python's manual is cut into two halves."""
    if source == "Python's manual":
        pages = [topics[key] for key in sorted(topics)]
        half = len(pages) // 2
        return "\n".join(pages[:half] if split == "valid" else pages[half:])
    path = folder / f"wikitext2_{split}.txt.gz"
    if not path.exists():
        plain = fetch(folder, path.stem, f"{WIKITEXT}/{split}.txt")
        path.write_bytes(gzip.compress(plain.read_bytes()))
    return gzip.decompress(path.read_bytes()).decode()


def batches(name: str, words: str, tokens: int, device: str) -> list[Tensor]:
    """Passages from all over the text."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODELS[name])
    ids = tokenizer(words, return_tensors="pt", verbose=False).input_ids[0]
    passages = ids.unfold(0, LENGTH, LENGTH)
    chosen = torch.linspace(0, len(passages) - 1, tokens // LENGTH).long()
    return list(passages[chosen].to(device).split(BATCH))


class Judge:
    """It keeps the dense model's predictions on some batches."""

    def __init__(self, dense: Any, test: list[Tensor]) -> None:
        self._test = test
        self._expected = [_log_probabilities(dense, batch) for batch in test]

    def __call__(self, model: Any) -> tuple[float, float]:
        """The rise in the loss and the KL divergence from the dense model, in nats a token."""
        rise = divergence = 0.0
        for batch, expected in zip(self._test, self._expected):
            gap = expected - _log_probabilities(model, batch)
            rise += gap.gather(2, batch[:, 1:, None]).mean().item()
            divergence += (expected.exp() * gap).sum(2).mean().item()
        return rise / len(self._test), divergence / len(self._test)


@torch.no_grad()
def _log_probabilities(model: Any, batch: Tensor) -> Tensor:
    return functional.log_softmax(model(batch).logits[:, :-1].float(), 2)
