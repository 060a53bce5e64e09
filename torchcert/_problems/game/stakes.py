"""The scale of a game's payoffs, leaving out huge ones that its players avoid."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import INF
from ..._core.tuning import FAR_PAYOFF
from ..._maths.scale import ordinary_reach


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


def ordinary_range(matrix: Tensor, centre: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest ordinary payoff. Those within `least` of the `centre` are."""
    entries = matrix.detach().flatten(1)
    distances = (entries - centre[:, None].to(entries.dtype)).abs().nan_to_num(INF, INF)
    reach = ordinary_reach(distances, least, torch.zeros_like(least), FAR_PAYOFF / 100, FAR_PAYOFF)
    is_far = distances > reach[:, None]
    return entries.masked_fill(is_far, INF).amin(1).double(), entries.masked_fill(is_far, -INF).amax(
        1
    ).double()
