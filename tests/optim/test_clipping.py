"""Clipping shrinks the gradient and not the prox, and yet the penalty must keep its weight."""

import copy
import gc

import lightning
import pytest
import torch
import transformers
from torch.nn.utils import clip_grad_norm_, clip_grad_value_
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, prox

from ..audit import audited
from ..clipped_lasso import STEPS, X, Y, assert_is_the_lasso, batches, fit, loss_of, new_run
from ..problems import Lasso, assert_identical, variable


def clip(model, max_norm=1.0):
    clip_grad_norm_(model.parameters(), max_norm)


def divide(model, by):
    for p in model.parameters():
        p.grad /= by


@pytest.mark.parametrize("max_norm", [0.1, 1.0, 6.0, 1e3], ids=["all", "most", "half", "none"])
@pytest.mark.parametrize("micro_batches", [1, 2])
def test_a_plain_loop(max_norm, micro_batches):
    assert_is_the_lasso(fit(lambda model: clip(model, max_norm), micro_batches))


def test_a_clip_by_hand_through_data():
    def edit(model):
        norm = torch.cat([p.grad.flatten() for p in model.parameters()]).norm()
        for p in model.parameters():
            p.grad.data.mul_((1 / norm).clamp(max=1))

    assert_is_the_lasso(fit(edit))


def test_gradients_in_bfloat16():
    assert_is_the_lasso(fit(clip, dtype=torch.bfloat16))


@pytest.mark.parametrize("max_norm", [None, 12.0])
def test_an_average_by_hand_is_no_clip(max_norm):
    def edit(model):
        divide(model, 4)
        if max_norm:
            clip(model, max_norm)

    assert_is_the_lasso(fit(edit, loss_scale=4))


@pytest.mark.parametrize("max_norm", [1.0, 1e3])
def test_a_grad_scaler_is_no_clip(max_norm):
    model, optimizer, scheduler = new_run()
    scaler = torch.amp.GradScaler("cpu", growth_interval=50)
    for inputs, targets in batches():
        optimizer.zero_grad()
        scaler.scale(loss_of(model, inputs, targets)).backward()
        scaler.unscale_(optimizer)
        clip(model, max_norm)
        scaler.step(optimizer)
        scaler.update()
        scheduler.step()
    assert_is_the_lasso(model)


def replace_and_clip(model):
    for p in model.parameters():
        p.grad = p.grad / 4
    clip(model, 0.01)


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: clip_grad_value_(model.parameters(), 0.1),
        lambda model: (divide(model, 4), clip(model, 0.01)),
        replace_and_clip,
        lambda model: clip_grad_norm_([*model.parameters(), OTHER], 0.01, foreach=False),
    ],
    ids=["by value", "always, after an average", "after new tensors", "with another model"],
)
def test_a_factor_that_cannot_be_known_is_named(edit):
    def edit_with_another_gradient(model):
        OTHER.grad = 5 * torch.randn(3)
        edit(model)

    with pytest.warns(AdaPGWarning, match="cannot be known.*max_grad_norm=0"):
        fit(edit_with_another_gradient, steps=15)


OTHER = torch.zeros(3)


def test_gradients_from_no_backward_pass_are_searched_for_a_clip():
    model, optimizer, _ = new_run()
    with pytest.warns(AdaPGWarning, match="cannot be known"):
        for batch in batches(30):
            gradients = torch.autograd.grad(loss_of(model, *batch), model.parameters())
            model.weight.grad, model.bias.grad = gradients
            clip(model)
            optimizer.step()


def test_a_capturable_step_says_that_it_cannot_read_the_factor():
    with pytest.warns(AdaPGWarning, match="capturable.*stochastic=True"):
        fit(clip, steps=2, capturable=True)


def test_a_mask_on_the_gradient_is_no_clip():
    def edit(model):
        model.weight.grad[:, -1] = 0
        model.bias.grad = None  # With one tensor left, its norm alone would pass for a factor.

    assert fit(edit, steps=60).weight.isfinite().all()  # A warning would be an error.


def on_a_fixed_objective(max_norm, steps, **options):
    problem, x = Lasso(), variable(20)
    optimizer = AdaPG([x], prox.L1(problem.weight), **options)

    def closure():
        optimizer.zero_grad()
        (loss := problem.f(x)).backward()
        clip_grad_norm_([x], max_norm)
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return x.detach()


@pytest.mark.parametrize("options", [{"stochastic": False}, {"accelerate": True}], ids=str)
def test_steps_on_a_fixed_objective_undo_it(options):
    best = Lasso().solution
    assert Lasso().gradient(best).norm() > 5.5  # The clip still acts at the solution.
    assert_close(on_a_fixed_objective(5.5, 600, **options), best, atol=1e-4, rtol=0)


def test_a_clip_under_which_nothing_can_move_is_named():
    with pytest.warns(AdaPGWarning, match="cannot be known"):
        assert not on_a_fixed_objective(1.0, 50, stochastic=False).any()


def test_a_resumed_run_is_bit_identical():
    def final(resumes):
        model, optimizer, _ = new_run()
        for batch in batches(12):
            optimizer.zero_grad()
            loss_of(model, *batch).backward()
            clip(model)
            optimizer.step()
            if resumes:
                model, optimizer = copy.deepcopy((model, optimizer))
        return model.parameters()

    assert_identical(final(True), final(False))


def test_a_loop_that_does_not_clip_pays_nothing_and_no_hook_outlives_the_optimizer():
    def reads(edit):
        model, optimizer = new_run()[:2]
        for batch in batches(3):
            optimizer.zero_grad()
            loss_of(model, *batch).backward()
            edit(model)
            with audited() as audit:
                optimizer.step()
        del optimizer
        gc.collect()
        assert not model.weight._post_accumulate_grad_hooks
        return audit.reads

    assert reads(lambda model: None) == reads(clip) - 1


class Regression(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer, self.optimizer, self.scheduler = new_run()

    def forward(self, x, labels):
        return {"loss": loss_of(self.layer, x, labels)}

    def training_step(self, batch, _):
        return loss_of(self.layer, *batch)

    def configure_optimizers(self):
        return [self.optimizer], [{"scheduler": self.scheduler, "interval": "step"}]


@pytest.mark.slow
def test_lightning_with_accumulation():
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_steps=STEPS,
        gradient_clip_val=1.0,
        accumulate_grad_batches=2,
        **dict.fromkeys(quiet, False),
    )
    loader = torch.utils.data.DataLoader(list(zip(X, Y)), 16, shuffle=True)
    trainer.fit(module := Regression(), loader)
    assert_is_the_lasso(module.layer)


@pytest.mark.slow
def test_the_trainer_with_its_default_clipping_and_accumulation(tmp_path):
    arguments = transformers.TrainingArguments(
        tmp_path,
        max_steps=STEPS,
        per_device_train_batch_size=16,
        gradient_accumulation_steps=2,
        use_cpu=True,
        report_to=[],
        save_strategy="no",
        disable_tqdm=True,
    )
    module, rows = Regression(), [{"x": x, "labels": y} for x, y in zip(X, Y)]
    pair = module.optimizer, module.scheduler
    transformers.Trainer(module, arguments, train_dataset=rows, optimizers=pair).train()
    assert_is_the_lasso(module.layer)
