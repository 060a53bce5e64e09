"""Derivatives of a game tree's equilibrium; see docs/gradients.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.batch import take
from ..._core.numerics import dot, ratio, safe_log
from ..._core.settings import Settings
from ..._maths.linear import Map, conjugate_gradients, report_backward
from ..._maths.treeplex import SequenceForm
from ..game.intake import Payoffs
from .certifier import Players, TreePlayer
from .conditions import RIGID, Conditions, System
from .rare import UnitGame, exact_policies
from .records import Cotangents, Gradients, Solution
from .replies import advantages, reply_change
from .vertex import LinearProgram

_UNREACHED = 1e-20
_LOST, _DAMPED = 1e-3, 0.01
_LEAST_TERMS, _MOST_TERMS = 4, 60
_EXACT = 1e-6
"""A relative error of the plans that even a slope in a temperature can bear."""


@dataclass(frozen=True)
class _Side:
    """A player's equilibrium, and the cotangents of its plan and its policy."""

    player: TreePlayer
    plan: Tensor
    policy: Tensor
    on_plan: Tensor
    on_policy: Tensor

    def jacobian(self, change: Tensor) -> Tensor:
        return reply_change(self.player, self.policy, self.plan, change)

    def through_policy(self) -> Tensor:
        """The policy's cotangent as one of the gains. It divides by no plan, which may have underflowed."""
        return self.player.tree.spread_down(
            self.policy, self.policy * self._advantages() / self.player.temperature
        )

    def on_plan_alone(self) -> Tensor:
        """Both cotangents as one of the plan. A policy that is never used has no derivative."""
        reach = self.player.tree.per_action(self.player.tree.set_sums(self.plan))
        return self.on_plan + ratio(self._advantages(), reach * (reach > _UNREACHED))

    def is_played(self, gains: Tensor) -> Tensor:
        return self.plan > (_UNREACHED if self.player.entropic else self.player.tree.regrets(gains))

    def _advantages(self) -> Tensor:
        return advantages(self.player.tree, self.policy, self.on_policy)


def pull_back(
    form: SequenceForm,
    payoffs: Payoffs,
    players: Players,
    solution: Solution,
    cotangents: Cotangents,
    settings: Settings,
    *,
    refines: bool,
) -> Gradients:
    """Gradients for instances on one route. A slope in a temperature largely cancels, so it `refines`."""
    policies = [p.strategy(own) for p, own in zip(players, (solution.row_policy, solution.col_policy))]
    unit_players = players[0].scaled(payoffs.scale), players[1].scaled(payoffs.scale)
    reaches_play = any(seed is not None for seed in cotangents._replace(value=None))
    if refines and reaches_play and all(player.entropic for player in players):
        game = UnitGame(form, form.chance * payoffs.unit_range(torch.float64)[:, 0], unit_players)
        policies = exact_policies(game, (policies[0], policies[1]), _EXACT).policies
    row, col = plans = [tree.spread_down(policy) for tree, policy in zip(form.trees, policies)]
    on_value, on_row, on_col, *on_policies = (
        torch.zeros_like(like) if seed is None else seed.double()
        for seed, like in zip(cotangents, (row[:, 0], row, col, *policies))
    )
    # The gradient in the payoffs is that of `towards_row^T A col + row^T A towards_col`.
    towards_row, towards_col = on_value[:, None] * row, torch.zeros_like(col)
    if cotangents.exploitability is not None:
        entries, weight = (
            form.chance * payoffs.matrix[:, 0].double(),
            cotangents.exploitability.double()[:, None],
        )
        best_row = weight * form.trees[0].best_plan(form.product(entries, col, 0))
        best_col = weight * form.trees[1].best_plan(-form.product(entries, row, 1))
        on_row, on_col = (
            on_row - form.product(entries, best_col, 0),
            on_col + form.product(entries, best_row, 1),
        )
    else:
        best_row, best_col = torch.zeros_like(row), torch.zeros_like(col)
    if reaches_play:
        sides = [_Side(*parts) for parts in zip(unit_players, plans, policies, (on_row, on_col), on_policies)]
        warm = sum(player.entropic for player in players)
        adjoint = (_vertex_adjoint, _support_adjoint, _smooth_adjoint)[warm]
        alpha, beta = adjoint(form, payoffs.unit_range(torch.float64)[:, 0], sides, settings)
        towards_row, towards_col = (
            towards_row + alpha / payoffs.scale[:, None],
            -beta / payoffs.scale[:, None],
        )
    return Gradients(
        form.outer(towards_row + best_row, col) + form.outer(row, towards_col - best_col),
        row_temperature=-dot(towards_row, safe_log(policies[0])),
        col_temperature=dot(towards_col + on_value[:, None] * col, safe_log(policies[1])),
    )


def _smooth_adjoint(
    form: SequenceForm, payoffs: Tensor, sides: Sequence[_Side], settings: Settings
) -> tuple[Tensor, Tensor]:
    """Solve `alpha = J_row (on_row - A beta)` and `beta = J_col (on_col + A^T alpha)`, with the policies."""
    (rows, cols), entries = sides, form.chance * payoffs
    direct_row, direct_col = rows.through_policy(), cols.through_policy() + cols.jacobian(cols.on_plan)

    def answer(alpha: Tensor) -> Tensor:
        return cols.jacobian(form.product(entries, alpha, 1))

    rest = conjugate_gradients(
        lambda direction, preimage: preimage + form.product(entries, answer(direction), 0),
        rows.on_plan - form.product(entries, direct_col + answer(direct_row), 0),
        rows.jacobian,
        settings._replace(double=True),
    )
    return direct_row + rest, direct_col + answer(direct_row + rest)


