"""From a language model's name to a smaller folder, to 8-bit weights and to ONNX, with no training.

It also needs the extra `export`.
"""

from pathlib import Path
from pydoc_data.topics import topics

import onnxruntime
import torch
from common import arguments, save
from torch import Tensor, nn
from torchao.quantization import Int8WeightOnlyConfig, quantize_
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_adapg import compact, prune

LENGTH = 128


class Logits(nn.Module):
    """ONNX takes tensors in and out, and no cache."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, ids: Tensor) -> Tensor:
        return self.model(ids, use_cache=False).logits


def describe(name: str, logits: Tensor, ids: Tensor) -> None:
    loss = nn.functional.cross_entropy(logits[:, :-1].flatten(0, 1), ids[:, 1:].flatten())
    print(f"{name}: held-out loss {loss:.3f}")


@torch.no_grad()
def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M", help="a name or a folder")
    parser.add_argument("--text", type=Path, help="a typical text; by default Python's manual")
    parser.add_argument("--tokens", type=int, default=8192, help="how many to calibrate on")
    parser.add_argument("--sparsity", type=float, default=0.25, help="the share of units to cut")
    args = parser.parse_args()
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32).to(args.device)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    text = args.text.read_text("utf-8-sig") if args.text else "\n".join(topics.values())
    ids = tokenizer(text, return_tensors="pt", verbose=False).input_ids[0]
    passages = ids.unfold(0, LENGTH, LENGTH)
    passages = passages[torch.randperm(len(passages))].to(args.device)
    test, calibration = passages[:8], passages[8:][: args.tokens // LENGTH]
    describe(f"dense, {model.num_parameters():,} parameters", model(test).logits, test)

    report = prune(model, calibration.split(8), args.sparsity, pattern="filters")
    print(report.summary)
    save(report.plot().figure, args.output, "ship_language_model")
    folder = args.output / "small_model"
    compact(model, test[:1]).save_pretrained(folder)
    tokenizer.save_pretrained(folder)

    # From here on, nothing needs torch_adapg.
    small = AutoModelForCausalLM.from_pretrained(folder)
    test = test.cpu()
    describe(f"reloaded, {small.num_parameters():,} parameters", small(test).logits, test)

    path = args.output / "small_model.onnx"
    any_shape = {"ids": {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}}
    example = (test[:2, :16],)
    torch.onnx.export(Logits(small).eval(), example, path, dynamic_shapes=any_shape, verbose=False)
    (logits,) = onnxruntime.InferenceSession(path).run(None, {"ids": test.numpy()})
    describe("ONNX", torch.from_numpy(logits), test)

    quantize_(small.base_model, Int8WeightOnlyConfig())
    describe("8-bit weights", small(test).logits, test)


if __name__ == "__main__":
    main()
