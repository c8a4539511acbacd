"""The ordinary DataLoader loop that both network examples use, and their report."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

import torch
from common import arguments, save
from matplotlib import pyplot
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import FashionMNIST
from tqdm import tqdm

from torch_adapg import AdaPG, SparsityScheduler


def training_arguments(
    description: str | None, samples: int, epochs: int | None = None
) -> argparse.ArgumentParser:
    parser = arguments(description)
    parser.add_argument("--data", type=Path, default=Path("data"), help="for Fashion-MNIST")
    parser.add_argument("--digits", action="store_true", help="scikit-learn's digits: no download")
    parser.add_argument("--samples", type=int, default=samples)
    if epochs:
        parser.add_argument("--epochs", type=int, default=epochs)
    return parser


def load(args: argparse.Namespace, train: bool) -> tuple[Tensor, Tensor]:
    if args.digits:
        digits, part = load_digits(), slice(1500) if train else slice(1500, None)
        images = interpolate(torch.tensor(digits.images[part, None]).float() / 16, 28)
        classes = torch.tensor(digits.target[part])
    else:
        fashion = FashionMNIST(args.data, train=train, download=True)
        images, classes = fashion.data[:, None] / 255, fashion.targets
    images, classes = images[: args.samples], classes[: args.samples]
    return ((images - 0.29) / 0.35).to(args.device), classes.to(args.device)


def train_and_report(
    name: str, model: nn.Module, optimizer: AdaPG, args: argparse.Namespace, dead_filters: float = 0
) -> None:
    data = TensorDataset(*load(args, train=True))
    loader = DataLoader(data, min(64, len(data)), shuffle=True, drop_last=True)
    steps = args.epochs * len(loader)
    schedulers = [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)]
    if dead_filters:
        schedulers.append(
            SparsityScheduler(optimizer, dead_filters, steps, pattern="filters", model=model)
        )

    def closure(images: Tensor, classes: Tensor) -> Tensor:
        optimizer.zero_grad()
        loss = cross_entropy(model(images), classes)
        loss.backward()
        return loss

    losses = []
    for epoch in range(args.epochs):
        for batch in (bar := tqdm(loader, f"epoch {epoch + 1}/{args.epochs}")):
            losses.append(optimizer.step(partial(closure, *batch)).item())
            for scheduler in schedulers:
                scheduler.step()
            bar.set_postfix(loss=losses[-1], step=optimizer.step_size, refresh=False)

    print(f"training loss: {losses[0]:.3f} on the first batch, {losses[-1]:.3f} on the last")
    images, classes = load(args, train=False)
    with torch.no_grad():
        scores = torch.cat([model.eval()(chunk) for chunk in images.split(500)])
    print(f"test accuracy: {(scores.argmax(1) == classes).float().mean():.1%}")

    zeros = {}
    print(f"{'layer':30} {'weights':>9} {'zeros':>7}  filters at zero")
    for layer, weight in model.named_parameters():
        if weight.ndim > 1:
            zeros[layer] = (weight == 0).float().mean().item()
            dead = (weight.flatten(1) == 0).all(1).sum()
            print(f"{layer:30} {weight.numel():9,} {zeros[layer]:7.1%}  {dead} of {len(weight)}")
    filters = [(w.flatten(1) == 0).all(1) for w in model.parameters() if w.ndim == 4]
    print(f"filters at zero in all convolutions: {torch.cat(filters).float().mean():.1%}")
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 5), layout="constrained")
    left.plot(losses)
    left.set(xlabel="step", ylabel="loss")
    right.barh(list(zeros), list(zeros.values()))
    right.set(xlabel="share of exact zeros", xlim=(0, 1))
    save(figure, args.output, name)
