"""Data with 3 to 100 classes: dense and sparse, tall and wide."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_digits, load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer, TfidfVectorizer

from .datasets import URLS, fetch, generated_genes, load_fashion, load_nouns, noun_lines

Labelled = tuple[Any, np.ndarray]


def _cached(path: Path, compute: Callable[[], torch.Tensor]) -> np.ndarray:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with torch.no_grad():
            np.save(path, compute().numpy())
    return np.load(path).astype(np.float64)


def digits(folder: Path) -> Labelled:
    return load_digits(return_X_y=True)


def fashion(folder: Path) -> Labelled:
    images, classes = load_fashion(folder, "t10k")
    return images.reshape(len(images), -1) / 255, classes


def news20(folder: Path) -> Labelled:
    counts, labels = load_svmlight_file(str(fetch(folder, "news20.bz2", URLS["news20.bz2"])))
    return TfidfTransformer().fit_transform(counts), labels.astype(int) - 1


def minilm(folder: Path) -> Labelled:
    """The mean token embedding of 4,000 glosses of WordNet, and the noun's category."""
    _, glosses, categories = zip(*load_nouns(folder)[:4000])

    def embed() -> torch.Tensor:
        from transformers import AutoModel, AutoTokenizer

        name, parts = "sentence-transformers/all-MiniLM-L6-v2", []
        tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)
        options = {"max_length": 32, "truncation": True, "padding": True, "return_tensors": "pt"}
        for first in range(0, len(glosses), 200):
            tokens = tokenizer(list(glosses[first : first + 200]), **options)
            mask = tokens.attention_mask[..., None]
            parts.append((model(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1))
        return torch.cat(parts)

    return _cached(folder / "minilm.npy", embed), np.unique(categories, return_inverse=True)[1]


def resnet(folder: Path) -> Labelled:
    """The pooled features of ResNet-50 on 400 images of Fashion-MNIST."""
    images, classes = (each[:400] for each in load_fashion(folder, "train"))

    def embed() -> torch.Tensor:
        from transformers import AutoModel

        model = AutoModel.from_pretrained("microsoft/resnet-50")
        pixels = torch.nn.functional.interpolate(torch.tensor(images)[:, None] / 64 - 2, 128)
        parts = pixels.expand(-1, 3, -1, -1).split(50)
        return torch.cat([model(part).pooler_output.flatten(1) for part in parts])

    return _cached(folder / "resnet.npy", embed), classes


def hypernyms(folder: Path) -> Labelled:
    """The tf-idf of WordNet's glosses, for the nouns under its 100 commonest hypernyms."""
    lines = [line for line in noun_lines(folder) if " @ " in line]
    parents = [line.partition(" @ ")[2].split()[0] for line in lines]
    classes = {name: k for k, (name, _) in enumerate(Counter(parents).most_common(100))}
    kept = [(line, classes[name]) for line, name in zip(lines, parents) if name in classes]
    glosses = [line.partition("|")[2] for line, _ in kept]
    return TfidfVectorizer(min_df=2).fit_transform(glosses), np.array([k for _, k in kept])


def genes(folder: Path) -> Labelled:
    return generated_genes(classes=3)


def table(folder: Path) -> Labelled:
    """Generated: 30,000 rows of 50 correlated columns, in three classes that overlap."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(30_000, 50)) + rng.normal(size=(30_000, 5)) @ rng.random((5, 50))
    scores = features[:, :15] @ rng.normal(size=(15, 3)) / 2
    return features, (scores + rng.gumbel(size=scores.shape)).argmax(1)


MULTICLASS: dict[str, Callable[[Path], Labelled]] = {
    "digits": digits,
    "generated table": table,
    "fashion": fashion,
    "MiniLM": minilm,
    "ResNet-50": resnet,
    "generated genes": genes,
    "news20": news20,
    "hypernyms": hypernyms,
}
