"""Newton's method on the two replies, from a certified potential."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import take, where
from ...._core.numerics import UNIT, dot
from ...._core.records import map_tensors
from ...scaling.marginals import Penalised
from ..variants import Balanced
from .jacobian import LEAST_DAMPING, Jacobian
from .links import MOST_GROUPS, Links
from .replies import Replies, Sides

_MOST_STEPS, _MOST_ROUNDS = 80, 25
SHORT = 1e-4
"""In units of `reg`. After so short a step the error is about its square."""
_ROUNDED = 1e-8
"""A misfit this small leaves only the links to be settled."""
_FIRST_REACH, _MOST_DAMPING = 4.0, 1e-4
_INEXACT = 1e-4
"""The share of the misfit that an iterative solve may leave."""
_BEARABLE = 1e-3
"""An error in the exponents that is safely within the promise."""
_HEAVY = 1e-12


class Reached(IntEnum):
    """How far the potentials are exact."""

    NO_DIGITS = 0
    """Beside huge costs that the plan pays, float64 cannot hold them."""
    NOTHING = 1
    ROWS = 2
    """Each point's sum is right, but nearly separate groups may lie wrongly to each other."""
    FIRM = 3
    LINKED = 4
    """All is exact, as at `FIRM`, but it took `Links`."""


class Refined(NamedTuple):
    g: Tensor
    reached: Tensor
    steps: Tensor | None = None
    """Those that it took to reach `ROWS`."""


class _Step(NamedTuple):
    change: Tensor
    """Newton's, beyond the plain reply and in units of `reg`."""
    length: Tensor
    misfit: Tensor
    noise: Tensor
    """What rounding does to the exponents of the entries that hold mass."""
    jacobian: Jacobian

    def is_firm(self) -> Tensor:
        """Whether neither the damping nor rounding can hide an error from it."""
        gain = self.jacobian.gain()
        return (gain * (self.misfit / 8 + LEAST_DAMPING) < 0.1) & (gain * self.noise < _BEARABLE)


@torch.no_grad()
def refine(sides: Sides, g: Tensor, goal: Tensor, last_step: float = SHORT) -> Refined:
    """Until each instance has reached its `goal`, which is `ROWS` or `FIRM`."""
    if sides.is_stored:
        return _joined([_refine(*take((sides, g, goal), piece), last_step) for piece in sides.pieces()])
    found = _refine(sides, g, goal, last_step)
    if not sides.can_be_stored or bool((found.reached >= goal).all()):
        return found
    parts = (take((sides, found.g, goal), piece) for piece in sides.pieces())
    return _joined([_refine(own.stored(), start, aim, last_step) for own, start, aim in parts])


def _joined(parts: list[Refined]) -> Refined:
    return map_tensors(lambda *fields: torch.cat(fields), *parts)


def _refine(sides: Sides, start: Tensor, goal: Tensor, last_step: float) -> Refined:
    g, reached, steps = _settle_rows(sides, start, goal, last_step)
    rows = ((reached == Reached.ROWS) & (goal > Reached.ROWS)).nonzero()[:, 0]
    if len(rows) and not sides.can_be_stored:
        g[rows], reached[rows], _ = _settle_weak(*take((sides, g), rows))
    return Refined(where(reached >= Reached.ROWS, g, start), reached, steps)


def _newton_step(sides: Sides, g: Tensor, reach: Tensor | None = None) -> _Step:
    """The damping keeps a step within twice its `reach`."""
    replies, (rows, columns), reg = Replies(sides, g), sides.constraints.sides, sides.reg
    live, cost_error = columns.weights > 0, 0.0 if sides.is_stored else sides.cost.error[:, None] / 8
    sizes = replies.f.abs().masked_fill(rows.weights == 0, 0.0)
    noise = (8 * UNIT * (g.abs() + replies.columns.gibbs.right(sizes) + 20 * reg) + cost_error) / reg
    plain = (replies.best_g - g) / reg * live
    # A point that huge costs shut out has no digits for exponents, and needs only those of its potential.
    blur = torch.where(noise < _BEARABLE, noise, noise + SHORT * g.abs() / reg)
    misfit = (plain.abs() - blur).relu().amax(-1)
    # In this form the residual of a group of columns is what they lack in all, which may be exactly 0.
    residual = torch.where(plain.abs() < 0.5, plain.expm1(), plain) * (noise < _BEARABLE)
    longest = 2 * (_FIRST_REACH if reach is None else reach.clamp(min=_FIRST_REACH))
    jacobian = Jacobian(replies, (misfit[:, None] / longest).clamp(LEAST_DAMPING, _MOST_DAMPING))
    change, is_solved = jacobian.solve(residual, _INEXACT * residual.norm(dim=-1))
    length = ((change.abs() - noise) * live).amax(-1).masked_fill(~is_solved, torch.inf)
    heavy = [
        sums > _HEAVY * sums.sum(-1, keepdim=True)
        for sums in (replies.row_sums, columns.balance(replies.best_g, g)[0])
    ]
    if isinstance(columns, Penalised):  # a column that no row can reach does without
        heavy[1] = heavy[1] & replies.is_reached
    noise = torch.maximum((8 * UNIT * sizes / reg * heavy[0]).amax(-1), (noise * heavy[1]).amax(-1))
    return _Step((change - residual) * live, length, misfit, noise, jacobian)


