"""Proofs that a point which meets the constraints exactly lies near `x`.

If the rows of `M` are independent, then `M d = r` has a solution no longer than `|r|` over their least
singular value. So rounding can be mended, as long as the mending breaks no other constraint.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import choose, take
from ...._core.numerics import INF, length, ratio, roundoff
from ..linear.definite import least_eigenvalue
from ..linear.matrices import Dense, Matrix, joined
from ..program import FAR, Point, Program, Residuals

Solve = Callable[[Program], Point]
"""For the auxiliary programs, whose solutions are only proposals."""

_GRID, _LARGEST_ON_GRID = 2.0**-16, 2.0**20
"""Sums of products of multiples of the first are not rounded, while their terms stay under the second."""

_UNDERFLOW = 1e-300
_NEAR = 1e-9
_OUT_OF_REACH = 1e7
"""In margins. The search for a way inwards leaves out the constraints that are further off."""


class Repair(NamedTuple):
    """A feasible point lies within `radius` of `x + move` in each coordinate."""

    move: Tensor
    radius: Tensor
    is_met: Tensor
    """The rows that it meets with equality."""
    is_proven: Tensor


def excess_error(program: Program, x: Tensor, residuals: Residuals) -> Tensor:
    """A bound on the rounding of each row's excess."""
    error = program.rounding * residuals.row_terms
    is_live = program.C.magnitudes().times((x != 0).double()) > 0
    is_whole = _on_grid(x)
    if bool(is_whole.any()):
        is_whole = is_whole & _on_grid(program.C.values) & _on_grid(program.rhs)
    is_exact = ~is_live | (is_whole[:, None] & (residuals.row_terms < _LARGEST_ON_GRID))
    return (error + _UNDERFLOW).masked_fill(is_exact, 0.0)


def worst_excess(program: Program, excess: Tensor, error: Tensor) -> Tensor:
    return torch.where(program.is_equation, excess.abs(), excess) + error


def prove_feasible(program: Program, point: Point, residuals: Residuals, solve: Solve) -> Repair:
    x, excess = point.x, residuals.excess
    error = excess_error(program, x, residuals)
    worst = worst_excess(program, excess, error)
    repair = Repair(
        torch.zeros_like(x), torch.zeros_like(x), torch.zeros_like(program.is_equation), (worst <= 0).all(1)
    )
    is_tight = program.is_equation | (worst > -_NEAR * residuals.row_terms)
    for is_first in True, False:
        rows = (~repair.is_proven).nonzero()[:, 0]
        if len(rows):
            own = take((program, x, excess, error), rows)
            found = _on_face(*own, is_tight[rows]) if is_first else _by_way_of_inside(*own, solve)
            repair = Repair(*(old.index_copy(0, rows, new) for old, new in zip(repair, found)))
    return choose(repair.is_proven, repair, repair._replace(move=0 * x, radius=0 * x))


def _on_face(program: Program, x: Tensor, excess: Tensor, error: Tensor, is_tight: Tensor) -> Repair:
    """Make the tight rows exact. Each variable moves in proportion to its room."""
    room = torch.minimum(x - program.lo, program.hi - x).minimum(_extent(x))
    needed = (excess.abs() + error) * is_tight
    share = _mending(program.C, is_tight, room)(needed)
    radius = share[:, None] * room
    rest_holds = is_tight | (excess + error + 2 * program.C.magnitudes().times(radius) <= 0)
    return Repair(0 * x, radius, is_tight, (share <= 0.5) & rest_holds.all(1))


def _by_way_of_inside(program: Program, x: Tensor, excess: Tensor, error: Tensor, solve: Solve) -> Repair:
    """Move to where every inequality and limit has room to spare, and mend the equations there."""
    C, sizes, moves = program.C, program.C.magnitudes(), (program.lo < program.hi).double()
    mending = _mending(C, program.is_equation, moves)
    norms, worst = sizes.times(moves), worst_excess(program, excess, error)
    rough = ratio(2 * error + 1e-2 * worst.relu(), norms).amax(1)
    margin = 8 * torch.maximum(rough, mending(error + 1e-2 * worst.relu()))[:, None]
    hopeful = ((margin[:, 0] > 0) & (margin[:, 0] < INF)).nonzero()[:, 0]
    move = torch.zeros_like(x)
    if len(hopeful):
        rhs = torch.where(program.is_equation, -excess / margin, -worst / margin - norms * (worst > -FAR / 2))
        lo, hi = (moves * ((own - x) / margin + side) for own, side in ((program.lo, 1), (program.hi, -1)))
        inside = replace(
            program.with_objective(0 * x, 1.0),
            rhs=rhs.masked_fill(rhs > _OUT_OF_REACH * norms, FAR).masked_fill(norms == 0, 0.0),
            lo=lo.minimum(hi).masked_fill(lo < -_OUT_OF_REACH, -FAR),
            hi=hi.masked_fill(hi > _OUT_OF_REACH, FAR),
        )
        move[hopeful] = margin[hopeful] * solve(take(inside, hopeful)).x
    error = error + program.rounding * (sizes.times(move.abs()) + excess.abs() * (norms > 0))
    worst = worst_excess(program, excess + C.times(move), error)
    radius = mending(worst)[:, None] * moves
    rows_hold = program.is_equation | (worst + 2 * sizes.times(radius) <= 0)
    spare = 2 * radius + roundoff(0) * move.abs()
    limits_hold = joined(x - program.lo + move >= spare, program.hi - x - move >= spare)
    return Repair(move, radius, program.is_equation, rows_hold.all(1) & limits_hold.all(1))


def _mending(C: Matrix, chosen: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
    """From residuals of the `chosen` rows to the length of a `d` for which `C (weights d)` cancels them.

    A row without an entry is left out, and has to need nothing.
    """
    norms = C.squares().times(weights.square()).sqrt()
    inverse_norms = torch.where(chosen & (norms > 1e-140), 1 / norms, 0.0)
    counts = (inverse_norms > 0).sum(1)
    is_possible, least = counts <= (weights > 0).sum(1), torch.ones_like(norms[:, 0])
    if most := int((counts * is_possible).max()):
        rows = C.scaled(inverse_norms, weights)
        if isinstance(rows, Dense) and most < C.shape[0]:
            kept = inverse_norms.topk(most, 1).indices[:, :, None].expand(-1, -1, C.shape[1])
            rows = Dense.of(rows.values.gather(1, kept))
        if (gram := rows.gram()) is None:  # Gershgorin's bound needs only products
            sizes = rows.magnitudes()
            least = 2 - sizes.times(sizes.transposed().row_sums()).amax(1) * (1 + 4 * roundoff(C.longest))
        else:
            least = least_eigenvalue(gram) - 2 * roundoff(C.longest) * gram.longest
    is_possible = is_possible & (least > 0)

    def mending(residuals: Tensor) -> Tensor:
        is_stuck = (chosen & (inverse_norms == 0) & (residuals > 0)).any(1)
        needed = 1.01 * length(residuals * inverse_norms)
        return (
            torch.where(is_possible, needed / least.sqrt(), INF)
            .masked_fill(needed == 0, 0.0)
            .masked_fill(is_stuck, INF)
        )

    return mending


def _extent(x: Tensor) -> Tensor:
    return x.abs().amax(1, keepdim=True) + 2.0**-30


def _on_grid(entries: Tensor) -> Tensor:
    return ((entries / _GRID).frac() == 0).flatten(1).all(1)
