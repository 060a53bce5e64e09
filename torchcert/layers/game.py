"""Two-player zero-sum matrix games."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from .._problems.game.operation import SolveGame
from .._problems.game.records import Inputs, StaticOptions
from ..methods import State
from ..result import Result, _register
from ._arguments import Arguments
from .base import CertifiedLayer, Options, Stored, _number, _pair

__all__ = ["GameResult", "ZeroSumGame"]

_SIDES = ("row_temperature", "col_temperature")


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GameResult(Result):
    """A `Result` whose `distance` bounds the sum of the L1 errors of the two strategies.

    - `row`, `col`: the strategies, zero on illegal actions.
    - `exploitability`: `max(A col) - min(row^T A)` over legal actions, whatever the temperature.
    """

    row: Tensor
    col: Tensor
    exploitability: Tensor


class _TemperedLayer(CertifiedLayer):
    """A game whose players each have a temperature."""

    row_temperature: float | Tensor
    col_temperature: float | Tensor

    def __init__(self, temperature: Any = 0.0, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self._configure(temperature=temperature)
        self._check_options()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "temperature":  # an assigned tensor is in the state dicts of format 1
            self._configure(temperature=value)
        else:
            super().__setattr__(name, value)

    def _option(self, name: str, value: Any) -> Stored | None:
        if name == "temperature":
            return {side: _number(name, own, positive=False) for side, own in zip(_SIDES, _pair(name, value))}
        return (
            {name: _number(name, value, positive=False)} if name in _SIDES else super()._option(name, value)
        )

    @property
    def temperature(self) -> Any:
        """One value if the players share it, else the pair. It can be assigned."""
        pair = self.row_temperature, self.col_temperature
        shared = pair[0] is pair[1] or (all(isinstance(t, float) for t in pair) and pair[0] == pair[1])
        return pair[0] if shared else pair


class ZeroSumGame(_TemperedLayer):
    """`max_row min_col row^T A col + t_row H(row) - t_col H(col)`: the row player maximises.

    - `temperature`: a number or tensor, or a pair `(t_row, t_col)`. 0 gives a Nash equilibrium, whose
      `gap` is its exploitability; above 0, the logit quantal response equilibrium.
    """

    _shown = ("temperature",)
    _input_ranks = (2, 1, 1)

    def forward(
        self, payoff: Any, row_mask: Any = None, col_mask: Any = None, *, init: Any = None
    ) -> GameResult:
        """Solve for a `payoff` of shape `(..., n, m)`. Masks are `True` for legal actions.

        `init` is an earlier result or a guess `(row, col)`.
        """
        arguments, inputs = self._read(payoff, row_mask, col_mask)
        if init is not None:
            row, col = _read_strategies(arguments, "init", init, inputs.payoff)
            inputs = inputs._replace(init_row=row.detach(), init_col=col.detach())
        return self._run(arguments, inputs, certify=False)

    def certify(
        self, payoff: Any, row_mask: Any = None, col_mask: Any = None, *, candidate: Any
    ) -> GameResult:
        """Bound the value from a `candidate`, with no solve: a result, or `(row, col)`.

        Each strategy is made non-negative and normalised over the legal actions first. `gap`, `lower` and
        `upper` are differentiable in the candidate.
        """
        arguments, inputs = self._read(payoff, row_mask, col_mask)
        row, col = _read_strategies(arguments, "candidate", candidate, inputs.payoff)
        return self._run(arguments, inputs._replace(init_row=row, init_col=col), certify=True)

    def states(self, payoff: Any, row_mask: Any = None, col_mask: Any = None) -> Iterator[State]:
        """The method's states, without end: `dual` is `col`, and points are `row` followed by `row^T A`.

        `A` is there the payoff matrix, centred and scaled to unit range.
        """
        arguments, inputs = self._read(payoff, row_mask, col_mask)
        return SolveGame(self._settings(arguments), StaticOptions(False)).states(
            arguments.flat(inputs, SolveGame.ranks)
        )

    def _read(self, payoff: Any, row_mask: Any, col_mask: Any) -> tuple[Arguments, Inputs]:
        arguments = Arguments()
        matrix = arguments.read("payoff", payoff, ("n", "m"))
        return arguments, Inputs(
            arguments.widened(matrix),
            row_mask=_read_mask(arguments, "row_mask", row_mask, matrix, -2),
            col_mask=_read_mask(arguments, "col_mask", col_mask, matrix, -1),
            row_temperature=arguments.scalar("temperature", self.row_temperature),
            col_temperature=arguments.scalar("temperature", self.col_temperature),
            tol=self._tolerance(arguments),
        )

    def _run(self, arguments: Arguments, inputs: Inputs, *, certify: bool) -> GameResult:
        outcome = self._solve(
            SolveGame(self._settings(arguments, certify), StaticOptions(certify)), arguments, inputs
        )
        row, col, exploitability, *_ = outcome.solution
        return self._result(GameResult, outcome, certify, row=row, col=col, exploitability=exploitability)


def _read_mask(arguments: Arguments, name: str, given: Any, payoff: Tensor, side: int) -> Tensor | None:
    if given is None:
        return None
    mask = arguments.hold(name, given, data=False)
    if mask.dtype != torch.bool and mask.dim() >= payoff.dim() and mask.shape[-2:] == payoff.shape[-2:]:
        raise TypeError(
            f"{name} looks like a second payoff matrix, but a zero-sum game has one: the row player's, which "
            "the column player loses. Pass that alone, or pass a mask of dtype bool."
        )
    mask = arguments.read(name, mask, (payoff.shape[side],), data=False)
    if mask.is_floating_point():
        raise TypeError(f"{name} must be boolean, True for legal actions, not {mask.dtype}; use .bool().")
    return mask.to(torch.bool)


def _read_strategies(arguments: Arguments, name: str, given: Any, payoff: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(given, GameResult):
        given = given.row, given.col
    if not isinstance(given, (tuple, list)) or len(given) != 2:
        raise TypeError(f"{name} must be an earlier result or a pair (row, col), not {type(given).__name__}.")
    row = arguments.read(f"{name}'s row", given[0], (payoff.shape[-2],), data=False)
    col = arguments.read(f"{name}'s col", given[1], (payoff.shape[-1],), data=False)
    return row.double(), col.double()
