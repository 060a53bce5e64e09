"""What is asked of a plan's row sums and column sums, as in `_problems/scaling/marginals.py`."""

import math
from typing import NamedTuple

from ...._core import tuning
from ...._core.numerics import TINY, UNIT
from ...staging import (
    Operand,
    Value,
    clamp,
    exp,
    exp_in_range,
    expm1,
    larger,
    log,
    repeat_while,
    select,
    smaller,
    sqrt,
)
from ..layouts import Array, Block, Entries
from ..precision import safe_log
from .gibbs import Gibbs

_WIDEST_TARGET = 600.0
"""In the logarithm of a penalised column's target over its weight."""

_THRESHOLD_ERROR = 1e-15
"""Of the total that capped rows move, per term of its sum."""

_SPARE_TURNS = 64
"""For stepping back to a multiplier that is too low. From there each turn fills a row at least."""


class Terms(NamedTuple):
    total: Value
    magnitude: Value
    """The sum of the terms' absolute values."""


class Response(NamedTuple):
    """The rows' best answer to the columns' potential."""

    soft_minimum: Array
    potential: Array
    mass: Value
    """Of the plan at these potentials."""
    sums: Array
    """Of its rows, or what those would be but for the rounding of a multiplier."""


class Exact:
    """Sums equal to `weights`. The other kinds override what differs."""

    has_fixed_sums = True

    def __init__(self, weights: Array) -> None:
        self.axis, self.weights, self.mass = weights.axis, weights, weights.axis.sum(weights)

    def dual(self, potential: Entries) -> Terms:
        """This side's share of the dual objective."""
        terms = self.axis.map(lambda k: self._dual_term(k, potential(k)))
        return Terms(self.axis.sum(terms), self.axis.sum(lambda k: abs(terms[k])))

    def respond(self, gibbs: Gibbs) -> Response:
        soft_minimum = self.axis.map(gibbs.soft_minimum)
        return Response(soft_minimum, soft_minimum, self.mass, self.weights)

    def softness(self, temperature: Value) -> Operand:
        """As rows: how fast the logarithm of a sum falls as its soft minimum rises."""
        return 0.0

    def reach(self, minima: Array) -> Value:
        """As rows: a cost that any good plan pays somewhere, given each row's least."""
        return self.axis.max(lambda i: select(minima[i] < self._furthest(), minima[i], 0.0))

    def potential(self, gibbs: Gibbs, j: Block) -> Value:
        """As columns."""
        return gibbs.potential(j)

    def project(self, potential: Value) -> Value:
        return potential

    def project_offset(self, gibbs: Gibbs, j: Block, offset: Value) -> Value:
        return offset

    def target(self, gibbs: Gibbs) -> Array:
        """As columns: the sums that are wanted."""
        return self.weights

    def residual(self, gibbs: Gibbs, j: Block, wanted: Value, held: Value) -> Value:
        """How much a column's sum has to change, as far as its potential is free to move."""
        return abs(wanted - held)

    def estimate(
        self, target: Array, sums: Array, misfit: Value, gap_per_error: Operand, tiny: Value
    ) -> Value:
        """Roughly the gap that the certifier would find."""
        return misfit * gap_per_error

    def least_weight(self, temperature: Value) -> Operand:
        """The paper's weight."""
        return 0.0

    def _dual_term(self, k: Block, potential: Operand) -> Value:
        return self.weights[k] * potential

    def _furthest(self) -> Operand:
        return math.inf


class Penalised(Exact):
    """Sums penalised by `rho KL(sums | weights)`."""

    has_fixed_sums = False

    def __init__(self, weights: Array, rho: Value) -> None:
        super().__init__(weights)
        self.rho = rho

    def respond(self, gibbs: Gibbs) -> Response:
        soft_minimum, softness = self.axis.map(gibbs.soft_minimum), self.softness(gibbs.temperature)
        potential = self.axis.map(lambda i: soft_minimum[i] * (self.rho * softness))
        sums = self.axis.map(lambda i: self.weights[i] * exp(soft_minimum[i] * -softness))
        return Response(soft_minimum, potential, self.axis.sum(sums), sums)

    def softness(self, temperature: Value) -> Value:
        return 1 / (self.rho + temperature)

    def target(self, gibbs: Gibbs) -> Array:
        steepness = -1 / self.rho
        return self.axis.map(
            lambda j: (
                self.weights[j]
                * exp_in_range(clamp(gibbs.potential(j) * steepness, -_WIDEST_TARGET, _WIDEST_TARGET))
            )
        )

    def estimate(
        self, target: Array, sums: Array, misfit: Value, gap_per_error: Operand, tiny: Value
    ) -> Value:
        def chi_squared(j: Block) -> Value:
            return (target[j] - sums[j]) / (target[j] + sums[j] + tiny) * (target[j] - sums[j])

        return tuning.PENALTY_GAP * self.rho * self.axis.sum(chi_squared)

    def least_weight(self, temperature: Value) -> Value:
        return 2 / (1 + sqrt(1 + 4 * self.rho / temperature))

    def penalty(self, sums: Array) -> Terms:
        logs, own = (
            self.axis.map(lambda k: safe_log(sums[k])),
            self.axis.map(lambda k: safe_log(self.weights[k])),
        )
        total = self.axis.sum(lambda k: sums[k] * (logs[k] - own[k] - 1) + self.weights[k])
        magnitude = self.axis.sum(lambda k: sums[k] * (abs(logs[k]) + abs(own[k]) + 1) + self.weights[k])
        return Terms(self.rho * total, self.rho * magnitude)

    def _dual_term(self, k: Block, potential: Operand) -> Value:
        return -self.rho * self.weights[k] * expm1(-potential / self.rho)

    def _furthest(self) -> Value:
        return tuning.PENALISED_REACH * self.rho


