"""Check a game's values, and pose it with each player's gains at unit scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.batch import per_instance
from ..._core.faults import anywhere, not_amounts, not_finite
from ..._core.numerics import power_of_two
from ..._core.report import Diagnosis
from .deviations import Deviations
from .records import Inputs, StaticOptions

_LARGEST_PAYOFF = 1e100


@dataclass(frozen=True)
class Game:
    """`max entropy(p) + <bonus, p>` over the distributions with `deviations p <= allowed`."""

    deviations: Deviations
    allowed: Tensor
    units: Tensor
    """Of each deviation's gain."""
    bonus: Tensor
    bonus_terms: Tensor
    sharpness: Tensor
    """The usual difference between two profiles' bonuses."""

    def logits(self, duals: Tensor) -> Tensor:
        """Of the distribution that maximises the Lagrangian."""
        return self.bonus - self.deviations.transposed_times(duals)

    def terms(self, joint: Tensor) -> Tensor:
        """Of each deviation's gain."""
        return self.deviations.magnitudes().times(joint.detach())


def read_game(inputs: Inputs, static: StaticOptions) -> Game:
    inputs = per_instance(inputs)
    deviations = Deviations.of(inputs.payoffs, static.actions, static.coarse)
    units = torch.stack([_usual_loss(own.detach().flatten(1)) for own in deviations.tables], 1)
    each, welfare = deviations.per_deviation(units), inputs.welfare[:, None]
    bonus, terms = welfare * inputs.payoffs.sum(1), (welfare.abs() * inputs.payoffs.abs().sum(1)).detach()
    sharpness = inputs.welfare.detach().abs() * units.sum(1)
    return Game(deviations.in_units(units), inputs.epsilon[:, None] / each, each, bonus, terms, sharpness)


def faults(inputs: Inputs) -> Sequence[Diagnosis]:
    sizes = inputs.payoffs.abs().flatten(1).amax(1) * inputs.welfare.abs().clamp(min=1.0)
    return [
        *not_finite("payoffs", inputs.payoffs),
        *not_amounts("epsilon", inputs.epsilon),
        *not_finite("welfare", inputs.welfare),
        anywhere(sizes >= _LARGEST_PAYOFF, "the payoffs or their welfare are too large; rescale them"),
    ]


def _usual_loss(losses: Tensor) -> Tensor:
    """A power of two. It starts from the least loss, so that huge ones have no say, however many they are."""
    widest = losses.amax(1, keepdim=True)
    counted = losses.masked_fill(losses <= 1e-80 * widest, torch.inf)
    is_usual = counted <= 1e6 * counted.topk(min(2, counted.shape[1]), largest=False).values[:, -1:]
    is_usual = is_usual & (counted < torch.inf)
    logs = torch.where(is_usual, counted, 1.0).log().sum(1) / is_usual.sum(1).clamp(min=1)
    return power_of_two(logs.exp())
