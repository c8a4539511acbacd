"""Total-variation denoising of a photograph with AdaAMA: no step size, no operator norm."""

from __future__ import annotations

import torch
from common import arguments, save
from matplotlib import cbook, pyplot
from torchvision.io import decode_image
from torchvision.transforms.v2 import functional

from torch_adapg import AdaAMA, argmin, minimize, operators, prox


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--size", type=int, default=256, help="pixels along the shorter side")
    args = parser.parse_args()
    torch.manual_seed(0)
    photograph = decode_image(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    clean = functional.resize(photograph, [args.size]).to(args.device) / 255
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

    figure, axes = pyplot.subplots(1, 3, figsize=(9, 4), layout="constrained")
    for ax, (title, image) in zip(axes, {"clean": clean, "noisy": noisy, "denoised": x}.items()):
        if image is not clean:
            title += f": PSNR {-10 * (image - clean).square().mean().log10():.1f} dB"
            print(title)
        ax.imshow(image.clamp(0, 1).permute(1, 2, 0).cpu())
        ax.set(title=title, xticks=[], yticks=[])
    save(figure, args.output, "denoising")


if __name__ == "__main__":
    main()
