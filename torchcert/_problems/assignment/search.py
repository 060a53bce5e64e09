"""Shortest augmenting paths, for a whole batch at once. `_kernels/cpu/assignment.py` takes the same steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import INF
from ..._core.tuning import DWARFING_COST

_LARGEST = 1e290
"""No sum along a path of such costs overflows."""


class Matching(NamedTuple):
    """Of every live row, where there are at least as many live columns."""

    col_of_row: Tensor
    potential: Tensor
    is_feasible: Tensor


@torch.no_grad()
def match(cost: Tensor, is_live: Tensor) -> Matching:
    """`cost` is float64, and `inf` at padding.

    Beside a huge mask that has to be paid, the potentials have no digits for the other costs. The matching
    then comes from a mask that is just high enough to be paid as seldom as can be.
    """
    cost = torch.where(cost < INF, cost.clamp(-_LARGEST, _LARGEST), INF)
    found = _augment(cost, is_live)
    mask = matched_costs(cost, found.col_of_row, unmatched=-INF).amax(-1)[:, None, None]
    others = torch.where(cost < mask, cost.abs(), 0.0).amax((1, 2), keepdim=True)
    if len(rows := ((mask > DWARFING_COST * others) & (others > 0))[:, 0, 0].nonzero()[:, 0]):
        lowered = torch.where(cost == mask, 4 * cost.shape[1] * others, cost)
        found.col_of_row[rows] = _augment(lowered[rows], is_live[rows]).col_of_row
    return found


def matched_costs(cost: Tensor, col_of_row: Tensor, *, unmatched: float) -> Tensor:
    """What each row pays for its column."""
    return torch.where(col_of_row >= 0, cost.gather(2, col_of_row.clamp(min=0)[..., None])[..., 0], unmatched)


def _augment(cost: Tensor, is_live: Tensor) -> Matching:
    (size, n, m), each = cost.shape, torch.arange(len(cost), device=cost.device)
    col_of_row, row_of_col = each.new_full((size, n), -1), each.new_full((size, m), -1)
    potential, is_feasible = cost.new_zeros(size, m), torch.ones_like(each, dtype=torch.bool)
    for start in is_live.any(0).nonzero()[:, 0].tolist():
        is_open = is_searching = is_live[:, start] & is_feasible
        row, column, base, nearest = (
            torch.full_like(each, start),
            0 * each,
            cost.new_zeros(size),
            cost.new_zeros(size),
        )
        distance, came_from = torch.full_like(potential, INF), torch.zeros_like(row_of_col)
        is_settled = torch.zeros_like(potential, dtype=torch.bool)
        while bool(is_open.any()):
            offered = cost[each, row] + (base[:, None] - potential)
            is_shorter = (offered < distance) & ~is_settled & is_open[:, None]
            distance, came_from = (
                torch.where(is_shorter, offered, distance),
                torch.where(is_shorter, row[:, None], came_from),
            )
            left = distance.masked_fill(is_settled, INF)
            nearest = torch.where(is_open, left.amin(-1), nearest)
            ranks = (left == nearest[:, None]) * (1 + (row_of_col < 0))  # a free column wins a tie
            column = torch.where(is_open, ranks.argmax(-1), column)
            row = row_of_col[each, column]
            is_open = is_open & (row >= 0) & (nearest < INF)
            is_settled[each, column] |= is_open
            base = nearest - (cost[each, row, column] - potential[each, column])
        is_feasible = is_feasible & (nearest < INF)
        potential += torch.where(is_settled & is_feasible[:, None], distance - nearest[:, None], 0.0)
        rows = (is_searching & is_feasible).nonzero()[:, 0]
        column = column[rows]
        while len(rows):
            row = came_from[rows, column]
            before = col_of_row[rows, row]
            col_of_row[rows, row], row_of_col[rows, column] = column, row
            rows, column = rows[row != start], before[row != start]
    return Matching(col_of_row.masked_fill(~is_feasible[:, None], -1), potential, is_feasible)