def _vertex_adjoint(
    form: SequenceForm, payoffs: Tensor, sides: Sequence[_Side], settings: Settings
) -> tuple[Tensor, Tensor]:
    rows, cols = sides
    cotangents = rows.on_plan_alone(), cols.on_plan_alone()
    vertex = LinearProgram(form).solve(payoffs, (rows.plan, cols.plan), cotangents)
    report_backward(vertex.pivots < 0, settings)
    return vertex.changes[0], -vertex.changes[1]


def _support_adjoint(
    form: SequenceForm, payoffs: Tensor, sides: Sequence[_Side], settings: Settings
) -> tuple[Tensor, Tensor]:
    conditions, size = Conditions(form), len(sides[0].plan)
    if conditions.pattern is None:
        raise NotImplementedError(
            f"{settings.layer}: this tree is too large to differentiate its strategies at temperature 0. Use "
            "a temperature above 0, or differentiate only `value`."
        )
    # The warm player's own reply takes its policy's cotangent, which the damped system could not bear.
    sides, warm = list(sides), 0 if sides[0].player.entropic else 1
    direct, cold = sides[warm].through_policy(), sides[1 - warm]
    pull = (1 - 2 * warm) * form.product(form.chance * payoffs, direct, 1 - warm)
    sides[warm] = replace(sides[warm], on_policy=torch.zeros_like(direct))
    sides[1 - warm] = replace(cold, on_plan=cold.on_plan + pull)
    step = conditions.pattern.instances_at_once
    pulls = torch.cat([0 * direct, pull] if warm == 0 else [pull, 0 * direct], 1)
    parts = (take((payoffs, tuple(sides), pulls), slice(k, k + step)) for k in range(0, size, step))
    adjoint, is_damped = map(torch.cat, zip(*(_least_adjoint(conditions, *part) for part in parts)))
    is_seeded = torch.cat([side.on_plan_alone() for side in sides], 1).isfinite().all(-1)
    report_backward((is_damped | ~adjoint.isfinite().all(-1)) & is_seeded, settings)
    alpha, beta = torch.where(is_seeded[:, None], adjoint.nan_to_num(0.0, 0.0, 0.0), adjoint).split(
        [tree.size for tree in form.trees], 1
    )
    return (direct - alpha, beta) if warm == 0 else (-alpha, direct + beta)


def _least_adjoint(
    conditions: Conditions, payoffs: Tensor, sides: Sequence[_Side], pull: Tensor
) -> tuple[Tensor, Tensor]:
    """Where equilibria are not unique there is no derivative, and this leaves those directions out.

    The damping also takes from directions that are only nearly flat, so this says where that matters: in the
    gradient, or in the `pull` of the warm player's policy, which no flat direction feels.
    """
    form, count = conditions.form, conditions.sequences
    system, entries = System(conditions, payoffs, len(sides[0].plan)), form.chance * payoffs
    gains = form.product(entries, sides[1].plan, 0), -form.product(entries, sides[0].plan, 1)
    is_played = torch.cat([side.is_played(own) for side, own in zip(sides, gains)], 1)
    temperature = torch.cat([side.player.temperature.expand_as(side.plan) for side in sides], 1)
    curvature = system.curvature(torch.cat([side.plan for side in sides], 1), temperature)
    solve = system.solver(curvature.masked_fill(~is_played, RIGID))
    damping, cotangent = system.damping_force, torch.cat([side.on_plan_alone() for side in sides], 1)
    rhs = torch.nn.functional.pad(cotangent, (0, conditions.size - count))
    for _ in range(2):  # in a direction that nothing but the damping holds, it takes the whole force
        rhs = rhs - damping(solve(rhs))
    adjoint = solve(rhs)
    residual = (
        system.coupling(adjoint) + system.padded(curvature * adjoint[:, :count]) + damping(adjoint) - rhs
    )
    residual = (residual[:, :count] * (is_played & ~conditions.is_root)).abs().amax(-1, keepdim=True)
    # Elimination without pivoting can lose every digit, and then the caller has to hear of it.
    is_solved = residual <= _LOST * cotangent.abs().amax(-1, keepdim=True)

    def gradient_norm(unknowns: Tensor) -> Tensor:
        alpha, beta = (unknowns[:, :count] * is_played).split([tree.size for tree in form.trees], 1)
        return (form.outer(alpha, sides[1].plan) + form.outer(sides[0].plan, beta)).norm(dim=-1)

    seeds = torch.cat([own for side in sides for own in (side.on_plan, side.on_policy)], 1)
    adjoint, is_cut_short = _undamped(
        adjoint, lambda own: solve(damping(own)), gradient_norm, _LOST * seeds.norm(dim=-1)
    )
    lost = damping(solve(torch.nn.functional.pad(pull, (0, conditions.size - count)))).norm(dim=-1)
    adjoint = torch.where(is_solved, adjoint[:, :count] * is_played, torch.nan)
    return adjoint, is_cut_short | (lost > _DAMPED * pull.norm(dim=-1))


def _undamped(adjoint: Tensor, damped: Map, norm: Map, least_norm: Tensor) -> tuple[Tensor, Tensor]:
    """Damp a fourth time, and give back by the series of `(1 - x)^-4` what all four took from curved parts.

    The less curvature a direction has, the more terms it needs. This also says where they ran out.
    """
    adjoint = term = adjoint - damped(adjoint)
    is_short = torch.ones_like(least_norm, dtype=torch.bool)
    for order in range(1, _MOST_TERMS):
        term = damped(term) * ((order + 3) / order) * is_short[:, None]
        adjoint = adjoint + term
        if order >= _LEAST_TERMS:
            is_short = norm(term) > _LOST * (norm(adjoint) + least_norm)
            if not bool(is_short.any()):
                break
    return adjoint, is_short
