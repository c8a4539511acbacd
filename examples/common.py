"""What the examples share: their arguments, a photograph, and saving a figure."""

from __future__ import annotations

import argparse
from pathlib import Path

import torch
from matplotlib import cbook, pyplot
from matplotlib.figure import Figure
from torch import Tensor


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    return parser


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"plot: {folder / name}.png")


def photograph(size: int) -> Tensor:
    """Matplotlib's portrait of Grace Hopper, with values from 0 to 1 and `size` pixels across."""
    pixels = pyplot.imread(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    image = torch.tensor(pixels).permute(2, 0, 1) / 255
    return torch.nn.functional.adaptive_avg_pool2d(image, (size * 600 // 512, size)).contiguous()


def save_images(clean: Tensor, others: dict[str, Tensor], folder: Path, name: str) -> None:
    """It prints the peak signal-to-noise ratio of each of the others."""
    figure, axes = pyplot.subplots(1, 1 + len(others), figsize=(9, 4), layout="constrained")
    for ax, (title, image) in zip(axes, {"clean": clean, **others}.items()):
        if image is not clean:
            title += f": PSNR {-10 * (image - clean).square().mean().log10():.1f} dB"
            print(title)
        ax.imshow(image.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0).cpu())
        ax.set(title=title, xticks=[], yticks=[])
    save(figure, folder, name)
