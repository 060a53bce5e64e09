import pytest
import torch

pytest.importorskip("lightning")
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint

from torchcert.lightning import CertificateMonitor, CertifiedEarlyStopping, ToleranceSchedule

from .lightning_model import fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


def callbacks():
    return [
        CertifiedEarlyStopping(patience=3, min_delta=1e-2, layer="transport"),
        ToleranceSchedule(1e-1, 1e-6),
    ]


@pytest.mark.parametrize("inference_mode", [True, False])
def test_the_monitor_logs_every_layer(inference_mode):
    trainer, model = fit([CertificateMonitor()], 1, inference_mode=inference_mode)
    logged = dict(trainer.callback_metrics)
    assert logged["train/transport/worst_gap"] <= 1e-8 and logged["val/nearest/certified_share"] == 1
    assert logged["val/transport/mean_iterations"] > 0 and "train/nearest/worst_gap" not in logged
    (again,) = trainer.validate(model, trainer.val_dataloaders, verbose=False)
    assert again["val/nearest/certified_share"] == 1 and model.nearest._observers is None


def test_stopping_on_a_target_says_why_and_skips_the_sanity_check():
    stopping = CertifiedEarlyStopping(upper=10.0)
    trainer, _ = fit([stopping], 5)
    assert trainer.global_step == 1 and "worst upper bound over 16 instances" in stopping.reason


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    unbroken, resumed = callbacks(), callbacks()
    trainer, model = fit(unbroken, 30)
    assert 5 < trainer.current_epoch < 30 and "provably not improved" in unbroken[0].reason
    assert {tol for training, tol in model.tolerances if not training} == {
        1e-8
    } and model.transport.tol == 1e-8
    assert len({tol for training, tol in model.tolerances if training}) > 2

    saver = ModelCheckpoint(tmp_path, save_on_train_epoch_end=False)
    fit([*callbacks(), saver], trainer.current_epoch - 2, enable_checkpointing=True)
    assert len(torch.load(saver.best_model_path, weights_only=True)["callbacks"]) == 3
    again, _ = fit(resumed, 30, saver.best_model_path)
    assert again.global_step == trainer.global_step
    assert [c.state_dict() for c in resumed] == [c.state_dict() for c in unbroken]


@pytest.mark.parametrize(
    ("least", "steps"),
    [({}, 1), ({"min_epochs": 1}, 1), ({"min_epochs": 3}, 5), ({"min_steps": 3}, 5)],
    ids=str,
)
def test_a_pass_too_early_to_stop_does_not_stop_a_later_epoch(least, steps):
    def spoil(trainer, model):
        model.shift.data.fill_(9.0 if 0 < trainer.current_epoch < 4 else 0.0)

    stopping = CertifiedEarlyStopping(upper=1.0, layer="transport")
    trainer, _ = fit([stopping, LambdaCallback(on_train_epoch_start=spoil)], 9, **least)
    assert trainer.global_step == steps and "upper bound" in stopping.reason


def test_training_stops_at_min_epochs_itself_or_gives_no_reason():
    stopping = CertifiedEarlyStopping(upper=10.0)
    assert fit([stopping], 9, min_epochs=3)[0].global_step == 3
    assert fit([stopping], 2, min_steps=3)[0].global_step == 2 and stopping.reason is None


def test_several_rules_keep_their_own_state_and_resume_from_a_lone_one(tmp_path):
    def rules():
        return [CertifiedEarlyStopping(patience=50, min_delta=delta) for delta in (0.0, 1e3)]

    def saved(callbacks, epochs, checkpoint=None):
        fit(callbacks, epochs, checkpoint)[0].save_checkpoint(path := tmp_path / f"{len(callbacks)}.ckpt")
        return path

    lone = saved(rules()[1:], 3)
    assert list(torch.load(lone)["callbacks"]) == ["CertifiedEarlyStopping{'layer': None, 'mode': 'min'}"]
    first, resumed = rules(), rules()
    fit(resumed, 5, saved(first, 3))
    assert first[0].rule.best < first[1].rule.best == resumed[1].rule.best and resumed[1].rule.stale == 4
    fit(resumed := rules(), 5, lone)
    assert resumed[1].rule.stale == 4
