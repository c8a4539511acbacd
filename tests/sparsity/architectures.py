"""Small configurations of real architectures, each with a batch of inputs."""

import torch
import torchvision.models as vision
import transformers
from torch import nn
from torchvision.models.resnet import Bottleneck


class UNet(nn.Module):
    def __init__(self):
        super().__init__()

        def block(inputs, outputs):
            first = nn.Conv2d(inputs, outputs, 3, padding=1), nn.GroupNorm(4, outputs), nn.SiLU()
            second = nn.Conv2d(outputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU()
            return nn.Sequential(*first, *second)

        self.down = nn.ModuleList([block(3, 8), block(8, 16), block(16, 32)])
        self.resize = nn.ModuleList([nn.ConvTranspose2d(32, 16, 2, 2), nn.Upsample(scale_factor=2)])
        self.up, self.head = nn.ModuleList([block(32, 16), block(24, 8)]), nn.Conv2d(8, 4, 1)

    def forward(self, x):
        skips = []
        for depth, block in enumerate(self.down):
            skips.append(x := block(nn.functional.max_pool2d(x, 2) if depth else x))
        for resize, block, skip in zip(self.resize, self.up, skips[-2::-1]):
            x = block(torch.cat([resize(x), skip], 1))
        return self.head(x)


def images(size=32):
    return torch.randn(4, 3, size, size)


def text():
    mask = torch.ones(4, 12, dtype=torch.int64)
    mask[0, 9:] = 0
    return {"input_ids": torch.randint(50, (4, 12)), "attention_mask": mask}


SHAPE = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2}
SHAPE |= {"num_attention_heads": 4, "initializer_range": 0.1}
TEXT = SHAPE | {"vocab_size": 50, "bos_token_id": 0, "eos_token_id": 0}
GPT = {"n_embd": 32, "n_layer": 2, "n_head": 4, "n_positions": 12, "vocab_size": 50}
GROUPED = TEXT | {"num_attention_heads": 8, "num_key_value_heads": 4}
ARCHITECTURES = {
    "ResNet-18": lambda: (vision.resnet18(num_classes=8), images()),
    "ResNet-50": lambda: (vision.ResNet(Bottleneck, [2, 1, 1, 1], 8, width_per_group=8), images()),
    "ResNeXt": lambda: (
        vision.ResNet(Bottleneck, [1] * 4, 8, groups=4, width_per_group=4),
        images(),
    ),
    "MobileNetV2": lambda: (vision.mobilenet_v2(num_classes=8, width_mult=0.25), images(64)),
    "U-Net": lambda: (UNet(), images(16)),
    "ViT": lambda: (
        transformers.ViTForImageClassification(transformers.ViTConfig(image_size=32, **SHAPE)),
        images(),
    ),
    "BERT": lambda: (
        transformers.BertForSequenceClassification(transformers.BertConfig(**TEXT)),
        text(),
    ),
    "GPT-2": lambda: (
        transformers.GPT2LMHeadModel(
            transformers.GPT2Config(**GPT, bos_token_id=0, eos_token_id=0)
        ),
        text(),
    ),
    "Llama": lambda: (transformers.LlamaForCausalLM(transformers.LlamaConfig(**GROUPED)), text()),
}


def mixtral(implementation):
    """Its experts are stacked as (experts, outputs, inputs)."""
    config = transformers.MixtralConfig(**GROUPED, num_local_experts=4)
    model = transformers.MixtralForCausalLM(config)
    model.set_experts_implementation(implementation)
    return model
