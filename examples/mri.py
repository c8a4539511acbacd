"""A complex MRI image from a quarter of its Fourier coefficients, with no smooth term at all."""

from __future__ import annotations

import numpy as np
import torch
from common import arguments, save_images
from matplotlib import cbook
from torch import Tensor, fft

from torch_adapg import operators, prox, solve

NOISE = 0.005


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--size", type=int, default=256, help="pixels along each side")
    args = parser.parse_args()
    torch.manual_seed(0)
    with cbook.get_sample_data("s1045.ima.gz") as file:  # This is Matplotlib's slice of a head.
        scan = torch.tensor(np.frombuffer(file.read(), ">u2").astype("float32")).view(1, 256, 256)
    clean = torch.nn.functional.adaptive_avg_pool2d(scan / scan.max(), args.size).to(args.device)
    frequencies = fft.fftfreq(args.size, device=args.device)
    phase = torch.linspace(0, 1, args.size, device=args.device)  # A scanner's image has one.
    radius = frequencies.hypot(frequencies[:, None])
    sampled = torch.rand_like(radius) < 1 / (1 + (radius / 0.2) ** 3)

    def measure(image: Tensor) -> Tensor:
        return fft.fft2(image, norm="ortho") * sampled

    data = measure(torch.polar(clean, phase))
    data += NOISE * torch.randn_like(data) * sampled
    zero_filled = fft.ifft2(data, norm="ortho")

    # This is the image of least total variation that fits the data to within its noise.
    fits = prox.Translated(prox.L2Ball(NOISE * sampled.sum().item() ** 0.5), data)
    variation = prox.L2(1.0, dim=0), operators.Difference(dim=(-2, -1))
    result = solve(None, zero_filled, terms=[(fits, measure), variation], tol=1e-3)
    print(f"{result.message}, from {sampled.float().mean():.0%} of the coefficients")
    images = {"zero-filled": zero_filled.abs(), "restored": result.x.abs()}
    save_images(clean, images, args.output, "mri")


if __name__ == "__main__":
    main()
