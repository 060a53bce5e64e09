"""The scale of a game's payoffs, leaving out huge ones that its players avoid."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import INF
from ..._core.tuning import FAR_PAYOFF
from ..._maths.scale import ordinary_reach
from .records import Pair

_UNDERFLOW = 800
"""The exponential of minus this is 0 in float64."""


class Stakes(NamedTuple):
    """An ordinary payoff, and a distance from it within which all are ordinary."""

    centre: Tensor
    size: Tensor


def matrix_stakes(matrix: Tensor, row_mask: Tensor | None, col_mask: Tensor | None) -> Stakes:
    """The value lies between what pure strategies guarantee, and no dominated action changes those."""
    matrix = matrix.detach()
    worst, best = (
        (matrix if col_mask is None else torch.where(col_mask[:, None], matrix, INF)).amin(2),
        (matrix if row_mask is None else torch.where(row_mask[:, :, None], matrix, -INF)).amax(1),
    )
    lower = (worst if row_mask is None else torch.where(row_mask, worst, -INF)).amax(-1)
    return Stakes(lower, (best if col_mask is None else torch.where(col_mask, best, INF)).amin(-1) - lower)


def without_ruinous_actions(matrix: Tensor, legal: Pair, temperatures: Pair) -> Pair:
    """Leave out those that do so much worse than a pure strategy guarantees that their probability is 0.

    A search would otherwise keep traces of them in its averages, and multiply those by their payoffs.
    """
    kept, views = list(legal), (matrix.detach(), -matrix.detach().mT)
    for k in (0, 1, 0, 1):  # an action may be of use only against a ruinous one
        others = kept[1 - k][:, None]
        best, worst = (
            torch.where(others, views[k], -INF).amax(-1),
            torch.where(others, views[k], INF).amin(-1),
        )
        guaranteed = torch.where(kept[k], worst, -INF).amax(-1, keepdim=True)
        kept[k] = kept[k] & ~(best < guaranteed - _UNDERFLOW * temperatures[k][:, None])
    return kept[0], kept[1]


def ordinary_range(matrix: Tensor, centre: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest ordinary payoff. Those within `least` of the `centre` are."""
    entries = matrix.detach().flatten(1)
    distances = (entries - centre[:, None].to(entries.dtype)).abs().nan_to_num(INF, INF)
    reach = ordinary_reach(distances, least, torch.zeros_like(least), FAR_PAYOFF / 100, FAR_PAYOFF)
    is_far = distances > reach[:, None]
    return entries.masked_fill(is_far, INF).amin(1).double(), entries.masked_fill(is_far, -INF).amax(
        1
    ).double()
