"""Derivatives of a Markov game's equilibrium: those of its stage games, carried back along the chain."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.numerics import dot, entropy
from ..._core.settings import Settings
from ..._ops.autograd import recording
from ..program.linear.matrices import Sparse
from .game import Game
from .records import Cotangents, Gradients, Policies, Solution


def pull_back(
    game: Game, solution: Solution, cotangents: Cotangents, settings: Settings, wanted: Sequence[str]
) -> Gradients:
    values, size = solution.values, len(solution.values)
    policies = Policies(
        *(p.strategy(own.flatten(0, 1)).view_as(own) for p, own in zip(game.players(0), solution[1:3]))
    )
    on_value = values.new_zeros(size) if cotangents.value is None else cotangents.value.double()
    on_values = on_value[:, None] * game.start + (0.0 if cotangents.values is None else cotangents.values)
    on_payoffs, on_heats = torch.zeros_like(game.rewards), [0.0 * on_value] * 2
    if cotangents.row is not None or cotangents.col is not None:
        on_payoffs, *on_heats = _through_policies(game, values, policies, cotangents, settings)
        on_values = on_values + game.transitions.transposed_times((game.discounts * on_payoffs).flatten(1))
    visits = game.chain(policies).visits(on_values) * game.is_live
    on_payoffs = (on_payoffs + visits[..., None, None] * policies.joint()) * game.is_live[..., None, None]
    on_transitions = None
    if "transitions" in wanted:
        on_rows = (game.discounts * on_payoffs).flatten(1)
        if isinstance(listed := game.transitions, Sparse):
            on_transitions = (on_rows[:, listed.rows[0]] * values[:, listed.columns[0]])[:, None]
        else:
            on_transitions = on_rows[..., None] * values[:, None]
    return Gradients(
        on_payoffs,
        on_transitions,
        start=on_value[:, None] * values,
        discount=(on_payoffs * game.ahead(values)).sum((1, 2, 3)),
        row_temperature=on_heats[0] + dot(visits, entropy(policies.row)),
        col_temperature=on_heats[1] - dot(visits, entropy(policies.col)),
    )


def _through_policies(
    game: Game, values: Tensor, policies: Policies, cotangents: Cotangents, settings: Settings
) -> Sequence[Tensor]:
    """The cotangents of the stage games' payoffs and temperatures. They are solved again, warm."""
    exact = settings._replace(max_iter=20_000, method="taa", adaptive=True, finish=True)
    with recording():
        leaves = [
            own.detach().clone().requires_grad_()
            for own in (game.payoffs(values), game.rows.temperature, game.cols.temperature)
        ]
        heated = replace(
            game,
            rows=game.rows._replace(temperature=leaves[1]),
            cols=game.cols._replace(temperature=leaves[2]),
        )
        stages = heated.solve_stages(leaves[0], policies, torch.full_like(values, torch.nan), exact).solution
        seeded = [
            (own, seed.flatten(0, 1)) for own, seed in zip(stages[:2], cotangents[2:]) if seed is not None
        ]
        outputs, seeds = zip(*seeded)
        return torch.autograd.grad(outputs, leaves, seeds, materialize_grads=True)
