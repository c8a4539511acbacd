"""Fills in a photograph from half of its pixels, as a matrix of low rank."""

from __future__ import annotations

import torch
from common import arguments, save
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from torch_adapg import AdaPG, minimize, prox


def main() -> None:
    args = arguments(__doc__).parse_args()
    torch.manual_seed(0)
    truth = torch.tensor(load_sample_image("china.jpg")[::4, ::4].mean(2) / 255, device=args.device)
    seen = torch.rand_like(truth) < 0.5

    matrix = torch.zeros_like(truth, requires_grad=True)
    optimizer = AdaPG([matrix], prox.NuclearNorm(0.8), accelerate=True)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = (matrix - truth)[seen].square().sum() / 2
        loss.backward()
        return loss

    result = minimize(optimizer, closure, tol=1e-6)
    error = (matrix - truth)[~seen].norm() / truth[~seen].norm()
    print(f"{result.message}; rank {torch.linalg.matrix_rank(matrix)} of {len(matrix)}")
    print(f"relative error on the hidden pixels: {error:.1%}")
    flat = (truth[seen].mean() - truth)[~seen].norm() / truth[~seen].norm()
    print(f"with the mean of the seen pixels in their place: {flat:.1%}")

    pictures = {"original": truth, "seen": truth * seen, "completed": matrix.detach()}
    figure, axes = pyplot.subplots(1, 3, figsize=(10, 2.7), layout="constrained")
    for ax, (title, picture) in zip(axes, pictures.items()):
        ax.imshow(picture.cpu(), cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    save(figure, args.output, "matrix_completion")


if __name__ == "__main__":
    main()
