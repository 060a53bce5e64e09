"""A correlated equilibrium as one differentiable operation."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.batch import batch_size, expand, take
from ..._core.numerics import INF, dot
from ..._core.records import Tensors
from ..._core.report import Diagnosis, complain
from ..._driver.certificate import Outcome
from ..._maths.linear import report_backward
from ..._ops.autograd import backpropagate, recording
from ..._ops.certified import DOUBLE, INVALID, CertifiedOperation
from ..._ops.operation import Field, Layout
from . import newton
from .deviations import deviation_counts
from .intake import Game, faults, read_game
from .problem import CorrelatedProblem, Prepared
from .records import Cotangents, Inputs, Solution, StaticOptions

_REFINEMENTS, _BEARABLE = 3, 1e-3


class SolveCorrelated(CertifiedOperation[Inputs, Prepared, Solution]):
    static_type, inputs_type, solution_type, cotangents_type = StaticOptions, Inputs, Solution, Cotangents
    counts_finishing = True
    valid_input = "payoffs and welfare must be finite, and epsilon finite and at least 0"

    @property
    def differentiable(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*super().differentiable, *["regret"] * self.static.certify)

    def solution_layout(self, inputs: Inputs) -> Layout:
        _, actions, coarse = self.static
        joint, duals = (
            Field(torch.float64, (k,)) for k in (math.prod(actions), sum(deviation_counts(actions, coarse)))
        )
        return {"joint": joint, "duals": duals, "regret": DOUBLE, "backward_error": DOUBLE}

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        size, game, joint = batch_size(inputs), read_game(inputs, self.static), inputs.init
        is_invalid = torch.stack([expand(own.instances, size) for own in faults(inputs)]).any(0)
        if joint is not None:
            weights = expand(joint, size).nan_to_num(0.0, 0.0, 0.0).clamp(0.0, 1e100)
            weights = torch.where(weights.sum(1, keepdim=True) > 1e-100, weights, 1.0)
            joint = weights / weights.sum(1, keepdim=True)
        duals = None if inputs.init_duals is None else inputs.init_duals * game.units
        return INVALID * is_invalid, Prepared(game, expand(inputs.tol, size), joint, duals)

    def problem(self, prepared: Prepared, route: int) -> CorrelatedProblem:
        return CorrelatedProblem(self.settings, prepared.tol, prepared)

    def distance(self, prepared: Prepared, outcome: Outcome[Solution]) -> Tensor:
        """By Pinsker's inequality."""
        return (2 * outcome.gap.detach()).sqrt().masked_fill(outcome.solution.backward_error > 0, INF)

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        return faults(inputs)

    def implicit(
        self,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Cotangents,
        route: int,
        wanted: Sequence[str],
    ) -> Tensors:
        (joint, duals, *_), size = outcome.solution, len(outcome.tol)
        with recording():
            tracked, leaves = self.track(
                inputs._replace(tol=outcome.tol, init=None, init_duals=None), wanted, size
            )
            game = read_game(tracked, self.static)
        duals = duals * game.units
        on_logits, on_rows = torch.zeros_like(joint), torch.zeros_like(duals)
        if cotangents.joint is not None:
            step = newton.instances_at_once(game.deviations)
            parts = (
                take((game, joint, duals, cotangents.joint), slice(k, k + step)) for k in range(0, size, step)
            )
            on_logits, on_rows, has_failed = map(torch.cat, zip(*(_adjoint(*part) for part in parts)))
            report_backward(has_failed, self.settings)
        if cotangents.value is not None:
            weight = cotangents.value.double()[:, None]
            on_logits, on_rows = on_logits + weight * joint, on_rows + weight * duals
        if "epsilon" in wanted:
            self._check_slope_in_epsilon(game, outcome.solution)
        with recording():
            gains = dot(
                duals, game.deviations.times(on_logits - (0 if cotangents.value is None else weight) * joint)
            )
            lagrangian = (
                dot(on_logits, game.bonus) - gains + dot(on_rows, game.allowed - game.deviations.times(joint))
            )
            return backpropagate([(lagrangian, torch.ones_like(lagrangian))], leaves)

    def _check_slope_in_epsilon(self, game: Game, solution: Solution) -> None:
        is_thin = (solution.backward_error > 0) | (solution.joint == 0).any(1)
        if count := int((is_thin & (game.allowed == 0).all(1)).sum()):
            complain(
                self.settings.on_fail,
                f"{self.settings.layer}: on {count} of {len(is_thin)} instances the equilibria leave no "
                "room, so the gradient in epsilon is inexact, and may be infinite. Keep epsilon above 0.",
            )


def _adjoint(game: Game, joint: Tensor, duals: Tensor, on_joint: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The cotangents of the logits and of the allowed gains, and where the solve has fallen short."""
    on_rows, on_logits = torch.zeros_like(duals), newton.spread(joint, on_joint)
    if duals.shape[1] == 0:
        return on_logits, on_rows, torch.zeros_like(joint[:, 0], dtype=torch.bool)
    rows, terms = newton.quickest(game.deviations), game.terms(joint)
    is_tight = duals * terms > game.allowed - rows.times(joint)
    solve = newton.solver(rows, joint, torch.where(is_tight, 1e-10 * terms.square(), 1e30) + 1e-200, 1e-14)
    floor = 1e-3 * on_logits.norm(dim=1)
    for _ in range(_REFINEMENTS):
        change = solve(rows.times(on_logits)) * is_tight
        correction = newton.spread(joint, rows.transposed_times(change))
        on_rows, on_logits = on_rows + change, on_logits - correction
    is_settled = correction.norm(dim=1) <= _BEARABLE * (on_logits.norm(dim=1) + floor)
    return on_logits, on_rows, ~is_settled & on_joint.isfinite().all(1)
