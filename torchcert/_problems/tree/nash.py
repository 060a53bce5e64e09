"""A whole call of a tree without temperatures in Numba, forward or backward."""

import numpy as np
import torch
from torch import Tensor

from ..._core import tuning
from ..._core.batch import batch_size, expand
from ..._core.numerics import INF, roundoff, unit
from ..._core.settings import Settings
from ..._driver.certificate import Outcome
from ..._kernels import trees
from ..._kernels.threads import share_out
from ..._kernels.trees import as_array
from ..._ops.certified import Fused, Pulled, Rest
from ...status import Status
from .problem import CROSSOVER_BARRIER, EXACT_BUDGET, EXACT_GAP
from .records import Cotangents, Inputs, Solution
from .structure import Structure

_WORK = 2000
"""The usual operations for each leaf."""

_ROUGH_GAP, _ROUGH_BUDGET = 1e-3, 150
"""From a cold start, so many steps get to about this gap, and cost about as much as the exact answer."""


def solve_nash(
    structure: Structure, inputs: Inputs, size: int, settings: Settings, roundings: int
) -> Fused[Inputs, Solution] | None:
    """The method's first steps, the central path, the simplex method and the certificate."""
    from ..._kernels.trees import nash, path, search, vertices  # on first use, since they import Numba

    if (tree := structure.on_host) is None:
        return None
    sides, rules, (n, m) = tree.program.sides, trees.rules(), (own.size for own in structure.form.trees)
    payoffs, chance = as_array(expand(inputs.payoffs.detach().double(), size)), tree.conditions.chance
    sequences, leaves = 2 * roundoff(roundings), payoffs.shape[1]
    allowances = nash.Allowances(
        sequences, roundoff(0), 64 * roundoff(leaves + 1), unit(settings.dtype), tuning.FAR_PAYOFF
    )

    def solve(
        payoffs: np.ndarray, row: np.ndarray, col: np.ndarray, counts: np.ndarray, *found: np.ndarray
    ) -> None:
        entries, reports, numbers = np.empty_like(payoffs), np.empty((len(payoffs), 4)), found[2]
        nash.take_in(chance, payoffs, entries, numbers)
        tasks = np.empty((len(payoffs), 5))
        tasks[:] = 0.0, 0.0, EXACT_GAP, tuning.TREE_PROXIMAL_WEIGHT, EXACT_BUDGET
        goals, budgets = tasks[:, 2], tasks[:, 4]
        np.fmax(goals, 0.9 * numbers[:, nash.TOL].clip(max=1e30) / (numbers[:, nash.SCALE] + 1e-30), goals)
        is_in_reach = goals > (_ROUGH_GAP if inputs.init_row is None else CROSSOVER_BARRIER)
        budgets[is_in_reach] = min(_ROUGH_BUDGET, settings.max_iter)
        search.solve(*sides, rules, entries, tasks, row, col, reports)
        steps, plans = (reports[:, 0] <= goals) * -1, (row[:, None], col[:, None])
        path.approach(*sides, tree.conditions, CROSSOVER_BARRIER, entries, *plans, steps)
        pivots = np.minimum(steps, 0)
        vertices.solve(*sides, tree.program.layout, tree.program.simplex, entries, *plans, pivots)
        nash.certify(*sides, chance, allowances, payoffs, *plans, *found)
        counts[:, 0], counts[:, 1] = reports[:, 3], np.maximum(steps, 0) + np.maximum(pivots, 0)

    guesses = zip(structure.form.trees, tree.uniform, (inputs.init_row, inputs.init_col))
    starts = [
        np.tile(uniform, (size, 1))
        if guess is None
        else as_array(own.policy(expand(guess, size).nan_to_num(0.0, 0.0, 0.0).clamp(0.0, 1e100)))
        for own, uniform, guess in guesses
    ]
    kind = np.float64 if settings.double else np.float32
    found = np.empty((size, 2, n), kind), np.empty((size, 2, m), kind), np.empty((size, nash.IS_DONE + 1))
    found[2][:, nash.TOL] = as_array(inputs.tol.detach())
    share_out(solve, [payoffs, *starts, counts := np.empty((size, 2), np.int64), *found], _WORK * leaves)
    value, lower, upper, gap, tol, exploitability, _, is_done = found[2].T
    plans, policies = ([own[:, k] for own in found[:2]] for k in range(2))
    solution = Solution(*map(_tensor, (*plans, *policies, exploitability.astype(kind))))
    numbers = value.astype(kind), lower, upper, gap, tol, is_done > 0, (is_done == 0) * int(Status.MAX_ITER)
    fields = map(_tensor, (*numbers, counts[:, 0], np.full(size, INF), counts[:, 1]))
    outcome: Outcome[Solution] = Outcome._make([solution, *fields, None])
    return Fused(
        outcome, bool(is_done.all()), None if is_done.all() else Rest(outcome.status.nonzero()[:, 0], inputs)
    )


def pull_back_nash(
    structure: Structure, inputs: Inputs, outcome: Outcome[Solution], seeds: Cotangents
) -> Pulled | None:
    """The gradient in the payoffs. Instances with huge payoffs, or without a solution, are left."""
    from ..._kernels.trees import nash, vertices

    if seeds.exploitability is not None or (tree := structure.on_host) is None:
        return None
    size, solution = batch_size(outcome, seeds), outcome.solution
    if not bool((outcome.status == Status.CONVERGED).all()):
        return None
    payoffs, chance = as_array(expand(inputs.payoffs.detach().double(), size)), tree.conditions.chance
    numbers, gradient, pivots = (
        np.empty((size, nash.IS_DONE + 1)),
        np.empty_like(payoffs),
        np.zeros(size, np.int64),
    )
    reaches_play = any(own is not None for own in seeds[1:])
    given = [
        as_array(
            torch.stack(
                [
                    expand(torch.zeros_like(policy) if own is None else own, size)
                    for own in (policy, *cotangents)
                ],
                1,
            ).double()
        )
        for policy, *cotangents in (
            (solution.row_policy, seeds.row, seeds.row_policy),
            (solution.col_policy, seeds.col, seeds.col_policy),
        )
    ]
    on_value = np.zeros(size) if seeds.value is None else as_array(expand(seeds.value, size).double())

    def pull_back(
        payoffs: np.ndarray,
        row: np.ndarray,
        col: np.ndarray,
        numbers: np.ndarray,
        pivots: np.ndarray,
        *rest: np.ndarray,
    ) -> None:
        entries, sides = np.empty_like(payoffs), tree.program.sides
        nash.take_in(chance, payoffs, entries, numbers)
        plans = [nash.as_plans(own, side) for own, side in zip(sides, (row, col))]
        changes = [own.copy() for own in plans]
        if reaches_play:
            vertices.solve(*sides, tree.program.layout, tree.program.simplex, entries, *changes, pivots)
        nash.pull_back(*sides, chance, tuning.FAR_PAYOFF, payoffs, *plans, *changes, numbers, *rest)

    share_out(
        pull_back,
        [payoffs, *given, numbers, pivots, on_value, gradient],
        _WORK * payoffs.shape[1] // (4 if reaches_play else 200),
    )
    is_left = (pivots < 0) | (numbers[:, nash.IS_DONE] == 0)
    return Pulled({"payoffs": _tensor(gradient)}, _tensor(is_left.nonzero()[0]) if is_left.any() else None)


def _tensor(array: np.ndarray) -> Tensor:
    """With memory of its own, as an operation's outputs need."""
    return torch.from_numpy(array.copy())
