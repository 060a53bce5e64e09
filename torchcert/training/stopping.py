"""Stop training on proof."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from .monitor import Summary, _plain_name

_SOLVED = (
    "gap={gap:g} was met by solves of {name!r}, which reach their tol whatever the model has learnt. To stop "
    "when the model's own predictions are good, pass them to the layer's certify in validation. To stop when "
    "the layer's objective settles, use patience=; for the loss, use ordinary early stopping."
)


class StoppingRule:
    """Decide whether training is done, from a :class:`Monitor`'s summary of each validation pass.

    Give at least one of `gap`, `upper` and `patience`, which are `None` by default.

    Args:
        gap: Stop when every instance's gap is at most this. It is meant for calls of `certify` on a network's
            predictions. A solve meets its `tol` whatever the network has learnt, so using it on solves warns.
        upper: Stop when every instance's upper bound is at most this.
        patience: Stop when this many passes in a row prove that the layer's mean objective is no better than
            its best by more than `min_delta`. That objective need not be your loss.
        min_delta: The least improvement that counts. Overlapping intervals prove nothing, so it should
            exceed twice the mean gap. Default: 0.
        mode: The direction in which the objective improves: `"min"` (the default) or `"max"`.
        layer: The one name in the summary to go by. By default all count, and their objectives add up.

    Example:
        >>> import torch, torchcert as tc
        >>> game, rule = tc.ZeroSumGame(), tc.StoppingRule(gap=1e-3)
        >>> with tc.Monitor(game) as monitor:
        ...     result = game.certify(torch.eye(2), candidate=([0.5, 0.5], [0.5, 0.5]))
        >>> "within the target" in rule.update(monitor.summary())
        True
    """

    def __init__(
        self,
        *,
        gap: float | None = None,
        upper: float | None = None,
        patience: int | None = None,
        min_delta: float = 0.0,
        mode: str = "min",
        layer: str | None = None,
    ) -> None:
        if gap is None and upper is None and patience is None:
            raise ValueError("Say when to stop: pass gap=, upper= or patience=.")
        if (gap is not None and not 0 <= gap < math.inf) or (upper is not None and not math.isfinite(upper)):
            raise ValueError(
                f"gap and upper must be finite, and gap at least 0; got gap={gap}, upper={upper}."
            )
        if (patience is not None and patience < 1) or not min_delta >= 0:
            raise ValueError(
                f"patience must be at least 1 and min_delta at least 0; got {patience}, {min_delta}."
            )
        if mode not in ("min", "max"):
            raise ValueError(f'mode must be "min" or "max", not {mode!r}.')
        self.gap, self.upper, self.patience = gap, upper, patience
        self.min_delta, self.mode, self.layer = min_delta, mode, layer
        self.best, self.stale = math.inf, 0
        self.reason: str | None = None

    def update(self, summaries: Mapping[str, Summary]) -> str | None:
        """Take in one validation pass. Returns why training should stop, or `None`; also kept as `reason`."""
        names = [name for name in summaries if self._watches(name)]
        watched = [summaries[name] for name in names]
        if not watched:
            raise ValueError(
                f"No certificate {f'from layer={self.layer!r} ' if self.layer else ''}was seen in "
                f"validation; there were results from {list(summaries)}. Call the layer or its certify."
            )
        worst_gap, worst_upper = max(s.worst_gap for s in watched), max(s.worst_upper for s in watched)
        lower, upper = sum(s.mean_lower for s in watched), sum(s.mean_upper for s in watched)
        optimistic, pessimistic = (lower, upper) if self.mode == "min" else (-upper, -lower)
        if math.isfinite(optimistic) and optimistic >= self.best - self.min_delta:
            self.stale += 1
        else:
            self.best, self.stale = (
                min(self.best, pessimistic) if math.isfinite(pessimistic) else self.best,
                0,
            )
        count, self.reason = sum(s.count for s in watched), None
        if self.gap is not None and worst_gap <= self.gap:
            self.reason = (
                f"the worst gap over {count} instances is {worst_gap:.3g}, within the target {self.gap:g}"
            )
            if all(summaries[name].certified_share == 1 and not name.endswith(".certify") for name in names):
                warnings.warn(_SOLVED.format(gap=self.gap, name=names[0]), stacklevel=2)
        elif self.upper is not None and worst_upper <= self.upper:
            self.reason = (
                f"the worst upper bound over {count} instances is {worst_upper:.6g}, "
                f"within the target {self.upper:g}"
            )
        elif self.patience is not None and self.stale >= self.patience:
            self.reason = (
                f"the mean objective, now in [{lower:.6g}, {upper:.6g}], has provably not improved "
                f"by more than {self.min_delta:g} for {self.stale} validation passes"
            )
        return self.reason

    def state_dict(self) -> dict[str, Any]:
        """Plain values, which load under `weights_only=True`."""
        return {"version": 1, "best": self.best, "stale": self.stale, "reason": self.reason}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from `state_dict`."""
        self.best, self.stale, self.reason = state["best"], state["stale"], state["reason"]

    def _watches(self, name: str) -> bool:
        if self.layer is None:
            return True
        module = self.layer.removesuffix(".certify")
        return name in (self.layer, self.layer.replace(module, _plain_name(module), 1))
