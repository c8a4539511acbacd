"""Tracing runs a model in full float32, and leaves torch's switches as it found them."""

import pytest
import torch

from ..programs import python

# Each runs in a process of its own, since torch has no way back from some of them.
SETTINGS = [
    "torch.set_float32_matmul_precision('high')",
    "b.cuda.matmul.allow_tf32 = True",
    "b.fp32_precision = 'tf32'",
    "b.cudnn.conv.fp32_precision = 'ieee'",
]
SCRIPT = """
import torch
from torch_adapg import compact

b = torch.backends
{setting}
b.cudnn.benchmark = True

def switches():
    if not hasattr(b, "fp32_precision"):
        return [b.cuda.matmul.allow_tf32, b.cudnn.allow_tf32]
    operations = b.cuda.matmul, b.cudnn.conv, b.cudnn.rnn, b.mkldnn.matmul
    return [each.fp32_precision == "tf32" for each in operations]

# With so many layers, TF32's rounding would exceed what `compact` allows.
torch.manual_seed(0)
layers = [torch.nn.Conv2d(64, 64, 1) for _ in range(4)]
layers += [torch.nn.Flatten(), *(torch.nn.Linear(64, 64) for _ in range(4))]
model = torch.nn.Sequential(*layers).to("{device}")
for layer in layers[:4] + layers[5:-1]:
    torch.nn.init.kaiming_normal_(layer.weight)
    layer.weight.data[::2] = layer.bias.data[::2] = 0
seen, before = [], switches()
model.register_forward_hook(lambda *_: seen.extend(switches()))
small = compact(model, torch.randn(32, 64, 1, 1).to("{device}"))
assert [len(m.weight) for m in small if hasattr(m, "weight")] == [32] * 7 + [64]
assert any(before) and seen and not any(seen), (before, seen)
assert switches() == before and b.cudnn.benchmark
"""


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
def test_tf32_is_off_while_a_model_is_traced(setting, device):
    if "fp32_precision" in setting and not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("this switch came with torch 2.9")
    python("-c", SCRIPT.format(setting=setting, device=device))
