"""Schedule the tolerance of a Lightning run."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from ..training import ToleranceRule
from ..training.monitor import _gather_objects
from ._base import Scoped, Stateful, is_last_batch


class ToleranceSchedule(Scoped, Stateful):
    """Set every layer's `tol` in training steps by a :class:`~torchcert.ToleranceRule`.

    It follows the mean of the losses that `training_step` returns, over all ranks, and logs the tolerance as
    `train/tol`. Validation and testing keep each layer's own `tol`.

    Args:
        start: The first tolerance.
        end: The last and tightest.
        **rule: The rule's other options: `factor`, `patience` and `threshold`.

    Example:
        >>> from torchcert.lightning import ToleranceSchedule
        >>> callbacks = [ToleranceSchedule(1e-2, 1e-6, patience=3)]  # for a lightning.Trainer
    """

    rule: ToleranceRule

    def __init__(self, start: float, end: float, **rule: Any) -> None:
        super().__init__()
        self.rule = ToleranceRule(start, end, **rule)
        self._total: Any = 0.0
        self._count = 0

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._scope.enter_context(self.rule.applied(pl_module))

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any) -> None:
        self._scope.close()
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if loss is not None:
            self._total, self._count = self._total + loss.detach().double(), self._count + 1
        # Not at the epoch's end, which comes after the checkpoint that validation saves.
        if is_last_batch(trainer):
            self._end_epoch(pl_module)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "total": float(self._total), "count": self._count}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._total, self._count = state_dict["total"], state_dict["count"]

    def _end_epoch(self, module: LightningModule) -> None:
        total, count = map(sum, zip(*_gather_objects((float(self._total), self._count))))
        if not count:
            raise ValueError("ToleranceSchedule follows the training loss; return it from training_step.")
        module.log("train/tol", self.rule.tol, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
        self.rule.update(total / count)
        self._total, self._count = 0.0, 0
