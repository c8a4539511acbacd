"""Lightning's `Trainer` must change no iterate."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import BackboneFinetuning
from torch import nn
from torch.testing import assert_close

from torch_adapg import AdaPG, prox

from ..models import INPUTS, MODES, TARGETS, loss_of, new_model, rows_of, trained
from ..problems import assert_identical


class Module(lightning.LightningModule):
    def __init__(self, mode):
        super().__init__()
        self.mode, self.model = mode, new_model()

    def training_step(self, batch, _):
        return loss_of(self.model, *batch)

    def configure_optimizers(self):
        return MODES[self.mode](self.model)


def fit_with_lightning(mode, batches, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", **quiet | options)
    trainer.fit(module := Module(mode), torch.utils.data.DataLoader(batches, batch_size=None))
    return list(module.model.parameters())


@pytest.mark.parametrize("mode", MODES)
def test_lightning_matches_a_plain_loop(mode):
    batches = [(INPUTS[rows_of(mode, step)], TARGETS[rows_of(mode, step)]) for step in range(6)]
    assert_identical(fit_with_lightning(mode, batches), trained(mode, 6)[0].parameters())


@pytest.mark.parametrize("mode", ["plain", "mini-batch"])
def test_gradient_accumulation_in_lightning(mode):
    halves = [
        half
        for rows in (rows_of(mode, step) for step in range(6))
        for half in zip(INPUTS[rows].chunk(2), TARGETS[rows].chunk(2))
    ]
    found = fit_with_lightning(mode, halves, accumulate_grad_batches=2)
    assert_close(found, list(trained(mode, 6)[0].parameters()))


def test_accelerated_steps_refuse_gradient_accumulation():
    halves = list(zip(INPUTS.chunk(2), TARGETS.chunk(2))) * 3
    with pytest.raises(ValueError, match="accumulation"):
        fit_with_lightning("accelerated", halves, accumulate_grad_batches=2)


class FineTuned(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.backbone, self.head = nn.Linear(5, 5).double(), nn.Linear(5, 3).double()

    def training_step(self, batch, _):
        return (self.head(self.backbone(batch[0])) - batch[1]).square().mean()

    def configure_optimizers(self):
        return AdaPG(self.head.parameters(), prox.L1(1e-3), stochastic=True)

    def on_load_checkpoint(self, checkpoint):
        self.was_resumed = True

    def on_train_start(self):
        if hasattr(self, "was_resumed"):  # Lightning freezes it again, under any optimizer.
            self.backbone.requires_grad_()


def test_a_run_with_lightnings_backbone_finetuning_resumes(tmp_path):
    pairs = list(zip(INPUTS.split(12), TARGETS.split(12)))
    batches = torch.utils.data.DataLoader(pairs, batch_size=None)

    def fit(epochs, **options):
        quiet = dict.fromkeys(("enable_checkpointing", "enable_progress_bar", "logger"), False)
        callbacks = [BackboneFinetuning(1, lambda epoch: 1.0)]
        trainer = lightning.Trainer(
            accelerator="cpu", precision="64", max_epochs=epochs, callbacks=callbacks, **quiet
        )
        trainer.fit(model := FineTuned(), batches, **options)
        return trainer, list(model.parameters())

    trainer, halfway = fit(2)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    resumed = fit(4, ckpt_path=tmp_path / "last.ckpt")[1]
    assert_close(resumed, fit(4)[1], atol=0, rtol=0)
    assert not any(map(torch.equal, resumed, halfway))
