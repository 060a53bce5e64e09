"""The adaptive weight: try a step, and keep it only where the convergence proof covers it."""

import torch
from torch import Tensor

from .._core.tuning import LARGEST_WEIGHT, WEIGHT_GROWTH
from ..methods import State


def accept_or_shrink(
    accepted: Tensor, old: State, new: State, weight: Tensor, smallest: Tensor | float
) -> tuple[State, Tensor]:
    """The next state and weight; `accepted` and `weight` have shape `(batch, 1)`."""
    state = State(*(a if a is b else torch.where(accepted, a, b) for a, b in zip(new, old)))
    weight = torch.where(accepted, (weight * WEIGHT_GROWTH).clamp(max=LARGEST_WEIGHT), weight / 2)
    return state, weight.clamp(min=smallest)
