"""A convolutional network with sparse weights on Fashion-MNIST, with no learning rate."""

from __future__ import annotations

import torch
from torch import nn
from training import train_and_report, training_arguments

from torch_adapg import AdaPG, prox, weight_groups


def main() -> None:
    args = training_arguments(__doc__, samples=60_000, epochs=2).parse_args()
    torch.manual_seed(0)
    model = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, stride=2, padding=1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, stride=2, padding=1), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Dropout(0.2), nn.Linear(32 * 49, 64), nn.ReLU(), nn.Linear(64, 10)),
    ).to(args.device)
    train_and_report("sparse_cnn", model, AdaPG(weight_groups(model, prox.L1(2e-4))), args)


if __name__ == "__main__":
    main()
