"""TAA on a tree with two temperatures, with the steps of `_problems/tree/search.py`."""

import math

from ...._core import tuning
from ...staging import Buffer, Value, clamp, fma, larger, repeat_while, select, smaller, when
from ..layouts import Array
from .passes import Side

RARE = 1e-3
"""Of a plan's entry. A smaller one is taken from the player's reply."""


class Player:
    def __init__(self, side: Side, guess: Buffer) -> None:
        self.side, self.reply, self.trial_reply, axis = (
            side,
            side.new_reply(),
            side.new_reply(),
            side.sequences,
        )
        self.plan, self.gains, self.answer, self.trial_gains = (axis.map(0.0) for _ in range(4))
        side.decide(self.gains, self.reply)
        with when(guess.is_given):
            given = axis.read(guess)
            side.normalise(
                given.fill(lambda s: select(given[s] < math.inf, clamp(given[s], 0.0, 1e100), 0.0)),
                self.reply.policy,
            )
        side.spread_down(self.reply.policy, self.plan)

    def misfit(self) -> Value:
        """How far the reply is from what it answers, relative to common play."""
        answer = self.side.spread_down(self.reply.policy, self.answer)
        return answer.axis.max(lambda s: abs(answer[s] - self.plan[s]) / larger(self.plan[s], RARE))


class Search:
    def __init__(self, row: Player, col: Player) -> None:
        self.row, self.col, self.players = row, col, (row, col)
        for own, other in (row, col), (col, row):
            own.side.decide(own.side.multiply(other.plan, own.gains), own.reply)
        self.latest, self.trial_latest = col.plan.axis.array(), col.plan.axis.array()
        """The column player's gains against the other's last answer alone."""
        col.side.multiply(row.side.spread_down(row.reply.policy, row.answer), self.latest)
        self.state = row.side.layout.state(
            steps=0, weight=tuning.FIRST_WEIGHT, goal=0.0, is_there=False, is_open=True
        )

    def run(self, goal: Value, bearable: Value, budget: Value) -> None:
        """Until the gap is at the `goal`, and at smaller ones until the misfit is `bearable`."""
        state = self.state
        state.goal = goal
        for _ in repeat_while(lambda: state.is_open):
            gap = sum(own.side.regret(own.plan, own.reply) for own in self.players)
            noise = 4e-16 * sum(own.side.temperature * own.plan.axis.sum(own.plan) for own in self.players)
            with when(gap <= larger(state.goal, noise)):
                state.is_there = larger(self.row.misfit(), self.col.misfit()) <= bearable
                state.goal = gap / 10
            state.is_open = ~state.is_there & (gap > noise) & (state.steps < budget)
            with when(state.is_open):
                is_kept = self._step(
                    state.weight, select(state.weight <= tuning.LEAST_WEIGHT, math.inf, noise)
                )
                grown = smaller(state.weight * tuning.WEIGHT_GROWTH, tuning.LARGEST_WEIGHT)
                state.weight, state.steps = select(is_kept, grown, state.weight / 2), state.steps + 1

    def _step(self, weight: Value, noise: Value) -> Value:
        """Keeps it if the proof covers it."""
        row, col = self.row, self.col

        def mix(old: Array, new: Array, mixed: Array) -> Array:
            return mixed.fill(lambda s: fma(weight, new[s] - old[s], old[s]))

        col.side.decide(mix(col.gains, self.latest, col.trial_gains), col.trial_reply)
        row.side.multiply(col.side.spread_down(col.trial_reply.policy, col.answer), row.trial_gains)
        row.side.decide(mix(row.gains, row.trial_gains, row.trial_gains), row.trial_reply)
        col.side.multiply(row.side.spread_down(row.trial_reply.policy, row.answer), self.trial_latest)
        col.side.decide(mix(col.gains, self.trial_latest, col.trial_gains), col.trial_reply)
        bending = col.side.regret(col.answer, col.trial_reply)
        is_kept = bending <= (1 - weight) * row.side.regret(row.answer, row.reply) + noise
        with when(is_kept):
            self.latest.fill(self.trial_latest)
            for own in self.players:
                mix(own.plan, own.answer, own.plan)
                for kept, trial in zip((own.gains, *own.reply), (own.trial_gains, *own.trial_reply)):
                    kept.fill(trial)
        return is_kept
