"""Correlated equilibria of general-sum games."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Unpack

import torch
from torch import Tensor

from .._core.conversion import exact_double
from .._problems.correlated.deviations import deviation_counts
from .._problems.correlated.operation import SolveCorrelated
from .._problems.correlated.records import Inputs, StaticOptions
from ..methods import State
from ..result import Result, _register
from ._calls.arguments import Arguments
from .base import CertifiedLayer, Options, Stored, _number

__all__ = ["CorrelatedEquilibrium", "CorrelatedResult"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CorrelatedResult(Result):
    """The :class:`Result` of :class:`CorrelatedEquilibrium`. Its `distance` bounds the L1 error of `joint`.

    Attributes:
        joint: The distribution over all the players' actions, `(..., a_1, ..., a_N)`.
        regret: A float64 bound on the most that any deviation gains under `joint`.
        backward_error: In float64. The bounds hold for an `epsilon` that is larger by at most this share of
            the terms of each deviation's gain. At 0 they hold for the game as given.

    Example:
        >>> import torch, torchcert as tc
        >>> dilemma = torch.tensor([[3.0, 0.0], [5.0, 1.0]])
        >>> tc.CorrelatedEquilibrium()(dilemma, dilemma.T).marginals[0]  # always defect
        tensor([0., 1.])
    """

    _proofs = ("regret", "backward_error", "_duals")

    joint: Tensor
    regret: Tensor
    backward_error: Tensor
    _duals: Tensor | None = field(default=None, repr=False)

    @property
    def marginals(self) -> tuple[Tensor, ...]:
        """Each player's own distribution, `(..., a_p)`."""
        lead = self.status.dim()
        lined_up = (self.joint.movedim(own, lead)[..., None] for own in range(lead, self.joint.dim()))
        return tuple(own.flatten(lead + 1).sum(-1) for own in lined_up)


