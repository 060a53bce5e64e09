"""Two-player zero-sum matrix games."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.nn.utils.parametrize import is_parametrized

from .._problems.game.operation import SolveGame
from .._problems.game.records import Inputs, StaticOptions
from ..methods import State
from ..result import Result, _register
from ._calls.arguments import Arguments
from ._replies import Reply, plain_logs
from .base import CertifiedLayer, Options, Stored, _is_zero, _number, _pair, repeatable

__all__ = ["GameResult", "ZeroSumGame"]

_SIDES = ("row_temperature", "col_temperature")


class _StrategiesResult(Result):
    """One with the fields `row` and `col`, and the players' replies."""

    _row_reply: Reply | None
    _col_reply: Reply | None

    @property
    def log_row(self) -> Tensor:
        """The logarithm of `row`; `-inf` at an action that is illegal, or unplayed without a temperature."""
        return self._logs("row", self._row_reply)

    @property
    def log_col(self) -> Tensor:
        """The logarithm of `col`."""
        return self._logs("col", self._col_reply)

    def _logs(self, name: str, reply: Reply | None) -> Tensor:
        if (strategy := getattr(self, name)) is None:
            raise ValueError(f"This result was trimmed with keep=; add {name!r} to it for log_{name}.")
        return plain_logs(strategy) if reply is None else self._reply_logs(name, reply).to(strategy.dtype)

    def _reply_logs(self, name: str, reply: Reply) -> Tensor:
        return reply.logs()


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GameResult(_StrategiesResult):
    """The :class:`Result` of :class:`ZeroSumGame`. Its `distance` bounds the strategies' summed L1 errors.

    Attributes:
        row: The row player's strategy, `(..., n)`. It is zero on illegal actions.
        col: The column player's, `(..., m)`.
        log_row: The logarithm of `row`. A temperature keeps it finite where `row` underflows.
        log_col: The logarithm of `col`, likewise.
        exploitability: `max(A col) - min(row^T A)` over the legal actions, whatever the temperature.

    Example:
        >>> import torch, torchcert as tc
        >>> result = tc.ZeroSumGame(temperature=0.01)([[0, 0], [-5, -5]])
        >>> result.row, result.log_row.round()
        (tensor([1., 0.]), tensor([   0., -500.]))
    """

    row: Tensor
    col: Tensor
    exploitability: Tensor
    _row_reply: Reply | None = field(default=None, repr=False)
    _col_reply: Reply | None = field(default=None, repr=False)


class _TemperedLayer(CertifiedLayer):
    """A game whose players each have a temperature."""

    row_temperature: float | Tensor
    col_temperature: float | Tensor

    _is_whole = False
    """Whether a parametrisation has taken `temperature` over from the two sides."""
    _is_assigned = False

    def __init__(self, temperature: Any = 0.0, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self._parameters["temperature"] = None  # a parametrisation looks for the name here
        self._configure(temperature=temperature)
        self._check_options()

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "temperature":
            super().__setattr__(name, value)
        elif is_parametrized(self, name):
            self._keep(name, _number(name, value, positive=False), saved=True)
        else:  # an assigned tensor is in the state dicts of format 1
            sides = self._option(name, value) or {}
            self._buffers.pop(name, None)
            self._parameters[name], self._is_whole, self._is_assigned = None, False, True
            for side, own in sides.items():
                self._keep(side, own, saved=not isinstance(own, Tensor) or own.is_leaf)

    def __delattr__(self, name: str) -> None:
        if name == "temperature" and not self._is_whole:
            for side in _SIDES:
                super().__delattr__(side)
            self._is_whole = True
        super().__delattr__(name)

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        """A model that assigns its temperature in `forward` may or may not have saved it."""
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, unexpected, errors)
        for side in () if self._is_whole else _SIDES:
            if prefix + side in unexpected:
                unexpected.remove(prefix + side)
                self._keep(side, state[prefix + side].clone(), saved=True)
            if prefix + side in missing and self._is_assigned and side in self._buffers:
                missing.remove(prefix + side)

    def _option(self, name: str, value: Any) -> Stored | None:
        if name == "temperature":
            return {side: _number(name, own, positive=False) for side, own in zip(_SIDES, _pair(name, value))}
        return (
            {name: _number(name, value, positive=False)} if name in _SIDES else super()._option(name, value)
        )

    @property
    def temperature(self) -> Any:
        """One value if the players share it, else the pair. It can be assigned."""
        if self._is_whole:
            raise AttributeError("temperature")  # the module looks among its parameters
        pair = self.row_temperature, self.col_temperature
        shared = pair[0] is pair[1] or (all(isinstance(t, float) for t in pair) and pair[0] == pair[1])
        return pair[0] if shared else pair

    def _temperatures(self, given: Any) -> list[float | Tensor]:
        """The players', in one call."""
        if given is None and not self._is_whole:
            return [self.row_temperature, self.col_temperature]
        pair = _pair("temperature", self.temperature if given is None else given)
        return [_number("temperature", own, positive=False) for own in pair]


