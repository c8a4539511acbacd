"""Deblurring a photograph under total variation, in one call of `solve`."""

from __future__ import annotations

import torch
from common import arguments, photograph, save_images

from torch_adapg import operators, prox, solve


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--size", type=int, default=256, help="pixels along the shorter side")
    args = parser.parse_args()
    torch.manual_seed(0)
    clean = photograph(args.size).to(args.device)
    taps = torch.signal.windows.gaussian(9, std=1.8)
    blur = operators.Convolution(torch.outer(taps, taps) / taps.sum() ** 2)
    blurred = blur(clean) + 0.01 * torch.randn_like(clean)

    # There is one norm for each pixel, over both directions and the colours.
    variation = prox.L2(0.001, dim=(0, 1)), operators.Difference(dim=(-2, -1))
    result = solve(
        lambda x: (blur(x) - blurred).square().sum() / 2,
        blurred,
        prox.Box(0, 1),
        terms=[variation],
        tol=1e-3,
    )
    print(result.message)
    save_images(clean, {"blurred": blurred, "restored": result.x}, args.output, "deblurring")


if __name__ == "__main__":
    main()
