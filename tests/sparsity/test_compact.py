"""What `compact` removes, what it leaves, and what tracing refuses."""

import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_adapg import (
    AdaPG,
    AdaPGWarning,
    SparsityScheduler,
    compact,
    minimize,
    prox,
    weight_groups,
)

from ..problems import closure_of

INPUTS = torch.randn(16, 6, generator=torch.Generator().manual_seed(0))


class Wrapped(nn.Module):
    """Two layers with a function between them."""

    def __init__(self, function, width=8):
        super().__init__()
        self.first, self.second, self.function = nn.Linear(6, 8), nn.Linear(width, 3), function

    def forward(self, x):
        return self.second(self.function(self.first(x)))


def with_zero_filters(model):
    model.first.weight.data[:4], model.first.bias.data[:4] = 0, 0
    return model


def halved(model, inputs=INPUTS, **options):
    options |= {"pattern": "filters", "model": model, "example_inputs": inputs}
    (sparsify := SparsityScheduler(AdaPG(model.parameters()), 0.5, 1, **options)).step()
    return sparsify


@pytest.mark.parametrize(
    ("function", "width"),
    [
        (torch.sigmoid, 8),
        (nn.Sequential(nn.BatchNorm1d(8), nn.PReLU(8), nn.Dropout()), 8),
        (nn.GroupNorm(4, 8), 8),
        (lambda x: torch.cat([x.sin(), INPUTS, x.flip(1)], 1), 22),
        (lambda x: torch.mul(*x.chunk(2, 1)), 4),
        (lambda x: x[:, :, None].expand(-1, -1, 3).flatten(1), 24),
        (lambda x: x.relu_() if INPUTS.sum() < 1e9 else None, 8),
    ],
)
def test_channels_are_followed_through_any_function_that_keeps_them_apart(function, width):
    halved(model := Wrapped(function, width).eval())
    small = compact(model, INPUTS)
    assert (small.first.out_features, len(small.first.weight)) == (4, 4)
    assert small.second.in_features == width - (width - 6 * (width == 22)) // 2
    assert_close(small(2 * INPUTS), model(2 * INPUTS))


@pytest.mark.parametrize(
    ("function", "why"),
    [
        (nn.LayerNorm(8), "mixed, as by a LayerNorm"),
        (nn.Softmax(1), "mixed"),
        (lambda x: x.cumsum(1), "passes through cumsum"),
        (lambda x: x + torch.arange(8), "meets an input, an embedding or a constant"),
        (lambda x: x.view(-1, 8), "has a size that the model's code relies on"),
        (lambda x: x / x.shape[1], "has a size that the model's code relies on"),
    ],
)
def test_what_cannot_be_removed_is_refused_or_left_and_named(function, why):
    with pytest.raises(ValueError, match=f"no filters to prune.*first.weight .*{why}"):
        halved(Wrapped(function))
    with pytest.raises(ValueError, match=f"first.weight cannot lose filters.*{why}"):
        halved(model := Wrapped(function), params=[model.first.weight])
    with pytest.warns(AdaPGWarning, match=f"left.*4 of first, which .*{why}"):
        small = compact(with_zero_filters(model), INPUTS)
    assert_close(small.state_dict(), model.state_dict(), atol=0, rtol=0)


def test_a_zero_filter_goes_only_if_its_channel_is_zero():
    assert compact(with_zero_filters(Wrapped(torch.tanh)), INPUTS).first.out_features == 4
    with pytest.warns(AdaPGWarning, match="4 of first"):
        small = compact(with_zero_filters(Wrapped(torch.sigmoid)), INPUTS)
    assert small.first.out_features == 8


def test_a_channel_that_is_zero_on_the_example_alone_stays():
    model = Wrapped(torch.relu)
    model.first.bias.data[:4] = -99
    with pytest.warns(AdaPGWarning, match="no dead channel"):
        assert compact(model, INPUTS).first.out_features == 8