class ZeroSumGame(_TemperedLayer):
    r"""The equilibrium of a two-player zero-sum game, in which the row player maximises.

    .. math::
        \max_{x} \min_{y} \; x^T A y + t_{\mathrm{row}} H(x) - t_{\mathrm{col}} H(y)

    The strategies `x` and `y` are probability vectors, and `H` is the entropy.

    Call it as `layer(payoff)`. It returns a :class:`GameResult`, with the strategies `row` and `col`, the
    game's `value`, their `exploitability`, and the bounds `lower` and `upper`.

    Args:
        temperature: A number, a tensor, or a pair `(t_row, t_col)`. The default of 0 gives a Nash
            equilibrium. Above 0 it gives the logit quantal response equilibrium, which is unique and smooth.
        **options: Those of :class:`CertifiedLayer`. The common ones are `tol=None` (the gap to reach),
            `max_iter=20000`, and `on_fail="warn"` (or `"raise"` or `"ignore"`, if a solve falls short).

    Example:
        >>> import torch, torchcert as tc
        >>> result = tc.ZeroSumGame()([[3, -1], [-2, 1]])
        >>> result.row, result.col
        (tensor([0.4286, 0.5714]), tensor([0.2857, 0.7143]))
        >>> bool(result.lower <= 1 / 7 <= result.upper)
        True
    """

    _shown = ("temperature",)
    _input_ranks = (2, 1, 1)

    @repeatable
    def forward(
        self,
        payoff: Any,
        row_mask: Any = None,
        col_mask: Any = None,
        *,
        temperature: Any = None,
        init: Any = None,
    ) -> GameResult:
        """Solve a batch of games.

        Args:
            payoff: What the column player pays the row player, `(..., n, m)`.
            row_mask: Booleans `(..., n)` that are `True` for legal actions. By default all are legal.
            col_mask: The same for the column player, `(..., m)`.
            temperature: A value that replaces the layer's `temperature` for this call.
            init: A warm start: an earlier result, or a guess `(row, col)`.
        """
        temperatures = self._temperatures(temperature)
        arguments, inputs = self._read(payoff, row_mask, col_mask, temperatures)
        if init is not None:
            row, col = _read_strategies(arguments, "init", init, inputs.payoff)
            inputs = inputs._replace(init_row=row.detach(), init_col=col.detach())
        return self._run(arguments, inputs, temperatures, certify=False)

    def certify(
        self,
        payoff: Any,
        row_mask: Any = None,
        col_mask: Any = None,
        *,
        candidate: Any,
        temperature: Any = None,
    ) -> GameResult:
        """Bound the game's value from strategies that you supply, without solving.

        Without a temperature, the result's `gap` is their exploitability. `gap`, `lower` and `upper` are
        differentiable in them. The other arguments are those of :meth:`forward`.

        Args:
            candidate: A result, or a pair `(row, col)` of shapes `(..., n)` and `(..., m)`. Each is first
                made non-negative, and normalised over the legal actions.
        """
        temperatures = self._temperatures(temperature)
        arguments, inputs = self._read(payoff, row_mask, col_mask, temperatures)
        row, col = _read_strategies(arguments, "candidate", candidate, inputs.payoff)
        return self._run(arguments, inputs._replace(init_row=row, init_col=col), temperatures, certify=True)

    def states(self, payoff: Any, row_mask: Any = None, col_mask: Any = None) -> Iterator[State]:
        """The method's states, without end: `dual` is `col`, and points are `row` followed by `row^T A`.

        `A` is there the payoff matrix, centred and scaled to unit range.
        """
        arguments, inputs = self._read(payoff, row_mask, col_mask, self._temperatures(None))
        return SolveGame(self._settings(arguments), StaticOptions(False)).states(
            arguments.flat(inputs, SolveGame.ranks)
        )

    def _read(
        self, payoff: Any, row_mask: Any, col_mask: Any, temperatures: list
    ) -> tuple[Arguments, Inputs]:
        arguments = Arguments()
        matrix = arguments.read("payoff", payoff, ("n", "m"))
        masks = (
            _read_mask(arguments, "row_mask", row_mask, matrix, -2),
            _read_mask(arguments, "col_mask", col_mask, matrix, -1),
        )
        row, col = (arguments.scalar("temperature", own) for own in temperatures)
        return arguments, Inputs(arguments.widened(matrix), row, col, self._tolerance(arguments), *masks)

    def _run(self, arguments: Arguments, inputs: Inputs, temperatures: list, *, certify: bool) -> GameResult:
        """The logarithms of a candidate, and of a player without a temperature, are the strategy's own."""
        operation = SolveGame(self._settings(arguments, certify), StaticOptions(certify))
        outcome = self._solve(operation, arguments, inputs)
        row, col, exploitability, _, _, *gains = outcome.solution
        rows, cols = (
            None
            if certify or _is_zero(given) or own is None
            else Reply(strategy, own, arguments.per_instance(arguments.kept(read), 0))
            for strategy, own, given, read in zip((row, col), gains, temperatures, inputs[1:3])
        )
        fields = {"exploitability": exploitability, "_row_reply": rows, "_col_reply": cols}
        return self._result(GameResult, arguments, outcome, certify, row=row, col=col, **fields)


def _read_mask(arguments: Arguments, name: str, given: Any, payoff: Tensor, side: int) -> Tensor | None:
    if given is None:
        return None
    mask = arguments.hold(name, given, data=False)
    if mask.dtype != torch.bool and mask.dim() >= payoff.dim() and mask.shape[-2:] == payoff.shape[-2:]:
        raise TypeError(
            f"{name} looks like a second payoff matrix, but a zero-sum game has one: the row player's, which "
            "the column player loses. Pass that alone, or pass a mask of dtype bool. For a general-sum "
            "game, use tc.CorrelatedEquilibrium()(A, B)."
        )
    return arguments.mask(name, mask, payoff.shape[side])


def _read_strategies(arguments: Arguments, name: str, given: Any, payoff: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(given, GameResult):
        given = given.row, given.col
    if not isinstance(given, (tuple, list)) or len(given) != 2:
        raise TypeError(f"{name} must be an earlier result or a pair (row, col), not {type(given).__name__}.")
    row = arguments.read(f"{name}'s row", given[0], (payoff.shape[-2],), data=False)
    col = arguments.read(f"{name}'s col", given[1], (payoff.shape[-1],), data=False)
    return row.double(), col.double()
