"""Stop a Lightning run on proof."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info

from ..training import StoppingRule
from ._base import Stateful, Validating


class CertifiedEarlyStopping(Validating, Stateful):
    """Stops training when a `StoppingRule`, whose options it takes, is met by a whole validation pass.

    All ranks see the same statistics, so they stop together. It prints why, and keeps that as `reason`.
    """

    rule: StoppingRule

    def __init__(self, **rule: Any) -> None:
        super().__init__()
        self.rule = StoppingRule(**rule)

    @property
    def reason(self) -> str | None:
        """Why training stopped, or `None`."""
        return self.rule.reason

    @property
    def state_key(self) -> str:
        return self._generate_state_key(layer=self.rule.layer, mode=self.rule.mode)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.enable_validation:
            raise ValueError("CertifiedEarlyStopping needs validation; add a validation_step and its loader.")

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        summaries = self._finish()
        if trainer.state.fn == "fit" and not trainer.sanity_checking and self.rule.update(summaries):
            trainer.should_stop = True
            rank_zero_info(f"Stopping after epoch {trainer.current_epoch}: {self.reason}.")
