"""The gradient in a tree's payoffs, by the conjugate gradients of `_problems/tree/gradients.py`."""

from ....status import Status
from ...staging import Buffer, Run, Value, fma, repeat_while, select, when
from ...tasks import Ending, Outcomes, TreeGiven, TreeGradient, TreeLevels, TreeSeeds
from ..batches import Batch
from ..endings import instance_scopes
from ..layouts import AlongRows, Array, Block
from ..program.intake import read_or
from ..salvage import Output, salvage_gradient
from .kernel import take_in
from .passes import Side, total

_SHRINK = 1e-16
"""Of the squared residual."""


class _Player:
    """At the equilibrium. `adjoint` starts as the policy's cotangent, made into one of the gains."""

    def __init__(self, side: Side, policy: Buffer, on_plan: Buffer, on_policy: Buffer) -> None:
        self.side, axis = side, side.sequences
        self.policy = side.normalise(own := axis.read(policy), own)
        self.plan, self.on_plan = side.spread_down(self.policy, axis.array()), read_or(axis, on_plan, 0.0)
        side.means(self.policy, seed := read_or(axis, on_policy, 0.0))
        self.adjoint = side.spread_down(
            self.policy, axis.array(), lambda s: self.policy[s] * side.advantage(seed, s)
        )
        self.gains, self.change = axis.array(), axis.array()

    def respond(self, gains: Array) -> Array:
        """The change in the plan, for one in the `gains`."""
        side = self.side
        side.gather_up(gains, lambda actions, totals: total(actions(), lambda s: self.policy[s] * totals[s]))
        return side.spread_down(
            self.policy, self.change, lambda s: self.plan[s] * side.advantage(side.totals, s)
        )


def pull_back(
    run: Run,
    batch: Batch,
    rows: TreeLevels,
    cols: TreeLevels,
    given: TreeGiven,
    seeds: TreeSeeds,
    outcomes: Outcomes,
    out: TreeGradient,
) -> None:
    layout, salvage = AlongRows(run), salvage_gradient(seeds.status, [Output(out.payoffs, (rows.leaves,))])
    for scope in instance_scopes(layout, batch, outcomes, salvage):
        scope.require(layout.read(seeds.status) < Status.INFEASIBLE)
        sides = take_in(scope, rows, cols, given).sides
        row = _Player(sides[0], given.init_row, seeds.on_row, seeds.on_row_policy)
        col = _Player(sides[1], given.init_col, seeds.on_col, seeds.on_col_policy)
        is_solved, on_value = _solve(row, col, batch.budget), layout.read_optional(seeds.on_value, 0.0)

        def gradient(leaf: Block) -> Value:
            i, j = (own.places.pointer.load(leaf.position, leaf.inside) for own in (rows, cols))
            x, alpha, y, beta = (
                own.pointer.load(place, leaf.inside)
                for own, place in ((row.plan, i), (row.adjoint, i), (col.plan, j), (col.adjoint, j))
            )
            return sides[0].leaves.reader(given.chance)(leaf) * (fma(on_value, x, alpha) * y - x * beta)

        sides[0].leaves.write(out.payoffs, gradient)
        scope.ending.value = select(is_solved, Ending.CONVERGED, Ending.UNFINISHED)


def _solve(row: _Player, col: _Player, budget: Value) -> Value:
    """`alpha = J_row (on_row - A beta)` and `beta = J_col (on_col + A^T alpha)`, into the adjoints."""
    axis, direct = row.side.sequences, col.adjoint.axis.map(col.adjoint)

    def update_col() -> Array:
        losses = col.side.multiply(row.adjoint, col.gains)
        change = col.respond(losses.fill(lambda s: col.on_plan[s] - losses[s]))
        return col.adjoint.fill(lambda s: direct[s] + change[s])

    pushed = row.side.multiply(update_col(), row.gains)
    residual = axis.map(lambda s: row.on_plan[s] - pushed[s])
    preimage, direction = axis.map(residual), axis.map(row.respond(residual))
    first = axis.sum(lambda s: residual[s] * direction[s])
    state = axis.layout.state(size=first, steps=0)
    for _ in repeat_while(lambda: (state.size > _SHRINK * first) & (state.steps < budget)):
        pushed = row.side.multiply(col.respond(col.side.multiply(direction, col.gains)), row.gains)
        image = pushed.fill(lambda s: preimage[s] - pushed[s])
        length = state.size / axis.sum(lambda s: direction[s] * image[s])
        row.adjoint.fill(lambda s: fma(length, direction[s], row.adjoint[s]))
        descent = row.respond(residual.fill(lambda s: fma(-length, image[s], residual[s])))
        size = axis.sum(lambda s: residual[s] * descent[s])
        carry, state.size, state.steps = size / state.size, size, state.steps + 1
        direction.fill(lambda s: fma(carry, direction[s], descent[s]))
        preimage.fill(lambda s: fma(carry, preimage[s], residual[s]))
    with when(state.steps > 0):
        update_col()
    return (state.size <= _SHRINK * first) | (first <= 0)
