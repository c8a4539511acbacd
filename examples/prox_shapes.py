"""What the common proxes do, at a step of 1. The input is grey, and the output blue."""

import torch
from common import arguments, save
from matplotlib import pyplot

from torch_adapg import prox

ENTRYWISE = {
    "L1: shrinks, and stops at 0": prox.L1(1.0),
    "SquaredL2: scales, gives no 0": prox.SquaredL2(1.0),
    "MCP: spares large entries": prox.MCP(1.0, gamma=2.5),
    "Box: clips": prox.Box(-1, 2),
}
ON_A_VECTOR = {
    "GroupLasso: drops groups of 4": prox.GroupLasso(1.5, groups=torch.arange(12) // 4),
    "TopK: keeps the largest": prox.TopK(3),
    "NMSparsity: keeps 2 of each 4": prox.NMSparsity(2, 4),
    "Simplex: fixes the sum": prox.Simplex(3.0),
}
ON_A_SEQUENCE = {
    "TotalVariation1D: flat pieces": prox.TotalVariation1D(2.0),
    "Monotone: never falls": prox.Monotone(),
}
ON_A_MATRIX = {
    "NuclearNorm: lowers the rank": prox.NuclearNorm(3.0),
    "SpectralBall: caps the gain": prox.SpectralBall(3.0),
}


def main() -> None:
    args = arguments(__doc__).parse_args()
    torch.manual_seed(0)
    line, matrix = torch.linspace(-4, 4, 401), torch.randn(10, 10)
    vector = torch.tensor([2.4, -1.2, 0.6, 1.8, 0.5, -0.8, 0.3, 0.7, -2.0, 1.4, 2.1, -0.4])
    sequence = torch.tensor([0.0, 2.0, 1.0, 3.0]).repeat_interleave(20) + 0.4 * torch.randn(80)

    figure, axes = pyplot.subplots(3, 4, figsize=(12, 7), layout="constrained")
    operators = ENTRYWISE | ON_A_VECTOR | ON_A_SEQUENCE | ON_A_MATRIX
    for ax, (title, g) in zip(axes.flat, operators.items()):
        ax.set_title(title, fontsize=11)
        if title in ENTRYWISE:
            ax.plot(line, line, "silver", line, g.prox(line, 1.0), "C0")
            ax.set_xlabel("an entry")
        elif title in ON_A_SEQUENCE:
            ax.plot(sequence, ".", color="silver")
            ax.plot(g.prox(sequence, 1.0))
            ax.set_xlabel("place in a sequence")
        else:
            is_vector = title in ON_A_VECTOR
            x = vector if is_vector else matrix
            for values, width, colour in ((x, 0.8, "silver"), (g.prox(x, 1.0), 0.5, "C0")):
                heights = values if is_vector else torch.linalg.svdvals(values)
                ax.bar(range(len(heights)), heights, width, color=colour)
            ax.set(xlabel="entries of a vector" if is_vector else "singular values", xticks=[])
    print(f"{len(operators)} operators")
    save(figure, args.output, "prox_shapes")


if __name__ == "__main__":
    main()
