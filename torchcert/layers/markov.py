"""Two-player zero-sum Markov games."""

from dataclasses import dataclass, field
from typing import Any, Unpack

import torch
from torch import Tensor

from .._core.conversion import exact_double, is_sparse, sparse_entries
from .._problems.markov.operation import SolveMarkovGame
from .._problems.markov.records import Inputs, Solution, StaticOptions
from ..result import _register
from ..trees.markov import MarkovModel, read_openspiel
from ._calls.arguments import Arguments
from ._replies import Reply
from .base import Options, Stored, _is_zero, _number
from .game import _StrategiesResult, _TemperedLayer

__all__ = ["MarkovGame", "MarkovGameResult"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkovGameResult(_StrategiesResult):
    """A `Result` whose `value` is `start . values`, and whose `distance` bounds the error of every value.

    - `values`: what each state is worth to the row player, `(..., S)`.
    - `state_lower`, `state_upper`: float64 bounds on those. The first is what `row` is proven to get against
      any reply, and the second the most that `col` gives away.
    - `row`, `col`: the policies, `(..., S, n)` and `(..., S, m)`.
    - `log_row`, `log_col`: their logarithms, which a temperature keeps finite.
    """

    _proofs = ("state_lower", "state_upper")

    values: Tensor
    state_lower: Tensor
    state_upper: Tensor
    row: Tensor
    col: Tensor
    _row_reply: Reply | None = field(default=None, repr=False)
    _col_reply: Reply | None = field(default=None, repr=False)


class MarkovGame(_TemperedLayer):
    """The equilibrium of a discounted game with states, in which the row player maximises.

    `values` solves `v(s) = max_row min_col row^T (rewards(s) + discount transitions(s) v) col`.

    - `discount`: a number or a tensor. It may be 1 only if every step can end the game.
    - `temperature`: a number or tensor, or a pair. Each player earns it times their entropy at every step.
    """

    _shown = ("discount", "temperature")
    _input_ranks = (3, 4, 1, 2, 2)
    discount: float | Tensor

    def __init__(self, discount: float | Tensor, temperature: Any = 0.0, **options: Unpack[Options]) -> None:
        super().__init__(temperature, **options)
        self._configure(discount=discount)

    @staticmethod
    def from_openspiel(game: Any, *, max_states: int = 1_000_000) -> MarkovModel:
        """The inputs for an OpenSpiel game, or its name, that hides nothing but simultaneous moves.

        States that print alike count as one. Needs the extra `openspiel`.
        """
        return read_openspiel(game, max_states)

    def _option(self, name: str, value: Any) -> Stored | None:
        if name != "discount":
            return super()._option(name, value)
        if not isinstance(discount := _number(name, value, positive=False), Tensor) and discount > 1:
            raise ValueError(f"discount must be at most 1, not {value}.")
        return {name: discount}

    def forward(
        self,
        rewards: Any,
        transitions: Any,
        start: Any = None,
        row_mask: Any = None,
        col_mask: Any = None,
        *,
        temperature: Any = None,
        init: Any = None,
    ) -> MarkovGameResult:
        """Solve for `rewards` `(..., S, n, m)`, and `transitions` `(..., S, n, m, S)` or sparse `(S n m, S)`.

        Mass that the transitions lack ends the game. `start` weighs the states in `value`, and is uniform by
        default. Masks are `(..., S, n)` and `(..., S, m)`, and a state without a legal action is worth 0.
        `init` is an earlier result, the `values`, or `(row, col)`.
        """
        temperatures = self._temperatures(temperature)
        arguments, inputs = self._read(rewards, transitions, start, row_mask, col_mask, temperatures)
        if isinstance(init, (MarkovGameResult, tuple)):
            row, col = _read_policies(arguments, "init", init, inputs.rewards)
            inputs = inputs._replace(init_row=row.detach(), init_col=col.detach())
        elif init is not None:
            values = arguments.read("init", init, inputs.start.shape[-1:], data=False)
            inputs = inputs._replace(init_values=values.detach().double())
        return self._run(arguments, inputs, temperatures, certify=False)

    def certify(
        self,
        rewards: Any,
        transitions: Any,
        start: Any = None,
        row_mask: Any = None,
        col_mask: Any = None,
        *,
        candidate: Any,
        temperature: Any = None,
    ) -> MarkovGameResult:
        """Bound the values from a result, or from policies `(row, col)`, by each player's best reply.

        Without a temperature, `gap` is then their exploitability from `start`. It is differentiable in them,
        as are `lower` and `upper`. Weights are made non-negative and normalised at each state first.
        """
        temperatures = self._temperatures(temperature)
        arguments, inputs = self._read(rewards, transitions, start, row_mask, col_mask, temperatures)
        row, col = _read_policies(arguments, "candidate", candidate, inputs.rewards)
        return self._run(arguments, inputs._replace(init_row=row, init_col=col), temperatures, certify=True)

    def _read(
        self, rewards: Any, transitions: Any, start: Any, row_mask: Any, col_mask: Any, temperatures: list
    ) -> tuple[Arguments, Inputs]:
        arguments = Arguments()
        rewards = exact_double(arguments.read("rewards", rewards, ("S", "n", "m")))
        states, n, m = rewards.shape[-3:]
        entries, places = _read_transitions(arguments, transitions, (states, n, m))
        masks = (
            _read_mask(arguments, "row_mask", row_mask, (states, n)),
            _read_mask(arguments, "col_mask", col_mask, (states, m)),
        )
        return arguments, Inputs(
            rewards,
            entries,
            arguments.vector("start", start, states, 1 / states),
            arguments.scalar("discount", self.discount),
            arguments.scalar("temperature", temperatures[0]),
            arguments.scalar("temperature", temperatures[1]),
            self._tolerance(arguments),
            places,
            *masks,
        )

    def _run(
        self, arguments: Arguments, inputs: Inputs, temperatures: list, *, certify: bool
    ) -> MarkovGameResult:
        operation = SolveMarkovGame(self._settings(arguments, certify), StaticOptions(certify))
        outcome = self._solve(operation, arguments, inputs)
        values, row, col, lower, upper = solution = outcome.solution
        row, col = (own.to(arguments.dtype) * _is_live(inputs) for own in (row, col))
        fields: dict[str, Any] = {"values": values.to(arguments.dtype), "row": row, "col": col}
        fields |= {"state_lower": lower, "state_upper": upper}
        if not certify and not (_is_zero(temperatures[0]) and _is_zero(temperatures[1])):
            heats = (
                arguments.kept(own)[..., None].expand(values.shape)
                for own in (inputs.row_temperature, inputs.col_temperature)
            )
            rows, cols = (Reply(*own) for own in zip((row, col), _gains(inputs, solution), heats))
            fields |= {"_row_reply": rows, "_col_reply": cols}
        return self._result(MarkovGameResult, arguments, outcome, certify, **fields)


def _is_live(inputs: Inputs) -> Tensor | bool:
    found: Tensor | bool = True
    for mask in inputs.row_mask, inputs.col_mask:
        found = found if mask is None else mask.any(-1, keepdim=True) & found
    return found


def _gains(inputs: Inputs, solution: Solution) -> tuple[Tensor, Tensor]:
    """What each action gets against the other player's policy, or `-inf` if it is illegal."""
    values, row, col = (own.nan_to_num(0.0) for own in solution[:3])
    entries, shape = inputs.transitions.nan_to_num(0.0, 0.0, 0.0), inputs.rewards.shape[-3:]
    if inputs.places is None:
        ahead = (values[..., None, :] @ entries.mT)[..., 0, :]
    else:
        terms = entries[0] * values[..., inputs.places[1]]
        ahead = values.new_zeros(*values.shape[:-1], shape.numel()).index_add(-1, inputs.places[0], terms)
    payoffs = inputs.rewards.nan_to_num(0.0, 0.0, 0.0) + (inputs.discount[..., None] * ahead).unflatten(
        -1, shape
    )
    gains = (payoffs * col[..., None, :]).sum(-1), -(payoffs * row[..., None]).sum(-2)
    rows, cols = (
        own if mask is None else own.masked_fill(~mask & _is_live(inputs), -torch.inf)
        for own, mask in zip(gains, (inputs.row_mask, inputs.col_mask))
    )
    return rows, cols


def _read_transitions(
    arguments: Arguments, given: Any, shape: tuple[int, int, int]
) -> tuple[Tensor, Tensor | None]:
    listed = shape[0] * shape[1] * shape[2], shape[0]
    if not is_sparse(given) or len(given.shape) != 2:
        return exact_double(arguments.read("transitions", given, (*shape, shape[0]))).flatten(-4, -2), None
    if tuple(given.shape) != listed:
        raise ValueError(
            f"Sparse transitions must have shape (S n m, S) = {listed}, not {tuple(given.shape)}."
        )
    places, entries = sparse_entries("transitions", given)
    entries = exact_double(arguments.hold("transitions", entries))
    return entries[None], places.to(entries.device)


def _read_mask(arguments: Arguments, name: str, given: Any, shape: tuple[int, int]) -> Tensor | None:
    if given is None:
        return None
    mask = arguments.read(name, given, shape, data=False)
    if mask.is_floating_point():
        raise TypeError(f"{name} must be boolean, True for a legal action, not {mask.dtype}; use .bool().")
    return mask.bool()


def _read_policies(arguments: Arguments, name: str, given: Any, rewards: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(given, MarkovGameResult):
        given = given.row, given.col
    if not isinstance(given, (tuple, list)) or len(given) != 2:
        raise TypeError(f"{name} must be an earlier result or a pair (row, col), not {type(given).__name__}.")
    states, n, m = rewards.shape[-3:]
    row = arguments.read(f"{name}'s row", given[0], (states, n), data=False)
    return row.double(), arguments.read(f"{name}'s col", given[1], (states, m), data=False).double()
