"""The four models of the mini-batch benchmark, all on Fashion-MNIST."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from .datasets import load_fashion

L1_WEIGHT = 1e-4


class Transformer(nn.Module):
    """One encoder layer over the sixteen 7 x 7 patches of an image."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embed = nn.Linear(49, width)
        self.position = nn.Parameter(0.02 * torch.randn(16 * width))
        self.encoder = nn.TransformerEncoderLayer(
            width, 2, 2 * width, dropout=0.0, batch_first=True, norm_first=True
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, images: Tensor) -> Tensor:
        patches = images.reshape(-1, 4, 7, 4, 7).transpose(2, 3).reshape(-1, 16, 49)
        return self.head(self.encoder(self.embed(patches) + self.position.view(16, -1)).mean(1))


def perceptron() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))


def convolutional() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 4, stride=2, padding=1), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 4, stride=2, padding=1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Flatten(), nn.Dropout(0.2), nn.Linear(16 * 49, 10)),
    )


def logistic() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 10))


@dataclass(frozen=True)
class Task:
    build: Callable[[], nn.Module]
    epochs: dict[int, int]  # by batch size


TASKS = {
    "mlp": Task(perceptron, {32: 2, 256: 5}),
    "cnn": Task(convolutional, {32: 1, 256: 2}),
    "transformer": Task(Transformer, {32: 1, 256: 2}),
    "logistic": Task(logistic, {32: 2, 256: 5}),
}


@cache
def load_images(folder: Path, split: str, device: str) -> tuple[Tensor, Tensor]:
    """Images standardized by the mean and deviation of all training pixels."""
    images, classes = load_fashion(folder, split)
    pixels = (torch.from_numpy(images).to(device)[:, None] / 255 - 0.2860) / 0.3530
    return pixels, torch.from_numpy(classes).to(device)
