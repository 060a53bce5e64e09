"""Lay a batch of game trees with two temperatures out for the certifying kernel and its backward pass."""

import torch

from ...tasks import KernelGradient, KernelResult, TreeFound, TreeGiven, TreeGradient, TreeLevels, TreeSeeds
from ..batches import Launches, Shape, endings, instances_left, new_outcomes, new_statuses
from . import backward, kernel

Sides = tuple[TreeLevels, TreeLevels]

_WIDEST, _PASSES = 256, 8
"""The most lanes that a level can use as a rule, and the passes over the leaves that a step is worth."""


def certify_tree(
    launches: Launches, sides: Sides, given: TreeGiven, size: int, dtype: torch.dtype
) -> KernelResult:
    new, outcomes = given.tol.new_empty, new_outcomes(given.tol, size, dtype)
    plans_and_policies = [new(size, own.sequences, dtype=dtype) for own in (*sides, *sides)]
    found: TreeFound[torch.Tensor] = TreeFound._make([*plans_and_policies, new(size, dtype=dtype)])
    launches.solve_all(
        kernel.certify_tree, _shape(sides, size), (*sides, given, outcomes, found), in_teams=False
    )
    return KernelResult(outcomes, found, endings(launches.notes()))


def pull_back_tree(
    launches: Launches, sides: Sides, given: TreeGiven, seeds: TreeSeeds, size: int
) -> KernelGradient:
    statuses, found = (
        new_statuses(given.tol, size),
        TreeGradient(given.payoffs.new_empty(size, sides[0].leaves)),
    )
    launches.solve_all(
        backward.pull_back, _shape(sides, size), (*sides, given, seeds, statuses, found), in_teams=False
    )
    return KernelGradient(found, instances_left(launches.notes(), statuses))


def _shape(sides: Sides, size: int) -> Shape:
    """Of a matrix that is as much work."""
    width = max(1, min(_WIDEST, max(own.sequences for own in sides) // 4))
    return Shape(size, 1 + _PASSES * sides[0].leaves // width, width)
