"""An attached scheduler runs and resumes with its optimizer, under any trainer."""

import copy
import pickle

import lightning
import pytest
import torch
import transformers
from torch import nn

from torch_adapg import AdaPG, AdaPGWarning, SparsityScheduler, prox

from .. import models, saving
from ..problems import assert_identical
from .architectures import ARCHITECTURES
from .test_scheduler import DIGITS, PIXELS, perceptron, train, weights_of, zeros_in


def attached(model, sparsity=0.6, **options):
    optimizer = AdaPG(model.parameters(), prox.L1(0.01), **options)
    return optimizer, SparsityScheduler(optimizer, sparsity, 30, model=model).attach()


def test_it_takes_the_steps_that_the_user_would():
    optimizer, sparsify = attached(model := perceptron())
    twin = AdaPG((other := copy.deepcopy(model)).parameters(), prox.L1(0.01))
    train(model, optimizer, range(25))
    train(other, twin, range(25), SparsityScheduler(twin, 0.6, 30, model=other))
    assert_identical(model.parameters(), other.parameters())
    assert sparsify.attach().state_dict()["steps"] == 25
    with pytest.raises(RuntimeError, match="steps itself"):
        sparsify.step()


@pytest.mark.parametrize("route", [name for name in vars(saving) if name.startswith("through_")])
@pytest.mark.parametrize("stop", [1, 13, 20])
def test_it_resumes_from_the_optimizer_s_checkpoint(route, stop, tmp_path, monkeypatch):
    monkeypatch.setitem(models.MODES, "mini-batch", lambda model: attached(model)[0])
    if route == "through_deepcopy":
        optimizer, sparsify = attached(model := models.new_model())
        models.train("mini-batch", model, optimizer, range(stop))
        resumed = pickle.loads(pickle.dumps((model, optimizer, sparsify)))[:2]
    else:
        resumed = getattr(saving, route)(
            "mini-batch", *models.trained("mini-batch", stop), tmp_path
        )
    found = models.train("mini-batch", *resumed, range(stop, 24))
    assert_identical(found, models.trained("mini-batch", 24)[0].parameters())
    assert zeros_in(found[:1]) >= 9


@pytest.mark.parametrize(("sparsity", "steps"), [(0.6, 15), (0.9, 1)])
def test_built_after_the_load_it_goes_on_toward_the_same_target_or_starts_anew(sparsity, steps):
    optimizer, _ = attached(model := perceptron())
    train(model, optimizer, range(14))
    (loaded := AdaPG(model.parameters(), prox.L1(0.01))).load_state_dict(optimizer.state_dict())
    sparsify = SparsityScheduler(loaded, sparsity, 30, model=model).attach()
    train(model, loaded, [14])
    assert sparsify.state_dict()["steps"] == steps and sparsify.report().sparsity > 0.4


def test_a_second_one_takes_over():
    optimizer, first = attached(model := perceptron())
    train(model, optimizer, range(20))
    second = SparsityScheduler(optimizer, 0.9, 20, model=model).attach()
    train(model, optimizer, range(12))
    assert [each.state_dict()["steps"] for each in (first, second)] == [20, 12]
    assert second.report().reached


def test_a_step_that_the_scaler_skips_is_not_counted():
    (optimizer, sparsify), scaler = attached(model := perceptron()), torch.amp.GradScaler("cpu")
    for factor in (1.0, torch.inf, 1.0):
        optimizer.zero_grad()
        scaler.scale(factor * model(PIXELS[:9]).sum()).backward()
        scaler.step(optimizer)
        scaler.update()
    assert sparsify.state_dict()["steps"] == 2


def checkpoint_of_a_scheduler_that_is_not_attached():
    optimizer = AdaPG((model := perceptron()).parameters())
    train(model, optimizer, range(20), SparsityScheduler(optimizer, 0.9, 20))
    return model, optimizer.state_dict()


def test_the_optimizer_s_checkpoint_alone_keeps_the_zeros():
    model, saved = checkpoint_of_a_scheduler_that_is_not_attached()
    (resumed := AdaPG(model.parameters())).load_state_dict(saved)
    train(model, resumed, range(20, 25))
    assert zeros_in(weights_of(model)) == round(0.9 * 4232)


def test_a_resume_that_lacks_the_masks_says_so():
    """Format 3 had none there, and `torch.distributed.checkpoint` loads none unasked."""
    model, saved = checkpoint_of_a_scheduler_that_is_not_attached()
    for state in saved["state"].values():
        state.pop("pruned", None)
    (resumed := AdaPG(model.parameters())).load_state_dict(saved)
    with pytest.warns(AdaPGWarning, match=r"masks are missing.*attach\(\)"):
        train(model, resumed, [20])


def test_under_the_hugging_face_trainer_with_accumulation(tmp_path):
    def trained(checkpoint=None):
        torch.manual_seed(0)
        model, inputs = ARCHITECTURES["Llama"]()
        rows = [{"input_ids": row, "labels": row} for row in torch.randint(50, (160, 12))]
        optimizer = AdaPG(model.bfloat16().parameters())
        options = {"pattern": "filters", "model": model, "example_inputs": inputs}
        sparsify = SparsityScheduler(optimizer, 0.5, 30, **options).attach()
        arguments = transformers.TrainingArguments(
            tmp_path,
            max_steps=30,
            per_device_train_batch_size=2,
            gradient_accumulation_steps=2,
            save_steps=13,
            use_cpu=True,
        )
        transformers.Trainer(model, arguments, None, rows, optimizers=(optimizer, None)).train(
            checkpoint
        )
        assert sparsify.report().reached and sparsify.state_dict()["steps"] == 30
        assert model.model.layers[0].mlp.up_proj.weight.any(1).sum() == 24
        return model.parameters()

    assert_identical(trained(), trained(str(tmp_path / "checkpoint-13")))


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.model = perceptron()

    def training_step(self, batch, _):
        return nn.functional.cross_entropy(self.model(batch[0]), batch[1])

    def configure_optimizers(self):
        optimizer = AdaPG(self.parameters(), stochastic=True)
        self.sparsify = SparsityScheduler(optimizer, 0.9, 28, model=self).attach()
        return optimizer


def test_under_lightning_with_accumulation(tmp_path):
    def trained(epochs, checkpoint=None):
        quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
        options = {
            "accelerator": "cpu",
            "accumulate_grad_batches": 2,
            **dict.fromkeys(quiet, False),
        }
        batches = [*zip(PIXELS[:448].split(16), DIGITS[:448].split(16))]
        trainer = lightning.Trainer(max_epochs=epochs, **options)
        loader = torch.utils.data.DataLoader(batches, batch_size=None)
        trainer.fit(module := Module(), loader, ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        assert module.sparsify.state_dict()["steps"] == 14 * epochs
        return weights_of(module)

    half, whole = trained(1), trained(2)
    assert 0 < zeros_in(half) < zeros_in(whole) == round(0.9 * 4032)
    assert_identical(trained(2, tmp_path / "1.ckpt"), whole)
