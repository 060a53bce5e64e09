"""The exact solution of a program: interior-point steps find the active set, and Newton steps solve on it."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...._core.batch import choose, take
from ...._core.memory import keep_tiles_in_heap
from ...._core.numerics import scattered
from ...._driver.search import run_search
from ..linear.systems import System
from ..program import Point, Program
from .active import ActiveSet, Best, infinite_where, polish
from .interior import InteriorSearch, has_slack, start

_GOALS = 1e-4, 1e-7, 1e-10, 1e-13, 1e-17
"""After each, the active set is tried."""

_MOST_STEPS, _ROUNDS, _WARM_ROUNDS = 150, 4, 6

_DEAREST = 1e7
"""A greater cost is a mask as a rule, and this one leads to the same active set."""

_FAR_STARTS = 1e5, 1e10
"""A path from so much further out is longer, but gets through where the scale has been misjudged."""


def solve_exactly(program: Program, guess: Point | None = None, *, persists: bool = True) -> Best:
    """As near as it gets, by one try or by all. Where only products are affordable, it takes a `guess`."""
    keep_tiles_in_heap()
    best, systems = Best.at(program, program.origin() if guess is None else guess), program.systems()
    tries = [partial(_polish_guess, systems[0])] * (guess is not None)
    if systems[0].is_direct:
        cold = [
            (systems[0], 1.0),
            *((system, 1.0) for system in systems[1:]),
            *((systems[-1], own) for own in _FAR_STARTS),
        ]
        tries += [partial(_follow_path, *own) for own in cold[: None if persists else 1]]
    at_once = min(system.instances_at_once for system in systems)
    for turn, attempt in enumerate(tries):
        is_open = best.is_poor() if turn > (guess is not None) else best.missing(program)
        for rows in is_open.nonzero()[:, 0].split(at_once):
            if len(rows):
                best = best.including(rows, attempt(*take((program, best), rows)))
    return best


def at_a_vertex(program: Program, best: Best, allowed: float) -> Best:
    """Where a linear program has a whole face of solutions, go to a corner of it."""
    is_linear = (program.weight * program.Q.diagonal() == 0).all(1) & (best.error <= allowed)
    active = ActiveSet.at(program, best.point)
    is_held = active.at_lo | active.at_hi
    rows = (is_linear & ~is_held.all(1)).nonzero()[:, 0]
    if program.entropy is not None or len(rows) == 0:
        return best
    own, (x, duals), active, is_held = take((program, best.point, active, is_held), rows)
    residuals = own.residuals(Point(x, duals))
    tight = active.rows | (residuals.excess >= -own.rounding * residuals.row_terms)
    system = own.systems()[0]
    weights = has_slack(own) * (1 + scattered(duals.shape[1] + 2 * x.shape[1], x.device))
    on_rows, on_lo, on_hi = weights.split([duals.shape[1], x.shape[1], x.shape[1]], 1)
    slope = on_lo - on_hi / 4 - own.C.transposed_times(on_rows)  # of a sum of slacks, which has a least value
    move = own.solver(system, infinite_where(is_held), infinite_where(~tight))(slope, 0 * duals)[0]
    flat = (move.abs().amax(1) > 1e-3 / system.damping).nonzero()[:, 0]
    if len(flat) == 0 or not system.is_direct:
        return best
    lo, hi = torch.where(is_held, x, own.lo), torch.where(is_held, x, own.hi)
    face = take(replace(own.with_objective(slope), is_equation=tight, lo=lo, hi=hi), flat)
    corner, rows = solve_exactly(face), rows[flat]
    found = Best.at(take(program, rows), Point(corner.point.x, duals[flat]))
    earlier = take(best, rows)
    return best.replaced(
        rows,
        choose(found.error > (4 * earlier.error).clamp(own.exact, allowed), earlier, found)._replace(
            steps=earlier.steps + corner.steps
        ),
    )


def _polish_guess(system: System, program: Program, best: Best) -> Best:
    return polish(program, system, best.point, ActiveSet.at(program, best.point), _WARM_ROUNDS)


def _follow_path(system: System, reach: float, program: Program, best: Best) -> Best:
    tame = replace(program, q=program.q.clamp(-_DEAREST * reach**3, _DEAREST * reach**3))
    best, iterate = best._replace(steps=0 * best.steps), start(tame, system, reach)
    index = torch.arange(len(best.error), device=best.error.device)
    for goal in _GOALS:
        search = InteriorSearch(tame, system, iterate, goal)
        iterate, steps = run_search(search, torch.full_like(index, _MOST_STEPS))
        active = _guess_at(program, iterate.forces > iterate.slacks)
        found = polish(
            program,
            system,
            iterate.point(),
            active,
            _ROUNDS if goal < 1e-6 or program.entropy is not None else 2,
        )
        best = best.including(index, found._replace(steps=found.steps + steps))
        is_open = found.missing(program) if goal > 1e-9 else found.is_poor()
        rows = (is_open & ~iterate.is_stuck & (steps < _MOST_STEPS)).nonzero()[:, 0]
        if len(rows) == 0:
            break
        program, tame, iterate, index = take((program, tame, iterate, index), rows)
    return best


def _guess_at(program: Program, is_pressed: Tensor) -> ActiveSet:
    m, n = program.C.shape
    rows, at_lo, at_hi = is_pressed.split([m, n, n], 1)
    return ActiveSet(rows | program.is_equation, at_lo | (program.lo == program.hi), at_hi & ~at_lo)
