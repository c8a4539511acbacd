"""`step_size`, `betas`, `eps` and `orthogonalize`, held to torch's own optimizers."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_adapg import AdaPG, prox, weight_groups
from torch_adapg._methods.minibatch.orthogonalize import orthogonalized

from ..problems import assert_identical, variable


def moved(build, gradients):
    x = torch.ones_like(gradients[0], requires_grad=True)
    optimizer = build([x])
    for x.grad in gradients:
        optimizer.step()
    return x.detach()


def large_gradients(*shape):
    """No entry is near the floor of the metric."""
    return (1 + torch.rand(*shape).double()) * torch.randn(*shape).sign()


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("eps", [0.0, 0.5])
def test_with_no_momentum_and_a_step_size_it_is_adamw(eps, fused, device):
    gradients = large_gradients(20, 30).to(device)
    gradients[0] = 2 * gradients[0].sign()  # At the first step, D is at least its root mean square.
    options = {"betas": (0.0, 0.95), "eps": eps, "weight_decay": 0.1}
    found = moved(lambda p: AdaPG(p, lr=0.5, step_size=0.02, fused=fused, **options), gradients)
    assert_close(found, moved(lambda p: torch.optim.AdamW(p, 0.01, **options), gradients))


def test_a_step_size_is_the_length_of_a_move_as_in_adamw():
    gradients = torch.tensor([3.0, -3.0]).double().expand(50, 2)
    found = moved(lambda p: AdaPG(p, step_size=1e-3, betas=(0.8, 0.999), eps=1e-8), gradients)
    assert_close(found, moved(lambda p: torch.optim.Adam(p, 1e-3, (0.8, 0.999)), gradients))


def test_a_group_may_fix_its_step_size_while_another_finds_its_own():
    fixed, free = variable(2, value=1.0), variable(2, value=1.0)
    optimizer = AdaPG([{"params": [free]}, {"params": [fixed], "step_size": 1e-4}])
    for _ in range(30):
        fixed.grad = free.grad = torch.ones(2).double()
        optimizer.step()
    assert fixed.tolist() == pytest.approx([1 - 30e-4] * 2) and free.max() < 0.9


def test_the_first_beta_and_the_momentum_are_one_option():
    gradients = large_gradients(9, 30)
    expected = moved(lambda p: AdaPG(p, stochastic=True, betas=[0.5, 0.99]), gradients)

    def edited(key, value):
        def build(params):
            optimizer = AdaPG(params, stochastic=True)
            optimizer.param_groups[0][key] = value
            return optimizer

        return build

    for build in (
        lambda p: AdaPG([{"params": p, "momentum": 0.5}], stochastic=True),
        lambda p: AdaPG([{"params": p, "betas": (0.5, 0.99)}], stochastic=True),
        edited("momentum", 0.5),
        edited("betas", (0.5, 0.99)),
    ):
        assert_identical([moved(build, gradients)], [expected])
    assert not torch.equal(moved(lambda p: AdaPG(p, stochastic=True), gradients), expected)


@pytest.mark.parametrize("betas", [None, (0.9, 0.95)])
def test_one_cycle_reaches_the_momentum_by_either_name(betas):
    optimizer = AdaPG([x := variable(2)], stochastic=True, betas=betas)
    torch.optim.lr_scheduler.OneCycleLR(optimizer, 1.0, 10, max_momentum=0.97)
    x.grad = torch.ones_like(x)
    optimizer.step()
    group = optimizer.param_groups[0]
    assert group["betas"] == (group["momentum"], 0.95 if betas else 0.99)
    assert group["momentum"] == 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_size": 0}, "step_size.*0"),
        ({"step_size": math.nan}, "step_size.*nan"),
        ({"step_size": 0.1, "accelerate": True}, "step_size=0.1.*initial_step"),
        ({"orthogonalize": True, "stochastic": False}, "orthogonalize=True.*stochastic=False"),
        ({"orthogonalize": "yes"}, "orthogonalize.*yes"),
        ({"betas": 0.9}, "pair.*0.9"),
        ({"betas": (0.9, 1.0)}, r"betas\[1\].*1.0"),
        ({"eps": -1e-8}, "eps.*-1e-08"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        AdaPG([variable(2)], **options)


@pytest.mark.parametrize("shape", [(8, 30), (30, 8), (8, 3, 2, 5)])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_the_direction_has_the_singular_vectors_and_like_values(shape, scale, dtype, device):
    matrix = torch.randn(shape, dtype=dtype, device=device)
    left, _, right = torch.linalg.svd(matrix.flatten(1), full_matrices=False)
    found = orthogonalized(scale * matrix)
    core = left.mH @ found.flatten(1) @ right.mH
    assert_close(core, core.diag().diag(), atol=1e-4, rtol=0)
    assert core.diag().real.min() > 0.55 * core.diag().real.max()
    assert found.shape == shape and found.abs().square().mean().item() == pytest.approx(0.04, 1e-4)


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon")
def test_orthogonalized_steps_go_the_way_of_muon():
    gradients = torch.randn(10, 16, 40)
    ours = moved(lambda p: AdaPG(p, step_size=0.01, orthogonalize=True), gradients) - 1
    options = {"weight_decay": 0, "momentum": 0.9, "adjust_lr_fn": "match_rms_adamw"}
    theirs = moved(lambda p: torch.optim.Muon(p, 0.01, **options), gradients) - 1
    # Muon orthogonalizes in bfloat16, and does not rescale what that gives.
    assert (ours - theirs).norm() < 0.2 * theirs.norm()


def test_a_vector_takes_the_usual_step_and_a_zero_gradient_none():
    gradients = large_gradients(5, 30)
    assert_identical(
        [moved(lambda p: AdaPG(p, orthogonalize=True), gradients)],
        [moved(lambda p: AdaPG(p, stochastic=True), gradients)],
    )
    assert moved(lambda p: AdaPG(p, orthogonalize=True), torch.zeros(3, 4, 5)).eq(1).all()


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.pos_embed = nn.Embedding(9, 4), nn.Parameter(torch.ones(1, 5, 4))
        self.body = nn.TransformerEncoderLayer(4, 2, 8)
        self.head, self.norm = nn.Linear(4, 9), nn.LayerNorm(9)


@pytest.mark.parametrize("is_tied", [False, True])
def test_hidden_only_spares_the_embeddings_and_the_output_layer(is_tied):
    model, g = Encoder(), prox.L1(0.1)
    if is_tied:
        model.head.weight = model.words.weight
    optimizer = AdaPG(weight_groups(model, hidden_only=True), g, orthogonalize=True)
    hidden, spared = optimizer.param_groups
    assert {*hidden["params"]} == {p for p in model.body.parameters() if p.ndim == 2}
    assert {*hidden["params"], *spared["params"]} == {*model.parameters()}
    assert (hidden["prox"], hidden["orthogonalize"]) == (g, True)
    assert (spared["prox"], spared["orthogonalize"]) == (None, False)
    with pytest.raises(ValueError, match="Linear has no hidden layer"):
        weight_groups(nn.Linear(2, 2), hidden_only=True)


@pytest.mark.parametrize(
    ("shape", "is_stack"),
    [((4, 8, 8), True), ((3, 20, 6), True), ((40, 16, 16), True), ((12, 20, 3), False)],
)
def test_a_stack_of_experts_is_orthogonalized_matrix_by_matrix_and_a_kernel_whole(shape, is_stack):
    gradient = torch.randn(shape, dtype=torch.float64)
    gradient[0] *= 100

    def step(gradient):
        x = torch.zeros_like(gradient)
        x.grad = gradient.clone()
        AdaPG([x], orthogonalize=True, step_size=0.01).step()
        return x

    alone = torch.stack([*map(step, gradient)]) if is_stack else step(gradient.flatten(1))
    torch.testing.assert_close(step(gradient), alone.view(shape))