def test_a_layer_with_fixed_sizes_does_not_hold_the_others_back():
    model = nn.Sequential(nn.Linear(6, 8), nn.TransformerEncoderLayer(8, 2, 20), nn.Linear(8, 2))
    notes = {layer.name: layer.note for layer in halved(model).report().layers}
    assert "nn.MultiheadAttention" in notes["1.self_attn.in_proj_weight"] and not notes["1.linear1"]
    small = compact(model.eval(), INPUTS)
    assert small[1].linear1.out_features == 10
    assert_close(small(INPUTS), model(INPUTS))


def test_the_copy_shares_nothing_and_can_be_saved():
    halved(model := Wrapped(nn.BatchNorm1d(8)))
    model.kept = model(INPUTS)
    small = compact(torch.compile(model, backend="eager"), {"x": INPUTS})
    torch.save(small, file := io.BytesIO())
    expected = model.eval()(INPUTS)
    for tensor in model.state_dict().values():
        tensor.zero_()
    for each in (small, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert type(each) is Wrapped
        assert_close(each.eval()(INPUTS), expected)


def test_tracing_leaves_no_trace():
    model, state = Wrapped(nn.Sequential(nn.BatchNorm1d(8), nn.Dropout())), torch.get_rng_state()
    halved(model, (INPUTS,))
    assert torch.equal(torch.get_rng_state(), state) and not model.function[0].num_batches_tracked
    assert not any(m._forward_hooks or m._forward_pre_hooks for m in model.modules())
    assert all(p.grad is None for p in model.parameters())


@pytest.mark.parametrize("work", [compact, halved])
def test_a_model_that_cannot_be_traced_is_refused_with_the_layer_s_name(work):
    with pytest.raises(ValueError, match=r"cannot be traced.*second raised.*shapes"):
        work(model := Wrapped(torch.relu, width=5), INPUTS)
    assert not any(m._forward_hooks or m._forward_pre_hooks for m in model.modules())


def test_a_frozen_layer_keeps_its_filters_and_its_inputs():
    model = nn.Sequential(nn.Linear(6, 8), nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(8, 2))
    model[1].requires_grad_(False)
    assert "coupled to 1.weight, which is not trained" in str(halved(model).report())
    assert [layer.out_features for layer in compact(model, INPUTS)] == [8, 8, 4, 2]


def test_a_group_prox_shrinks_each_unit_by_its_norm_over_all_its_tensors():
    model = Wrapped(nn.BatchNorm1d(8)).double()
    (coupled, _) = groups = weight_groups(
        model, prox.GroupLasso(1.5), example_inputs=INPUTS.double()
    )
    assert {*coupled["params"]} == {*model.first.parameters(), *model.function.parameters()}

    def units():
        return torch.cat([p.view(8, -1) for p in coupled["params"]], 1)

    centers, optimizer = torch.randn(8, 9).double() / 2, AdaPG(groups)
    result = minimize(
        optimizer, closure_of(optimizer, lambda: (units() - centers).square().sum() / 2)
    )
    shares = (1 - 1.5 / centers.norm(dim=1, keepdim=True)).clamp(min=0)
    assert result.converged and 0 < shares.count_nonzero() < 8
    assert_close(units(), shares * centers, atol=1e-6, rtol=0)
    expected = (units() - centers).square().sum() / 2 + 1.5 * units().norm(dim=1).sum()
    assert result.objective == pytest.approx(expected.item())


def test_a_copy_from_inference_mode_keeps_its_layout_and_can_be_trained():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Conv2d(8, 2, 3))
    halved(model.to(memory_format=torch.channels_last), images := torch.randn(2, 3, 6, 6))
    with torch.inference_mode():
        small = compact(model, images.clone())
    small(images).sum().backward()
    assert small[0].weight.grad.shape == (4, 3, 3, 3)
    assert small[0].weight.is_contiguous(memory_format=torch.channels_last)


def test_it_works_under_autocast():
    model = Wrapped(torch.relu)
    with torch.autocast("cpu"):
        model(INPUTS.bfloat16())
        halved(model, INPUTS.bfloat16())
        assert compact(model, INPUTS.bfloat16()).first.out_features == 4
