"""The same L1 penalty on a small network for digits: added to Adam's loss, and as AdaPG's prox."""

import torch
from common import arguments, save
from matplotlib import colors, pyplot
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_adapg import AdaPG, prox, weight_groups

PENALTY, EPOCHS, TRAINING = prox.L1(1e-3), 10, 1500


def train(images: Tensor, classes: Tensor, as_prox: bool) -> nn.Sequential:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)).to(images.device)
    loader = DataLoader(TensorDataset(images, classes), batch_size=32, shuffle=True)
    if as_prox:
        optimizer = AdaPG(weight_groups(model, PENALTY))
    else:
        optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS * len(loader))
    for _ in range(EPOCHS):
        for inputs, targets in loader:
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(inputs), targets)
            if not as_prox:
                loss += PENALTY(model[0].weight) + PENALTY(model[2].weight)
            loss.backward()
            optimizer.step()
            decay.step()
    return model


def main() -> None:
    args = arguments(__doc__).parse_args()
    images, classes = (torch.tensor(a, device=args.device) for a in load_digits(return_X_y=True))
    images = images.float() / 16
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 2.9), layout="constrained")
    for ax, name in zip(axes, ("Adam, L1 in the loss", "AdaPG, L1 as a prox")):
        model = train(images[:TRAINING], classes[:TRAINING], as_prox="prox" in name)
        right = (model(images[TRAINING:]).argmax(1) == classes[TRAINING:]).float().mean()
        sizes = model[0].weight.detach().abs().cpu()
        print(title := f"{name}: {(sizes == 0).float().mean():.0%} zeros, {right:.0%} right")
        # A logarithmic scale has no colour for zero, so exact zeros stay white.
        image = ax.imshow(sizes, norm=colors.LogNorm(1e-8, 1), cmap="viridis_r", aspect="auto")
        ax.set(title=title, xlabel="pixel", ylabel="hidden unit", xticks=[], yticks=[])
    figure.colorbar(image, label="size of a weight; white is 0")
    save(figure, args.output, "penalty_or_prox")


if __name__ == "__main__":
    main()
