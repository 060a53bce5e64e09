"""Two-player constant-sum games on a tree."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from .._problems.tree.operation import SolveTree
from .._problems.tree.records import Inputs, Solution, StaticOptions
from ..methods import State
from ..result import _register
from ..trees import GameTree
from ..trees.tree import placed
from ._calls.arguments import Arguments
from ._replies import Reply, TreeReply
from .base import Options, Stored, _is_zero
from .game import GameResult, _TemperedLayer

__all__ = ["ExtensiveGame", "ExtensiveGameResult"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExtensiveGameResult(GameResult):
    """A `Result` whose `distance` bounds the two plans' largest errors, added up and doubled.

    - `row_policy`, `col_policy`: the probability of each of `tree.actions(player)` at its information set.
    - `row`, `col`: the realisation plans: 1, and then each action's probability times those of the player's
      own earlier actions.
    - `log_row_policy`, `log_col_policy`, `log_row`, `log_col`: their logarithms, finite under a temperature.
    - `exploitability`: what both players' best replies would gain, whatever the temperature (NashConv).
    """

    row_policy: Tensor
    col_policy: Tensor

    @property
    def log_row_policy(self) -> Tensor:
        """The logarithm of `row_policy`."""
        return self._logs("row_policy", self._row_reply)

    @property
    def log_col_policy(self) -> Tensor:
        """The logarithm of `col_policy`."""
        return self._logs("col_policy", self._col_reply)

    def _reply_logs(self, name: str, reply: Reply) -> Tensor:
        assert isinstance(reply, TreeReply)
        return reply.logs()[..., 1:] if name.endswith("policy") else reply.plan_logs()


class ExtensiveGame(_TemperedLayer):
    """The equilibrium of a `GameTree`, whose player 0 has the rows and maximises.

    - `temperature`: a number or tensor, or a pair. 0 gives a Nash equilibrium. Above 0, each player also
      earns it times the entropy of every decision, weighted by the player's own chance of getting there. That
      gives the logit equilibrium of the reduced normal form.
    """

    _shown = ("tree", "temperature")
    _input_ranks = (1,)
    tree: GameTree
    _home: Tensor

    def __init__(self, tree: GameTree, temperature: Any = 0.0, **options: Unpack[Options]) -> None:
        super().__init__(temperature, **options)
        self._configure(tree=tree)
        self.register_buffer("_home", torch.empty(0), persistent=False)  # the device of a call without inputs

    def _option(self, name: str, value: Any) -> Stored | None:
        if name == "tree" and not isinstance(value, GameTree):
            raise TypeError(
                f"tree must be a GameTree, not {type(value).__name__}; use GameTree(root), "
                "GameTree.from_openspiel or GameTree.from_gambit."
            )
        return {name: value} if name == "tree" else super()._option(name, value)

    def forward(
        self, payoffs: Any = None, *, temperature: Any = None, init: Any = None
    ) -> ExtensiveGameResult:
        """Solve for player 0's `payoffs`, of shape `(..., leaves)`; by default the tree's own.

        `init` is anything that `certify` takes. `temperature` replaces the option for this call.
        """
        temperatures = self._temperatures(temperature)
        arguments, inputs = self._read(payoffs, temperatures)
        if init is not None:
            row, col = self._read_policies(arguments, "init", init)
            inputs = inputs._replace(init_row=row.detach(), init_col=col.detach())
        return self._run(arguments, inputs, temperatures, certify=False)

    def certify(self, payoffs: Any = None, *, candidate: Any, temperature: Any = None) -> ExtensiveGameResult:
        """Bound the value from a `candidate`, with no solve.

        That is a result, a table like `tree.policy`'s, any of OpenSpiel's policies, or a pair with a
        policy, a plan or one of those for each player. Weights are made non-negative and normalised at each
        information set first. `gap`, `lower` and `upper` are differentiable in them.
        """
        temperatures = self._temperatures(temperature)
        arguments, inputs = self._read(payoffs, temperatures)
        row, col = self._read_policies(arguments, "candidate", candidate)
        return self._run(arguments, inputs._replace(init_row=row, init_col=col), temperatures, certify=True)

    def states(self, payoffs: Any = None) -> Iterator[State]:
        """The method's states, without end, as for a `ZeroSumGame` whose strategies are the plans."""
        arguments, inputs = self._read(payoffs, self._temperatures(None))
        return self._operation(arguments, inputs, False, certify=False).states(
            arguments.flat(inputs, SolveTree.ranks)
        )

    def _read(self, payoffs: Any, temperatures: list) -> tuple[Arguments, Inputs]:
        arguments, tree, (rows, cols) = Arguments(), self.tree, self.tree._sides
        given = placed(tree.payoffs, self._home.device) if payoffs is None else payoffs
        leaves = arguments.read("payoffs", given, (len(tree.chance),))
        arrays = tree.chance, rows.parents, rows.owners, rows.places, cols.parents, cols.owners, cols.places
        return arguments, Inputs(
            arguments.widened(leaves),
            arguments.scalar("temperature", temperatures[0]),
            arguments.scalar("temperature", temperatures[1]),
            self._tolerance(arguments),
            *[placed(array, leaves.device)[None] for array in arrays],
        )

    def _read_policies(self, arguments: Arguments, name: str, given: Any) -> tuple[Tensor, Tensor]:
        if isinstance(given, ExtensiveGameResult):
            given = given.row_policy, given.col_policy
        elif not isinstance(given, (tuple, list)) and (table := self.tree._table_of(given, 0, 1)) is not None:
            given = [table] * len(self.tree._players(None))
        if not isinstance(given, (tuple, list)) or len(given) != 2:
            raise TypeError(
                f"{name} must be an earlier result, a table of policies or a pair (row_policy, col_policy), "
                f"not {type(given).__name__}."
            )
        return self._read_policy(arguments, name, given[0], 0), self._read_policy(
            arguments, name, given[1], 1
        )

    def _read_policy(self, arguments: Arguments, name: str, given: Any, player: int) -> Tensor:
        """With the empty sequence."""
        if isinstance(given, Mapping) or hasattr(given, "action_probabilities"):
            table = self.tree._table_of(given, player) or {}
            given = self.tree._read_policy(name, table, player).to(arguments.device)
        name, count = f"{name}'s {('row', 'col')[player]}_policy", len(self.tree._sides[player].owners)
        weights = arguments.hold(name, given, data=False)
        if weights.dim() == 0 or weights.shape[-1] not in (count, count + 1):
            raise ValueError(
                f"{name} must have shape (..., {count}), or (..., {count + 1}) for a plan, "
                f"not {tuple(weights.shape)}."
            )
        arguments.broadcast(name, tuple(weights.shape[:-1]))
        return torch.nn.functional.pad(weights.double(), (count + 1 - weights.shape[-1], 0), value=1.0)

    def _operation(
        self, arguments: Arguments, inputs: Inputs, may_be_smooth: bool, *, certify: bool
    ) -> SolveTree:
        rows, cols = self.tree._sides
        is_learned = inputs.row_temperature.requires_grad or inputs.col_temperature.requires_grad
        return SolveTree(
            self._settings(arguments, certify),
            StaticOptions(certify, rows.blocks, cols.blocks, self.tree._roundings, is_learned, may_be_smooth),
        )

    def _run(
        self, arguments: Arguments, inputs: Inputs, temperatures: list, *, certify: bool
    ) -> ExtensiveGameResult:
        may_be_smooth = not (_is_zero(temperatures[0]) or _is_zero(temperatures[1]))
        outcome = self._solve(
            self._operation(arguments, inputs, may_be_smooth, certify=certify), arguments, inputs
        )
        row, col, row_policy, col_policy, exploitability = solution = outcome.solution
        rows, cols = (
            None if certify or _is_zero(temperatures[k]) else self._reply(arguments, inputs, solution, k)
            for k in range(2)
        )
        fields: dict[str, Any] = {
            "row": row,
            "col": col,
            "row_policy": row_policy[..., 1:],
            "col_policy": col_policy[..., 1:],
        }
        fields |= {"exploitability": exploitability, "_row_reply": rows, "_col_reply": cols}
        return self._result(ExtensiveGameResult, arguments, outcome, certify, **fields)

    def _reply(self, arguments: Arguments, inputs: Inputs, solution: Solution, player: int) -> TreeReply:
        places, side = (inputs.row_places[0], inputs.col_places[0]), self.tree._sides[player]
        policy, other = solution[2 + player], solution[1 - player].index_select(-1, places[1 - player])
        terms = (1 - 2 * player) * inputs.chance[0] * inputs.payoffs * other
        parents, owners = (
            arguments.per_instance(placed(own, terms.device), 1) for own in (side.parents, side.owners)
        )
        gains, temperature = (
            terms.new_zeros(policy.shape).index_add(-1, places[player], terms),
            arguments.per_instance(arguments.kept(inputs[1:3][player]), 0),
        )
        return TreeReply(
            policy, gains, temperature, parents, owners, tuple([tuple(own) for own in side.blocks])
        )
