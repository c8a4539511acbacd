"""The data of the benchmarks: read from a folder, downloaded if it lacks them, or generated."""

from __future__ import annotations

import gzip
import tarfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import torch
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer

LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets"
ZALANDO = "https://github.com/zalandoresearch/fashion-mnist/raw/master/data/fashion"
DEBIAN_FASHION = Path("/usr/share/datasets/fashion-mnist")
WORDNET = "https://wordnetcode.princeton.edu/3.0/WNdb-3.0.tar.gz"
DEBIAN_NOUNS = Path("/usr/share/wordnet/data.noun")
URLS = {
    "mushrooms": f"{LIBSVM}/binary/mushrooms",
    "a5a": f"{LIBSVM}/binary/a5a",
    "phishing": f"{LIBSVM}/binary/phishing",
    "news20.bz2": f"{LIBSVM}/multiclass/news20.bz2",
    "ALLAML.mat": "https://github.com/jundongl/scikit-feature/raw/master/skfeature/data/ALLAML.mat",
}

# About 1% of the smallest weight that gives w = 0, and the optimum of
# mean logistic loss + alpha * |w|_1 with a free intercept, found by skglm.
LOGISTIC = {
    "mushrooms": (0.00195, 0.08100383673137229),
    "a5a": (0.000967, 0.34827233756398346),
    "phishing": (0.000347, 0.1933191460051759),
    "news20.bz2": (0.00134, 0.3495719095081936),
    "ALLAML.mat": (0.00375, 0.03837904746058038),
}


def fetch(folder: Path, name: str, url: str) -> Path:
    path = folder / name
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        torch.hub.download_url_to_file(url, str(path))
    return path


def load_binary(folder: Path, name: str) -> tuple[Any, np.ndarray]:
    """Features, and a label that is 1 above the median of the distinct labels, else 0."""
    if name == "fashion":
        images, classes = load_fashion(folder, "train")
        return images.reshape(len(images), -1) / 255, np.isin(classes, (0, 2, 4, 6)) * 1.0
    path = fetch(folder, name, URLS[name])
    if path.suffix == ".mat":
        content = scipy.io.loadmat(path)
        features, labels = content["X"].astype(float), content["Y"].ravel()
    else:
        features, labels = load_svmlight_file(str(path))
    return features, (labels > np.median(np.unique(labels))) * 1.0


def load_fashion(folder: Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    """Fashion-MNIST images (uint8) and classes; `split` is "train" or "t10k"."""

    def read(name: str, header: int) -> np.ndarray:
        path = DEBIAN_FASHION / name
        if not path.exists():
            path = fetch(folder, name, f"{ZALANDO}/{name}")
        return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header).copy()

    images = read(f"{split}-images-idx3-ubyte.gz", 16).reshape(-1, 28, 28)
    return images, read(f"{split}-labels-idx1-ubyte.gz", 8).astype(np.int64)


def noun_lines(folder: Path) -> list[str]:
    if DEBIAN_NOUNS.exists():
        content = DEBIAN_NOUNS.read_bytes()
    else:
        with tarfile.open(fetch(folder, "WNdb-3.0.tar.gz", WORDNET)) as archive:
            content = archive.extractfile("dict/data.noun").read()
    lines = content.decode("ascii", "ignore").splitlines()
    return [line for line in lines if not line.startswith(" ")]  # Those lines are the licence.


def load_nouns(folder: Path) -> list[tuple[str, str, int]]:
    """WordNet's nouns in a fixed random order, each with its gloss and one of 26 categories."""
    nouns = []
    for line in noun_lines(folder):
        _, category, _, _, word, *_ = line.split()
        gloss = line.partition("|")[2].strip()
        nouns.append((word.replace("_", " "), gloss, int(category) - 3))
    return [nouns[index] for index in np.random.RandomState(0).permutation(len(nouns))]


def generated_text() -> tuple[Any, np.ndarray]:
    """Tf-idf of 20,000 documents on 50 topics, with Zipf's law over 50,000 words."""
    rng, documents, words, topics = np.random.default_rng(0), 20_000, 50_000, 50
    lengths = rng.lognormal(4.2, 0.6, documents).astype(int) + 1
    rows = np.arange(documents).repeat(lengths)
    chances = 1 / (np.arange(words) + 10)
    ranks = rng.choice(words, len(rows), p=chances / chances.sum())
    # Half of a document's words follow its topic's own ranking.
    shifts = rng.integers(words, size=topics)[rng.integers(topics, size=documents)]
    columns = (ranks + shifts[rows] * (rng.random(len(rows)) < 0.5)) % words
    counts = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (documents, words))
    features = TfidfTransformer().fit_transform(counts)
    scores = features @ rng.normal(size=words)
    return features, 1.0 * (
        4 * (scores - scores.mean()) / scores.std() > rng.logistic(size=documents)
    )


def generated_genes(classes: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Log expression of 5,960 genes in 102 samples, with a few strong factors that all share."""
    rng, samples, genes, count = np.random.default_rng(0), 102, 5960, 20
    factors = rng.normal(size=(samples, count))
    loadings = rng.normal(size=(count, genes)) / np.arange(1, count + 1)[:, None]
    spread = rng.lognormal(-1.5, 0.5, genes)
    features = rng.uniform(1, 3, genes) + spread * (
        factors @ loadings + rng.normal(size=(samples, genes))
    )
    if classes > 2:
        return features, (factors[:, 1 : classes + 1] + rng.normal(size=(samples, classes))).argmax(
            1
        )
    return features, 1.0 * (factors[:, 1:4].sum(1) + rng.normal(size=samples) > 0)
