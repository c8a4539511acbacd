"""The choice of entries, held to a sort."""

import pytest
import torch

from torch_adapg._sparsity import selection


def score(tensor, stride):
    return tensor if stride == 1 else tensor.flatten()[::stride]


DRAWS = {
    "distinct": lambda shape: torch.rand(shape).double(),
    "ties": lambda shape: torch.randint(4, shape).double(),
    "pruned and zero": lambda shape: (
        torch.randn(shape).double().clamp(min=0) - (torch.rand(shape) < 0.1).double() * 9
    ),
    "in columns": lambda shape: torch.rand(shape).double() + torch.arange(shape[1]) % 3,
}


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("share", [0.0, 0.05, 0.3, 0.9, 1.0])
@pytest.mark.parametrize("sample", [2, 300, 2**18])
def test_the_lowest_are_those_of_a_stable_sort(draw, share, sample, monkeypatch, device):
    monkeypatch.setattr(selection.sample_stride, "__defaults__", (sample,))
    tensors = [DRAWS[draw](shape).to(device) for shape in ((40, 33), (1, 1), (7, 300))]
    joined = torch.cat([each.flatten() for each in tensors])
    total = round(share * len(joined))
    masks = selection.lowest(score, {each: each.numel() for each in tensors}, total)
    expected = (joined.argsort(stable=True).argsort() < total) | (joined < 0)
    assert torch.equal(torch.cat([mask.flatten() for _, mask in masks]), expected)


def test_what_a_limit_spares_falls_on_the_other_tensors():
    low, middle, high = (torch.arange(100.0) + start for start in (0, 100, 200))
    masks = dict(selection.lowest(score, {low: 80, middle: 90, high: 99}, 180))
    for tensor, count in ((low, 80), (middle, 90), (high, 10)):
        assert torch.equal(masks[tensor], torch.arange(100) < count)


@pytest.mark.parametrize("draw", ["distinct", "ties"])
@pytest.mark.parametrize(("kept", "length"), [(2, 4), (1, 3), (5, 8)])
@pytest.mark.parametrize("dim", [0, 1])
def test_each_run_keeps_its_best(draw, kept, length, dim):
    scores = DRAWS[draw]((24, 48, 2))
    runs = scores.movedim(dim, -1).reshape(-1, length)
    expected = runs.argsort(dim=1, descending=True, stable=True).argsort(1) >= kept
    final, half = (selection.lowest_in_runs(scores, dim, kept, length, s) for s in (1.0, 0.5))
    assert torch.equal(final.movedim(dim, -1).reshape(-1, length), expected)
    assert not (half & ~final).any() and 0.45 < half.sum() / final.sum() < 0.9
