"""A generative adversarial network: two models that take turns, each with its own optimizer."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

NOISE, PIXELS = 32, 14 * 14

Forward = Callable[[nn.Module, tuple[Tensor, ...]], Tensor]


def networks() -> nn.ModuleList:
    """The generator and the discriminator."""

    def perceptron(inputs: int, outputs: int) -> nn.Module:
        hidden = nn.Linear(inputs, 128), nn.LeakyReLU(0.2), nn.Linear(128, 128), nn.LeakyReLU(0.2)
        return nn.Sequential(*hidden, nn.Linear(128, outputs))

    return nn.ModuleList([perceptron(NOISE, PIXELS), perceptron(PIXELS, 1)])


def losses(model: nn.ModuleList, forward: Forward, real: Tensor) -> list[Callable[[], Tensor]]:
    """The non-saturating loss of each network, to be computed when its turn has come."""
    generator, discriminator = model

    def scores_of_fakes() -> Tensor:
        noise = torch.randn(len(real), NOISE, device=real.device)
        return forward(discriminator, (forward(generator, (noise,)),))

    return [
        lambda: softplus(-scores_of_fakes()).mean(),
        lambda: (softplus(scores_of_fakes()) + softplus(-forward(discriminator, (real,)))).mean(),
    ]


@torch.no_grad()
def distance(model: nn.ModuleList, forward: Forward, real: Tensor) -> float:
    """The sliced Wasserstein distance between real and generated images, along 256 directions."""
    fake = forward(model[0], (torch.randn(len(real), NOISE, device=real.device),))
    directions = torch.randn(PIXELS, 256, generator=torch.Generator().manual_seed(0))
    directions = (directions / directions.norm(dim=0)).to(real.device)
    first, second = ((images @ directions).sort(0).values for images in (real, fake))
    return (first - second).square().mean().sqrt().item()
