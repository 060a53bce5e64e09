"""Finish a Nash equilibrium by simplex pivots, from the support that the method has guessed.

With the payoffs shifted until they are positive, `max sum(y)` subject to `A y <= 1` and its dual give the two
strategies. A guessed basis is feasible for neither, so this is the parametric self-dual method: both get a
perturbation, which is lowered to 0. Unequal perturbations also break a degenerate game's ties.

The kernel in `_kernels/fused/game/pivots.py` takes the same steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import INF
from .._core.tuning import LEAST_FIRST_PIVOT, LEAST_PIVOT, PIVOT_CRUMB, PIVOTS_PER_ACTION

_PIVOTS_PER_CHECK = 4


class Tableau(NamedTuple):
    """It changes in place. Vectors over the actions hold the rows' first."""

    entries: Tensor
    """Two more columns hold the primal values and their nudges, and two more rows the dual ones."""
    labels: Tensor
    """The action whose variable each row and each column stands for."""
    pivots: Tensor
    """How many each game has taken."""

    @classmethod
    def of(cls, payoff: Tensor, legal: Tensor) -> "Tableau":
        """`payoff` is float64, centred and of unit range."""
        size, (n, m) = len(legal), payoff.shape[1:]
        entries = payoff.new_zeros(size, n + 2, m + 2)
        torch.mul(payoff + 1, legal[:, :n, None] & legal[:, None, n:], out=entries[:, :n, :m])
        entries[:, :n, m].fill_(1.0)
        entries[:, n, :m].fill_(1.0).masked_fill_(legal[:, n:], -1.0)
        labels = torch.arange(n + m, device=legal.device).repeat(size, 1)
        return cls(entries, labels, labels.new_zeros(size))

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[1] - 2, self.entries.shape[2] - 2

    def strategies(self) -> tuple[Tensor, Tensor]:
        """Not normalised. A row gives a probability of the column player's, and the other way round."""
        (n, m), labels = self.shape, self.labels
        primal, dual = (
            self.entries[:, :n, m] * (labels[:, :n] >= n),
            self.entries[:, n, :m] * (labels[:, n:] < n),
        )
        values = torch.threshold(torch.cat([primal, dual], 1), PIVOT_CRUMB, 0.0)
        ordered = torch.empty_like(values).scatter_(1, labels, values)
        return ordered[:, :n], ordered[:, n:]

    def solve(self, merits: Tensor) -> "Tableau":
        """`merits` are positive for the actions that seem to be played."""
        n, m = self.shape
        self._enter_support(merits)
        nudges = 1 + (torch.arange(max(n, m), device=merits.device) * 40503 & 65535).double() / 65536
        self.entries[:, :n, m + 1], self.entries[:, n + 1, :m] = nudges[:n], nudges[:m]
        is_row = torch.arange(n + m, device=merits.device) < n
        for turn in range(PIVOTS_PER_ACTION * (n + m)):
            values, nudges = torch.cat([self.entries[:, :n, m:].mT, self.entries[:, n:, :m]], 2).unbind(1)
            perturbation, violated = torch.where(nudges > 0, -values / nudges, -INF).max(1, keepdim=True)
            i, j = violated.clamp(max=n - 1), (violated - n).clamp(min=0)
            rates = torch.cat([self._column(j)[:, :n], -self._row(i)[:, :m]], 1)
            falls = (rates > LEAST_PIVOT) & (is_row != (violated < n))
            length, partner = torch.where(falls, values.addcmul(nudges, perturbation) / rates, INF).min(
                1, keepdim=True
            )
            running = (perturbation > PIVOT_CRUMB) & (length < INF)
            if turn % _PIVOTS_PER_CHECK == 0 and not bool(running.any()):
                break
            i, j = torch.minimum(violated, partner), torch.maximum(violated, partner) - n
            self._pivot(i.clamp_(max=n - 1), j.clamp_(min=0), running)
        return self

    def _enter_support(self, merits: Tensor) -> None:
        """Gaussian elimination on the guessed support, for as long as both players have actions left."""
        (n, m), played = self.shape, merits > 0
        is_played, rows = played[:, :n].sort(dim=1, descending=True, stable=True)
        is_open = played[:, n:].double()
        for rank in range(int(is_played.sum(1).max())):
            i = rows[:, rank, None]
            size, j = (self._row(i)[:, :m].abs() * is_open).max(1, keepdim=True)
            entering = (size > LEAST_FIRST_PIVOT) & is_played[:, rank, None]
            self._pivot(i, j, entering)
            is_open.scatter_add_(1, j, -entering.double())

    def _row(self, i: Tensor) -> Tensor:
        return self.entries.gather(1, i[:, :, None].expand(-1, 1, self.entries.shape[2]))[:, 0]

    def _column(self, j: Tensor) -> Tensor:
        return self.entries.gather(2, j[:, None].expand(-1, self.entries.shape[1], 1))[:, :, 0]

    def _pivot(self, i: Tensor, j: Tensor, running: Tensor) -> None:
        """The pivot's row and column are cleared first, or a large pivot would cancel their digits."""
        row, column = self._row(i), self._column(j)
        pivot, (rows, columns) = row.gather(1, j), self.entries.shape[1:]
        self.entries.scatter_(1, i[:, :, None].expand(-1, 1, columns), (row * ~running)[:, None])
        self.entries.scatter_(2, j[:, None].expand(-1, rows, 1), (column * ~running)[:, :, None])
        row = torch.where(running, row.scatter_(1, j, 1.0) / pivot, 0.0)
        self.entries.addcmul_(column.scatter_(1, i, -1.0)[:, :, None], row[:, None], value=-1)
        self.pivots.add_(running[:, 0])
        places = torch.cat([i, torch.where(running, j + self.shape[0], i)], 1)
        self.labels.scatter_(1, places, self.labels.gather(1, places).flip(1))
