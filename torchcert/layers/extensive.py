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
    """The :class:`Result` of :class:`ExtensiveGame`.

    Its `distance` bounds twice the sum of the largest errors in the two realisation plans.

    Attributes:
        row_policy: The probability of each of `tree.actions(0)` at its information set, `(..., actions)`.
        col_policy: The same for `tree.actions(1)`.
        row: Player 0's realisation plan, `(..., 1 + actions)`. It starts with 1, and then has each action's
            probability times those of the player's own earlier actions.
        col: The same for player 1.
        log_row: The logarithm of `row`, which a temperature keeps finite.
        log_col: The logarithm of `col`.
        exploitability: What both players' best replies would gain, whatever the temperature. OpenSpiel calls
            it NashConv.

    Example:
        >>> import torch, torchcert as tc
        >>> tree = tc.GameTree(tc.Decision(0, "start", {"left": 1, "right": 2}))
        >>> tc.ExtensiveGame(tree)().row_policy
        tensor([0., 1.], dtype=torch.float64)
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
    r"""The equilibrium of a game with sequential moves and hidden information, such as poker.

    .. math::
        \max_{x} \min_{y} \; x^T A y + t_{\mathrm{row}} H(x) - t_{\mathrm{col}} H(y)

    Here `x` and `y` are the players' realisation plans, and `A` holds each leaf's payoff times its chance.
    `H` is the entropy of every decision, weighted by the player's own chance of getting there.

    Call it as `layer()` or `layer(payoffs)`. It returns an :class:`ExtensiveGameResult`, with `row_policy`,
    `col_policy`, the game's `value`, the `exploitability`, and the bounds `lower` and `upper`.

    Args:
        tree: A :class:`GameTree`. Its player 0 is the row player, who maximises.
        temperature: A number, a tensor, or a pair `(t_row, t_col)`. The default of 0 gives a Nash
            equilibrium. Above 0 it gives the logit equilibrium of the reduced normal form.
        **options: Those of :class:`CertifiedLayer`. The common ones are `tol=None` (the gap to reach),
            `max_iter=20000`, and `on_fail="warn"` (or `"raise"` or `"ignore"`, if a solve falls short).

    Example:
        >>> import torch, torchcert as tc
        >>> def deal(card, showdown):  # player 1 does not see the card
        ...     reply = tc.Decision(1, "facing a bet", {"fold": 1, "call": 2 * showdown})
        ...     return tc.Decision(0, card, {"check": showdown, "bet": reply})
        >>> tree = tc.GameTree(tc.Chance([(0.5, deal("high", 1)), (0.5, deal("low", -1))]))
        >>> result = tc.ExtensiveGame(tree)()
        >>> print(f"{tree.policy(result)['low']['bet']:.3f}")  # how often to bluff
        0.333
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
        """Solve the tree for a batch of payoffs.

        Args:
            payoffs: Player 0's payoff at each leaf, `(..., leaves)`, in depth-first order. The default is
                `tree.payoffs`.
            temperature: A value that replaces the layer's `temperature` for this call.
            init: A warm start, in any form that :meth:`certify` takes.
        """
        temperatures = self._temperatures(temperature)
        arguments, inputs = self._read(payoffs, temperatures)
        if init is not None:
            row, col = self._read_policies(arguments, "init", init)
            inputs = inputs._replace(init_row=row.detach(), init_col=col.detach())
        return self._run(arguments, inputs, temperatures, certify=False)

    def certify(self, payoffs: Any = None, *, candidate: Any, temperature: Any = None) -> ExtensiveGameResult:
        """Bound the game's value from policies that you supply, without solving.

        The result's `gap`, `lower` and `upper` are differentiable in them. The other arguments are those of
        :meth:`forward`.

        Args:
            candidate: A result, a table like that of `tree.policy`, or any of OpenSpiel's policies. It may
                also be a pair, with one of those or a tensor for each player; the tensor is a policy or a
                realisation plan. Weights are first made non-negative, and normalised at each information set.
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
