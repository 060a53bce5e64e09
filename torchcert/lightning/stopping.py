"""Stop a Lightning run on proof."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info

from ..training import StoppingRule
from ._base import Stateful, Validating, is_last_batch

_JUDGED_STEP = "torchcert_judged_step"


class CertifiedEarlyStopping(Validating, Stateful):
    """Stop training when a whole validation pass meets a :class:`~torchcert.StoppingRule`.

    All ranks see the same statistics, so they stop together. The callback prints why, and keeps that as
    `reason`. A pass before the Trainer's `min_epochs` or `min_steps` stops nothing, then or later.

    Args:
        **rule: The rule's options: `gap`, `upper`, `patience`, `min_delta`, `mode` and `layer`.

    Example:
        >>> from torchcert.lightning import CertifiedEarlyStopping
        >>> stopping = CertifiedEarlyStopping(gap=1e-3)  # for lightning.Trainer(callbacks=[stopping])
        >>> print(stopping.reason)
        None
    """

    rule: StoppingRule
    _is_alone = False
    """Whether no other such callback has its `layer` and `mode`. Until `setup`, that is not known."""
    _judged_step: int | None = None
    _resumed_step: int | None = None
    """That of the last pass before a checkpoint. Lightning 2.4 repeats that pass when it resumes."""

    def __init__(self, **rule: Any) -> None:
        super().__init__()
        self.rule = StoppingRule(**rule)

    @property
    def reason(self) -> str | None:
        """Why training stopped, or `None`."""
        return self.rule.reason

    @property
    def state_key(self) -> str:
        """A lone callback leaves out its targets, so that a run can resume with other ones."""
        targets = {name: getattr(self.rule, name) for name in ("gap", "upper", "patience", "min_delta")}
        return self._key() if self._is_alone else self._key(**targets)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        alike = [own._key() for own in trainer.callbacks if isinstance(own, CertifiedEarlyStopping)]  # type: ignore[attr-defined]
        self._is_alone = alike.count(self._key()) == 1

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict) -> None:
        checkpoint[_JUDGED_STEP] = self._judged_step

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict) -> None:
        states = checkpoint["callbacks"]
        self._resumed_step = self._judged_step = checkpoint.get(_JUDGED_STEP)
        if self.state_key not in states and self._key() in states:  # it was alone then
            self.load_state_dict(states[self._key()])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.enable_validation:
            raise ValueError("CertifiedEarlyStopping needs validation; add a validation_step and its loader.")

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        summaries = self._finish()
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        is_repeated = trainer.global_step == self._resumed_step
        self._judged_step, self._resumed_step = trainer.global_step, None
        if is_repeated or not self.rule.update(summaries):
            return
        if _may_stop(trainer):
            trainer.should_stop = True
            rank_zero_info(f"Stopping after epoch {trainer.current_epoch}: {self.reason}.")
        else:
            self.rule.reason = None

    def _key(self, **targets: Any) -> str:
        return self._generate_state_key(layer=self.rule.layer, mode=self.rule.mode, **targets)


def _may_stop(trainer: Trainer) -> bool:
    """Otherwise Lightning would train on, and stop later on a certificate for weights that are gone."""
    epochs = trainer.current_epoch + is_last_batch(trainer)
    return epochs >= (trainer.min_epochs or 0) and trainer.global_step >= (trainer.min_steps or 0)
