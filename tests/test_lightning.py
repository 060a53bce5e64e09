import pytest
import torch

pytest.importorskip("lightning")
from lightning.pytorch.callbacks import ModelCheckpoint

from torchcert.layers._observers import OBSERVERS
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
    assert again["val/nearest/certified_share"] == 1 and not OBSERVERS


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
