"""What the callbacks share."""

from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from ..training import Monitor, StoppingRule, ToleranceRule


class Scoped(Callback):
    """Holds a context open between two hooks, and closes it however the run ends."""

    def __init__(self) -> None:
        self._scope = ExitStack()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._scope.close()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._scope.close()


class Validating(Scoped):
    """Collects the certificates of each validation pass in `_validation`."""

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._validation = self._scope.enter_context(Monitor(pl_module))

    def _finish(self) -> dict:
        self._scope.close()
        return vars(self).pop("_validation").summary()


class Stateful(Callback):
    """Saves its `rule` in checkpoints."""

    rule: StoppingRule | ToleranceRule

    def state_dict(self) -> dict[str, Any]:
        return self.rule.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rule.load_state_dict(state_dict)


def is_last_batch(trainer: Trainer) -> bool:
    """Of the epoch, which `limit_train_batches` may end before its loader."""
    return trainer.is_last_batch or trainer.fit_loop.epoch_loop.batch_idx + 1 == trainer.num_training_batches
