"""OpenSpiel's games as trees, and its policies as tables."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from enum import Enum
from typing import Any, NamedTuple

from .._extras import require
from .nodes import Chance, Decision
from .sources import Source
from .walk import Remedies


class Naming(Enum):
    """What an information set is named by."""

    STRINGS = "strings"
    HISTORY = "history"
    """If players see everything but a simultaneous move."""
    MEMORY = "memory"
    """All that the player has seen and done."""


class _Visit(NamedTuple):
    state: Any
    memories: tuple[str, str] = "", ""


def load_game(game: Any) -> Any:
    """One for two players, whose chance outcomes can be listed."""
    pyspiel = require("pyspiel", "openspiel", "open_spiel")
    game = pyspiel.load_game(game) if isinstance(game, str) else game
    if not isinstance(game, pyspiel.Game):
        raise TypeError(f"game must be an OpenSpiel game or its name, not {type(game).__name__}.")
    kind = game.get_type()
    if game.num_players() != 2:
        has_two = "players" in kind.parameter_specification and kind.min_num_players <= 2
        remedy = f' Load "{kind.short_name}(players=2)".' * has_two
        raise ValueError(f"The game must have two players, but {game} has {game.num_players()}.{remedy}")
    if kind.chance_mode == pyspiel.GameType.ChanceMode.SAMPLED_STOCHASTIC:
        raise ValueError(
            f"{game} samples its chance outcomes, and an exact solve needs them listed. Use a game whose "
            "get_type().chance_mode is EXPLICIT_STOCHASTIC or DETERMINISTIC."
        )
    return game


def hides_nothing(game: Any) -> bool:
    return game.get_type().information.name in ("PERFECT_INFORMATION", "ONE_SHOT")


def namings(game: Any, remember: bool) -> list[Naming]:
    """Those to try in turn, while a player forgets."""
    kind = game.get_type()
    has_strings = kind.provides_information_state_string
    if hides_nothing(game):
        return [Naming.STRINGS] * has_strings + [Naming.HISTORY]
    if not (has_strings or kind.provides_observation_string):
        raise ValueError(
            f"{game} does not say what its players know. Give its states an information_state_string or an "
            "observation_string, and set that flag in its GameType."
        )
    return [Naming.MEMORY if remember or not has_strings else Naming.STRINGS]


def source(game: Any, naming: Naming, on_decision: Callable[[Hashable, Any], None]) -> Source:
    """`on_decision` is told each decision's information set and state."""
    kind = game.get_type()
    is_simultaneous, has_strings = (
        kind.dynamics.name == "SIMULTANEOUS",
        kind.provides_information_state_string,
    )
    in_turns = (
        require("pyspiel", "openspiel", "open_spiel").convert_to_turn_based(game) if is_simultaneous else game
    )

    def remembered(visit: _Visit, player: int) -> str:
        """An information state has all that happened since the player's last turn, and an observation not."""
        state = visit.state
        if has_strings:
            seen = state.information_state_string(player) if state.current_player() == player else None
        else:
            seen = state.observation_string(player)
        return visit.memories[player] + ("" if seen is None else f"{seen}\n--\n")

    def expand(visit: _Visit) -> Any:
        state, memories = visit
        if state.is_terminal():
            return state.returns()
        if naming is Naming.MEMORY:
            memories = remembered(visit, 0), remembered(visit, 1)
        if state.is_chance_node():
            return Chance(
                [(share, _Visit(state.child(move), memories)) for move, share in state.chance_outcomes()]
            )
        player = state.current_player()
        if naming is Naming.STRINGS:
            name = state.information_state_string()
        elif naming is Naming.HISTORY:
            name = (
                f"{player}: {(state.simultaneous_game_state() if is_simultaneous else state).history_str()}"
            )
        else:
            name = f"{player}: {memories[player]}"
        on_decision(name, state)

        def after(action: int) -> _Visit:
            own = f"{memories[player]}{action}\n--\n" * (naming is Naming.MEMORY)
            return _Visit(state.child(action), (memories[0], own) if player else (own, memories[1]))

        return Decision(player, name, {action: after(action) for action in state.legal_actions()})

    return Source(_Visit(in_turns.new_initial_state()), expand, _remedies(game))


def table_of(policy: Any, names: list[Hashable], naming: Naming, strings: Mapping) -> Mapping | None:
    """For the sets with these `names`, which OpenSpiel knows by their `strings`. `None` for no policy."""
    listing = getattr(policy, "to_dict", None) or getattr(policy, "policy_table", None)
    table, keys = None if listing is None else listing(), {name: strings.get(name, name) for name in names}
    needs_states = hasattr(policy, "game") and hasattr(policy, "action_probabilities")
    if table is not None and (not needs_states or all(key in table for key in keys.values())):
        return {name: table[key] for name, key in keys.items() if key in table}
    if needs_states:
        states = dict(_decisions(policy.game, naming))
        return {name: _asked(policy, states[name]) for name in names if name in states}
    if hasattr(policy, "get_state_policy"):
        return {name: policy.get_state_policy(key) for name, key in keys.items()}
    return None


def _asked(policy: Any, state: Any) -> Mapping:
    is_simultaneous = policy.game.get_type().dynamics.name == "SIMULTANEOUS"
    own = state.simultaneous_game_state() if is_simultaneous else state
    return policy.action_probabilities(own, state.current_player())


def _decisions(game: Any, naming: Naming) -> Iterator[tuple[Hashable, Any]]:
    found: dict[Hashable, Any] = {}
    root, expand, _ = source(game, naming, found.setdefault)
    stack = [root]
    while stack:
        if isinstance(node := expand(stack.pop()), Decision):
            stack += node.actions.values()
        elif isinstance(node, Chance):
            stack += [child for _, child in node.outcomes]
    yield from found.items()


def _remedies(game: Any) -> Remedies:
    options = ", ".join(game.get_type().parameter_specification)
    smaller = f"Make the game smaller by its parameters ({options})" if options else "Use a smaller game"
    return Remedies(
        forgetful="Pass remember=True, for the same game between players who forget nothing.",
        too_large=smaller + ", solve it by its states with MarkovGame.from_openspiel" * hides_nothing(game),
        general_sum=f'Load "zerosum(game={game})" for the game about the difference in payoffs.',
    )
