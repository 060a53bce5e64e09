"""Groups of points that a balanced plan links by less mass than its marginals can show.

Adding to a group's `f` and taking as much from its `g` changes only the links. So these offsets are a problem
of their own, in which the flow out of each group has to match the flow in, plus what its rows have to spare.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import take
from ...._core.numerics import INF, MASKED_LOG, UNIT, is_masked, log_weights
from ...._maths.linear import solve_by_lu
from ..masks.blocks import Blocks
from .cuts import Cuts
from .replies import Sides

MOST_GROUPS = 2**11
_HEAVY = 1e-4
"""An entry with this share of an average point's mass puts its row and its column in one group."""
_ABSENT = -1e8
"""A lesser logarithm is that of a mask, which links nothing."""
_MOST_STEPS, _DAMPING = 50, 1e-4
_BALANCED = 1e-4
"""A step this short, in units of `reg`, is the last."""
_BAND = 600.0
"""Flows whose logarithms are this close can be held in one unit."""


class Detour(NamedTuple):
    """`P * (u + v)`, for `u` and `-v` that are constant on each group."""

    flows: Tensor
    u: Tensor
    v: Tensor


class Links:
    def __init__(self, sides: Sides, g: Tensor) -> None:
        constraints, reg = sides.constraints, sides.reg
        a, b = constraints.rows.weights, constraints.columns.weights
        logs = log_weights(b)[:, None] + (g[:, None] - sides.cost.entries()) / reg[..., None]
        logs = logs.log_softmax(-1) + log_weights(a)[:, :, None]
        self.logs = torch.where(logs > _ABSENT, logs, MASKED_LOG)
        least = (_HEAVY * constraints.moved / max(logs.shape[1:])).log()
        self.groups, self.count = Blocks.among(self.logs > least[:, None, None], a, b).renumbered(a, b)
        self.weights = a.detach(), b.detach()

    def balancing_shift(self) -> tuple[Tensor, Tensor]:
        """What to add to `g / reg`, and where that balances every link."""
        offsets, is_balanced = _balance(self._log_flows(), *self._totals(*self.weights))
        return -offsets.gather(1, self.groups.columns), is_balanced

    def stretch(self, change: Tensor) -> Tensor:
        """The range of a change in `g` over any row's columns, which leaves out what no entry shows."""
        changes, is_absent = change[:, None], is_masked(self.logs)
        return (
            changes.masked_fill(is_absent, -INF).amax(-1) - changes.masked_fill(is_absent, INF).amin(-1)
        ).amax(-1)

    def detour(self, on_f: Tensor, on_g: Tensor, flows: Tensor) -> Detour:
        """With it, `flows` takes from each group what `on_f` has there in excess of `on_g`."""
        log_flows, (rows, columns) = self._log_flows(), self.groups
        cuts, carried = Cuts(log_flows), self._between(flows)
        inside = cuts.inside.double()
        crossing = ((inside @ (carried - carried.mT)) * (1 - inside)).sum(-1)
        sizes = torch.add(*self._totals(on_f.abs(), on_g.abs()))
        excess = _spare(cuts, torch.sub(*self._totals(on_f, on_g)), sizes) - crossing
        levels = torch.logaddexp(cuts.leaving.log_flow, cuts.entering.log_flow)
        shares = ((side.log_flow - levels).exp() for side in (cuts.leaving, cuts.entering))
        sent = solve_by_lu(cuts.jacobian(*shares).mT, excess * cuts.is_edge)
        own = self._at_pairs(log_flows)
        within = torch.where(is_masked(own), MASKED_LOG, self.logs - own).exp()
        offsets = cuts.spread(sent * (-levels).clamp(max=_BAND).exp())
        flows = within * self._at_pairs(_along_paths(cuts, log_flows, levels, sent))
        return Detour(flows, offsets.gather(1, rows), -offsets.gather(1, columns))

    def has_slopes(self) -> Tensor:
        """Whether a `Detour`'s `u` and `v` hold, which takes links that do not underflow."""
        cuts = Cuts(self._log_flows().detach())
        return ~(cuts.is_edge & (cuts.leaving.log_flow.maximum(cuts.entering.log_flow) < -_BAND)).any(-1)

    def _totals(self, of_rows: Tensor, of_columns: Tensor) -> tuple[Tensor, Tensor]:
        totals = self.groups.row_totals(of_rows), self.groups.column_totals(of_columns)
        return totals[0][:, : self.count], totals[1][:, : self.count]

    def _places(self) -> Tensor:
        return (self.groups.rows[:, :, None] * self.count + self.groups.columns[:, None]).flatten(1)

    def _at_pairs(self, between: Tensor) -> Tensor:
        return between.flatten(1).gather(1, self._places()).view_as(self.logs)

    def _between(self, matrix: Tensor) -> Tensor:
        sums = matrix.new_zeros(len(matrix), self.count**2).scatter_add(1, self._places(), matrix.flatten(1))
        return sums.view(-1, self.count, self.count)

    def _log_flows(self) -> Tensor:
        """From each group's rows to the columns of each other."""
        tops = self.logs.new_full((len(self.logs), self.count**2), MASKED_LOG)
        tops = tops.scatter_reduce_(1, self._places(), self.logs.detach().flatten(1), "amax")
        sums = self._between((self.logs - self._at_pairs(tops)).exp())
        is_own = torch.eye(self.count, dtype=torch.bool, device=sums.device)
        return (tops.view_as(sums) + sums.clamp(min=0.5).log()).masked_fill(is_own, MASKED_LOG)


