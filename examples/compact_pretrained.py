"""From a pretrained ResNet-50 to a saved classifier of Fashion-MNIST with half of its channels."""

import time

import torch
from common import save
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from tqdm import tqdm
from training import load, training_arguments
from transformers import AutoModelForImageClassification

from torch_adapg import AdaPG, SparsityScheduler, compact, load_compact


@torch.no_grad()
def describe(name: str, model: nn.Module, images: Tensor, classes: Tensor) -> None:
    start = time.perf_counter()
    found = torch.cat([model.eval()(part).logits.argmax(1) for part in images.split(250)])
    accuracy, seconds = (found == classes).float().mean().item(), time.perf_counter() - start
    size = sum(map(torch.numel, model.parameters())) / 1000
    print(f"{name}: {size:.1f}k parameters, {seconds:.2f} s, test accuracy: {accuracy:.1%}")


def main() -> None:
    parser = training_arguments(__doc__, samples=10_000, epochs=1)
    parser.add_argument("--model", default="microsoft/resnet-50", help="a name or a folder")
    parser.add_argument("--sparsity", type=float, default=0.5, help="the share of channels to cut")
    args = parser.parse_args()
    torch.manual_seed(0)
    train, test = ((x.expand(-1, 3, -1, -1), y) for x, y in (load(args, True), load(args, False)))
    loader = DataLoader(TensorDataset(*train), 64, shuffle=True, drop_last=True)
    steps, batch = args.epochs * len(loader), train[0][:2]
    model = AutoModelForImageClassification.from_pretrained(
        args.model, num_labels=10, ignore_mismatched_sizes=True
    ).to(args.device)

    optimizer = AdaPG(model.train().parameters())
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    sparsify = SparsityScheduler(
        optimizer, args.sparsity, steps, pattern="filters", model=model, example_inputs=batch
    ).attach()
    for _ in range(args.epochs):
        for images, classes in tqdm(loader, leave=False):
            optimizer.zero_grad()
            model(images, labels=classes).loss.backward()
            optimizer.step()
            decay.step()
    print(report := sparsify.report())
    save(report.plot().figure, args.output, "compact_pretrained")

    path = args.output / "compact_model.safetensors"
    save_file(compact(model, batch).state_dict(), path)
    fresh = AutoModelForImageClassification.from_config(model.config).to(args.device)
    describe("dense", model, *test)
    describe("reloaded", load_compact(fresh, load_file(path)), *test)


if __name__ == "__main__":
    main()
