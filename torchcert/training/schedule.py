"""Solve loosely while the loss is falling fast, and tighten as it settles."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from .monitor import _certified_layers

_SET = "tol", "_scheduled_tol"


class ToleranceRule:
    """A tolerance that starts loose, and tightens whenever the loss stops falling.

    Args:
        start: The first tolerance.
        end: The last and tightest.
        factor: What each change multiplies it by. Default: 0.1.
        patience: The number of epochs in a row without progress that bring a change. Default: 1.
        threshold: The share by which the best loss has to fall to count as progress. Default: 0.05.

    Attributes:
        tol: The present tolerance.

    Example:
        >>> import torch, torchcert as tc
        >>> rule = tc.ToleranceRule(start=1.0, end=1e-4)
        >>> [rule.update(loss) for loss in (5.0, 3.0, 2.99)]
        [1.0, 1.0, 0.1]
    """

    def __init__(
        self, start: float, end: float, *, factor: float = 0.1, patience: int = 1, threshold: float = 0.05
    ) -> None:
        if not 0 < end <= start < math.inf:
            raise ValueError(f"The tolerances must satisfy 0 < end <= start; got start={start}, end={end}.")
        if not (0 < factor < 1 and patience >= 1 and threshold >= 0):
            raise ValueError("factor must be in (0, 1), patience at least 1, and threshold at least 0.")
        self.start, self.end, self.factor = float(start), float(end), float(factor)
        self.patience, self.threshold = patience, threshold
        self.tol, self.best, self.stale = self.start, math.inf, 0

    def update(self, loss: float) -> float:
        """Take in an epoch's loss, and return the next tolerance."""
        loss = float(loss)
        if loss + self.threshold * abs(loss) < self.best:
            self.best, self.stale = loss, 0
        else:
            self.stale += 1
        if self.stale >= self.patience:
            self.tol, self.stale = max(self.tol * self.factor, self.end), 0
        return self.tol

    @contextmanager
    def applied(self, model: nn.Module) -> Iterator[None]:
        """Within this block every certified layer in `model` solves to the present `tol`."""
        # Through the instance's own dict, which also shadows a tolerance that is a buffer.
        layers = list(_certified_layers(model).values())
        originals = [{name: own[name] for name in _SET if name in own} for own in map(vars, layers)]
        for layer in layers:
            layer._forget_calls()
            scheduled = torch.tensor(self.tol, dtype=torch.float64, device="cpu")
            vars(layer).update(tol=self.tol, _scheduled_tol=scheduled)
        try:
            yield
        finally:
            for layer, original in zip(layers, originals):
                layer._forget_calls()
                for name in _SET:
                    vars(layer).pop(name, None)
                vars(layer).update(original)

    def state_dict(self) -> dict[str, Any]:
        """Plain values, which load under `weights_only=True`."""
        return {"version": 1, "tol": self.tol, "best": self.best, "stale": self.stale}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from `state_dict`."""
        self.tol, self.best, self.stale = state["tol"], state["best"], state["stale"]
