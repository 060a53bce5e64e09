"""An OpenSpiel game by its states, where a tree would visit each of them many times."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .openspiel import hides_nothing, load_game


@dataclass(frozen=True, eq=False)
class MarkovModel:
    """The inputs of a :class:`MarkovGame`, as `MarkovGame.from_openspiel` returns them.

    `layer(*model)` solves it. The numbers are float64, on the CPU. Actions keep their ids, and a player who
    is not to move has action 0 alone.

    Attributes:
        rewards: `(S, n, m)`.
        transitions: A sparse matrix, `(S n m, S)`.
        start: The probability of each first state, `(S,)`.
        row_mask: The row player's legal actions, `(S, n)`.
        col_mask: The column player's, `(S, m)`.
        states: `str(state)` for each state at which somebody moves.

    Example:
        >>> import torch, torchcert as tc
        >>> model = tc.MarkovGame.from_openspiel("matrix_rps")
        >>> tc.MarkovGame(0.9)(*model).row
        tensor([[0.3333, 0.3333, 0.3333]], dtype=torch.float64)
    """

    rewards: Tensor
    transitions: Tensor
    start: Tensor
    row_mask: Tensor
    col_mask: Tensor
    states: list[str] = field(repr=False)

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.rewards, self.transitions, self.start, self.row_mask, self.col_mask))


def read_openspiel(game: Any, max_states: int) -> MarkovModel:
    """Breadth first, so that each state is met before a limit on the number of moves is near."""
    game = load_game(game)
    if not hides_nothing(game):
        raise ValueError(f"{game} hides information from its players; use GameTree.from_openspiel.")
    if game.get_type().utility.name not in ("ZERO_SUM", "CONSTANT_SUM"):
        raise ValueError(
            f'{game} is not zero-sum. Load "zerosum(game={game})" for the difference in payoffs.'
        )
    found, actions = _States(max_states), game.num_distinct_actions()
    start, _ = found.after(game.new_initial_state())
    moves = []
    for number, state in enumerate(found.states):  # the list grows meanwhile
        paid = state.returns()[0]
        for pair in itertools.product(*_legal(state)):
            chances, returns = found.after(_child(state, pair))
            moves.append(((number, *pair), returns - paid, chances))
    size = len(found.states)
    with torch.device("cpu"), torch.inference_mode(False):
        pairs = torch.tensor([own[0] for own in moves])
        rewards, legal = (
            torch.zeros(size, actions, actions, dtype=own) for own in (torch.float64, torch.bool)
        )
        rewards[(*pairs.T,)], legal[(*pairs.T,)] = (
            torch.tensor([own[1] for own in moves], dtype=torch.float64),
            True,
        )
        places = [((s * actions + i) * actions + j, target) for (s, i, j), _, own in moves for target in own]
        entries = torch.tensor([chance for *_, own in moves for chance in own.values()], dtype=torch.float64)
        indices = torch.tensor(places, dtype=torch.int64).view(-1, 2).T
        transitions = torch.sparse_coo_tensor(
            indices, entries, (size * actions**2, size), check_invariants=True
        )
        first = torch.tensor([start.get(k, 0.0) for k in range(size)], dtype=torch.float64)
        return MarkovModel(
            rewards, transitions.coalesce(), first, legal.any(2), legal.any(1), list(found.numbers)
        )


class _States:
    def __init__(self, most: int) -> None:
        self.most, self.states, self.numbers = most, list[Any](), dict[str, int]()

    def after(self, state: Any) -> tuple[dict[int, float], float]:
        """The chance of each state at which somebody moves next, and the expected returns by then."""
        chances, returns, pending = defaultdict[int, float](float), 0.0, [(state, 1.0)]
        while pending:
            state, chance = pending.pop()
            if state.is_chance_node():
                pending += [(state.child(move), chance * share) for move, share in state.chance_outcomes()]
                continue
            returns += chance * state.returns()[0]
            if not state.is_terminal():
                chances[self._number(state)] += chance
        return chances, returns

    def _number(self, state: Any) -> int:
        number = self.numbers.setdefault(name := str(state), len(self.states))
        if number == len(self.states):
            self.states.append(state)
        elif _legal(state) != _legal(self.states[number]):
            raise ValueError(
                f"Two states that print as {name!r} have different moves, so the game's strings do not "
                "tell its states apart; use GameTree.from_openspiel."
            )
        if len(self.states) > self.most:
            raise ValueError(
                f"The game has over max_states={self.most:,} states; make it smaller, or raise that."
            )
        return number


def _legal(state: Any) -> list[list[int]]:
    return [state.legal_actions(player) or [0] for player in (0, 1)]


def _child(state: Any, pair: tuple[int, ...]) -> Any:
    if not state.is_simultaneous_node():
        return state.child(pair[state.current_player()])
    child = state.clone()
    child.apply_actions(list(pair))
    return child
