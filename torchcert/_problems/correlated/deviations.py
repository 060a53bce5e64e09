"""The matrix of what each deviation gains at each profile of actions, applied without forming it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..program.linear.matrices import Dense


@dataclass(frozen=True)
class Deviations:
    """A coarse deviation is an action. Any other is a recommended action and the one that replaces it."""

    tables: tuple[Tensor, ...]
    """For each player, `(batch, own action, the others' profile)`: what the action loses against the best."""
    actions: tuple[int, ...]
    coarse: bool
    sign: float = -1.0
    """With 1, an entry is the sum of the two losses that it is the difference of."""

    @classmethod
    def of(cls, payoffs: Tensor, actions: tuple[int, ...], coarse: bool) -> Self:
        """No gain depends on what the player cannot change, so the rounding need not either."""
        tables = (_by_action(payoffs[:, player], actions, player) for player in range(len(actions)))
        return cls(tuple(own.detach().amax(1, keepdim=True) - own for own in tables), actions, coarse)

    @property
    def counts(self) -> list[int]:
        return deviation_counts(self.actions, self.coarse)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.counts), math.prod(self.actions)

    def in_units(self, units: Tensor) -> Self:
        """With one for each player."""
        return replace(
            self, tables=tuple(own / unit[:, None, None] for own, unit in zip(self.tables, units.T))
        )

    def per_deviation(self, per_player: Tensor) -> Tensor:
        return torch.cat([own[:, None].expand(-1, count) for own, count in zip(per_player.T, self.counts)], 1)

    def magnitudes(self) -> Self:
        """At least those of its entries."""
        return replace(self, tables=tuple(own.detach() for own in self.tables), sign=1.0)

    def squares(self) -> Self:
        """At least half of those of its entries."""
        return replace(self, tables=tuple(own.detach().square() for own in self.tables), sign=1.0)

    def times(self, joint: Tensor) -> Tensor:
        gains = []
        for player, table in enumerate(self.tables):
            chances = _by_action(joint, self.actions, player)
            if self.coarse:
                swapped = (table * chances.sum(1, keepdim=True)).sum(2)
                gains.append((table * chances).sum(2).sum(1, keepdim=True) + self.sign * swapped)
            else:
                losses = chances @ table.mT
                gains.append(_off_diagonal(losses.diagonal(dim1=1, dim2=2)[..., None] + self.sign * losses))
        return torch.cat(gains, 1)

    def transposed_times(self, weights: Tensor) -> Tensor:
        total = weights.new_zeros(())
        for player, (table, own) in enumerate(zip(self.tables, weights.split(self.counts, 1))):
            square = own[:, None] if self.coarse else _with_diagonal(own, table.shape[1])
            part = square.sum(2, keepdim=True) * table + self.sign * (square @ table)
            total = total + _by_profile(part, self.actions, player)
        return total.flatten(1)

    def dense(self) -> Dense:
        rows = []
        for player, table in enumerate(self.tables):
            gains, count = table[:, None] - table[:, :, None], table.shape[1]
            if not self.coarse:
                pairs = _off_diagonal(torch.arange(count * count, device=table.device).view(1, count, count))[
                    0
                ]
                is_told = (pairs // count)[:, None] == torch.arange(count, device=table.device)
                gains = gains[:, pairs % count] * is_told[..., None]
            listed = _by_profile(gains.flatten(0, 1), self.actions, player)
            rows.append(listed.reshape(*gains.shape[:2], self.shape[1]))
        return Dense.of(torch.cat(rows, 1))


def deviation_counts(actions: tuple[int, ...], coarse: bool) -> list[int]:
    return [count if coarse else count * (count - 1) for count in actions]


def _by_action(flat: Tensor, actions: tuple[int, ...], player: int) -> Tensor:
    return flat.unflatten(1, (math.prod(actions[:player]), actions[player], -1)).transpose(1, 2).flatten(2)


def _by_profile(table: Tensor, actions: tuple[int, ...], player: int) -> Tensor:
    sides = math.prod(actions[:player]), math.prod(actions[player + 1 :])
    return table.unflatten(2, sides).transpose(1, 2).flatten(1)


def _off_diagonal(square: Tensor) -> Tensor:
    size, count, _ = square.shape
    return square.flatten(1)[:, 1:].reshape(size, count - 1, count + 1)[..., :-1].flatten(1)


def _with_diagonal(entries: Tensor, count: int) -> Tensor:
    rows = torch.nn.functional.pad(entries.unflatten(1, (count - 1, count)), (0, 1))
    return torch.nn.functional.pad(rows.flatten(1), (1, 0)).unflatten(1, (count, count))
