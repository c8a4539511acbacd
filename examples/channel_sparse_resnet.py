"""A ResNet-18 that loses whole channels to a group lasso, on a subset of Fashion-MNIST."""

from __future__ import annotations

import torch
from torch import nn
from torchvision.models import resnet18
from training import train_and_report, training_arguments

from torch_adapg import AdaPG, prox, weight_groups


def main() -> None:
    args = training_arguments(__doc__, samples=3200, epochs=3)
    torch.manual_seed(0)
    model = resnet18(num_classes=10)
    model.conv1 = nn.Conv2d(1, 64, 7, stride=2, padding=3, bias=False)
    model.to(args.device)
    groups = weight_groups(model, prox.GroupLasso(5e-3, groups="filters"))
    train_and_report("channel_sparse_resnet", model, AdaPG(groups, stochastic=True), args)


if __name__ == "__main__":
    main()
