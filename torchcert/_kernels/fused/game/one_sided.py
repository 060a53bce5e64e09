"""The Newton steps of `_problems/game/logits.py`, for a game in which one player has a temperature."""

import math

from ...._core.tuning import LOGIT_MISFIT, LOGIT_STEPS, STRATEGY_ERROR
from ...staging import Buffer, Value, Variable, constant, larger, repeat_while, select, when
from ..layouts import Array
from .intake import Game, normalise
from .logits import Logits, Newton
from .support import Support, solve_on_supports


def sharpen_one_sided(newton: Newton, payoff: Buffer, fallback: Value, steps: Variable) -> Value:
    """Returns the misfit over its limit."""
    game, sides = newton.game, (newton.row, newton.col)
    state = game.payoff.rows.layout.state(misfit=2.0, steps=0, is_solved=True)
    newton.set_gains()
    for _ in repeat_while(lambda: (state.misfit > 1) & (state.steps < LOGIT_STEPS) & state.is_solved):
        for own in sides:
            with when(own.side.temperature == 0):
                _keep_to_support(own, game.scale)
        newton.set_gains()
        changes = [own.axis.map(0.0) for own in sides]
        row, col = (
            Support.of(own.softmax, _legal_gains(own), own.marginal_gains(sign), change, game.scale)
            for own, sign, change in zip(sides, (1, -1), changes)
        )
        state.is_solved = solve_on_supports(payoff, game.centre, game.scale, row, col, fallback)
        for own, sign, change in zip(sides, (1, -1), changes):
            # Elimination may have dropped the equation for its sum.
            normalise(own.strategy.fill(lambda k: own.strategy[k] + sign * change[k]))
        newton.set_gains()
        unresolved = Variable(0.0)
        for own in sides:
            with when(own.side.temperature > 0):
                own.reply_to(own.gains)
            with when(own.side.temperature == 0):
                normalise(own.strategy.fill(lambda k: larger(own.strategy[k], 0.0)))
                unresolved.value = _worst_regret(own) / (STRATEGY_ERROR * (game.scale + abs(game.centre)))
        newton.set_gains()
        misfit = (_misfit(newton.row, game) + _misfit(newton.col, game)) / LOGIT_MISFIT
        misfit = select(unresolved.value > misfit, unresolved.value, misfit)
        state.misfit, state.steps = select(state.is_solved, misfit, math.inf), state.steps + 1
    steps.value += state.steps
    return newton.conclude(state.misfit)


def _legal_gains(own: Logits) -> Array:
    return own.axis.map(lambda k: select(own.side.log_legal[k] == 0, own.gains[k], -math.inf))


def _keep_to_support(own: Logits, scale: Value) -> None:
    top, strategy = own.axis.max(gains := _legal_gains(own)), own.strategy
    normalise(strategy.fill(lambda k: select(strategy[k] * scale > top - gains[k], strategy[k], 0.0)))


def _misfit(own: Logits, game: Game) -> Value:
    """Without a temperature, that of the other's logits which a played action's regret stands for."""
    misfit = Variable(constant(math.inf))
    with when(own.side.temperature > 0):
        misfit.value = own.misfit()
    with when((own.side.temperature == 0) & (own.axis.sum(own.strategy) > 0.5)):  # or it is NaN
        misfit.value = _worst_regret(own) / (LOGIT_MISFIT * larger(*game.temperatures))
    return misfit.value


def _worst_regret(own: Logits) -> Value:
    top = own.axis.max(gains := _legal_gains(own))
    return own.axis.max(lambda k: select(own.strategy[k] > 0, top - gains[k], 0.0))