def _spare(cuts: Cuts, excess: Tensor, sizes: Tensor) -> Tensor:
    """The excess inside each cut, added up on its lighter side. Within rounding there is none."""
    rounding = 64 * UNIT * sizes.detach()
    excess = excess - excess.detach() * (excess.abs() <= rounding)
    outside = (cuts.inside.mT.double() @ (cuts.inside & ~cuts.is_edge[..., None]).double() > 0) & ~cuts.inside
    within, without = cuts.totals(rounding), (outside * rounding[:, None]).sum(-1)
    spare = torch.where(within <= without, cuts.totals(excess), -(outside * excess[:, None]).sum(-1))
    return spare - spare.detach() * (spare.abs() <= torch.minimum(within, without))


def _balance(log_flows: Tensor, supply: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's method on the logarithms of both sides of each cut's balance."""
    offsets, is_balanced = torch.zeros_like(supply), torch.zeros_like(supply[:, 0], dtype=torch.bool)
    pending = torch.arange(len(supply), device=supply.device)
    for _ in range(_MOST_STEPS):
        own, flows, rows, columns = take((offsets, log_flows, supply, demand), pending)
        cuts = Cuts(flows + own[:, :, None] - own[:, None])
        spare = _spare(cuts, rows - columns, rows + columns)
        out = torch.logaddexp(cuts.leaving.log_flow, log_weights((-spare).relu()))
        back = torch.logaddexp(cuts.entering.log_flow, log_weights(spare.relu()))
        is_two_way = ~(is_masked(out) | is_masked(back))
        shares = (cuts.leaving.log_flow - out).exp(), (cuts.entering.log_flow - back).exp()
        misfit = torch.where(is_two_way & cuts.is_edge, back - out, 0.0)
        jacobian = cuts.jacobian(*shares)
        jacobian.diagonal(dim1=1, dim2=2).add_(_DAMPING)
        step = solve_by_lu(jacobian, misfit)
        offsets[pending] = own + cuts.spread(step)
        is_short = torch.maximum(step.abs(), misfit.abs()).amax(-1) <= _BALANCED
        is_balanced[pending] = is_short & (is_two_way | ~cuts.is_edge).all(-1)
        if len(pending := pending[~is_short]) == 0:
            break
    return offsets, is_balanced


def _along_paths(cuts: Cuts, log_flows: Tensor, levels: Tensor, sent: Tensor) -> Tensor:
    """The flows between groups, if each cut's own are scaled to carry what is `sent` across it."""
    inside, flows, pending = cuts.inside.double(), torch.zeros_like(log_flows), cuts.is_edge
    while bool(pending.any()):
        top = levels.detach().masked_fill(~pending, -INF).amax(-1, keepdim=True).clamp(min=_ABSENT)
        band = pending & (levels > top - _BAND)
        shifts = sent * torch.where(band, top - levels, MASKED_LOG).exp()
        outwards = (inside * shifts[..., None]).mT @ (1 - inside)
        flows = flows + (outwards - outwards.mT) * (log_flows - top[..., None]).clamp(max=1.0).exp()
        pending = pending & ~band
    return flows
