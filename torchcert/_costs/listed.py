"""A cost that lists its allowed pairs. Every pass takes time and memory in proportion to their number."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.batch import batch_size, expand
from .._core.numerics import INF
from .base import COST_CAP, FLOOR, Cost, Gibbs


@dataclass
class Pattern:
    """Pairs of a row and a column, `(batch, entries)`."""

    rows: Tensor
    columns: Tensor

    def at_rows(self, vector: Tensor) -> Tensor:
        return _gathered(vector, self.rows)

    def at_columns(self, vector: Tensor) -> Tensor:
        return _gathered(vector, self.columns)

    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Whether both of a pair's points are among these."""
        return self.at_rows(rows) & self.at_columns(columns)


@dataclass
class ListedCost(Pattern, Cost):
    values: Tensor
    """No pair has two below `COST_CAP`, which stands for a pair that is absent."""
    shape: tuple[int, int]
    error: Tensor

    def cleared(self, live_rows: Tensor, live_columns: Tensor) -> "ListedCost":
        """In float64, capped, and without the garbage that padding may hold."""
        values = self.values.double().clamp(max=COST_CAP)
        if not bool((is_usable := values > -COST_CAP).all()):
            values = torch.where(is_usable | self.between(live_rows, live_columns), values, COST_CAP)
        return replace(self, values=values)

    def allowed(self) -> Tensor:
        return self.values < COST_CAP

    def row_sums(self, entries: Tensor) -> Tensor:
        return entries.new_zeros(len(entries), self.shape[0]).scatter_add(
            1, expand(self.rows, len(entries)), entries
        )

    def column_sums(self, entries: Tensor) -> Tensor:
        return self.transposed().row_sums(entries)

    def row_least(self, entries: Tensor, most: float) -> Tensor:
        least = entries.new_full((len(entries), self.shape[0]), most)
        return least.scatter_reduce(1, expand(self.rows, len(entries)), entries, "amin")

    def gibbs(self, logits: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> "ListedGibbs":
        """A row without entries gets the norm that capped costs would give it, and no mass."""
        allowed = self.allowed()
        exponent = torch.addcdiv(self.at_columns(logits), self.values * allowed, reg, value=-1)
        exponent = exponent.masked_fill(~allowed, -INF)
        top = torch.maximum(-self.row_least(-exponent.detach(), INF), -COST_CAP / reg.detach())
        kernel = (exponent - self.at_rows(top)).clamp(min=FLOOR[torch.float64]).exp() * allowed
        sums = self.row_sums(kernel)
        sums = torch.where(sums > 0, sums, 1.0)
        return ListedGibbs(self, kernel / self.at_rows(sums), top + sums.log())

    def apply(self, vector: Tensor) -> Tensor:
        raise NotImplementedError("No plan spreads over all pairs.")

    def row_minima(self, potential: Tensor) -> Tensor:
        return self.row_least(self._reduced(potential), COST_CAP)

    def cheapest(self, potential: Tensor) -> tuple[Tensor, Tensor]:
        """`row_minima`, and a column that gives each, or -1."""
        minima = self.row_least(reduced := self._reduced(potential), COST_CAP)
        return minima, -self.row_least(torch.where(reduced == self.at_rows(minima), -self.columns, 1), 1)

    def places(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Among the entries. A pair that is absent gets any."""
        keys = (self.rows * self.shape[1] + self.columns).masked_fill(~self.allowed(), math.prod(self.shape))
        keys, order = (keys, None) if bool((keys[:, 1:] >= keys[:, :-1]).all()) else keys.sort(-1)
        places = torch.searchsorted(keys[0] if len(keys) == 1 else keys, rows * self.shape[1] + columns)
        places = places.clamp(max=keys.shape[1] - 1)
        return places if order is None else _gathered(order, places)

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        return _gathered(self.values, self.places(rows, columns))

    def spread(self, entries: Tensor) -> Tensor:
        """As a matrix, with zeros elsewhere."""
        keys, size = self.rows * self.shape[1] + self.columns, batch_size((self.rows, entries))
        matrix = entries.new_zeros(size, math.prod(self.shape))
        return matrix.scatter_add(1, expand(keys, size), expand(entries, size)).unflatten(1, self.shape)

    def picked(self, matrix: Tensor) -> Tensor:
        """The inverse of `spread`."""
        return _gathered(matrix.flatten(1), self.rows * self.shape[1] + self.columns) * self.allowed()

    def entries(self) -> Tensor:
        allowed = self.allowed()
        return torch.where(self.spread(allowed.double()) > 0, self.spread(self.values * allowed), INF)

    def transposed(self) -> "ListedCost":
        return ListedCost(self.columns, self.rows, self.values, (self.shape[1], self.shape[0]), self.error)

    def _reduced(self, potential: Tensor) -> Tensor:
        return (self.values - self.at_columns(potential)).masked_fill(~self.allowed(), INF)


@dataclass
class ListedGibbs(Gibbs):
    cost: ListedCost
    shares: Tensor
    """Each entry's of its row."""
    log_norm: Tensor

    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        return self.cost.row_sums(self._weighted(power) * self.cost.at_columns(vector))

    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        return self.cost.column_sums(self._weighted(power) * self.cost.at_rows(vector))

    def norms_at(self, scaling: Tensor) -> Tensor:
        """A row without entries keeps its norm."""
        norms = self.right(scaling)
        return norms.masked_fill_(norms == 0, 1.0)

    def plan(self, mass: Tensor) -> Tensor:
        return self.shares * self.cost.at_rows(mass)

    def _weighted(self, power: int) -> Tensor:
        return self.shares * self.cost.values**power if power else self.shares


def _gathered(vector: Tensor, places: Tensor) -> Tensor:
    size = batch_size((vector, places))
    return expand(vector, size).gather(1, expand(places, size))
