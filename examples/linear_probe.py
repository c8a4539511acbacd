"""A sparse linear probe: which of a pretrained ResNet-50's features tell Fashion-MNIST apart."""

import time
from dataclasses import replace

import numpy as np
import torch
from common import save
from matplotlib import pyplot
from torch import Tensor, nn
from tqdm import tqdm
from training import load, training_arguments
from transformers import AutoModel

from torch_adapg.linear_model import SparseLogisticRegression


@torch.no_grad()
def embed(backbone: nn.Module, images: Tensor, size: int) -> Tensor:
    batches = tqdm(images.expand(-1, 3, -1, -1).split(100), leave=False)
    outputs = (backbone(nn.functional.interpolate(batch, size)) for batch in batches)
    return torch.cat([output.pooler_output.flatten(1) for output in outputs])


def main() -> None:
    parser = training_arguments(__doc__, samples=3000)
    parser.add_argument("--model", default="microsoft/resnet-50", help="a name or a folder")
    parser.add_argument("--size", type=int, default=64, help="pixels across, for the model")
    args = parser.parse_args()
    backbone = AutoModel.from_pretrained(args.model).to(args.device)
    (X, y), (X_test, y_test) = (
        (embed(backbone, images, args.size), classes)
        for images, classes in (load(args, train=True), load(args, train=False))
    )

    # The features stay on their device, and the penalty treats them alike whatever their scale.
    probes = {
        "ridge": SparseLogisticRegression(0.1, l1_ratio=0, standardize=True),
        "L1": SparseLogisticRegression(0.005, standardize=True),
    }
    for name, probe in probes.items():
        start = time.perf_counter()
        weights, seconds = probe.fit(X, y).coef_, time.perf_counter() - start
        used = f"{np.count_nonzero(weights):,} weights on {weights.any(0).sum():,} features"
        print(
            f"{name}: {used} in {seconds:.2f} s, test accuracy: {probe.score(X_test, y_test):.1%}"
        )

    path = probes["L1"].path(X, y, alphas=30, eps=0.01)
    scores = X_test.cpu().numpy() @ path.coefs.transpose(0, 2, 1) + path.intercepts[:, None]
    accuracies = (scores.argmax(2) == y_test.cpu().numpy()).mean(1)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    scaled = replace(path, coefs=path.coefs * X.std(0).cpu().numpy())
    scaled.plot(left).set(ylabel="standardized coefficient")
    right.plot(path.coefs.any(1).sum(1), accuracies, "o-", label="L1")
    right.axhline(
        probes["ridge"].score(X_test, y_test), color="gray", label="ridge on all features"
    )
    right.set(xlabel=f"features in use, of {X.shape[1]:,}", ylabel="test accuracy")
    right.legend()
    save(figure, args.output, "linear_probe")


if __name__ == "__main__":
    main()
