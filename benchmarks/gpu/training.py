"""A small transformer that learns Python's standard library byte by byte, beside fused AdamW"""

from __future__ import annotations

import math
import sysconfig
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_adapg import AdaPG, prox, weight_groups

from ..report import print_table, seconds
from .part import Part, require

LAYERS, WIDTH, HEAD_WIDTH, CONTEXT, BATCH, STEPS = 6, 512, 64, 256, 64, 400
WARM_UP_SHARE = 0.1
UNTIMED_STEPS = 5  # They compile kernels and fill the allocator.


def adamw(lr: float) -> Callable[[nn.Module], torch.optim.Optimizer]:
    return lambda model: torch.optim.AdamW(model.parameters(), lr, (0.9, 0.99), fused=True)


def kernels_for(model: nn.Module) -> dict[str, bool]:
    """The CPU has its own by default, if they are built."""
    return {"fused": True} if next(model.parameters()).is_cuda else {}


# All compute in bfloat16. The weights are float32 under autocast, unless the name says otherwise.
OPTIMIZERS: dict[str, Callable[[nn.Module], torch.optim.Optimizer]] = {
    **{f"fused AdamW, lr={lr}": adamw(lr) for lr in (1e-3, 2e-3, 4e-3)},
    "AdaPG": lambda model: AdaPG(model.parameters()),
    "AdaPG, kernels": lambda model: AdaPG(model.parameters(), **kernels_for(model)),
    "AdaPG, kernels, L1": lambda model: AdaPG(
        weight_groups(model, prox.L1(1e-6)), **kernels_for(model)
    ),
    "fused AdamW, lr=0.002, bfloat16 weights": adamw(2e-3),
    "AdaPG, kernels, bfloat16 weights": lambda model: AdaPG(
        model.parameters(), **kernels_for(model)
    ),
}


class Transformer(nn.Module):
    def __init__(self, layers: int, width: int, context: int) -> None:
        super().__init__()
        self.tokens = nn.Embedding(256, width)
        self.positions = nn.Embedding(context, width)
        for embedding in (self.tokens, self.positions):
            nn.init.normal_(embedding.weight, std=0.02)
        options = {"dropout": 0.0, "activation": "gelu", "batch_first": True, "norm_first": True}
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, width // HEAD_WIDTH, 4 * width, **options)
            for _ in range(layers)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 256))
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(context))

    def forward(self, windows: Tensor) -> Tensor:
        """The loss of predicting each byte from those before it."""
        with torch.autocast(windows.device.type, torch.bfloat16):
            hidden = self.tokens(windows[:, :-1]) + self.positions.weight
            for layer in self.layers:
                hidden = layer(hidden, self.mask, is_causal=True)
            scores = self.head(hidden)
        return nn.functional.cross_entropy(scores.float().flatten(0, 1), windows[:, 1:].flatten())


def read_windows(context: int, device: str) -> tuple[Tensor, Tensor]:
    """Windows of text to train on, and those of every tenth file to hold out."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    held_out = files[::10]

    def windows(chosen: list[Path]) -> Tensor:
        text = bytearray(b"".join(path.read_bytes() for path in chosen))
        tokens = torch.frombuffer(text, dtype=torch.uint8).to(device, torch.int64)
        return tokens.unfold(0, context + 1, context)

    return windows([path for path in files if path not in held_out]), windows(held_out)


def train(part: Part, name: str) -> list[object]:
    torch.manual_seed(0)
    context = max(CONTEXT // part.shrink, 16)
    batch = max(BATCH // part.shrink, 8)
    width = max(WIDTH // HEAD_WIDTH // part.shrink, 1) * HEAD_WIDTH
    steps = STEPS if part.shrink <= 10 else STEPS // 10
    windows, held_out = read_windows(context, part.device)
    dtype = torch.bfloat16 if "bfloat16" in name else torch.float32
    model = Transformer(max(LAYERS // part.shrink, 1), width, context).to(part.device, dtype)
    optimizer = OPTIMIZERS[name](model)
    # AdaPG warms up by itself.
    warm_up = 1 if isinstance(optimizer, AdaPG) else WARM_UP_SHARE * steps
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda k: min((k + 1) / warm_up, 1) * (1 + math.cos(math.pi * k / steps)) / 2
    )
    batches = torch.randint(len(windows), (steps, batch)).to(part.device)

    def take_steps(chosen: Tensor) -> None:
        for rows in chosen:
            optimizer.zero_grad()
            model(windows[rows]).backward()
            optimizer.step()
            scheduler.step()

    take_steps(batches[:UNTIMED_STEPS])
    time = seconds(partial(take_steps, batches[UNTIMED_STEPS:])) / (steps - UNTIMED_STEPS)
    with torch.no_grad():
        parts = held_out[:: part.shrink].split(256)
        loss = sum(len(each) * model(each).item() for each in parts) / sum(map(len, parts))
    require(loss < math.log(256), f"a held-out loss of {loss} is no better than chance")
    weights = torch.cat([p.detach().flatten() for p in model.parameters()])
    return [f"{loss:.3f}", f"{1e3 * time:.1f}", f"{(weights == 0).float().mean():.0%}"]


def main() -> None:
    part = Part(__doc__)
    header = ["optimizer", "held-out loss", "ms for a batch", "zeros"]
    print_table(header, part.rows(OPTIMIZERS, partial(train, part)))
    part.exit()


if __name__ == "__main__":
    main()
