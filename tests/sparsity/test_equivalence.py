"""`compact` keeps what a model computes, also where the example hides a change."""

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils.parametrizations import spectral_norm
from torch.testing import assert_close

from torch_adapg import AdaPGWarning, compact
from torch_adapg._structure import trial

from ..problems import assert_identical
from .test_compact import INPUTS, Wrapped, halved, with_zero_filters

BY_THE_WIDTH = {
    "a number": lambda h: h * h.shape[1] ** -0.5,
    "a tensor": lambda h: h / torch.tensor(float(h.shape[1])).sqrt(),
    "a sum of ones": lambda h: h / h.new_ones(h.shape[1]).sum(),
    "alpha": lambda h: torch.add(h, h, alpha=h.shape[1]),
    "a bound": lambda h: h.clamp(max=h.shape[1] / 8),
    "a slice": lambda h: torch.cat([h[:, : h.shape[1] // 2].sin(), h[:, h.shape[1] // 2 :]], 1),
}


@pytest.mark.parametrize("name", BY_THE_WIDTH)
def test_a_width_in_the_arithmetic_is_noticed_on_an_example_of_zeros(name):
    model = Wrapped(BY_THE_WIDTH[name])
    model.first.bias.data.zero_()
    with pytest.warns(AdaPGWarning, match="4 of first, which has a size"):
        small = compact(with_zero_filters(model), torch.zeros(1, 6))
    assert_identical(small.parameters(), model.parameters())


class Attention(nn.Module):
    """Where all tokens are alike, no scale of the scores has an effect."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(9, 8)
        self.q, self.k, self.v = (nn.Linear(8, 16) for _ in range(3))
        self.out = nn.Linear(16, 8)

    def forward(self, ids):
        q, k, v = (layer(self.embedding(ids)) for layer in (self.q, self.k, self.v))
        scale = q.shape[-1] ** -0.5
        q, k, v = (each.unflatten(-1, (-1, 4)).transpose(1, 2) for each in (q, k, v))
        mixed = functional.scaled_dot_product_attention(q, k, v, scale=scale)
        return self.out(mixed.transpose(1, 2).flatten(2))


def test_a_scale_of_attention_is_noticed_on_equal_tokens():
    with pytest.raises(ValueError, match=r"q\.weight has a size"):
        halved(Attention(), torch.zeros(1, 5, dtype=torch.int64))


def test_a_large_mask_on_the_outputs_hides_nothing():
    model = with_zero_filters(Wrapped(BY_THE_WIDTH["a slice"]))
    model.register_forward_hook(lambda _, __, y: y.masked_fill(torch.arange(3) == 0, -1e9))
    with pytest.warns(AdaPGWarning, match="4 of first, which has a size"):
        assert compact(model, INPUTS).first.out_features == 8


def test_a_constant_behind_a_gate_that_is_shut_for_the_example_stays():
    class Gated(Wrapped):
        def forward(self, x):
            return self.second(self.first(x).sigmoid() * (x[:, :1] - 9).relu())

    model = with_zero_filters(Gated(None))
    with pytest.warns(AdaPGWarning, match="4 of first"):
        assert_close(compact(model, INPUTS)(INPUTS + 10), model(INPUTS + 10))


class Supervised(nn.Module):
    def __init__(self, needs_targets=False):
        super().__init__()
        self.first, self.norm, self.second = nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Linear(8, 12)
        self.head, self.side = nn.Linear(12, 3), nn.Linear(8, 3)
        self.register_buffer("seen", torch.zeros(()))
        self.needs_targets, self.passes = needs_targets, 0

    def forward(self, x, targets=None):
        early = self.norm(self.first(x)).relu()
        outputs = self.head(functional.dropout(self.second(early), 0.5, self.training))
        if not self.training:
            return outputs
        self.seen += 1
        self.passes += 1
        outputs = outputs - targets if self.needs_targets else outputs
        return outputs, self.side(early) * torch.rand(()).item()


@pytest.mark.parametrize(("needs_targets", "width"), [(False, 4), (True, 8)])
def test_a_layer_that_runs_only_in_training_still_fits(needs_targets, width):
    model = Supervised(needs_targets)
    halved(model, INPUTS[:1])
    small = compact(model, INPUTS[:1])
    assert (small.side.in_features, small.second.out_features) == (width, 6)
    assert not (model.seen or model.passes or small.seen or small.passes)
    sides = []
    for each in (small, model):
        sides.append(each.side(each.norm(each.first(INPUTS)).relu()))
        each(INPUTS, torch.zeros(3))[1].sum().backward()
    assert_close(*sides)


def test_features_that_only_training_returns_keep_their_width():
    class WithFeatures(Wrapped):
        def forward(self, x):
            features = self.first(x)
            return (self.second(features), features) if self.training else self.second(features)

    with pytest.raises(ValueError, match=r"first\.weight is an output"):
        halved(WithFeatures(None))


def test_a_spectral_norm_is_not_advanced():
    model = nn.Sequential(spectral_norm(nn.Linear(6, 8)), nn.Linear(8, 8), nn.Linear(8, 3))
    model[0].parametrizations.weight.original.data.normal_()
    halved(model)
    buffers = [buffer.clone() for buffer in model.buffers()]
    small = compact(model, INPUTS)
    assert_identical(small.buffers(), buffers)
    assert_identical(model.buffers(), buffers)


@pytest.mark.parametrize("norm", [nn.InstanceNorm1d(8), nn.GroupNorm(4, 8, affine=False)])
def test_a_norm_with_no_tensors_gets_its_new_width(norm):
    model, inputs = (
        nn.Sequential(nn.Conv1d(3, 8, 1), norm, nn.Conv1d(8, 2, 1)),
        torch.randn(2, 3, 5),
    )
    halved(model, inputs)
    small = compact(model, inputs)
    assert 4 in (vars(small[1]).get("num_features"), vars(small[1]).get("num_channels"))
    assert_close(small(inputs), model(inputs))


def test_both_halves_of_a_chunk_lose_their_share():
    class Halves(nn.Module):
        def __init__(self):
            super().__init__()
            self.widen, self.inner, self.merge = nn.Linear(6, 16), nn.Linear(8, 8), nn.Linear(24, 6)

        def forward(self, x):
            left, right = self.widen(x).relu().chunk(2, 1)
            return self.merge(torch.cat([left, right, right + self.inner(right)], 1))

    halved(model := Halves())
    small = compact(model, INPUTS)
    assert (small.widen.out_features, small.merge.in_features) == (8, 12)
    assert_close(small(INPUTS), model(INPUTS))


@pytest.mark.parametrize("fault", [lambda h: h.view(-1, 8), BY_THE_WIDTH["a number"]])
def test_the_number_of_passes_does_not_grow_with_the_depth(fault, monkeypatch):
    class Block(nn.Module):
        def __init__(self, function):
            super().__init__()
            self.up, self.down, self.function = nn.Linear(6, 8), nn.Linear(8, 6), function

        def forward(self, x):
            return x + self.down(self.function(self.up(x)))

    def passes(depth):
        model = nn.Sequential(*(Block(fault if at % 3 else torch.relu) for at in range(depth)))
        recordings.clear()
        halved(model)
        widths = [int(block.up.weight.any(1).sum()) for block in model]
        assert widths == [8 if at % 3 else 4 for at in range(depth)]
        return len(recordings)

    recordings, record = [], trial.Recording
    monkeypatch.setattr(
        trial, "Recording", lambda *a, **k: recordings.append(None) or record(*a, **k)
    )
    assert passes(3) == passes(24)