class CorrelatedEquilibrium(CertifiedLayer):
    r"""The correlated equilibrium of most entropy, for any number of players with any payoffs.

    .. math::
        \max_p \; H(p) + \mathrm{welfare} \cdot \sum_i \langle u_i, p \rangle
        \quad \text{subject to no deviation gaining over } \epsilon

    Here `p` is a distribution over all the players' actions, and `u_i` are the payoffs of player `i`.

    Call it as `layer(u_1, ..., u_N)`. It returns a :class:`CorrelatedResult`, with the distribution `joint`,
    its `marginals`, a proven `regret`, and the bounds `lower` and `upper`.

    Args:
        coarse: Whether a player has to choose a deviation before being told which action to take. Default:
            `False`.
        epsilon: The most that a deviation may gain, in the payoffs' units: a number or a tensor. Keep it
            above the default of 0 when you train through the layer.
        welfare: The weight of the expected sum of the payoffs: a number or a tensor. Default: 0.
        **options: Those of :class:`CertifiedLayer`. The common ones are `tol=None` (the gap to reach),
            `max_iter=20000`, and `on_fail="warn"` (or `"raise"` or `"ignore"`, if a solve falls short).

    Example:
        >>> import torch, torchcert as tc
        >>> chicken = torch.tensor([[6.0, 2.0], [7.0, 0.0]])
        >>> tc.CorrelatedEquilibrium(welfare=100.0)(chicken, chicken.T).joint
        tensor([[0.5000, 0.2500],
                [0.2500, 0.0000]])
    """

    _shown = ("coarse", "epsilon", "welfare")
    coarse: bool
    epsilon: float | Tensor
    welfare: float | Tensor

    def __init__(
        self,
        coarse: bool = False,
        epsilon: float | Tensor = 0.0,
        welfare: float | Tensor = 0.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self._configure(coarse=coarse, epsilon=epsilon, welfare=welfare)
        self._check_options()

    def _option(self, name: str, value: Any) -> Stored | None:
        if name == "coarse":
            if not isinstance(value, (bool, numbers.Integral)) and getattr(value, "shape", None) != ():
                raise TypeError(
                    f"coarse must be True or False, not {type(value).__name__}; pass payoffs to the call."
                )
            return {name: bool(value)}
        if name == "welfare" and isinstance(value, numbers.Real) and -math.inf < float(value) < 0:
            return {name: float(value)}
        if name in ("epsilon", "welfare"):
            return {name: _number(name, value, positive=False)}
        return super()._option(name, value)

    def forward(self, *payoffs: Any, init: Any = None) -> CorrelatedResult:
        """Solve a batch of games.

        Args:
            *payoffs: One tensor for each of the `N` players, each `(..., a_1, ..., a_N)`. All players
                maximise.
            init: A warm start: an earlier result, or a guess of `joint`.
        """
        arguments, inputs, static = self._read(payoffs, False)
        if init is not None:
            joint, duals = _read_guess(arguments, "init", init, static)
            inputs = inputs._replace(init=joint.detach(), init_duals=duals)
        return self._run(arguments, inputs, static)

    def certify(self, *payoffs: Any, candidate: Any) -> CorrelatedResult:
        """Bound the `regret` of a distribution that you supply, and the optimum from it, without solving.

        `lower` is `-inf` if the regret is over `epsilon`. `regret`, `lower` and `gap` are differentiable in
        the candidate.

        Args:
            *payoffs: As for :meth:`forward`.
            candidate: A result, or weights `(..., a_1, ..., a_N)`, which are first made non-negative and
                normalised.
        """
        arguments, inputs, static = self._read(payoffs, True)
        joint, duals = _read_guess(arguments, "candidate", candidate, static)
        return self._run(arguments, inputs._replace(init=joint, init_duals=duals), static)

    def states(self, *payoffs: Any) -> Iterator[State]:
        """The method's states, without end, as for a `QuadraticProgram` whose rows are the deviations."""
        arguments, inputs, static = self._read(payoffs, False)
        return SolveCorrelated(self._settings(arguments), static).states(
            arguments.flat(inputs, SolveCorrelated.ranks)
        )

    def _read(self, payoffs: tuple, certify: bool) -> tuple[Arguments, Inputs, StaticOptions]:
        if not payoffs:
            raise TypeError(
                "Pass one tensor of payoffs for each player, as in layer(A, B) or layer(*payoffs)."
            )
        arguments, players = Arguments(), len(payoffs)
        first = arguments.read("payoffs[0]", payoffs[0], tuple([f"a_{k + 1}" for k in range(players)]))
        actions = tuple([int(count) for count in first.shape[-players:]])
        others = [arguments.read(f"payoffs[{k}]", payoffs[k], actions) for k in range(1, players)]
        tables = torch.broadcast_tensors(*[exact_double(own).flatten(-players) for own in (first, *others)])
        options = arguments.scalar("epsilon", self.epsilon), arguments.scalar("welfare", self.welfare)
        inputs = Inputs(torch.stack(tables, -2), *options, self._tolerance(arguments))
        return arguments, inputs, StaticOptions(certify, actions, self.coarse)

    def _run(self, arguments: Arguments, inputs: Inputs, static: StaticOptions) -> CorrelatedResult:
        outcome = self._solve(
            SolveCorrelated(self._settings(arguments, static.certify), static), arguments, inputs
        )
        joint, duals, regret, error = outcome.solution
        joint = joint.to(arguments.dtype).unflatten(-1, static.actions)
        fields = {"joint": joint, "regret": regret, "backward_error": error, "_duals": duals}
        return self._result(CorrelatedResult, arguments, outcome, static.certify, **fields)


def _read_guess(
    arguments: Arguments, name: str, given: Any, static: StaticOptions
) -> tuple[Tensor, Tensor | None]:
    """The distribution, and a result's duals if they are for the same deviations."""
    joint, duals = (given.joint, given._duals) if isinstance(given, CorrelatedResult) else (given, None)
    joint = arguments.read(name, joint, static.actions, data=False).double().flatten(-len(static.actions))
    fits = duals is not None and duals.shape[-1] == sum(deviation_counts(static.actions, static.coarse))
    return joint, duals if fits else None
