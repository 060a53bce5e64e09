"""Log certificates."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer

from ..training import Monitor, Summary
from ._base import Validating

_LOGGED = ("worst_gap", "mean_gap", "mean_iterations", "most_iterations", "certified_share")


class CertificateMonitor(Validating):
    """Log `<stage>/<layer>/<statistic>` once an epoch, for every certified layer and over all ranks.

    The stages are `train`, `val` and `test`. The statistics are `worst_gap`, `mean_gap`, `mean_iterations`,
    `most_iterations` and `certified_share`.

    Example:
        >>> from torchcert.lightning import CertificateMonitor
        >>> callbacks = [CertificateMonitor()]  # for lightning.Trainer(callbacks=callbacks)
    """

    _training: Monitor | None = None

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._training = self._scope.enter_context(self._training or Monitor(pl_module))

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._scope.close()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        monitor, self._training = self._training or Monitor(pl_module), None
        _log(pl_module, "train", monitor.summary())

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _log(pl_module, "val", self._finish())

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_validation_epoch_start(trainer, pl_module)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _log(pl_module, "test", self._finish())


def _log(module: LightningModule, stage: str, summaries: dict[str, Summary]) -> None:
    values = {f"{stage}/{name}/{key}": getattr(s, key) for name, s in summaries.items() for key in _LOGGED}
    module.log_dict(values, sync_dist=True)  # the ranks agree already; this keeps Lightning from warning
