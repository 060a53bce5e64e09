"""One player of a matrix game: its gains against a strategy, its reply to them, and its regret."""

from collections.abc import Callable

from ...._core.tuning import DOUBLE
from ...staging import Buffer, Kind, Value, exp_in_range, fma, larger, log, repeat_while, select, when
from ..layouts import Array, Axis, Block
from ..matrices import Matrix
from ..precision import safe_log

ILLEGAL = -1e300

_UNPLAYED = 1e-20
"""An action with less probability is left out of the products."""


class Player:
    def __init__(self, actions: Axis, mask: Buffer, temperature: Value, is_entropic: Value) -> None:
        """The `temperature` is in units of the payoffs' range."""
        self.actions, self.temperature, self.is_entropic = actions, temperature, is_entropic
        self.log_legal = log_legal(actions, mask)
        self.strategy = actions.array()
        """The average, which the gap is about."""
        self.best, self.centre, self._spare = actions.array(), actions.map(0.0), actions.array()
        self._threshold = actions.layout.variable(-1.0)

    def load_payoffs(
        self, buffer: Buffer, opponent: "Player", scaled: Callable[[Value], Value], kind: Kind
    ) -> None:
        """`buffer` has a row for each of the opponent's actions."""
        layout, band = self.actions.layout, opponent.actions.band()
        self.payoffs = Matrix.scratch(band, self.actions, kind)
        for i in band.entries():
            row, origin = self.payoffs.row(i), band.origin(i)
            is_legal = opponent.log_legal[origin] == 0
            for j in self.actions.blocks():
                entries = scaled(layout.read(buffer, origin, j.position, wanted=j.inside))
                row[j] = select(is_legal & self.is_legal(j), entries, 0.0)

    def is_legal(self, j: Block) -> Value:
        return self.log_legal[j] == 0

    def set_gains(self, out: Array, opponent: Array) -> None:
        """What each action gets against the `opponent`'s strategy, as a sum of the played actions' rows."""
        band = self.payoffs.rows
        played = band.chosen(lambda i: opponent[band.origin(i)] > _UNPLAYED)
        self.payoffs.combine(lambda i: opponent[band.origin(i)], out, played)

    def reply(self, out: Array, gains: Array, proximal: Value) -> Value:
        """The best reply to `gains`; under a temperature, also returns its value."""
        value = self.actions.layout.variable(0.0)
        with when(self.is_entropic):
            value.value = self._softmax(out, gains)
        with when(~self.is_entropic):
            self._project(out, gains, proximal)
        return value.value

    def regret(self, gains: Array) -> Value:
        """What a best reply to `gains` would add to the value of the strategy."""
        actions, strategy, best = self.actions, self.strategy, self.actions.layout.variable(0.0)
        with when(self.is_entropic):
            bonus = -self.temperature * actions.sum(lambda j: strategy[j] * safe_log(strategy[j]))
            best.value = self._softmax(self._spare, gains) - bonus
        with when(~self.is_entropic):
            best.value = actions.max(lambda j: gains[j] + self.log_legal[j])
        return best.value - actions.sum(lambda j: strategy[j] * gains[j])

    def _softmax(self, out: Array, gains: Array) -> Value:
        actions, coldness = self.actions, 1 / self.temperature
        top = actions.max(out.fill(lambda j: fma(gains[j], coldness, self.log_legal[j])))
        out.fill(
            lambda j: select(
                out[j] - top > DOUBLE.floor, exp_in_range(larger(out[j] - top, DOUBLE.floor)), 0.0
            )
        )
        mass = actions.sum(out)
        scale = 1 / mass
        out.fill(lambda j: out[j] * scale)
        return self.temperature * (top + log(mass))

    def _project(self, out: Array, gains: Array, proximal: Value) -> None:
        """Michelot's algorithm, from the threshold that this player had last."""
        actions, threshold, softness = self.actions, self._threshold, 1 / proximal
        top = actions.max(out.fill(lambda j: fma(gains[j], softness, self.log_legal[j] + self.centre[j])))
        out.fill(lambda j: out[j] - top, ILLEGAL)
        state = actions.layout.state(played=-1.0, changing=True)
        for _ in repeat_while(lambda: state.changing):
            played = actions.sum(lambda j: out[j] > threshold.value)
            state.changing = (played > 0) & ~(played == state.played)
            with when(state.changing):
                mass = actions.sum(lambda j: select(out[j] > threshold.value, out[j], 0.0))
                threshold.value = larger(select(state.played < 0, -1.0, threshold.value), (mass - 1) / played)
                state.played = played
        out.fill(lambda j: larger(out[j] - threshold.value, 0.0))


def log_legal(actions: Axis, mask: Buffer) -> Array:
    """0 for a legal action, and `ILLEGAL` for any other lane."""
    logs = actions.map(0.0, filler=ILLEGAL)
    if mask.pointer.kind != logs.pointer.kind:  # which stands for no mask
        logs.fill(lambda j: select(actions.reader(mask)(j) > 0, 0.0, ILLEGAL), ILLEGAL)
    return logs


def transposed(buffer: Buffer) -> Buffer:
    return buffer._replace(strides=(buffer.strides[0], buffer.strides[2], buffer.strides[1]))
