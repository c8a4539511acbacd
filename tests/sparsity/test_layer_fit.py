"""One layer's problem, held to torch's own products, to least squares and to a greedy search."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from transformers.pytorch_utils import Conv1D

from torch_adapg import prune
from torch_adapg._compat import TorchDispatchMode
from torch_adapg._rule import next_step_size
from torch_adapg._sparsity.one_shot.products import product_in


class Bare(nn.Module):
    def __init__(self, shape, function):
        super().__init__()
        self.weight, self.function = nn.Parameter(torch.randn(shape)), function

    def forward(self, x):
        return self.function(x, self.weight)


LAYERS = {
    "linear": (lambda: nn.Linear(6, 4, bias=False), (2, 3, 6)),
    "Conv1D": (lambda: Conv1D(6, 6), (2, 3, 6)),
    "weight first": (lambda: Bare((4, 6), lambda x, w: w @ x), (6, 5)),
    "some rows": (lambda: Bare((6, 5), lambda x, w: x @ w[2:].T), (7, 5)),
    "stack": (lambda: Bare((3, 6, 4), torch.bmm), (3, 5, 6)),
    "stack by outputs": (lambda: Bare((3, 4, 4), lambda x, w: x @ w.mT), (3, 5, 4)),
    "one expert": (lambda: Bare((3, 4, 6), lambda x, w: x @ w[1].T), (5, 6)),
    "1-D": (lambda: nn.Conv1d(4, 6, 3, 2, 2, 2, bias=False), (2, 4, 11)),
    "grouped": (lambda: nn.Conv2d(4, 6, (2, 3), (2, 1), (0, 1), 1, 2, False), (2, 4, 7, 6)),
    "depthwise": (lambda: nn.Conv2d(4, 4, 3, padding="same", groups=4, bias=False), (2, 4, 5, 5)),
    "3-D": (lambda: nn.Conv3d(2, 3, 2, bias=False), (2, 2, 3, 4, 5)),
    "transposed": (
        lambda: nn.ConvTranspose2d(4, 6, (3, 2), (2, 3), (1, 2), (1, 0), 2, False, (2, 1)),
        (2, 4, 4, 5),
    ),
}


@pytest.mark.parametrize("name", LAYERS)
def test_the_rows_times_the_matrices_give_the_layer_s_outputs(name):
    build, shape = LAYERS[name]
    layer, found = build().double(), []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            if use := product_in(op.overloadpacket.__name__, args, kwargs, {layer.weight}):
                found.append((use, result))
            return result

    with torch.no_grad(), Watch():
        layer(torch.randn(shape).double())
    ((use, result),) = found
    matrices = use.layout.arranged(layer.weight).flatten(2)
    ((groups, inputs, outputs),) = use.rows(result, use.layout)
    assert outputs.numel() == result.numel()
    assert_close(inputs @ matrices[groups].mT, outputs)


def correlated(samples, width):
    return (
        torch.randn(samples, width) @ (torch.eye(width) + 0.4 * torch.randn(width, width))
    ).double()


def least_error(inputs, targets, kept):
    fit = torch.linalg.lstsq(inputs[:, kept], targets).solution
    return (inputs[:, kept] @ fit - targets).square().sum()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("pattern", [None, "2:4"])
def test_the_rest_is_fitted_nearly_as_least_squares_would(pattern, seed):
    """The damping is what keeps it from being exact."""
    torch.manual_seed(seed)
    layer, inputs = nn.Linear(32, 8, bias=False).double(), correlated(20_000, 32)
    targets = layer(inputs).detach()
    prune(layer, inputs, 0.5, pattern)
    least = sum(least_error(inputs, y, w != 0) for w, y in zip(layer.weight, targets.T))
    assert (layer(inputs) - targets).square().sum() < 1.05 * least


def error_of_optimal_brain_surgeon(row, hessian):
    """Hassibi and Stork's method toward 2:4: one entry at a time, each with an exact refit."""
    inverse, total = hessian.inverse(), 0
    gone = torch.zeros(len(row), dtype=torch.bool)
    for _ in range(len(row) // 2):
        must_stay = gone | (gone.view(-1, 4).sum(1) == 2).repeat_interleave(4)
        cost, at = (row.square() / inverse.diag()).masked_fill(must_stay, torch.inf).min(0)
        shift = inverse[at] / inverse[at, at]
        row, inverse = row - row[at] * shift, inverse - inverse[at, :, None] * shift
        gone[at], total = True, total + cost
    return total


@pytest.mark.parametrize("seed", range(5))
def test_the_mask_is_nearer_to_the_exact_greedy_one_than_to_wanda_s(seed):
    """Wanda ranks by the weight times its input's norm. Both peers get an exact refit."""
    torch.manual_seed(seed)
    layer, inputs = nn.Linear(32, 50, bias=False).double(), correlated(4000, 32)
    weight, hessian = layer.weight.detach().clone(), inputs.T @ inputs
    targets = inputs @ weight.T
    greedy = sum(error_of_optimal_brain_surgeon(row, hessian) for row in weight)
    ranks = (weight.abs() * inputs.norm(dim=0)).view(50, -1, 4).argsort(2).argsort(2).flatten(1)
    wanda = sum(least_error(inputs, y, rank >= 2) for rank, y in zip(ranks, targets.T))
    prune(layer, inputs, 0.5, "2:4")
    assert (layer(inputs) - targets).square().sum() < (greedy + wanda) / 2 < wanda


def test_of_two_equal_units_one_goes_and_the_other_takes_over():
    model = nn.Sequential(nn.Linear(20, 16), nn.Tanh(), nn.Linear(16, 3))
    for tensor in model[0].parameters():
        tensor.data[8:] = tensor[:8]
    inputs = torch.randn(5000, 20)
    expected = model(inputs)
    prune(model, inputs, 0.5, "filters")
    assert model[0].weight.any(1).view(2, 8).sum(0).tolist() == [1] * 8
    assert (model(inputs) - expected).norm() < 0.03 * expected.norm()


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(16, 16), nn.Linear(16, 16)
        self.second.weight.data *= 1e-3

    def forward(self, x):
        return self.first(x) + self.second(x + 0)


def test_a_layer_makes_up_for_the_error_of_the_stream_that_it_adds_to():
    model, inputs = Residual(), torch.randn(5000, 16)
    expected, first_alone = model(inputs), model.first(inputs)
    prune(model, inputs, 0.5, params=[model.first.weight, model.second.weight])
    error_of_first = (model.first(inputs) - first_alone).norm()
    assert (model(inputs) - expected).norm() < 0.1 * error_of_first


def test_the_rule_gives_each_row_what_it_gives_a_number():
    step, previous, curvature, lipschitz = rows = torch.rand(4, 200, dtype=torch.float64) * 2
    lipschitz += curvature
    pair = 1.5, 0.75
    expected = [next_step_size(*numbers, pair, pair) for numbers in rows.T.tolist()]
    found = next_step_size(step, previous, curvature, lipschitz, pair, pair)
    assert found.tolist() == pytest.approx(expected, rel=1e-14)


class TwoHeads(nn.Module):
    """Each head writes half of a stream, of which the output takes the first's far more."""

    def __init__(self):
        super().__init__()
        self.q, self.k, self.v, self.o = (nn.Linear(8, 8, bias=False) for _ in range(4))
        self.o.weight.data = torch.tensor([0.1] * 4 + [10.0] * 4).diag()

    def forward(self, x):
        layers = self.q, self.k, self.v
        q, k, v = (layer(x).unflatten(-1, (-1, 4)).transpose(1, 2) for layer in layers)
        stream = self.o(((q @ k.mT).softmax(-1) @ v).transpose(1, 2).flatten(2))
        return stream * torch.tensor([100.0] * 4 + [0.01] * 4)


def test_a_head_is_kept_for_its_effect_on_the_outputs_and_not_for_its_size():
    model = TwoHeads()
    prune(model, torch.randn(40, 60, 8), 0.5, "filters")
    assert model.v.weight.any(1).tolist() == [True] * 4 + [False] * 4
    assert all(parameter.grad is None for parameter in model.parameters())
