"""What the examples share: their arguments, and saving a figure."""

from __future__ import annotations

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    return parser


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"plot: {folder / name}.png")
