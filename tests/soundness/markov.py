"""Markov games. The referee takes one step of Shapley's operator in extended precision."""

import numpy as np

import torchcert as tc

from . import referees as ref
from .case import Case


def markov_game(draw):
    states, n, m = draw.choice(1, 2, 5), draw.choice(1, 2, 4), draw.choice(1, 3)
    heats = [draw.strength() if hot else None for hot in draw.choice((1, 1), (0, 0), (0, 0), (1, 0), (0, 1))]
    masks = [~draw.some(0.15, states, count) | (np.arange(count) == 0) for count in (n, m)]
    rewards = draw.scaled(draw.matrix(states, n * m)).reshape(-1, states, n, m)
    if draw.extreme:  # an action that a huge loss rules out
        rewards[:, :, 1:] -= 1e9 * draw.scale[:, None, None, None] * draw.some(0.05, states, n - 1, 1)
    weights = np.exp(draw.choice(1, 30) * draw.rng.normal(size=(*rewards.shape, states)))
    moves = draw.stored(
        weights / weights.sum(-1, keepdims=True) * ~draw.some(draw.choice(0, 0.3), *weights.shape[1:])
    )
    rewards = draw.stored(np.where(masks[0][..., None] & masks[1][:, :, None], rewards, np.nan))
    discount, start = (
        1 - draw.spread(-3 if draw.extreme else -2, 0),
        draw.stored(draw.rng.random((draw.size, states))),
    )

    def interval(result, wide):
        values, chances, factor = wide(result.values), wide(moves), wide(discount)
        ahead = (chances * values[:, None, None, None]).sum(-1)
        payoffs, legal = (
            wide(rewards) + factor[:, None, None, None] * ahead,
            [_by_state(own) for own in masks],
        )
        each = [None if own is None else wide(np.repeat(own, states))[:, None] for own in heats]
        ends = ref.game_interval(
            _by_state(payoffs), legal, each, _by_state(wide(result.row)), _by_state(wide(result.col))
        )
        horizon = 1 / (1 - factor * chances.sum(-1).reshape(draw.size, -1).max(1))
        low, high = (own.reshape(values.shape) - values for own in ends)
        shifts = np.minimum(low.min(1), 0) * horizon, np.maximum(high.max(1), 0) * horizon
        return tuple((wide(start) * (values + own[:, None])).sum(1) for own in shifts)

    def audit(result, witness, rounding):
        assert (result.state_lower <= witness.state_upper).all() and (
            result.state_upper >= witness.state_lower
        ).all()
        for policy, mask in zip(map(ref.extended, (result.row, result.col)), masks):
            assert (
                (policy >= 0).all()
                and not policy[~mask].any()
                and (abs(policy.sum(-1) - 1) <= rounding).all()
            )

    return Case(
        "Markov game, " + " and ".join("Nash" if heat is None else "soft" for heat in heats),
        lambda **common: tc.MarkovGame(
            draw.tensor(discount), [0 if own is None else draw.tensor(own) for own in heats], **common
        ),
        lambda dtype: tuple(draw.tensor(own, dtype) for own in (rewards, moves, start, *masks)),
        interval,
        (draw.scale + sum(own for own in heats if own is not None)) / (1 - discount) ** 2,
        lambda: (draw.junk(states, n), draw.junk(states, m)),
        audit,
    )


def _by_state(array):
    return array.reshape(-1, *array.shape[2:])
