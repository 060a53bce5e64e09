"""Pictures of a solve."""

from typing import Any

from ._extras import require
from .result import Result

__all__ = ["plot_bounds"]


def plot_bounds(result: Result, instance: int = 0) -> Any:
    """Draw one instance's bounds closing over its iterations. It needs the extra `plot`.

    Args:
        result: The result of a layer with `history=True`.
        instance: The instance's place in the flattened batch. Default: 0.

    Returns:
        The Matplotlib figure.

    Example:
        >>> import torch, torchcert as tc
        >>> figure = tc.plot_bounds(tc.EntropicOT(0.01, history=True)(torch.rand(20, 20)))
        >>> len(figure.axes)  # the bounds, and their gap
        2
    """
    pyplot = require("matplotlib.pyplot", "plot")
    if result.history is None:
        raise ValueError("result has no history; build the layer with history=True.")
    if not 0 <= instance < result.gap.numel():
        raise ValueError(f"instance must be below the batch's size, {result.gap.numel()}, not {instance}.")
    fields = result.history.iterations, result.history.lower, result.history.upper
    steps, lower, upper = (t.detach().reshape(-1, t.shape[-1])[instance].cpu().numpy() for t in fields)
    figure, (bounds, gaps) = pyplot.subplots(1, 2, figsize=(8, 3), layout="constrained")
    bounds.fill_between(steps, lower, upper, alpha=0.15)
    bounds.plot(steps, upper, label="upper")
    bounds.plot(steps, lower, label="lower")
    bounds.set(xlabel="iterations", title="The optimum lies between")
    gaps.semilogy(steps, upper - lower, color="black", label="gap")
    gaps.axhline(float(result.tol.flatten()[instance]), color="grey", linestyle=":", label="tol")
    gaps.set(xlabel="iterations", title="Certified gap")
    bounds.legend()
    gaps.legend()
    return figure