class CappedRows(Exact):
    """Row sums at most `weights`, adding up to `total`. The largest potential is the total's multiplier."""

    has_fixed_sums = False

    def __init__(self, weights: Array, total: Value) -> None:
        super().__init__(weights)
        self.total, self.multiplier = total, self.axis.layout.variable(-math.inf)

    def dual(self, potential: Entries) -> Terms:
        multiplier = self.axis.max(potential)
        terms, magnitude = super().dual(lambda i: potential(i) - multiplier)
        return Terms(terms + multiplier * self.total, magnitude + abs(multiplier) * self.total)

    def reach(self, minima: Array) -> Value:
        """To within a factor of 4."""
        level = self.axis.layout.variable(super().reach(minima))

        def carries(cost: Value) -> Value:
            return self.axis.sum(lambda i: select(minima[i] <= cost, self.weights[i], 0.0)) >= self.total

        for _ in repeat_while(lambda: (level.value > TINY) & carries(level.value / 4)):
            level.value = self.axis.max(lambda i: select(minima[i] <= level.value / 4, minima[i], 0.0))
        return level.value

    def respond(self, gibbs: Gibbs) -> Response:
        """Newton's method on the total, which is concave and piecewise linear in `exp(multiplier / reg)`."""
        axis, reg, multiplier = self.axis, gibbs.temperature, self.multiplier
        soft_minimum, sums = axis.map(gibbs.soft_minimum), axis.array()
        lowest, highest = axis.min(soft_minimum) + reg * log(self.total / self.mass), axis.max(soft_minimum)
        multiplier.value = clamp(multiplier.value, lowest, highest)
        coldness, state = 1 / reg, axis.layout.state(open=True, turns=0, retreat=reg, full=0.0, rest=0.0)
        for _ in repeat_while(lambda: state.open):
            sums.fill(
                lambda i: self.weights[i] * exp(smaller((multiplier.value - soft_minimum[i]) * coldness, 0.0))
            )
            full = axis.sum(lambda i: select(soft_minimum[i] < multiplier.value, sums[i], 0.0))
            rest = axis.sum(lambda i: select(soft_minimum[i] < multiplier.value, 0.0, sums[i]))
            guess = multiplier.value + reg * (safe_log(self.total - full) - safe_log(rest))
            guess = clamp(select(full < self.total, guess, multiplier.value - state.retreat), lowest, highest)
            moves = abs(guess - multiplier.value) > 4 * UNIT * abs(multiplier.value)
            wrong = abs(full + rest - self.total) > _THRESHOLD_ERROR * self.total * axis.depth()
            state.turns, state.retreat = state.turns + 1, 2 * state.retreat
            state.open = wrong & moves & (state.turns <= axis.capacity + _SPARE_TURNS)
            multiplier.value, state.full, state.rest = select(state.open, guess, multiplier.value), full, rest
        stretch = clamp((self.total - state.full) / (state.rest + TINY), 0.0, 2.0)
        sums.fill(
            lambda i: select(
                soft_minimum[i] < multiplier.value, sums[i], smaller(sums[i] * stretch, self.weights[i])
            )
        )
        return Response(
            soft_minimum,
            axis.map(lambda i: smaller(soft_minimum[i], multiplier.value)),
            state.full + state.rest,
            sums,
        )


class CappedColumns(Exact):
    """Column sums at most `weights`, so potentials at most 0."""

    def potential(self, gibbs: Gibbs, j: Block) -> Value:
        """The backward pass tells the columns with room by a potential of exactly 0."""
        potential = gibbs.potential(j)
        return select(potential > -4 * UNIT * abs(gibbs.anchor[j]), 0.0, potential)

    def project(self, potential: Value) -> Value:
        return smaller(potential, 0.0)

    def project_offset(self, gibbs: Gibbs, j: Block, offset: Value) -> Value:
        return smaller(offset, gibbs.anchor[j] * (-1 / gibbs.temperature))

    def residual(self, gibbs: Gibbs, j: Block, wanted: Value, held: Value) -> Value:
        room = exp(self.potential(gibbs, j) * (-1 / gibbs.temperature))
        return abs(smaller(wanted, larger(held, 1e-300) * room) - held)