def _moved(step: _Step, reach: Tensor | float) -> Tensor:
    replies = step.jacobian.replies
    change = replies.sides.reg * step.change.clamp(-reach, reach)  # type: ignore[arg-type]
    return replies.sides.constraints.columns.project(replies.best_g + change)


def _settle_rows(sides: Sides, start: Tensor, goal: Tensor, last_step: float) -> Refined:
    g, reached, steps = start.clone(), torch.full_like(goal, Reached.NOTHING), torch.zeros_like(goal)
    pending, previous = torch.arange(len(g), device=g.device), torch.zeros_like(g)
    reach = torch.full_like(sides.reg, _FIRST_REACH)
    kept, kept_misfit = start, torch.full_like(g[:, 0], torch.inf)
    for _ in range(_MOST_STEPS):
        step = _newton_step(sides, here := g[pending], reach)
        steps[pending] += 1
        # A group that is carried far to find a link can be carried past it. Then it goes half the way back.
        overshot = step.misfit > kept_misfit + 2 * _FIRST_REACH
        kept, kept_misfit = where(overshot, kept, here), where(overshot, kept_misfit, step.misfit)
        is_short, is_lost = step.length <= last_step, ~(step.noise < _BEARABLE)
        is_done = is_short | (step.misfit <= _ROUNDED)
        turned = dot(step.change.clamp(-reach, reach), previous)[:, None] < 0
        reach = torch.where(
            turned, reach / 3, torch.where(previous.abs().amax(-1, keepdim=True) >= reach, 2 * reach, reach)
        )
        reach = where(overshot, (here - kept).abs().amax(-1, keepdim=True) / (4 * sides.reg), reach)
        previous = step.change.clamp(-reach, reach) * ~overshot[:, None]
        g[pending] = where(overshot, (here + kept) / 2, _moved(step, reach * (is_short | ~is_done)[:, None]))
        level = torch.where(is_done, Reached.ROWS, Reached.NOTHING)
        if bool((is_short & (goal[pending] > Reached.ROWS)).any()):
            level = level.masked_fill(is_short & step.is_firm(), Reached.FIRM)
        reached[pending] = level.masked_fill(is_lost, Reached.NO_DIGITS)
        is_stuck = step.length.isinf() & sides.can_be_stored
        if len(rows := (~(is_done | is_lost | is_stuck)).nonzero()[:, 0]) == 0:
            break
        if len(rows) < len(pending):
            state = sides, pending, reach, previous, kept, kept_misfit
            sides, pending, reach, previous, kept, kept_misfit = take(state, rows)
    return Refined(g, reached, steps)


def _settle_weak(sides: Sides, start: Tensor) -> Refined:
    """Go on from `ROWS`. Instances that do not get further stay as they were."""
    has_links = sides.is_stored and isinstance(sides.constraints, Balanced)
    has_links = has_links and Links(sides, start).count <= MOST_GROUPS
    take_round, level = (_linked_round, Reached.LINKED) if has_links else (_plain_round, Reached.FIRM)
    g, pending = start.clone(), torch.arange(len(start), device=start.device)
    reached = torch.full_like(pending, Reached.ROWS)
    for _ in range(_MOST_ROUNDS):
        g[pending], is_exact, is_hopeless = take_round(sides, g[pending])
        reached[pending] = torch.where(is_exact & ~is_hopeless, level, Reached.ROWS)
        if len(rows := (~(is_exact | is_hopeless)).nonzero()[:, 0]) == 0:
            break
        sides, pending = take(sides, rows), pending[rows]
    return Refined(where(reached > Reached.ROWS, g, start), reached)


def _plain_round(sides: Sides, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    step = _newton_step(sides, g)
    is_exact = (step.length <= _BEARABLE) & step.is_firm()
    return _moved(step, _FIRST_REACH), is_exact, ~is_exact & ((step.misfit == 0) | step.length.isinf())


def _linked_round(sides: Sides, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rounding makes Newton's step move whole groups, which their links then put back."""
    step = _newton_step(sides, g)
    links = Links(sides, moved := _moved(step, _FIRST_REACH))
    shift, is_balanced = links.balancing_shift()
    moved = moved + sides.reg * shift
    return moved, links.stretch((moved - g) / sides.reg) <= SHORT + 8 * step.noise, ~is_balanced
