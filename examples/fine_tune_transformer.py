"""Fine-tunes a language model under the Hugging Face Trainer, so that few of its weights change.

The prox is an L1 penalty on the distance from the pretrained weights. The text is Python's help.
The model is in bfloat16, so a CPU without instructions for that needs some twenty minutes.
"""

from pydoc_data.topics import topics
from tempfile import TemporaryDirectory

import torch
from common import arguments, save
from matplotlib import pyplot
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from torch_adapg import AdaPG, prox, weight_groups

LENGTH, HELD_OUT = 64, 32


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M", help="a name or a folder")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--l1", type=float, default=2e-5, help="the weight of the penalty")
    args = parser.parse_args()
    torch.manual_seed(0)
    tokenize = AutoTokenizer.from_pretrained(args.model)
    tokens = torch.tensor(tokenize("".join(topics.values()), verbose=False).input_ids)
    windows = tokens.unfold(0, LENGTH, LENGTH)
    rows = [{"input_ids": row, "labels": row} for row in windows[torch.randperm(len(windows))]]

    model = AutoModelForCausalLM.from_pretrained(args.model).to(args.device)
    hidden, spared = weight_groups(model, hidden_only=True)
    pretrained = {weight: weight.detach().clone() for weight in hidden["params"]}
    groups = [
        {"params": [weight], "prox": prox.Translated(prox.L1(args.l1), start)}
        for weight, start in pretrained.items()
    ]
    optimizer = AdaPG([*groups, spared])  # The Trainer adds a linear decay.

    with TemporaryDirectory() as folder:
        options = TrainingArguments(
            folder,
            max_steps=args.steps,
            per_device_train_batch_size=2,
            logging_steps=max(args.steps // 12, 1),
            save_strategy="no",
            use_cpu=args.device == "cpu",
        )
        trainer = Trainer(
            model, options, None, rows[HELD_OUT:], rows[:HELD_OUT], optimizers=(optimizer, None)
        )
        before = trainer.evaluate()["eval_loss"]
        trainer.train()
        after = trainer.evaluate()["eval_loss"]

    changed = sum((weight != start).sum().item() for weight, start in pretrained.items())
    print(f"held-out loss in {model.dtype}: {before:.3f} before, {after:.3f} after")
    print(f"hidden weights that changed: {changed / sum(map(torch.numel, pretrained)):.2%}")
    figure, axes = pyplot.subplots(layout="constrained")
    logs = [(log["step"], log["loss"]) for log in trainer.state.log_history if "loss" in log]
    axes.plot(*zip(*logs), label="training")
    axes.plot([0, args.steps], [before, after], "o", label="held out")
    axes.set(xlabel="step", ylabel="loss")
    axes.legend()
    save(figure, args.output, "fine_tune_transformer")


if __name__ == "__main__":
    main()
