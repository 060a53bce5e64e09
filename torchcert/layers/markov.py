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
    """The :class:`Result` of :class:`MarkovGame`.

    Its `value` is the sum of `start * values`, and its `distance` bounds the error of every state's value.

    Attributes:
        values: What each state is worth to the row player, `(..., S)`.
        state_lower: What `row` is proven to get from each state against any reply, in float64.
        state_upper: The most that `col` gives away from each state, in float64.
        row: The row player's policy, `(..., S, n)`.
        col: The column player's, `(..., S, m)`.
        log_row: The logarithm of `row`, which a temperature keeps finite.
        log_col: The logarithm of `col`.

    Example:
        >>> import torch, torchcert as tc
        >>> result = tc.MarkovGame(0.9)(torch.randn(4, 2, 3), torch.randn(4, 2, 3, 4).softmax(-1))
        >>> (result.state_upper - result.state_lower).max() < 1e-6
        tensor(True)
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
    r"""The equilibrium of a discounted zero-sum game with states, in which the row player maximises.

    .. math::
        v(s) = \max_{x} \min_{y} \; x^T \Big( R(s) + \mathrm{discount} \sum_{s'} T(s, s') \, v(s') \Big) y

    `R(s)` and `T(s, s')` are matrices, with a reward or a probability for each pair of actions.

    Call it as `layer(rewards, transitions)`. It returns a :class:`MarkovGameResult`, with the states'
    `values`, their bounds `state_lower` and `state_upper`, and the policies `row` and `col`.

    Args:
        discount: A number or a tensor. It may be 1 only if every step can end the game.
        temperature: A number, a tensor, or a pair. Each player earns it times the entropy of their play at
            every step. Default: 0.
        **options: Those of :class:`CertifiedLayer`. The common ones are `tol=None` (the gap to reach),
            `max_iter=20000`, and `on_fail="warn"` (or `"raise"` or `"ignore"`, if a solve falls short).

    Example:
        >>> import torch, torchcert as tc
        >>> rewards = torch.tensor([[[1.0, 0.0], [0.0, 1.0]]])  # one state, which is worth 1/2 a step
        >>> tc.MarkovGame(discount=0.9)(rewards, torch.ones(1, 2, 2, 1)).values
        tensor([5.])
    """

    _shown = ("discount", "temperature")
    _input_ranks = (3, 4, 1, 2, 2)
    discount: float | Tensor

    def __init__(self, discount: float | Tensor, temperature: Any = 0.0, **options: Unpack[Options]) -> None:
        super().__init__(temperature, **options)
        self._configure(discount=discount)

    @staticmethod
    def from_openspiel(game: Any, *, max_states: int = 1_000_000) -> MarkovModel:
        """Read the layer's inputs from a game that hides nothing but simultaneous moves.

        States that print alike count as one. It needs the extra `openspiel`.

        Args:
            game: An OpenSpiel game, or its name.
            max_states: A game with more states is refused. Default: a million.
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
        """Solve a batch of games with `S` states.

        Args:
            rewards: What the row player gets for each state and pair of actions, `(..., S, n, m)`.
            transitions: The probability of each next state, `(..., S, n, m, S)`, or one sparse matrix
                `(S n m, S)`. If they add up to less than 1, the game ends with the remaining probability.
            start: The weight of each state in `value`, `(..., S)`. By default it is uniform.
            row_mask: Booleans `(..., S, n)` that are `True` for legal actions. By default all are legal. A
                state without a legal action is worth 0.
            col_mask: The same for the column player, `(..., S, m)`.
            temperature: A value that replaces the layer's `temperature` for this call.
            init: A warm start: an earlier result, its `values`, or policies `(row, col)`.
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
        """Bound the values from policies that you supply, by finding the best reply to each.

        Without a temperature, the result's `gap` is their exploitability from `start`. `gap`, `lower` and
        `upper` are differentiable in them. The other arguments are those of :meth:`forward`.

        Args:
            candidate: A result, or policies `(row, col)` of shapes `(..., S, n)` and `(..., S, m)`. Weights
                are first made non-negative, and normalised at each state.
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
