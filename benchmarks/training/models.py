"""The models of the suite. Each maps a batch to logits, or to an output that has them."""

import peft
import timm
import torch
import transformers
from timm.models.resnet import BasicBlock, ResNet
from torch import Tensor, nn

from .data import DOCUMENTS, WORDS

ASCII = 128


def llama() -> nn.Module:
    shape = {"hidden_size": 64, "intermediate_size": 172, "num_hidden_layers": 2}
    config = transformers.LlamaConfig(vocab_size=ASCII, num_attention_heads=4, **shape)
    return transformers.LlamaForCausalLM(config)


def gpt(vocabulary: int) -> nn.Module:
    """It is deeper than the Llama, and has tied embeddings, learnt positions and biases."""
    plain = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    shape = {"n_positions": 32, "n_embd": 48, "n_layer": 4, "n_head": 2}
    ends = dict.fromkeys(("bos_token_id", "eos_token_id"), 0)
    config = transformers.GPT2Config(vocab_size=vocabulary, **shape, **plain, **ends)
    return transformers.GPT2LMHeadModel(config)


def vit() -> nn.Module:
    shape = {"hidden_size": 48, "intermediate_size": 96, "num_hidden_layers": 3}
    image = {"image_size": 28, "patch_size": 7, "num_channels": 1, "num_labels": 10}
    config = transformers.ViTConfig(num_attention_heads=3, **shape, **image)
    return transformers.ViTForImageClassification(config)


def resnet() -> nn.Module:
    return ResNet(BasicBlock, (1, 1, 1, 1), 10, 1, channels=(16, 32, 64, 64))


def perceptron() -> nn.Module:
    hidden = nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(64, 10))


class LSTM(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.head = nn.Embedding(ASCII, 32), nn.Linear(128, ASCII)
        self.lstm = nn.LSTM(32, 128, batch_first=True)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.lstm(self.embed(tokens))[0])


class Recommender(nn.Module):
    """A matrix factorization, which scores a pair against zero."""

    def __init__(self) -> None:
        super().__init__()
        self.documents, self.words = nn.Embedding(DOCUMENTS, 16), nn.Embedding(WORDS, 16)
        for table in self.parameters():
            nn.init.normal_(table, std=0.01)

    def forward(self, documents: Tensor, words: Tensor) -> Tensor:
        scores = (self.documents(documents) * self.words(words)).sum(1)
        return torch.stack([torch.zeros_like(scores), scores], 1)


def classifier(name: str) -> nn.Module:
    return transformers.AutoModelForSequenceClassification.from_pretrained(name, num_labels=26)


def causal(name: str) -> nn.Module:
    return transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)


def lora(name: str) -> nn.Module:
    config = peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", fan_in_fan_out=True)
    return peft.get_peft_model(causal(name), config)


def image_transformer(name: str) -> nn.Module:
    return transformers.AutoModelForImageClassification.from_pretrained(name, num_labels=10)


def convolutional(name: str) -> nn.Module:
    return timm.create_model(name, pretrained=True, num_classes=10)
