"""The tasks. Those marked `held_out` played no part in the design of the step rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from torch import nn

from . import data, gan, models

MINILM, DINO = "sentence-transformers/all-MiniLM-L6-v2", "facebook/dinov2-small"
SMOLLM, DISTILGPT = "HuggingFaceTB/SmolLM2-135M", "distilbert/distilgpt2"
DECAYS = {
    "none": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}


@dataclass(frozen=True)
class Task:
    model: Callable[[], nn.Module]
    data: Callable[[Path], data.Split]
    steps: int
    batch: int
    decay: str
    metric: str  # It is "loss", "accuracy" or a GAN's "distance", on the test rows.
    guess: float  # The search for AdamW's rate starts here.
    warm_up: bool = False  # The tuned peers have one in any case.
    l1_weights: tuple[float, ...] = ()
    orthogonalize: bool = False
    held_out: bool = False

    def multiplier(self, warm_up: bool, step: int) -> float:
        """A warm-up takes a tenth of the run."""
        rising = self.steps // 10 if warm_up else 0
        if step < rising:
            return (step + 1) / rising
        return DECAYS[self.decay]((step - rising) / (self.steps - rising))


transformer = partial(Task, l1_weights=(1e-5, 1e-4), orthogonalize=True)
padded_images = partial(data.images, tested=4000, size=32, channels=3)
TASKS = {
    "llama": transformer(
        models.llama, partial(data.characters, length=48), 600, 16, "linear", "loss", 3e-3
    ),
    "vit": transformer(
        models.vit, partial(data.images, tested=10_000), 600, 48, "cosine", "accuracy", 3e-3, True
    ),
    "lstm": Task(models.LSTM, partial(data.characters, length=32), 1500, 8, "none", "loss", 1e-2),
    "recommender": Task(models.Recommender, data.interactions, 3000, 1024, "linear", "loss", 1e-2),
    "minilm": Task(
        partial(models.classifier, MINILM),
        partial(data.categories, name=MINILM, length=16),
        *(100, 16, "linear", "accuracy", 3e-4),
        l1_weights=(1e-7, 1e-6),
    ),
    "smollm2": Task(
        partial(models.causal, SMOLLM),
        partial(data.subwords, name=SMOLLM, length=32),
        *(100, 1, "linear", "loss", 1e-4),
    ),
    "resnet18": Task(
        partial(models.convolutional, "resnet18.a1_in1k"),
        *(padded_images, 100, 64, "cosine", "accuracy", 3e-3),
    ),
    "resnet50": Task(
        partial(models.convolutional, "resnet50.a1_in1k"),
        *(padded_images, 100, 64, "cosine", "accuracy", 3e-3),
    ),
    "gpt": transformer(
        partial(models.gpt, 1000),
        partial(data.words, length=32, vocabulary=1000),
        *(1000, 8, "cosine", "loss", 3e-3, True),
        held_out=True,
    ),
    "resnet": Task(
        models.resnet,
        partial(data.images, tested=10_000),
        *(600, 64, "linear", "accuracy", 1e-2),
        held_out=True,
    ),
    "lora": Task(
        partial(models.lora, DISTILGPT),
        partial(data.subwords, name=DISTILGPT, length=32),
        *(100, 2, "none", "loss", 1e-3, True),
        held_out=True,
    ),
    "dinov2": Task(
        partial(models.image_transformer, DINO),
        partial(data.images, tested=3000, channels=3),
        *(100, 32, "cosine", "accuracy", 1e-4, True),
        held_out=True,
    ),
    "gan": Task(gan.networks, data.small_images, 2000, 64, "none", "distance", 1e-3, held_out=True),
    "full-batch": Task(
        models.perceptron,
        partial(data.few_images, count=2000),
        *(200, 2000, "none", "accuracy", 3e-3),
        held_out=True,
    ),
    "no-scheduler": Task(
        models.resnet,
        partial(data.images, tested=10_000),
        *(600, 64, "none", "accuracy", 3e-3),
        held_out=True,
    ),
}
