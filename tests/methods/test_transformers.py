"""A small Llama, trained from scratch on the letters of Python's help text."""

from functools import cache
from pydoc_data.topics import topics
from typing import NamedTuple

import pytest
import torch
from transformers import LlamaConfig, LlamaForCausalLM

from torch_adapg import AdaPG, prox, weight_groups

pytestmark = pytest.mark.slow

LETTERS = torch.tensor(list("".join(topics.values()).encode("ascii", "ignore")))
STEPS, LENGTH = 400, 24


class Outcome(NamedTuple):
    objective: float
    weights: dict


def text(rows):
    return LETTERS[torch.randint(len(LETTERS) - LENGTH, (rows, 1)) + torch.arange(LENGTH)]


@cache
def trained(method, weight):
    """AdamW has a warm-up, the penalty in its loss, and the best rate from 1e-3 to 3e-2."""
    torch.manual_seed(0)
    shape = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=128, num_attention_heads=2, **shape))
    g, is_peer = prox.L1(weight) if weight else None, method == "AdamW"
    optimizer = {
        "AdamW": lambda: torch.optim.AdamW(model.parameters(), 1e-2 if weight else 3e-3),
        "defaults": lambda: AdaPG(model.parameters(), g),
        "orthogonalized": lambda: AdaPG(
            weight_groups(model, g, hidden_only=True), orthogonalize=True
        ),
    }[method]()
    decay = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 40 if is_peer else 1, 1 - step / STEPS)
    )

    def objective(rows, with_penalty):
        penalty = weight * sum(p.abs().sum() for p in model.parameters()) if with_penalty else 0
        return model(rows, labels=rows).loss + penalty

    for _ in range(STEPS):
        optimizer.zero_grad()
        objective(text(24), with_penalty=is_peer).backward()
        optimizer.step()
        decay.step()
    return Outcome(objective(text(1000), with_penalty=True).item(), model.state_dict())


@pytest.mark.parametrize("weight", [0.0, 1e-4])
def test_the_defaults_end_level_with_tuned_adamw(weight):
    assert trained("defaults", weight).objective < 1.03 * trained("AdamW", weight).objective


def test_orthogonalized_steps_end_ahead_of_tuned_adamw():
    assert trained("orthogonalized", 0.0).objective < trained("AdamW", 0.0).objective


@pytest.mark.parametrize("method", ["defaults", "orthogonalized"])
def test_a_penalty_thins_attention_and_does_not_erase_it(method):
    weights = trained(method, 1e-4).weights
    for name in ("q_proj", "k_proj"):
        zeros = weights[f"model.layers.0.self_attn.{name}.weight"] == 0
        assert 0.1 < zeros.float().mean() < 0.98
