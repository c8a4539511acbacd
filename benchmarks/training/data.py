"""Each function gives the rows to train on and the rows to test on, as tuples of tensors."""

import re
from collections import Counter
from pathlib import Path

import torch
from sklearn.datasets import load_svmlight_file
from torch import Tensor, nn
from transformers import AutoTokenizer

from ..datasets import URLS, fetch, load_nouns
from ..network_tasks import load_images

Rows = tuple[Tensor, ...]
Split = tuple[Rows, Rows]
DOCUMENTS = WORDS = 4000


def _split(rows: Rows, tested: int) -> Split:
    return tuple(each[tested:] for each in rows), tuple(each[:tested] for each in rows)


def _windows(tokens: list[int], length: int, tested: int) -> Split:
    windows = torch.tensor(tokens).unfold(0, length + 1, length)
    return _split((windows[:, :-1], windows[:, 1:]), tested)


def _dictionary(folder: Path, entries: int | None = None) -> str:
    return "".join(f"{word}: {gloss}\n" for word, gloss, _ in load_nouns(folder)[:entries])


def characters(folder: Path, length: int) -> Split:
    return _windows(list(_dictionary(folder).encode()), length, 2**15 // length)


def words(folder: Path, length: int, vocabulary: int) -> Split:
    """Rare words share the last token."""
    tokens = re.findall(r"\w+|[^\w ]", _dictionary(folder).lower())
    ranks = {word: n for n, (word, _) in enumerate(Counter(tokens).most_common(vocabulary - 1))}
    return _windows([ranks.get(word, vocabulary - 1) for word in tokens], length, 2**15 // length)


def subwords(folder: Path, name: str, length: int) -> Split:
    tokens = AutoTokenizer.from_pretrained(name)(_dictionary(folder, 2000), verbose=False).input_ids
    return _windows(tokens, length, 2**11 // length)


def categories(folder: Path, name: str, length: int) -> Split:
    """The category of a noun, from its gloss."""
    _, glosses, classes = zip(*load_nouns(folder)[:10_000])
    options = {"max_length": length, "truncation": True, "padding": True, "return_tensors": "pt"}
    tokens = AutoTokenizer.from_pretrained(name)(list(glosses), **options)
    return _split((tokens.input_ids, tokens.attention_mask, torch.tensor(classes)), 3000)


def images(folder: Path, tested: int, size: int = 28, channels: int = 1) -> Split:
    def padded(split: str, count: int | None) -> Rows:
        pixels, classes = (each[:count] for each in load_images(folder, split, "cpu"))
        pixels = nn.functional.pad(pixels, [(size - 28) // 2] * 4, "replicate")
        return pixels.expand(-1, channels, -1, -1), classes

    return padded("train", None), padded("t10k", tested)


def few_images(folder: Path, count: int) -> Split:
    rows, test = images(folder, tested=10_000)
    return tuple(each[:count] for each in rows), test


def small_images(folder: Path) -> Split:
    """Their pixels alone, at half the width."""
    train, test = (nn.functional.avg_pool2d(rows[0], 2).flatten(1) for rows in images(folder, 5000))
    return (train,), (test,)


def interactions(folder: Path) -> Split:
    """Pairs of a document of news20 and a word in it, and as many pairs that were shuffled."""
    counts = load_svmlight_file(str(fetch(folder, "news20.bz2", URLS["news20.bz2"])))[0]
    counts = counts[counts.getnnz(1).argsort(kind="stable")[-DOCUMENTS:]]
    pairs = counts[:, counts.getnnz(0).argsort(kind="stable")[-WORDS:]].nonzero()
    documents, present = (torch.from_numpy(each).long() for each in pairs)
    generator, count = torch.Generator().manual_seed(0), len(present)
    absent = present[torch.randperm(count, generator=generator)]
    rows = (
        documents.repeat(2),
        torch.cat([present, absent]),
        (torch.arange(2 * count) < count).long(),
    )
    order = torch.randperm(2 * count, generator=generator)
    return _split(tuple(each[order] for each in rows), 50_000)
