"""L1 logistic regression with the rows split over ranks.

Start it with `torchrun --nproc-per-node=2 examples/distributed_logistic_regression.py`.
"""

from __future__ import annotations

import os

import torch
import torch.distributed as dist
from common import arguments, save
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.nn.parallel import DistributedDataParallel

from torch_adapg import AdaPG, minimize, prox, weight_groups


def main() -> None:
    args = arguments(__doc__).parse_args()
    if "LOCAL_RANK" not in os.environ:
        raise SystemExit(__doc__)
    has_enough = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    on_gpus = has_enough and args.device != "cpu"
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
    if on_gpus:
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if on_gpus else "gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()

    features, labels = load_breast_cancer(return_X_y=True)
    inputs, targets = (
        torch.tensor(a[rank::ranks]).to(device) for a in (scale(features), 1.0 * labels)
    )
    model = torch.nn.Linear(inputs.shape[1], 1).to(device, torch.float64)
    replicated = DistributedDataParallel(model)
    optimizer = AdaPG(weight_groups(model, prox.L1(0.01)), accelerate=True)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        total = binary_cross_entropy_with_logits(replicated(inputs)[:, 0], targets, reduction="sum")
        loss = total * ranks / len(labels)  # ranks are averaged, and their shares may be uneven
        loss.backward()
        return loss

    result = minimize(optimizer, closure)
    if rank == 0:
        print(f"{ranks} ranks: {result.message}")
        print(f"objective: {result.objective:.8f}, nonzeros: {model.weight.count_nonzero()}")
        save(result.plot().figure, args.output, "distributed_logistic_regression")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
