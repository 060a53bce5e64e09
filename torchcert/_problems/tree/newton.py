"""Finish a game tree with Newton steps along the central path, as for a matrix but with sparse solves."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import where
from ..._core.numerics import dot, safe_log
from ..._maths.treeplex import SequenceForm
from ..game.records import Finished
from .certifier import Players
from .conditions import System

_STEPS = 80
_SPENT_BARRIER = 1e-17
_PATIENCE = 8
"""The steps that are still taken once the barrier is at rounding."""

Policies = tuple[Tensor, Tensor]


class _Iterate(NamedTuple):
    unknowns: Tensor
    slack: Tensor
    """The multiplier of each sequence's lower limit."""

    @property
    def plans(self) -> Tensor:
        return self.unknowns[:, : self.slack.shape[1]]

    def barrier(self) -> Tensor:
        return dot(self.plans, self.slack)

    def reach(self, change: "_Iterate") -> Tensor:
        """The share of `change` that keeps it inside."""
        steepest = torch.maximum(-change.plans / self.plans, -change.slack / (self.slack + 1e-300))
        return 0.99 / steepest.amax(-1, keepdim=True).clamp(min=0.99)

    def moved(self, change: "_Iterate", length: Tensor) -> "_Iterate":
        return _Iterate(*(torch.addcmul(own, length, step) for own, step in zip(self, change)))


def polish(
    system: System, players: Players, start: Policies, gap: Callable[[Policies], Tensor], goal: Tensor
) -> Finished:
    """Policies at least as good as `start`, for payoffs of unit range."""
    best, least, idle = start, gap(start), torch.zeros_like(goal)
    temperature = torch.cat([player.temperature.expand_as(player.legal) for player in players], 1)
    point, steps = _centre(system, players), torch.zeros_like(goal, dtype=torch.int64)
    for step in range(_STEPS):
        running = (least > goal) & (idle < _PATIENCE)
        if not bool(running.any()):
            break
        steps += running
        previous, point = point, _step(system, players, temperature, point)
        barrier = point.barrier().nan_to_num(0.0)
        idle += barrier < _SPENT_BARRIER
        # The gap is about the barrier, so until that is small there is nothing to measure.
        is_near = running & ((barrier < (1e4 * goal).clamp(min=1e-9)) | (step == _STEPS - 1))
        for trial in _trials(players, temperature, previous, point) if bool(is_near.any()) else ():
            trial_gap = gap(trial)
            better = is_near & (trial_gap < least) & (least > goal)
            best = where(better, trial[0], best[0]), where(better, trial[1], best[1])
            least = torch.where(better, trial_gap, least)
    return Finished(*best, steps)


def approach(system: System, players: Players, barrier: float) -> Finished:
    """A point of the central path of a game without temperatures, with so small a barrier."""
    point = _centre(system, players)
    steps = point.slack.new_zeros(len(point.slack), dtype=torch.int64)
    for _ in range(_STEPS):
        if not bool((is_running := point.barrier() > barrier).any()):
            break
        steps += is_running
        moved = _step(system, players, torch.zeros_like(point.slack), point)
        is_better = is_running & moved.barrier().isfinite()
        point = _Iterate(*(where(is_better, new, old) for new, old in zip(moved, point)))
    return Finished(*_policies(players, point.plans), steps)


def centre_of(form: SequenceForm) -> Tensor:
    """The plans that maximise `sum log x` play each action in proportion to the sequences below it."""
    plans, values = [], []
    for tree in form.trees:
        sizes = tree.gather_up(form.chance.new_ones(1, tree.size), lambda _, below: below.sum(-1))
        plans.append(tree.spread_down(tree.policy(sizes)))
        values.append(tree.set_sums(sizes) / tree.set_sums(plans[-1]))
    point = torch.cat(plans, 1)
    return torch.cat([point, torch.cat(values, 1) / point.shape[1]], 1)


def _centre(system: System, players: Players) -> _Iterate:
    own = system.conditions
    unknowns = centre_of(own.form).expand(len(players[0].legal), -1)
    return _Iterate(
        unknowns, (1 / own.sequences / unknowns[:, : own.sequences]).masked_fill(own.is_root, 0.0)
    )


def _step(system: System, players: Players, temperature: Tensor, point: _Iterate) -> _Iterate:
    """Mehrotra's predictor and corrector."""
    plans, slack, is_root = point.plans, point.slack, system.conditions.is_root
    solver = system.solver if players[0].entropic == players[1].entropic else system.undamped_solver
    solve = solver(slack / plans + system.curvature(plans, temperature))
    residual = -system.coupling(point.unknowns)
    if any(player.entropic for player in players):
        residual -= system.padded(temperature * safe_log(torch.cat(_policies(players, plans), 1)))

    def towards(products: Tensor) -> _Iterate:
        pull = (products / plans).masked_fill(is_root, 0.0)
        change = solve(residual + system.padded(pull))
        return _Iterate(change, pull - slack - slack * change[:, : slack.shape[1]] / plans)

    guess, barrier = towards(torch.zeros_like(slack)), point.barrier()
    length = point.reach(guess)
    centring = (point.moved(guess, length).barrier() / barrier).pow(3).clamp(1e-3, 1.0)
    target = (centring * barrier / slack.shape[1])[:, None]
    change = towards(target - length * guess.plans * guess.slack)
    return point.moved(change, point.reach(change))


def _trials(players: Players, temperature: Tensor, previous: _Iterate, point: _Iterate) -> Iterator[Policies]:
    """First without the sequences that are falling faster than their slacks, which will not be played."""
    inner = _policies(players, point.plans)
    if not all(player.entropic for player in players):
        is_played = (point.plans / previous.plans > point.slack / previous.slack) | (temperature > 0)
        rows, cols = (point.plans * is_played).split([player.tree.size for player in players], 1)
        yield players[0].tree.policy(rows, inner[0]), players[1].tree.policy(cols, inner[1])
    yield inner


def _policies(players: Players, plans: Tensor) -> Policies:
    row, col = plans.split([player.tree.size for player in players], 1)
    return players[0].strategy(row), players[1].strategy(col)
