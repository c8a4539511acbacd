"""Total-variation denoising of a photograph with AdaAMA: no step size, no operator norm."""

from __future__ import annotations

import torch
from common import arguments, photograph, save_images

from torch_adapg import AdaAMA, argmin, minimize, operators, prox


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--size", type=int, default=256, help="pixels along the shorter side")
    args = parser.parse_args()
    torch.manual_seed(0)
    clean = photograph(args.size).to(args.device)
    noisy = clean + 0.1 * torch.randn_like(clean)

    x = torch.zeros_like(noisy)
    optimizer = AdaAMA(
        [x],
        prox.L2(0.12, dim=(0, 1)),  # one norm for each pixel, over both directions and the colours
        operator=operators.Difference(dim=(-2, -1)),
        argmin=argmin.Distance(noisy),
        accelerate="momentum",
    )
    result = minimize(optimizer, tol=1e-3)
    print(f"{result.message}; duality gap {optimizer.duality_gap:.2g} of {result.objective:.5g}")
    save_images(clean, {"noisy": noisy, "denoised": x}, args.output, "denoising")


if __name__ == "__main__":
    main()
