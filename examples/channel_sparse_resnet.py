"""A ResNet-18 that loses half its channels as it trains, on a subset of Fashion-MNIST."""

from __future__ import annotations

import torch
from torch import nn
from torchvision.models import resnet18
from training import train_and_report, training_arguments

from torch_adapg import AdaPG


def main() -> None:
    parser = training_arguments(__doc__, samples=3200, epochs=3)
    parser.add_argument("--sparsity", type=float, default=0.5, help="share of filters; 0 is dense")
    parser.add_argument("--stages", type=int, default=4, choices=range(1, 5), help="to keep")
    args = parser.parse_args()
    torch.manual_seed(0)
    model = resnet18()
    model.conv1 = nn.Conv2d(1, 64, 7, stride=2, padding=3, bias=False)
    for stage in range(args.stages + 1, 5):
        setattr(model, f"layer{stage}", nn.Identity())
    model.fc = nn.Linear(32 * 2**args.stages, 10)
    optimizer = AdaPG(model.to(args.device).parameters())
    train_and_report("channel_sparse_resnet", model, optimizer, args, dead_filters=args.sparsity)


if __name__ == "__main__":
    main()
