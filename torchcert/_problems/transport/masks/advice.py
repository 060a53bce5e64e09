"""Masks that cannot mean what the caller meant. The CPU kernel notices the same in `reduction.py`."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ...._core.numerics import INF, dot, unit
from ...._core.report import advise
from ...._core.settings import Settings
from ...._core.tuning import LEAST_MASK, MARGINAL_ERROR, MASK_GAP, MASK_SPREAD
from ...._kernels.tasks import Advice
from ...._maths.scale import BLUR
from ..records import Inputs

_MESSAGES = {
    Advice.PADDING_GETS_MASS: (
        "some points have only huge costs, as padding that is masked by -1e9 has, but they still have "
        "weight. So the plan has to pair them with real points. Mark padding by row_mask= and col_mask=, "
        "or by weights of 0."
    ),
    Advice.PAIRS_GET_NONE: (
        "with these masks and weights, no plan can use some of the pairs that are allowed. A causal mask on "
        "a square problem leaves only the identity. Relax the columns with unbalanced=(inf, rho), or use "
        "a softmax."
    ),
}


def give(advice: Iterable[Advice], settings: Settings) -> None:
    for own in advice:
        advise(settings, _MESSAGES[own])


@torch.no_grad()
def notice(inputs: Inputs) -> list[Advice]:
    if inputs.cost is None or inputs.mass is not None or inputs.rho_columns is not None:
        return []
    cost, a, b = inputs.cost, inputs.a, inputs.b
    is_live = (a > 0)[:, :, None] & (b > 0)[:, None]
    allowed, masks = is_live & (cost < LEAST_MASK), torch.where(is_live & (cost >= LEAST_MASK), cost, INF)
    low, high = torch.where(allowed, cost, INF).amin((1, 2)), torch.where(allowed, cost, -INF).amax((1, 2))
    mask, level = masks.amin((1, 2)), high - low + BLUR * inputs.reg
    spread = torch.where(masks / 1.5 <= mask[:, None, None], masks, 0.0).amax((1, 2)) - mask
    is_constant = ~(spread > MASK_SPREAD * (level + 2 * unit(cost.dtype) * mask))
    counts = is_constant & (mask - low >= MASK_GAP * level) & (high >= low) & (inputs.error == 0)
    shut_rows, shut_columns = (
        dot(weights, ~allowed.any(dim) & (masks.amin(dim) < INF)) for weights, dim in ((a, 2), (b, 1))
    )
    pays = (shut_rows - shut_columns).abs() > MARGINAL_ERROR * torch.maximum(shut_rows, shut_columns)
    found = (torch.stack([pays, _starves(allowed, a, b) & ~pays]) & counts).any(-1).tolist()
    return [advice for advice, applies in zip(Advice, found) if applies]


def _starves(allowed: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Whether the rows with fewest columns weigh as much as those, and yet another row is allowed one."""
    m, row_ranks = allowed.shape[2], allowed.sum(2)
    column_ranks = torch.where(allowed, row_ranks[:, :, None], m + 1).amin(1)
    supply, demand = (
        a.new_zeros(len(a), m + 2).scatter_add_(1, ranks, weights).cumsum(-1)
        for ranks, weights in ((row_ranks, a * (row_ranks > 0)), (column_ranks, b))
    )
    is_tight = ((supply - demand).abs() <= 1e-9 * supply) & (supply > 0)
    tiers = is_tight.cumsum(-1) - is_tight.long()
    return (
        (allowed & (tiers.gather(1, row_ranks)[:, :, None] > tiers.gather(1, column_ranks)[:, None]))
        .flatten(1)
        .any(-1)
    )
