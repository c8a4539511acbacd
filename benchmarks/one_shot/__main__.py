"""`prune` beside SparseGPT and Torch-Pruning, with the same calibration data and no training.

SparseGPT needs `pip install --no-deps llmcompressor==0.14.0 loguru`.
"""

import copy
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from safetensors.torch import load_file, save_model
from torch import Tensor, nn

from torch_adapg import AdaPG, AdaPGWarning, compact, load_compact, prune

from ..network_training import begin
from ..report import arguments, print_machine, print_table, seconds, side_by_side
from ..training.loop import evaluate, fit, rows_of
from ..training.tasks import TASKS
from . import language
from .peers import IMPORTANCES, by_sparsegpt, by_torch_pruning, prepare_for_torch_pruning

TARGETS = {"50%": (0.5, None), "60%": (0.6, None), "2:4": (0.5, "2:4")}
TEXTS = "WikiText-2", "Python's manual"
FILTER_SHARE = 0.25
CALIBRATION_IMAGES = 2048


def language_task(args: Any, name: str) -> tuple[Any, list[Tensor], list[language.Judge]]:
    """The dense model, the calibration batches, and a judge for each text: that one's first."""
    dense = language.load(name, args.device)
    words = language.text(args.text, "valid", args.data)
    calibration = language.batches(name, words, args.tokens, args.device)
    judges = []
    for source in sorted(TEXTS, key=lambda each: each != args.text):
        words = language.text(source, "test", args.data)
        test = language.batches(name, words, language.TEST_TOKENS, args.device)
        judges.append(language.Judge(dense, test))
    return dense, calibration, judges


def sparse_rows(args: Any) -> Iterator[list[str]]:
    for name in filter(language.MODELS.__contains__, args.models):
        dense, calibration, (same_text, other_text) = language_task(args, name)
        for label in args.targets:
            figures = []
            for method in (prune, partial(by_sparsegpt, damping=args.damping)):
                model = copy.deepcopy(dense)
                time = seconds(partial(method, model, calibration, *TARGETS[label]))
                figures.append([*same_text(model), other_text(model)[1], time])
            cells = [f"{a:.3g} / {b:.3g} = {a / b:.2f}" for a, b in zip(*figures)]
            yield [f"{name}, {label}", *cells]


def reloaded_figures(dense: nn.Module, pruned: nn.Module, batch: Tensor) -> tuple[Any, list[str]]:
    """The compact model after a round trip through a file, with its size and its speed."""
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.filterwarnings("ignore", ".*load_compact", AdaPGWarning)  # As is done here.
        save_model(compact(pruned, batch[:1]), f"{folder}/small.safetensors")
        small = load_compact(copy.deepcopy(dense), load_file(f"{folder}/small.safetensors"))
    with torch.no_grad():
        times = side_by_side({"dense": partial(dense, batch), "small": partial(small, batch)}, 7)
    sizes = [sum(map(torch.numel, each.parameters())) / 1e6 for each in (small, dense)]
    return small, ["{:.1f}M of {:.1f}M".format(*sizes), f"{times['dense'] / times['small']:.2f}×"]


def filter_row(
    name: str,
    dense: nn.Module,
    calibration: list[Tensor],
    harm: Callable[[nn.Module], float],
    loss: Callable[[nn.Module, int], Tensor],
    peer_head_share: float = 0.0,
) -> list[str]:
    """Taylor's importance takes the gradient of each calibration batch's `loss`."""
    pruned = copy.deepcopy(dense)
    time = seconds(partial(prune, pruned, calibration, FILTER_SHARE, "filters"))
    small, figures = reloaded_figures(dense, pruned, calibration[0])
    harms = [harm(small)]
    for importance in IMPORTANCES:
        model = copy.deepcopy(dense)
        prepare_for_torch_pruning(model)
        for index in range(len(calibration)) if importance == "Taylor" else ():
            loss(model, index).backward()
        by_torch_pruning(model, calibration[0][:1], (FILTER_SHARE, peer_head_share), importance)
        harms.append(harm(model))
    return [name, *(f"{each:.3g}" for each in harms), f"{time:.0f}", *figures]


def language_filter_row(args: Any, name: str) -> list[str]:
    dense, calibration, (judge, _) = language_task(args, name)

    def loss(model: Any, index: int) -> Tensor:
        return model(calibration[index], labels=calibration[index]).loss

    def harm(model: nn.Module) -> float:
        return judge(model)[0]

    # GPT-2's queries, keys and values are one layer, so there Torch-Pruning keeps all heads.
    head_share = 0.0 if dense.config.model_type == "gpt2" else FILTER_SHARE
    return filter_row(f"{name}, loss", dense, calibration, harm, loss, head_share)


def resnet_filter_row(args: Any) -> list[str]:
    """It is fine-tuned on Fashion-MNIST first, as in the training tasks."""
    task, (rows, test) = TASKS["resnet18"], rows_of("resnet18", args.data)
    begin(0)
    dense = task.model().to(args.device)
    fit(task, dense, [AdaPG(dense.parameters())], rows, is_tuned=False)
    dense.zero_grad()
    accuracy = evaluate(dense, test)[1]
    images, classes = (each[:CALIBRATION_IMAGES].to(args.device).split(128) for each in rows)

    def loss(model: nn.Module, index: int) -> Tensor:
        return nn.functional.cross_entropy(model(images[index]), classes[index])

    def harm(model: nn.Module) -> float:
        return accuracy - evaluate(model, test)[1]

    return filter_row(f"ResNet-18, points of {accuracy:.1f}%", dense, [*images], harm, loss)


def filter_rows(args: Any) -> Iterator[list[str]]:
    for name in args.models:
        yield (
            language_filter_row(args, name) if name in language.MODELS else resnet_filter_row(args)
        )


def main() -> None:
    parser, parts, models = (
        arguments(__doc__),
        ["sparse", "filters"],
        [*language.MODELS, "ResNet-18"],
    )
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--models", nargs="+", choices=models, default=models)
    parser.add_argument("--targets", nargs="+", choices=[*TARGETS], default=[*TARGETS])
    parser.add_argument("--text", choices=TEXTS, default=TEXTS[0], help="to calibrate on")
    parser.add_argument("--tokens", type=int, default=12_288, help="to calibrate on")
    parser.add_argument("--damping", type=float, default=0.01, help="that of SparseGPT")
    args = parser.parse_args()
    print_machine(args.device)
    if "sparse" in args.parts:
        header = ["prune / SparseGPT", "rise in loss", "KL", "KL on the other text", "seconds"]
        print_table(header, sparse_rows(args))
    if "filters" in args.parts:
        header = ["model, harm", "prune", *IMPORTANCES, "seconds", "parameters", "speed-up"]
        print_table(header, filter_rows(args))


if __name__ == "__main__":
    main()
