"""How a quantal response equilibrium answers a change in the gains, as in `_problems/game/adjoint.py`.

With `J` the Jacobian of a player's softmax, `alpha = J_row (on_row - A beta)` and
`(J_col^-1 + A^T J_row A) beta = on_col + A^T J_row on_row`. Conjugate gradients preconditioned with `J_col`
carry each direction's preimage along, so nothing is inverted.
"""

from collections.abc import Callable
from typing import NamedTuple

from ...staging import Operand, Value, fma, repeat_while
from ..layouts import Array
from ..matrices import Matrix


class Softmax(NamedTuple):
    strategy: Array
    temperature: Value

    def centred(self, vector: Array) -> Array:
        """In place. The Jacobian does not see the difference."""
        mean = self.strategy.axis.sum(lambda k: self.strategy[k] * vector[k])
        return vector.fill(lambda k: vector[k] - mean)

    def jacobian(self, centred: Array) -> Array:
        coldness = 1 / self.temperature
        return centred.axis.map(lambda k: self.strategy[k] * centred[k] * coldness)


class Adjoint(NamedTuple):
    alpha: Array
    beta: Array
    lost_gains: Array
    """`A beta`"""
    is_solved: Value


def solve_adjoint(
    matrix: Matrix,
    row: Softmax,
    col: Softmax,
    on_row: Array,
    on_col: Array,
    goal: Callable[[Value], Operand],
    budget: Value,
) -> Adjoint:
    """`goal` gives the squared residual to reach, from the first."""
    rows, columns = matrix.rows, matrix.columns
    beta, image, gains = columns.map(0.0), columns.array(), rows.map(0.0)
    matrix.combine(row.jacobian(row.centred(on_row)).__getitem__, image)
    residual = columns.map(lambda j: image[j] + on_col[j])
    direction, preimage = col.jacobian(col.centred(residual)), columns.map(residual)
    first = columns.sum(lambda j: residual[j] * direction[j])
    state, least = columns.layout.state(size=first, steps=0), goal(first)
    for _ in repeat_while(lambda: (state.size > least) & (state.steps < budget)):
        matrix.times(direction, gains)
        matrix.combine(row.jacobian(row.centred(gains)).__getitem__, image)
        image.fill(lambda j: image[j] + preimage[j])
        length = state.size / columns.sum(lambda j: direction[j] * image[j])
        beta.fill(lambda j: fma(direction[j], length, beta[j]))
        descent = col.jacobian(col.centred(residual.fill(lambda j: fma(image[j], -length, residual[j]))))
        size = columns.sum(lambda j: residual[j] * descent[j])
        carry = size / state.size
        direction.fill(lambda j: fma(direction[j], carry, descent[j]))
        preimage.fill(lambda j: fma(preimage[j], carry, residual[j]))
        state.size, state.steps = size, state.steps + 1
    matrix.times(beta, gains)
    return Adjoint(
        row.jacobian(row.centred(rows.map(lambda i: on_row[i] - gains[i]))), beta, gains, state.size <= least
    )
